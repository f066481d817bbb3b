"""Contracts marked on the lattice: today, in scenarios, and on a later day that really came.

A contract keeps its strike and its expiry, and is worth its intrinsic value once that has passed.
Amounts are index points for one unit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints, kernel
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.contracts import Contracts, Convention, Kind, check_finite
from nsde_risk.valuation.delivery import with_deliveries
from nsde_risk.valuation.protocol import MarketMoves, Realised

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Shocks:
    """Scenarios that move spot, and add ``vol_move`` to the volatility of every strike."""

    today: Surfaces
    log_return: Floats
    vol_move: Floats
    flags: Mapping[str, float] = field(default_factory=dict)
    surfaces = dates = origins = None

    @classmethod
    def of(cls, history: SurfaceHistory, spot_move: ArrayLike, vol_move: ArrayLike) -> Self:
        """From (M,) relative moves of spot and absolute moves of volatility on the last day."""
        today = history.surface(-1)
        return cls(today, np.log1p(spot_move), np.asarray(vol_move, float))

    def calls(self, tau: Floats, m: Floats) -> Floats:
        vols = np.maximum(self.today.volatility(tau, m) + self.vol_move, 0.0)
        return black.call_price(m[:, None] - self.log_return, vols * np.sqrt(tau)[:, None])


class LatticeValuation:
    """Contracts marked on day ``day`` of a history, and their P&L from there.

    Attributes:
        price: (C,) today's prices.
    """

    sorts_scenarios = False

    def __init__(
        self, contracts: Contracts, history: SurfaceHistory, day: int, convention: Convention
    ) -> None:
        self.contracts, self._history, self._convention = contracts, history, convention
        self._day = range(len(history))[day]
        today = self._observed(self._day)
        self.price = np.zeros(len(contracts))
        self.price = self._change(today, 0, self._day)[:, 0]

    def pnl(self, scenarios: Scenarios, elapsed: float, rows: slice = _ALL) -> Floats:
        """(C, M) P&L after ``elapsed`` calendar days, on today's carry and rate curves.

        ``rows`` picks some of the contracts, so that a large book can be valued in chunks.
        """
        return self._change(scenarios, elapsed, self._day, rows)

    def revaluation(self, moves: MarketMoves, gaps: bool, chosen: Ints | None) -> Self:
        """Nothing but the scenarios' own prices moves these marks, so there is nothing to add."""
        return self

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = _ALL) -> Floats:
        """(C, M) the instant P&L of relative moves of spot and absolute moves of volatility."""
        if vol_move.ndim == 2:  # a row for each contract, of which only options are priced
            vol_move = vol_move[self.contracts.is_option[rows]]
        return self.pnl(Shocks.of(self._history[: self._day + 1], spot_move, vol_move), 0, rows)

    def decay(self, days: int = 1) -> Floats:
        """(C,) the P&L of calendar days in which nothing moves."""
        return self.pnl(Shocks.of(self._history[: self._day + 1], [0], [0]), days)[:, 0]

    def elapsed(self, later: int) -> int:
        """Calendar days from today to day ``later`` of the history."""
        dates = self._history.dates
        return int((dates[later] - dates[self._day]) / np.timedelta64(1, "D"))

    def alike(self, contracts: Contracts) -> "LatticeValuation":
        return LatticeValuation(contracts, self._history, self._day, self._convention)

    def realised(self, history: SurfaceHistory, day: int, later: int) -> Realised:
        with_future = LatticeValuation(self.contracts, history, day, self._convention)
        change = with_deliveries(self, with_future.realised_pnl(later), history, day, later)
        none = np.zeros(len(self.contracts), bool)
        return Realised(change, listed=none, unquoted=none)

    def realised_pnl(self, later: int) -> Floats:
        """(C,) P&L up to day ``later``. Each contract's last close is valued as one scenario."""
        curve_day = later if self._convention is Convention.MARKET else self._day
        steps = self.contracts.last_closes(self._history.dates[self._day : later + 1])
        pnl = np.empty(len(self.contracts))
        for step in np.unique(steps).tolist():
            outcome, rows = self._observed(self._day + step), steps == step
            pnl[rows] = self._change(outcome, self.elapsed(later), curve_day, rows)[:, 0]
        return pnl

    def _observed(self, day: int) -> Scenarios:
        history = self._history
        log_return = np.log(history.spot[[day]] / history.spot[self._day])
        return SurfaceScenarios(
            log_return, Surfaces(history.lattice, history.vols[day].reshape(-1, 1).copy())
        )

    def _change(
        self, scenarios: Scenarios, elapsed: float, curve_day: int, rows: slice | Bools = _ALL
    ) -> Floats:
        """(C, M) prices in the scenarios, less ``self.price``."""
        contracts, history = self.contracts[rows], self._history
        kind, options = contracts.kind, contracts.is_option
        spot = history.spot[self._day]
        # Rounding must not leave a contract that expires on the horizon with a sliver of life.
        left = contracts.tau - elapsed / DAYS_PER_YEAR
        tau = np.where((kind != Kind.UNDERLYING) & (left > 1e-12), left, 0.0)
        forward = spot * history.forward_ratio(curve_day, tau)
        if self._convention is Convention.MARKET:
            scale = history.discount(curve_day, tau) * forward
        else:
            scale = np.full(len(tau), spot)

        growth = np.exp(scenarios.log_return)
        calls = np.empty((0, len(growth)))
        if options.any():
            m = np.log(contracts.strike[options] / forward[options])
            calls = np.ascontiguousarray(scenarios.calls(tau[options], m), dtype=float)
        if calls.shape != (options.sum(), len(growth)):
            raise InputError(
                f"Scenarios must price {options.sum()} calls in {len(growth)} scenarios, one call "
                f"a row; got the shape {calls.shape}."
            )
        # By parity a put is a call, less the forward, plus the strike in cash.
        puts = kind == Kind.PUT
        linear = np.where(options, -scale * puts, forward)
        cash = np.where(puts, scale * contracts.strike / forward, 0.0) - self.price[rows]
        values = np.empty((len(contracts), len(growth)))
        _assemble(calls, options, scale, linear, cash, growth, values)
        check_finite(values, contracts, history, self._day, scenarios)
        return values


@kernel
def _assemble(
    calls: Floats,
    options: Bools,
    scale: Floats,
    linear: Floats,
    cash: Floats,
    growth: Floats,
    values: Floats,
) -> None:
    """``values = growth (scale call + linear) + cash``, where only options have a call."""
    row = 0
    for c in range(len(options)):
        a, b, constant, out = scale[c], linear[c], cash[c], values[c]
        if options[c]:
            call = calls[row]
            row += 1
            for i in range(len(growth)):
                out[i] = growth[i] * (a * call[i] + b) + constant
        else:
            for i in range(len(growth)):
                out[i] = growth[i] * b + constant
