"""Contracts marked on the lattice: today, in scenarios, and on a later day that really came.

Let g be a scenario's spot over today's, F the forward to a contract's expiry if spot stays, and c
the scenario's normalised price of the call at the strike K. Then, in index points for one unit::

    call = g A c,    put = g A (c - 1) + A K / F,    future or underlying = g F.

The scale A is today's spot or the discounted forward D F, as the ``Convention`` says. A contract
keeps its strike and its expiry, and is worth its intrinsic value once that has passed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.contracts import Contracts, Convention, Kind, check_finite
from nsde_risk.valuation.delivery import with_deliveries
from nsde_risk.valuation.lattice_kernels import combine_legs
from nsde_risk.valuation.protocol import ALL_ROWS, MarketMoves, Realised

_YEAR_ROUNDING = 1e-12
"""Less time than this, in years, is what rounding leaves of a contract that has just expired."""


@dataclass(frozen=True, eq=False)
class ShiftScenarios:
    """M scenarios that move spot, and add an amount to the volatility that each strike has today.

    Attributes:
        log_return: (M,) ln(S' / S).
        vol_move: (M,) the amounts, or (C, M) if they differ between the C calls that are priced.
    """

    today: Surfaces
    log_return: Floats
    vol_move: Floats
    flags: Mapping[str, float] = field(default_factory=dict)
    surfaces = dates = origins = None

    @classmethod
    def from_moves(cls, today: Surfaces, spot_move: ArrayLike, vol_move: ArrayLike) -> Self:
        """Build them from relative moves of spot, such as -0.1 for a fall of 10%."""
        return cls(today, np.log1p(spot_move), np.asarray(vol_move, float))

    def calls(self, tau: Floats, m: Floats) -> Floats:
        """Return the (C, M) normalised prices of C calls, as ``Scenarios.calls`` defines them."""
        vols = np.maximum(self.today.volatility(tau, m) + self.vol_move, 0.0)
        return black.call_price(m[:, None] - self.log_return, vols * np.sqrt(tau)[:, None])


class LatticeValuation:
    """The ``Valuation`` of contracts that are marked on the lattice of day ``day`` of a history.

    Attributes:
        price: (C,) today's prices.
    """

    sorts_scenarios = False

    def __init__(
        self, contracts: Contracts, history: SurfaceHistory, day: int, convention: Convention
    ) -> None:
        self.contracts = contracts
        self._history = history
        self._convention = convention
        self._day = range(len(history))[day]  # counted from the start, even if ``day`` is negative
        # A price is its change from a price of zero.
        self.price = np.zeros(len(contracts))
        self.price = self.pnl(self._observed(self._day), elapsed=0)[:, 0]

    def pnl(self, scenarios: Scenarios, elapsed: float, rows: slice = ALL_ROWS) -> Floats:
        """Return the (C, M) P&L after ``elapsed`` calendar days, on today's carry and rates."""
        return self._price_change(scenarios, elapsed, curve_day=self._day, rows=rows)

    def revaluation(
        self, moves: MarketMoves, with_residuals: bool = True, chosen: Ints | None = None
    ) -> Self:
        """Return this valuation, since nothing but the scenarios' own prices moves its marks."""
        return self

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = ALL_ROWS) -> Floats:
        """Return the (C, G) P&L of instant moves, as ``Valuation.shocked`` defines them."""
        if vol_move.ndim == 2:  # a row for each contract, of which only options are priced
            vol_move = vol_move[self.contracts.is_option[rows]]
        scenarios = ShiftScenarios.from_moves(self._history.surface(self._day), spot_move, vol_move)
        return self.pnl(scenarios, elapsed=0, rows=rows)

    def decay(self, days: int = 1) -> Floats:
        """Return the (C,) P&L of calendar days in which nothing moves."""
        no_move = ShiftScenarios.from_moves(self._history.surface(self._day), [0], [0])
        return self.pnl(no_move, elapsed=days)[:, 0]

    def mark_others(self, contracts: Contracts) -> "LatticeValuation":
        """Mark other contracts on the same day's lattice, by the same convention."""
        return LatticeValuation(contracts, self._history, self._day, self._convention)

    def realised(self, history: SurfaceHistory, day: int, later: int) -> Realised:
        """Follow the contracts from today, which is ``day`` of a longer history, to ``later``."""
        with_later_days = LatticeValuation(self.contracts, history, day, self._convention)
        cash_settled = with_later_days.realised_pnl(later)
        change = with_deliveries(self, cash_settled, history, day, later)
        none = np.zeros(len(self.contracts), bool)
        return Realised(change, listed=none, unquoted=none)

    def realised_pnl(self, later: int) -> Floats:
        """Return the (C,) P&L up to day ``later`` of the history, with all settled in cash.

        Each contract is valued in one scenario: the market of ``later``, or of its own last close
        if that is sooner.
        """
        dates = self._history.dates[self._day : later + 1]
        elapsed = int((dates[-1] - dates[0]) / np.timedelta64(1, "D"))
        curve_day = later if self._convention is Convention.MARKET else self._day
        last_close = self._day + self.contracts.last_closes(dates)
        pnl = np.empty(len(self.contracts))
        for day in np.unique(last_close).tolist():
            rows = last_close == day
            pnl[rows] = self._price_change(self._observed(day), elapsed, curve_day, rows)[:, 0]
        return pnl

    def _observed(self, day: int) -> Scenarios:
        """Return the market of one day of the history as a single scenario from today."""
        history = self._history
        log_return = np.log(history.spot[[day]] / history.spot[self._day])
        surface = Surfaces(history.lattice, history.vols[day].reshape(-1, 1).copy())
        return SurfaceScenarios(log_return, surface)

    def _price_change(
        self, scenarios: Scenarios, elapsed: float, curve_day: int, rows: slice | Bools
    ) -> Floats:
        """Return the (C, M) prices by the module's formula, less ``self.price``.

        Args:
            curve_day: the day of the history whose carry and rates give F and D.
        """
        contracts = self.contracts[rows]
        history = self._history
        spot = history.spot[self._day]
        years_left = contracts.tau - elapsed / DAYS_PER_YEAR
        is_alive = (contracts.kind != Kind.UNDERLYING) & (years_left > _YEAR_ROUNDING)
        tau = np.where(is_alive, years_left, 0.0)
        forward = spot * history.forward_ratio(curve_day, tau)
        if self._convention is Convention.MARKET:
            scale = history.discount(curve_day, tau) * forward
        else:
            scale = np.full(len(tau), spot)

        is_option = contracts.is_option
        m = np.log(contracts.strike[is_option] / forward[is_option])
        calls = _normalised_calls(scenarios, tau[is_option], m)
        # By parity a put is a call, less the forward, plus the strike in cash.
        is_put = contracts.kind == Kind.PUT
        linear = np.where(is_option, 0.0, forward)
        linear[is_put] = -scale[is_put]
        cash = np.where(is_put, scale * contracts.strike / forward, 0.0) - self.price[rows]

        growth = np.exp(scenarios.log_return)
        change = np.empty((len(contracts), len(growth)))
        combine_legs(calls, is_option, scale, linear, cash, growth, change)
        check_finite(change, contracts, history, self._day, scenarios)
        return change


def _normalised_calls(scenarios: Scenarios, tau: Floats, m: Floats) -> Floats:
    """Return the scenarios' (C, M) prices of C calls. A user's engine may give a wrong shape."""
    count = len(scenarios.log_return)
    if not len(tau):
        return np.empty((0, count))
    calls = np.ascontiguousarray(scenarios.calls(tau, m), dtype=float)
    if calls.shape != (len(tau), count):
        raise InputError(
            f"Scenarios must price {len(tau)} calls in {count} scenarios, one call "
            f"a row; got the shape {calls.shape}."
        )
    return calls
