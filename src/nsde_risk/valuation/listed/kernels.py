"""The compiled loops over contracts and scenarios, in which a large book spends its time.

``own_vols`` and ``marks.black_value`` state what they compute, and the tests hold them to that.
"""

import math

import numpy as np

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.pricing.surface import LARGEST_VOL, otm_call
from nsde_risk.valuation.contracts import Kind

_BLOCK = 256
"""Scenarios that are worked on together. In order of return, they meet few cells of a table."""


@kernel
def scale_in_place(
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
    lowest = np.empty(blocks)
    highest = np.empty(blocks)
    for block in range(blocks):
        lowest[block] = highest[block] = log_return[block * _BLOCK]
        for move in log_return[block * _BLOCK : (block + 1) * _BLOCK]:
            lowest[block] = min(lowest[block], move)
            highest[block] = max(highest[block], move)
    place = np.empty(_BLOCK)
    slide = np.empty(_BLOCK)
    aged = np.empty(_BLOCK)
    beta = np.empty(_BLOCK)
    for c in range(len(m)):
        table = tables[expiry[c]]
        centre = m[c]
        unit = width[c]
        own = vol[c]
        at = knots[expiry[c]]
        most = max(own, LARGEST_VOL)
        # At no move, the tables are corrected to their exact values.
        j, share = _cell(centre, unit, at)
        shift = exact[c, 0] - table[j, 0] - share * (table[j + 1, 0] - table[j, 0])
        base = exact[c, 1] - table[j, 1] - share * (table[j + 1, 1] - table[j, 1])
        for block in range(blocks):
            some = slice(block * _BLOCK, (block + 1) * _BLOCK)
            moves = log_return[some]
            row = vols[c, some]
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
    moves = np.ascontiguousarray(forward_moves)
    rates = np.ascontiguousarray(discount_moves)
    _price(np.ascontiguousarray(kind), terms, curve, moves, rates, values)


@kernel
def _price(
    kind: Ints, terms: Floats, curve: Ints, moves: Floats, rates: Floats, values: Floats
) -> None:
    count = values.shape[1]
    known = -1  # the curve whose exponentials are at hand
    grown = np.empty(count)
    factor = np.empty(count)
    for c in range(len(kind)):
        e = curve[c]
        row = values[c]
        centre = terms[c, 0]
        root = terms[c, 1]
        level = terms[c, 2]
        discount = terms[c, 3]
        cash = terms[c, 4]
        if e != known:
            known = e
            for i in range(count):
                grown[i] = fastmath.exp(moves[e, i])
                factor[i] = fastmath.exp(rates[e, i])
        if kind[c] > Kind.PUT:
            for i in range(count):
                row[i] = level * grown[i] + cash
            continue
        sign = 1.0 if kind[c] == Kind.CALL else -1.0
        strike = level * math.exp(centre)
        for i in range(count):
            moved = level * grown[i]
            extra = max(otm_call(abs(centre - moves[e, i]), row[i] * root + 1e-100)[0], 0.0)
            payoff = max(sign * (moved - strike), 0.0)
            row[i] = (
                discount * factor[i] * (payoff + min(strike, moved) * extra) + cash + 0.0 * row[i]
            )


@kernel
def change_in_place(price: Floats, values: Floats) -> None:
    """``max(values, 0) - price`` in place, in one pass. A NaN stays."""
    for c in range(len(price)):
        today = price[c]
        for i in range(values.shape[1]):
            values[c, i] = (0.0 if values[c, i] < 0 else values[c, i]) - today
