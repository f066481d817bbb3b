"""The part of a book that is on one underlying: its marks today, and its P&L at a horizon."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.arrays import Floats, Ints
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.book import Holdings
from nsde_risk.risk.sensitivities import Shocks, greeks, stress_pnl
from nsde_risk.risk.valuation import Convention, Kind, Valuation
from nsde_risk.scenarios.engine import Engine, Scenarios

_CELLS = 4_000_000
"""Contracts times scenarios that are revalued at once."""
_ENGINE_CELLS = 20_000_000
"""Nodes times scenarios times horizons that an engine is asked for at once."""
_EXPIRY_REACH = 1.5
"""An expiry is far outside the lattice beyond this factor from its first or last one."""
_REFERENCE_TAU = 30 / 365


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
        # The step of the path on which each contract is valued; these rise with the expiry.
        self._step = np.full(len(held.kind), horizon)
        self._step[self._settles] = np.busday_count(date + 1, held.expiry[self._settles] + 1)
        self._markets = {**self._settlements(engine, horizon), horizon: self.scenarios}

    def _settlements(self, engine: Engine, horizon: int) -> dict[int, Scenarios]:
        """Spot on each earlier day on which a contract expires, along the horizon's paths."""
        count = len(self.scenarios.log_return)
        still = Shocks.of(self.history, np.zeros(count), np.zeros(count))
        markets: dict[int, Scenarios] = {0: still}
        steps = [step for step in np.unique(self._step).tolist() if 0 < step < horizon]
        batch = max(_ENGINE_CELLS // (count * len(self.history.lattice)), 1)
        for first in range(0, len(steps), batch):
            for step, early in engine.scenarios(self.history, steps[first : first + batch]).items():
                # Historical simulation has more short paths than long ones; the first agree.
                markets[step] = replace(still, log_return=early.log_return[:count])
        return markets

    def pnl(self) -> Iterator[tuple[slice, Floats]]:
        """Runs of contracts, and the (run, M) P&L of one unit of each."""
        for rows in _runs(self._step, _CELLS // len(self.scenarios.log_return)):
            market = self._markets[int(self._step[rows.start])]
            yield rows, self._valuation.pnl(market, self._elapsed, rows)

    def stress(self) -> Floats:
        """(G,) the P&L of all the holdings at each row of the stress grid."""
        units = self.held.weights[[0]].toarray()[0]
        runs = _runs(np.zeros_like(self._step), 10_000)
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


def _runs(keys: Ints, size: int) -> Iterator[slice]:
    """Slices of at most ``size`` over which sorted ``keys`` do not change."""
    starts = np.unique(keys, return_index=True)[1].tolist()
    for start, stop in zip(starts, [*starts[1:], len(keys)], strict=True):
        for first in range(start, stop, size):
            yield slice(first, min(first + size, stop))


def _outside(history: SurfaceHistory, tau: Floats, m: Floats) -> np.ndarray:
    """What is far outside the lattice for each option: its strike, its expiry, both or nothing."""
    lattice = history.lattice
    expiries, x = lattice.expiry_tau, lattice.m / np.sqrt(lattice.tau)
    low = np.interp(tau, expiries, x[lattice.starts[:-1]])
    high = np.interp(tau, expiries, x[lattice.starts[1:] - 1])
    strike = np.abs(m / np.sqrt(tau) - (low + high) / 2) > high - low
    expiry = (tau * _EXPIRY_REACH < expiries[0]) | (tau > expiries[-1] * _EXPIRY_REACH)
    return np.array(["", "strike", "expiry", "strike and expiry"])[strike + 2 * expiry]
