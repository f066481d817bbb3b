"""The part of a book that is on one underlying: its marks today, and its P&L at a horizon."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nsde_risk.arrays import Floats
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, FAR_STRIKE
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.books.holdings import Holdings
from nsde_risk.risk.horizon import horizon_pnl, path_markets
from nsde_risk.risk.sensitivities import greeks, stress_pnl
from nsde_risk.risk.valuation import Convention, Kind, Valuation
from nsde_risk.scenarios.engine import Engine

_STRESS_CONTRACTS = 10_000
"""Contracts that are stressed at once."""
_FAR_EXPIRY = 1.5
"""An expiry is far outside the lattice beyond this factor from its first or last one."""
_REFERENCE_TAU = 30 / DAYS_PER_YEAR


def horizon_date(date: np.datetime64, horizon: int) -> np.datetime64:
    """``horizon`` weekdays after ``date``; holidays are not known."""
    return np.busday_offset(date, horizon, roll="backward")


class Exposure:
    """Holdings on the last day of ``history``, under the scenarios of a fitted engine.

    Attributes:
        scenarios: at the horizon.
    """

    def __init__(
        self, held: Holdings, history: SurfaceHistory, engine: Engine, horizon: int
    ) -> None:
        self.held, self.history, date = held, history, history.dates[-1]
        self._contracts = held.contracts(date)
        self._valuation = Valuation(self._contracts, history, -1, Convention.MARKET)
        end = horizon_date(date, horizon)
        self._elapsed = int((end - date).astype(int))
        self._settles = held.expiry <= end
        self.scenarios = engine.scenarios(history, [horizon])[horizon]
        self._steps = np.full(len(held.kind), horizon)
        self._steps[self._settles] = np.busday_count(date + 1, held.expiry[self._settles] + 1)
        self._markets = path_markets(engine, history, horizon, self.scenarios, self._steps)

    def pnl(self) -> Iterator[tuple[slice, Floats]]:
        """Runs of contracts, and the (run, M) P&L of one unit of each."""
        return horizon_pnl(self._valuation, self._markets, self._steps, self._elapsed)

    def stress(self) -> Floats:
        """(G,) the P&L of all the holdings at each row of the stress grid."""
        units, size = self.held.weights[[0]].toarray()[0], _STRESS_CONTRACTS
        runs = [slice(first, first + size) for first in range(0, len(units), size)]
        return np.sum(
            [units[rows] @ stress_pnl(self._valuation, self.history, rows) for rows in runs], axis=0
        )

    def marks(self) -> pd.DataFrame:
        """By position: ``price, iv, value``, the Greeks, ``settles`` and ``outside_lattice``."""
        contracts, history, held = self._contracts, self.history, self.held
        options = contracts.is_option
        tau = contracts.tau[options]
        m = np.log(contracts.strike[options] / history.spot[-1] / history.forward_ratio(-1, tau))
        vols, outside = np.full(len(options), np.nan), np.full(len(options), "", object)
        vols[options] = self._today().volatility(tau, m)[:, 0]
        outside[options] = _outside(history, tau, m)
        price = self._valuation.price
        # A future is margined daily, so it is worth nothing, whatever its price.
        amounts = greeks(self._valuation, history)
        amounts.insert(0, "value", np.where(contracts.kind == Kind.FUTURE, 0.0, price))
        table = pd.DataFrame({"price": price, "iv": vols}).join(amounts)
        table = table.assign(settles=self._settles, outside_lattice=pd.array(outside, "str"))
        table = table.iloc[held.contract].set_axis(held.rows)
        table[amounts.columns] = table[amounts.columns].mul(held.units, axis=0) + 0.0
        return table

    def reference_vols(self) -> tuple[float, Floats]:
        """The 30-day at-the-money volatility today, and (M,) in the scenarios."""
        tau, m = np.array([_REFERENCE_TAU]), np.zeros(1)
        today = float(self._today().volatility(tau, m)[0, 0])
        surfaces = getattr(self.scenarios, "surfaces", None)
        if surfaces is None:  # the engine prices calls without a surface
            return today, np.full(len(self.scenarios.log_return), np.nan)
        return today, surfaces.volatility(tau, m)[0]

    def _today(self) -> Surfaces:
        return Surfaces(self.history.lattice, self.history.vols[-1][:, None])


def _outside(history: SurfaceHistory, tau: Floats, m: Floats) -> np.ndarray:
    """What is far outside the lattice for each option: its strike, its expiry, both or nothing."""
    strike = history.lattice.beyond_strikes(tau, m, FAR_STRIKE)
    expiry = history.lattice.beyond_expiries(tau, _FAR_EXPIRY)
    return np.array(["", "strike", "expiry", "strike and expiry"])[strike + 2 * expiry]
