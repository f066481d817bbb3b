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

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.regrid import regrid
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces, otm_call
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.listed.marks import Marks

EXPIRY_POWER = 0.4
"""Before the lattice's first expiry, moves of log volatility go as tau to minus this power. After
its last they stay as large, since shrinking them too gives more breaches than are due."""

CurveMoves = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""(E, M) moves of ln(F / S) and of ln D, from (E,) days to expiry before and after them."""

_LEAST_SHARE = 0.2
"""Of the at-the-money volatility: a node repaired to no time value must not be divided by."""
_GRID = np.linspace(-1, 1, 259)[1:-1]
"""Evenly spaced places of the tables, to which each expiry adds its own corners."""
_CALL_GRID = 25
_BLOCK = 256


def expiry_scale(lattice: Lattice, days: Floats) -> Floats:
    """How much larger moves of log volatility are at these expiries than at the nearest node."""
    days = np.maximum(days, 1.0)
    return np.asarray(np.maximum(lattice.days[0] / days, 1.0) ** EXPIRY_POWER)


def lattice_surfaces(scenarios: Scenarios, today: Surfaces) -> Surfaces:
    """Any engine's scenarios as volatilities on the lattice of ``today``."""
    lattice, own = today.lattice, scenarios.surfaces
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
    of_events: Floats | None = None,
) -> Floats:
    """(C, M) changes of price over ``elapsed`` calendar days.

    No price falls below zero, or below what exercise gives. It is quickest with contracts in order
    of expiry, and scenarios in order of return.

    Args:
        today, moved: the lattice on the day of the marks, and in each scenario.
        add_gaps: changes the prices in place, before those floors.
        of_events: (C,) what scheduled events add to each squared volatility at the horizon.
    """
    _, first, expiry = np.unique(marks.days + 1j * marks.lag, True, True)
    left = marks.left(elapsed)
    days, ends, lag = marks.days[first], left[first], marks.lag[first]
    (forward, discount), (basis, rates) = market.aged(days, ends), curves(days, ends)
    if lag.any():
        delivery = days + lag, np.maximum(ends + lag, 0.0)
        forward, basis = market.aged(*delivery)[0], curves(*delivery)[0]
    m = np.log(np.where(marks.is_option, marks.strike / forward[expiry], 1.0))
    live, moves = marks.is_option & (left > 0), (market.smile, today, moved, log_return)
    if len(live) and live.all():
        values = _volatilities(marks, *moves, left, m)
    else:
        values = np.zeros((len(marks), len(log_return)))
        if live.any():
            values[live] = _volatilities(marks[live], *moves, left[live], m[live])
    if of_events is not None and of_events.any():
        values = np.sqrt(values**2 + of_events[:, None])
    early = np.flatnonzero(live & marks.american)
    american, own, vols = marks[early], expiry[early], values[early]

    # What the model does not explain is gone by the expiry.
    kept = np.divide(left, marks.days, out=np.ones(len(marks)), where=marks.days > 0)
    terms = marks.kind, m, left, forward[expiry], discount[expiry], marks.offset * kept
    price_in_place(values, *terms, expiry, log_return + basis, rates)
    if add_gaps is not None:
        add_gaps(values)
    if len(early):
        forwards = (forward[:, None] * np.exp(log_return + basis))[own]
        discounts = (discount[:, None] * np.exp(rates))[own]
        prices = values[early] + american.premiums(market, left[early], forwards, discounts, vols)
        spot = market.spot * np.exp(log_return)
        floor = american.payoff(np.where(american.on_future[:, None], forwards, spot))
        # A book's own price may be below that floor, and no move must still be no P&L.
        floor += np.minimum(american.price - american.at_once(market, american.forward), 0)[:, None]
        values[early] = np.maximum(prices, floor)
    _less(np.ascontiguousarray(marks.price), values)
    return values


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
    lives = days / DAYS_PER_YEAR, left[first] / DAYS_PER_YEAR
    knots = _knots(smile.lattice, lattice, *lives, width)
    which = np.append(np.repeat(np.arange(count), knots.shape[1]), expiry)
    tau, later = lives[0][which], lives[1][which]
    grid = (width * knots / (1 - np.abs(knots))).ravel()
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
    columns = [slide[:size], aged[:size], beta, (slide - aged)[:size]]
    tables = np.stack(columns, axis=1).reshape(*knots.shape, len(columns))
    exact = np.column_stack([slide[size:] - start, aged[size:]])
    moves = np.array(log_return, float)
    widths = np.sqrt(later[size:]) * width
    _scale(tables, knots, expiry, exact, marks.vol, m, widths, moves, least, vols)
    return vols


def _knots(quoted: Lattice, lattice: Lattice, tau: Floats, later: Floats, width: float) -> Floats:
    """(E, points) the places of each expiry's table, in increasing order.

    A smile has a corner where its wing begins. A straight line across it would be off by percents,
    so each corner that bears on an expiry, now or ``later``, is a place of its own.
    """
    corners = _strike_range(lattice, later)
    for nodes, years in (quoted, tau), (lattice, tau), (lattice, later):
        x = nodes.m / np.sqrt(nodes.tau)
        after = np.searchsorted(nodes.expiry_tau, years)
        for neighbour in np.clip([after - 1, after], 0, len(nodes.expiry_tau) - 1):
            corners += [x[nodes.starts[neighbour]], x[nodes.starts[neighbour + 1] - 1]]
    x = np.column_stack(corners)
    return np.sort(np.hstack([np.tile(_GRID, (len(tau), 1)), x / (np.abs(x) + width)]), axis=1)


def _strike_range(lattice: Lattice, tau: Floats) -> list[Floats]:
    """The lowest and the highest x of the lattice at these expiries."""
    x = lattice.m / np.sqrt(lattice.tau)
    ends = (lattice.starts[:-1], lattice.starts[1:] - 1)
    return [np.interp(tau, lattice.expiry_tau, x[nodes]) for nodes in ends]


@kernel
def _scale(
    tables: Floats,
    knots: Floats,
    expiry: Ints,
    exact: Floats,
    vol: Floats,
    m: Floats,
    width: Floats,
    log_return: Floats,
    least: float,
    vols: Floats,
) -> None:
    """Turn the lattice's (C, M) volatilities into the contracts' own, in place.

    ``tables`` is (E, points, 4): the log of the slide and of the aged lattice, beta, and the first
    less the second, at the (E, points) ``knots``. ``exact`` is (C, 2), the first two at each
    contract's own point.
    """
    blocks = (len(log_return) + _BLOCK - 1) // _BLOCK
    lowest, highest = np.empty(blocks), np.empty(blocks)
    for block in range(blocks):
        lowest[block] = highest[block] = log_return[block * _BLOCK]
        for move in log_return[block * _BLOCK : (block + 1) * _BLOCK]:
            lowest[block], highest[block] = min(lowest[block], move), max(highest[block], move)
    place, read = np.empty(_BLOCK), np.empty((3, _BLOCK))
    slide, aged, beta = read[0], read[1], read[2]
    for c in range(len(m)):
        table, centre, unit, own = tables[expiry[c]], m[c], width[c], vol[c]
        at = knots[expiry[c]]
        most = max(own, LARGEST_VOL)
        # At no move, the tables are corrected to their exact values.
        j, share = _cell(centre, unit, at)
        shift = exact[c, 0] - table[j, 0] - share * (table[j + 1, 0] - table[j, 0])
        base = exact[c, 1] - table[j, 1] - share * (table[j + 1, 1] - table[j, 1])
        for block in range(blocks):
            some = slice(block * _BLOCK, (block + 1) * _BLOCK)
            moves, row = log_return[some], vols[c, some]
            low = _cell(centre - highest[block], unit, at)[0]
            high = _cell(centre - lowest[block], unit, at)[0]
            for i in range(len(row)):
                place[i] = _place(centre - moves[i], unit)
            plain = True
            for j in range(low, high + 2):
                plain &= table[j, 2] == 1
            if plain:  # inside the lattice the shock itself is the factor, with no logarithm
                _look_up(table, at, 3, low, high, shift - base, place, slide, len(row))
                for i in range(len(row)):
                    level = own * max(row[i], least) * fastmath.exp(slide[i])
                    row[i] = min(level, most) + 0.0 * row[i]  # an engine's NaN must stay one
                continue
            _look_up(table, at, 0, low, high, shift, place, slide, len(row))
            _look_up(table, at, 1, low, high, base, place, aged, len(row))
            _look_up(table, at, 2, low, high, 0.0, place, beta, len(row))
            for i in range(len(row)):
                slide[i] += beta[i] * (fastmath.log(max(row[i], least)) - aged[i])
            for i in range(len(row)):
                row[i] = min(own * fastmath.exp(slide[i]), most) + 0.0 * row[i]


@inline
def _look_up(
    table: Floats,
    knots: Floats,
    k: int,
    low: int,
    high: int,
    shift: float,
    place: Floats,
    out: Floats,
    size: int,
) -> None:
    """``shift`` plus the table's column k, at places that lie in the cells ``low`` to ``high``."""
    for i in range(size):
        out[i] = table[low, k] + shift
    # As in the splines, summing each cell's rise needs no search, so it vectorises.
    for j in range(low, high + 1):
        start = knots[j]
        span = knots[j + 1] - start
        if span > 0:
            slope = (table[j + 1, k] - table[j, k]) / span
            for i in range(size):
                out[i] += min(max(place[i] - start, 0.0), span) * slope


@inline
def _place(m: float, width: float) -> float:
    """Where ln(K / F) lies on the tables' scale, from -1 to 1."""
    return m / (abs(m) + width)


@inline
def _cell(m: float, width: float, knots: Floats) -> tuple[int, float]:
    """The cell of that place, and how far into it the place is."""
    place = _place(m, width)
    j = min(max(int(np.searchsorted(knots, place)) - 1, 0), len(knots) - 2)
    span = max(knots[j + 1] - knots[j], 1e-300)
    return j, min(max((place - knots[j]) / span, 0.0), 1.0)


def price_in_place(
    values: Floats,
    kind: Ints,
    m: Floats,
    days: Floats,
    forward: Floats,
    discount: Floats,
    offset: Floats,
    curve: Ints,
    forward_moves: Floats,
    discount_moves: Floats,
) -> None:
    """Turn (C, M) volatilities into Black's prices plus ``offset``, from (C,) terms.

    Args:
        curve: (C,) each contract's row in the (E, M) moves of ln F and of ln D. Neighbours with
            one row share its exponentials.
    """
    terms = np.stack([m, np.sqrt(days / DAYS_PER_YEAR), forward, discount, offset], axis=1)
    moves, rates = map(np.ascontiguousarray, (forward_moves, discount_moves))
    _price(np.ascontiguousarray(kind), terms, curve, moves, rates, values)


@kernel
def _price(
    kind: Ints, terms: Floats, curve: Ints, moves: Floats, rates: Floats, values: Floats
) -> None:
    count, known = values.shape[1], -1
    grown, factor = np.empty(count), np.empty(count)
    for c in range(len(kind)):
        e, row = curve[c], values[c]
        centre, root, level, discount, cash = (
            terms[c, 0],
            terms[c, 1],
            terms[c, 2],
            terms[c, 3],
            terms[c, 4],
        )
        if e != known:
            known = e
            for i in range(count):
                grown[i], factor[i] = fastmath.exp(moves[e, i]), fastmath.exp(rates[e, i])
        if kind[c] > Kind.PUT:
            for i in range(count):
                row[i] = level * grown[i] + cash
            continue
        sign, strike = 1.0 if kind[c] == Kind.CALL else -1.0, level * math.exp(centre)
        for i in range(count):
            moved = level * grown[i]
            extra = max(otm_call(abs(centre - moves[e, i]), row[i] * root + 1e-100)[0], 0.0)
            payoff = max(sign * (moved - strike), 0.0)
            row[i] = (
                discount * factor[i] * (payoff + min(strike, moved) * extra) + cash + 0.0 * row[i]
            )


@kernel
def _less(price: Floats, values: Floats) -> None:
    """``max(values, 0) - price`` in place, in one pass. A NaN stays."""
    for c in range(len(price)):
        today = price[c]
        for i in range(values.shape[1]):
            values[c, i] = (0.0 if values[c, i] < 0 else values[c, i]) - today
