"""A marked option in a scenario: its own volatility, times the lattice's relative change.

With ``x = ln(K / F) / sqrt(tau)``, R the day's own smile and L the lattice with flat wings,

    vol' = vol * R(tau, x') / R(tau, x) * L(tau', x') / L(tau, x') * shock ** beta,

where ``shock`` is the scenario's L over today's at (tau', x'). The first ratio slides the option
along its smile, and the second ages it. Inside the lattice beta is one, and a contract marked on
the lattice gets the scenario's own volatility.
"""

import math
from collections.abc import Callable

import numpy as np

from nsde_risk.arrays import Floats, Ints, kernel
from nsde_risk.data.day_market import DayMarket
from nsde_risk.pricing import black, fastmath
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.regrid import regrid
from nsde_risk.pricing.surface import Surfaces, otm_call
from nsde_risk.risk.quoted.marks import Marks
from nsde_risk.risk.valuation import Kind
from nsde_risk.scenarios.engine import Scenarios

EXPIRY_POWER = 0.4
"""Before the lattice's first expiry, moves of log volatility go as tau to minus this power. After
its last they stay as large, since shrinking them too gives more breaches than are due."""

CurveMoves = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""(E, M) moves of ln(F / S) and of ln D, from (E,) days to expiry before and after them."""

_LARGEST_VOL = 10.0
_LEAST_SHARE = 0.2
"""Of the at-the-money volatility: a node repaired to no time value must not be divided by."""
_POINTS = 129
_GRID = np.linspace(-1, 1, _POINTS + 2)[1:-1]
_CALL_GRID = 25


def expiry_scale(lattice: Lattice, days: Floats) -> Floats:
    """How much larger moves of log volatility are at these expiries than at the nearest node."""
    days = np.maximum(days, 1.0)
    return np.asarray(np.maximum(lattice.days[0] / days, 1.0) ** EXPIRY_POWER)


def lattice_surfaces(scenarios: Scenarios, today: Surfaces) -> Surfaces:
    """Any engine's scenarios as volatilities on the lattice of ``today``."""
    lattice, own = today.lattice, getattr(scenarios, "surfaces", None)
    if isinstance(own, Surfaces):
        if own.lattice is lattice:
            return own
        return Surfaces(lattice, own.volatility(lattice.tau, lattice.m))

    # The engine only prices calls, at strikes that all scenarios share.
    moves, vols = scenarios.log_return, np.empty((len(lattice), len(scenarios.log_return)))
    for nodes, tau in zip(lattice.slices, lattice.expiry_tau, strict=True):
        m = lattice.m[nodes]
        strikes = np.linspace(m[0] + moves.min() - 1e-3, m[-1] + moves.max() + 1e-3, _CALL_GRID)
        points = strikes[:, None] - moves
        prices = scenarios.calls(np.full(_CALL_GRID, tau), strikes)
        implied = black.implied_total_vol(points, prices)[0] / np.sqrt(tau)
        # Far from a scenario's money the time value is lost in rounding: take the nearest left.
        usable = (implied > 0) & (prices - black.intrinsic(points) > 1e-8)
        first, last = usable.argmax(axis=0), _CALL_GRID - 1 - usable[::-1].argmax(axis=0)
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
    add_gaps: Callable[[Floats], None] | None = None,
) -> Floats:
    """(C, M) prices after ``elapsed`` calendar days. None is below zero, or what exercise gives.

    Args:
        today, moved: the lattice on the day of the marks, and in each scenario.
        add_gaps: changes the prices in place, before those floors.
    """
    _, first, expiry = np.unique(marks.days + 1j * marks.lag, True, True)
    left = marks.left(elapsed)
    days, ends, lag = marks.days[first], left[first], marks.lag[first]
    (forward, discount), (basis, rates) = market.aged(days, ends), curves(days, ends)
    if lag.any():
        delivery = days + lag, np.maximum(ends + lag, 0.0)
        forward, basis = market.aged(*delivery)[0], curves(*delivery)[0]
    move, discounts = log_return + basis, discount[:, None] * np.exp(rates)
    m = np.log(np.where(marks.is_option, marks.strike / forward[expiry], 1.0))
    live = marks.is_option & (left > 0)
    values = np.zeros((len(marks), len(log_return)))
    if live.any():
        values[live] = _volatilities(
            marks[live], market.smile, today, moved, log_return, left[live], m[live]
        )
    early = np.flatnonzero(live & marks.american)
    american, own, vols = marks[early], expiry[early], values[early]

    # What the model does not explain is gone by the expiry.
    kept = np.divide(left, marks.days, out=np.ones(len(marks)), where=marks.days > 0)
    kind, root = np.ascontiguousarray(marks.kind), np.sqrt(left / DAYS_PER_YEAR)
    _price(kind, m, root, marks.offset * kept, expiry, forward, move, discounts, values)
    if add_gaps is not None:
        add_gaps(values)
    if len(early):
        forwards = (forward[:, None] * np.exp(move))[own]
        prices = values[early] + american.premiums(
            market, left[early], forwards, discounts[own], vols
        )
        spot = market.spot * np.exp(log_return)
        floor = american.payoff(np.where(american.on_future[:, None], forwards, spot))
        # A book's own price may be below that floor, and no move must still be no P&L.
        floor += np.minimum(american.price - american.at_once(market, american.forward), 0)[:, None]
        values[early] = np.maximum(prices, floor)
    return np.maximum(values, 0.0, out=values)


def _volatilities(
    marks: Marks,
    smile: Surfaces,
    today: Surfaces,
    moved: Surfaces,
    log_return: Floats,
    left: Floats,
    m: Floats,
) -> Floats:
    """(C, M) for live options, whose ln(K / F) at the horizon is ``m`` if spot stays."""
    days, first, expiry = np.unique(marks.days, return_index=True, return_inverse=True)
    lattice, count = today.lattice, len(days)
    atm = max(float(today.volatility(lattice.tau[:1], np.zeros(1))[0, 0]), 0.01)
    least, width = _LEAST_SHARE * atm, 3 * atm

    # Each expiry's tables on a grid that spans all x, then each contract's own point, exactly.
    which = np.append(np.repeat(np.arange(count), _POINTS), expiry)
    tau, later = days[which] / DAYS_PER_YEAR, left[first][which] / DAYS_PER_YEAR
    grid = np.tile(width * _GRID / (1 - np.abs(_GRID)), count)
    x, size = np.append(grid, m / np.sqrt(left / DAYS_PER_YEAR)), len(grid)

    def log_vol(surface: Surfaces, tau: Floats, x: Floats, flat: bool = False) -> Floats:
        vols = surface.volatility(tau, x * np.sqrt(tau), flat_wings=flat)[:, 0]
        return np.log(np.maximum(vols, least))

    own, aged = log_vol(smile, tau, x), log_vol(today, later, x, True)
    slide = own - log_vol(today, tau, x, True) + aged
    # A wing above the lattice's edge moves by as many points as the edge, not by as many percent.
    edge = log_vol(smile, tau[:size], np.clip(grid, *_strike_range(lattice, later[:size])))
    beta = expiry_scale(lattice, later[:size] * DAYS_PER_YEAR) * np.exp(
        np.minimum(edge - own[:size], 0)
    )
    start = log_vol(smile, tau[size:], marks.m / np.sqrt(tau[size:]))

    vols = moved.volatility(later[size:], m, log_return, flat_wings=True)
    tables = np.stack([slide[:size], aged[:size], beta], axis=1).reshape(count, _POINTS, 3)
    exact = np.column_stack([slide[size:] - start, aged[size:]])
    moves = np.array(log_return, float)
    _scale(tables, expiry, exact, marks.vol, m, np.sqrt(later[size:]) * width, moves, least, vols)
    return vols


def _strike_range(lattice: Lattice, tau: Floats) -> list[Floats]:
    """The lowest and the highest x of the lattice at these expiries."""
    x = lattice.m / np.sqrt(lattice.tau)
    ends = (lattice.starts[:-1], lattice.starts[1:] - 1)
    return [np.interp(tau, lattice.expiry_tau, x[nodes]) for nodes in ends]


@kernel
def _scale(
    tables: Floats,
    expiry: Ints,
    exact: Floats,
    vol: Floats,
    m: Floats,
    width: Floats,
    log_return: Floats,
    least: float,
    vols: Floats,
) -> None:
    """Turn the lattice's (C, M) volatilities into the contracts' own, in place."""
    count, points = len(log_return), tables.shape[1]
    slide, aged, beta = np.empty(count + 1), np.empty(count + 1), np.empty(count + 1)
    for c in range(len(m)):
        table, row = tables[expiry[c]], vols[c]
        # The last entry is no move, at which the tables are corrected to their exact values.
        for i in range(count + 1):
            point = m[c] - (log_return[i] if i < count else 0.0)
            place = (point / (abs(point) + width[c]) + 1) * (points + 1) / 2 - 1
            j = min(max(int(place), 0), points - 2)
            share = min(max(place - j, 0.0), 1.0)
            slide[i] = table[j, 0] + share * (table[j + 1, 0] - table[j, 0])
            aged[i] = table[j, 1] + share * (table[j + 1, 1] - table[j, 1])
            beta[i] = table[j, 2] + share * (table[j + 1, 2] - table[j, 2])
        shift, base = exact[c, 0] - slide[count], exact[c, 1] - aged[count]
        own, most = vol[c], max(vol[c], _LARGEST_VOL)
        for i in range(count):
            shock = fastmath.log(max(row[i], least)) - aged[i] - base
            moved = min(own * fastmath.exp(slide[i] + shift + beta[i] * shock), most)
            row[i] = moved + 0.0 * row[i]  # an engine's NaN must not pass for a volatility


@kernel
def _price(
    kind: Ints,
    m: Floats,
    root: Floats,
    offset: Floats,
    expiry: Ints,
    forward: Floats,
    move: Floats,
    discount: Floats,
    values: Floats,
) -> None:
    """Turn (C, M) volatilities into prices, in place. ``move`` is (E, M), that of ln F."""
    growth = np.exp(move)
    for c in range(len(kind)):
        e, row, cash = expiry[c], values[c], offset[c]
        shift, grown, factor, level = move[e], growth[e], discount[e], forward[e]
        if kind[c] > Kind.PUT:
            for i in range(len(row)):
                row[i] = level * grown[i] + cash
            continue
        sign, centre, scale = 1.0 if kind[c] == Kind.CALL else -1.0, m[c], root[c]
        strike = level * math.exp(centre)
        for i in range(len(row)):
            moved = level * grown[i]
            extra = max(otm_call(abs(centre - shift[i]), row[i] * scale + 1e-100)[0], 0.0)
            payoff = max(sign * (moved - strike), 0.0)
            row[i] = factor[i] * (payoff + min(strike, moved) * extra) + cash + 0.0 * row[i]
