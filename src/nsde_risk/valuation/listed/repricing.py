"""The price of marked contracts in scenarios, from their volatilities and their curves.

A contract's price at the horizon is the sum of:

- Black's price, on the scenario's forward and discount factor, at the volatility of ``own_vols``;
- what is left of its mark's offset;
- the residual of a past quote, if any is replayed;
- the premium for early exercise, if it is American.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.regrid import regrid
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.contracts import payoff_sign
from nsde_risk.valuation.listed.kernels import change_in_place, price_in_place
from nsde_risk.valuation.listed.marks import Marks
from nsde_risk.valuation.listed.own_vols import scenario_vols

CurveMoves = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""A function from E expiries' days to run, today and at the horizon, to their (E, M) moves of
ln(F / S) and of ln D."""

_CALL_GRID = 25
"""The number of strikes of each expiry at which an engine with no surfaces is asked for prices."""
_STRIKE_MARGIN = 1e-3
"""How far those strikes reach, in ln(K / F), beyond all that any scenario needs."""
_LEAST_TIME_VALUE = 1e-8
"""A smaller normalised time value is lost in rounding, and gives no volatility."""


def lattice_surfaces(scenarios: Scenarios, today: Surfaces) -> Surfaces:
    """Return any engine's scenarios as volatilities on the lattice of ``today``."""
    lattice = today.lattice
    surfaces = scenarios.surfaces
    if isinstance(surfaces, Surfaces):
        if surfaces.lattice is lattice:
            return surfaces
        return Surfaces(lattice, surfaces.volatility(lattice.tau, lattice.m))

    # The engine only prices calls, at strikes that all scenarios share.
    returns = scenarios.log_return
    vols = np.empty((len(lattice), len(returns)))
    for nodes, tau in zip(lattice.slices, lattice.expiry_tau, strict=True):
        m = lattice.m[nodes]
        lowest = m[0] + returns.min() - _STRIKE_MARGIN
        highest = m[-1] + returns.max() + _STRIKE_MARGIN
        strikes = np.linspace(lowest, highest, _CALL_GRID)
        points = strikes[:, None] - returns
        prices = scenarios.calls(np.full(_CALL_GRID, tau), strikes)
        implied = black.implied_total_vol(points, prices)[0] / np.sqrt(tau)
        # Far from a scenario's money there is no volatility: take the nearest that there is.
        usable = (implied > 0) & (prices - black.intrinsic(points) > _LEAST_TIME_VALUE)
        first = usable.argmax(axis=0)
        last = _CALL_GRID - 1 - usable[::-1].argmax(axis=0)
        nearest = np.clip(np.arange(_CALL_GRID)[:, None], first, last)
        vols[nodes] = regrid(tau, points, np.take_along_axis(implied, nearest, axis=0), m)
    return Surfaces(lattice, vols)


def reprice(
    marks: Marks,
    market: DayMarket,
    today: Surfaces,
    moved: Surfaces,
    log_return: Floats,
    elapsed: float,
    curves: CurveMoves,
    add_residuals: Callable[[Floats], None] | None = None,
    event_variance: Floats | None = None,
) -> Floats:
    """Return the (C, M) changes of price in M scenarios, over ``elapsed`` calendar days.

    No price falls below zero, or below what exercise gives. It is quickest with contracts in order
    of expiry, and scenarios in order of return.

    Args:
        today, moved: the lattice on the day of the marks, and in each scenario.
        curves: gives the moves of forwards and discount factors in those scenarios.
        add_residuals: changes the (C, M) prices in place, before those floors.
        event_variance: (C,) what scheduled events add to each squared volatility at the horizon.
    """
    left = marks.days_left(elapsed)
    later = _LaterCurves.for_marks(marks, market, left, log_return, curves)
    m = marks.log_moneyness(later.forward)

    live = marks.is_option & (left > 0)
    if len(live) and live.all():  # the usual case, which needs no second large array
        vols = scenario_vols(marks, market.smile, today, moved, log_return, left, m)
    else:
        vols = np.zeros((len(marks), len(log_return)))
        if live.any():
            vols[live] = scenario_vols(
                marks[live], market.smile, today, moved, log_return, left[live], m[live]
            )
    if event_variance is not None and event_variance.any():
        vols = np.sqrt(vols**2 + event_variance[:, None])
    american = np.flatnonzero(live & marks.american)
    american_vols = vols[american]

    prices = vols  # overwritten from here on
    price_in_place(
        prices,
        sign=payoff_sign(marks.kind),
        m=m,
        days=left,
        forward=later.forward,
        discount=later.discount,
        offset=marks.offset_with(left),
        curve=later.curve,
        forward_moves=later.forward_moves,
        discount_moves=later.discount_moves,
    )
    if add_residuals is not None:
        add_residuals(prices)
    if len(american):
        forwards, discounts = later.in_scenarios(american)
        options = marks[american]
        premiums = options.premiums(market, left[american], forwards, discounts, american_vols)
        floor = _exercise_floor(options, market, forwards, log_return)
        prices[american] = np.maximum(prices[american] + premiums, floor)
    change_in_place(prices, np.ascontiguousarray(marks.price))
    return prices


@dataclass(frozen=True, eq=False)
class _LaterCurves:
    """The forwards and discount factors of C contracts at the horizon.

    Attributes:
        forward, discount: (C,) if nothing moves.
        curve: (C,) which of E distinct expiries each has.
        forward_moves, discount_moves: (E, M) the changes of their logarithms in each scenario.
    """

    forward: Floats
    discount: Floats
    curve: Ints
    forward_moves: Floats
    discount_moves: Floats

    @classmethod
    def for_marks(
        cls, marks: Marks, market: DayMarket, left: Floats, log_return: Floats, curves: CurveMoves
    ) -> Self:
        """Age and move the curves of contracts that have (C,) days ``left`` at the horizon."""
        expiries = np.column_stack([marks.days, marks.lag])
        _, first, curve = np.unique(expiries, axis=0, return_index=True, return_inverse=True)
        days = marks.days[first]
        days_left = left[first]
        forward, discount = market.aged(days, days_left)
        basis_moves, discount_moves = curves(days, days_left)
        lag = marks.lag[first]
        if lag.any():  # an option on a later future moves with that future's forward
            future_days_left = np.maximum(days_left + lag, 0.0)
            forward, _ = market.aged(days + lag, future_days_left)
            basis_moves, _ = curves(days + lag, future_days_left)
        return cls(forward[curve], discount[curve], curve, log_return + basis_moves, discount_moves)

    def in_scenarios(self, rows: Ints) -> tuple[Floats, Floats]:
        """Return the (rows, M) forwards and discount factors of some contracts."""
        curve = self.curve[rows]
        forwards = self.forward[rows, None] * np.exp(self.forward_moves)[curve]
        discounts = self.discount[rows, None] * np.exp(self.discount_moves)[curve]
        return forwards, discounts


def _exercise_floor(
    options: Marks, market: DayMarket, forwards: Floats, log_return: Floats
) -> Floats:
    """Return (C, M) the least that American options are worth, given their (C, M) forwards."""
    spot = market.spot * np.exp(log_return)
    payoff = options.payoff(np.where(options.on_future[:, None], forwards, spot))
    # A book's own price may be below what exercise gives, and no move must still be no P&L.
    shortfall = np.minimum(options.price - options.exercise_value(market, options.forward), 0)
    return payoff + shortfall[:, None]
