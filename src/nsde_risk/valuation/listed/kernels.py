"""The compiled loops over C contracts and M scenarios, in which a large book spends its time.

All three overwrite one (C, M) array, which holds in turn the lattice's volatilities, the contracts'
own, their prices and their P&L. The tests hold each to a plain twin: ``plain_scaled_vols``,
``terms.black_value`` and ``plain_change``.

A NaN from a broken engine must reach the P&L, where it is refused. Since ``min`` and ``max`` can
drop one, the loops add ``0.0 * x``, which is zero unless x is not finite.
"""

import math

import numpy as np

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel
from nsde_risk.pricing.black_kernels import otm_call
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.pricing.surface import LARGEST_VOL

# The columns of an expiry's table, which ``own_vols`` defines and fills.
SLIDE = 0
AGED = 1
BETA = 2
SLIDE_LESS_AGED = 3

_BLOCK = 256
"""Scenarios that are worked on together. In order of return, they meet few cells of a table."""
_LEAST_CELL = 1e-300
"""Stands in for the width of a cell whose two knots coincide, which would be divided by."""
_LEAST_TOTAL_VOL = 1e-100
"""Added to each total volatility, since Black's formula divides by it."""


def plain_scaled_vols(
    lattice_vols: Floats,
    tables: Floats,
    knots: Floats,
    expiry: Ints,
    exact: Floats,
    mark_vol: Floats,
    m: Floats,
    width: Floats,
    log_return: Floats,
    least_vol: float,
) -> Floats:
    """Return the (C, M) volatilities ``mark_vol * exp(slide + beta * (ln lattice_vol - aged))``.

    Slide, aged and beta are interpolated in the table of the option's expiry, at the place to which
    the scenario's return moves the option. None is raised above ``LARGEST_VOL``.

    Args:
        lattice_vols: (C, M) each scenario's lattice at each option.
        tables: (E, points, 4) the values of E expiries' tables.
        knots: (E, points) the increasing places of those values.
        expiry: (C,) each option's table.
        exact: (C, 2) each option's slide and aged if spot stays. The table is shifted to them.
        mark_vol: (C,) today's volatilities.
        m: (C,) ln(K / F) at the horizon if spot stays.
        width: (C,) the place of a moneyness m in a table is ``m / (|m| + width)``.
        log_return: (M,) of spot.
        least_vol: a floor on ``lattice_vols``.
    """
    vols = np.empty(lattice_vols.shape)
    for c, e in enumerate(expiry):
        moneyness = m[c] - np.append(0.0, log_return)  # with no move, and then in each scenario
        places = moneyness / (np.abs(moneyness) + width[c])
        slide = np.interp(places, knots[e], tables[e, :, SLIDE])
        aged = np.interp(places, knots[e], tables[e, :, AGED])
        beta = np.interp(places[1:], knots[e], tables[e, :, BETA])
        slide = slide[1:] - slide[0] + exact[c, SLIDE]
        aged = aged[1:] - aged[0] + exact[c, AGED]
        log_shock = np.log(np.maximum(lattice_vols[c], least_vol)) - aged
        vols[c] = mark_vol[c] * np.exp(slide + beta * log_shock)
    return np.minimum(vols, np.maximum(mark_vol, LARGEST_VOL)[:, None])


@kernel
def scale_in_place(
    vols: Floats,
    tables: Floats,
    knots: Floats,
    expiry: Ints,
    exact: Floats,
    mark_vol: Floats,
    m: Floats,
    width: Floats,
    log_return: Floats,
    least_vol: float,
) -> None:
    """Turn the lattice's (C, M) ``vols`` into the options' own, as ``plain_scaled_vols`` does."""
    blocks = (len(log_return) + _BLOCK - 1) // _BLOCK
    lowest_return = np.empty(blocks)
    highest_return = np.empty(blocks)
    _block_ranges(log_return, lowest_return, highest_return)
    places = np.empty(_BLOCK)
    slide = np.empty(_BLOCK)
    aged = np.empty(_BLOCK)
    beta = np.empty(_BLOCK)
    for c in range(len(m)):
        table = tables[expiry[c]]
        grid = knots[expiry[c]]
        moneyness = m[c]
        unit = width[c]
        vol = mark_vol[c]
        cap = max(vol, LARGEST_VOL)
        # The table is shifted so that it gives the option's exact values when spot stays.
        cell, share = _cell(moneyness, unit, grid)
        slide_shift = _table_error(exact[c, SLIDE], table, SLIDE, cell, share)
        aged_shift = _table_error(exact[c, AGED], table, AGED, cell, share)
        for block in range(blocks):
            scenarios = slice(block * _BLOCK, (block + 1) * _BLOCK)
            returns = log_return[scenarios]
            row = vols[c, scenarios]
            count = len(row)
            low = _cell(moneyness - highest_return[block], unit, grid)[0]
            high = _cell(moneyness - lowest_return[block], unit, grid)[0]
            for i in range(count):
                places[i] = _place(moneyness - returns[i], unit)
            beta_is_one = True
            for j in range(low, high + 2):
                beta_is_one &= table[j, BETA] == 1
            if beta_is_one:  # as inside the lattice, where one look-up and no logarithm will do
                shift = slide_shift - aged_shift
                _look_up(table, grid, SLIDE_LESS_AGED, low, high, shift, places, slide, count)
                for i in range(count):
                    scaled = vol * max(row[i], least_vol) * fastmath.exp(slide[i])
                    row[i] = min(scaled, cap) + 0.0 * row[i]
                continue
            _look_up(table, grid, SLIDE, low, high, slide_shift, places, slide, count)
            _look_up(table, grid, AGED, low, high, aged_shift, places, aged, count)
            _look_up(table, grid, BETA, low, high, 0.0, places, beta, count)
            for i in range(count):
                slide[i] += beta[i] * (fastmath.log(max(row[i], least_vol)) - aged[i])
            for i in range(count):
                row[i] = min(vol * fastmath.exp(slide[i]), cap) + 0.0 * row[i]


@inline
def _block_ranges(log_return: Floats, lowest: Floats, highest: Floats) -> None:
    """Fill ``lowest`` and ``highest`` with the extreme returns of each block of scenarios."""
    for block in range(len(lowest)):
        first = block * _BLOCK
        lowest[block] = log_return[first]
        highest[block] = log_return[first]
        for i in range(first, min(first + _BLOCK, len(log_return))):
            lowest[block] = min(lowest[block], log_return[i])
            highest[block] = max(highest[block], log_return[i])


@inline
def _table_error(exact: float, table: Floats, column: int, cell: int, share: float) -> float:
    """Return an exact value less the table's, at ``share`` of the way through a cell."""
    return exact - table[cell, column] - share * (table[cell + 1, column] - table[cell, column])


@inline
def _look_up(
    table: Floats,
    knots: Floats,
    column: int,
    low: int,
    high: int,
    shift: float,
    places: Floats,
    out: Floats,
    count: int,
) -> None:
    """Fill ``out[:count]`` with ``shift`` plus a column of the table, interpolated at ``places``.

    The places must lie in the cells ``low`` to ``high``.
    """
    for i in range(count):
        out[i] = table[low, column] + shift
    # Summing each cell's rise needs no search, so it vectorises.
    for j in range(low, high + 1):
        start = knots[j]
        span = knots[j + 1] - start
        if span > 0:
            slope = (table[j + 1, column] - table[j, column]) / span
            for i in range(count):
                out[i] += min(max(places[i] - start, 0.0), span) * slope


@inline
def _place(m: float, width: float) -> float:
    """Return where a log moneyness lies on the tables' scale, which runs from -1 to 1."""
    return m / (abs(m) + width)


@inline
def _cell(m: float, width: float, knots: Floats) -> tuple[int, float]:
    """Return the cell of a table that holds a log moneyness, and how far through it that lies."""
    place = _place(m, width)
    cell = min(max(int(np.searchsorted(knots, place)) - 1, 0), len(knots) - 2)
    span = max(knots[cell + 1] - knots[cell], _LEAST_CELL)
    return cell, min(max((place - knots[cell]) / span, 0.0), 1.0)


def price_in_place(
    values: Floats,
    sign: Floats,
    m: Floats,
    days: Floats,
    forward: Floats,
    discount: Floats,
    offset: Floats,
    curve: Ints,
    forward_moves: Floats,
    discount_moves: Floats,
) -> None:
    """Turn the (C, M) volatilities in ``values`` into ``black_value`` plus ``offset``.

    Args:
        sign: (C,) one for a call, minus one for a put, and zero for what is worth its forward.
        m, forward, discount: (C,) ln(K / F), F and D, before the scenarios move them.
        days: (C,) to expiry.
        curve: (C,) each contract's row in the moves. It is quickest if neighbours share a row.
        forward_moves, discount_moves: (E, M) the changes of ln F and of ln D.
    """
    root_tau = np.sqrt(days / DAYS_PER_YEAR)
    # One fresh array has one layout, so the kernel is compiled once whatever the caller passes.
    terms = np.stack([sign, m, root_tau, forward, discount, offset])
    forward_moves = np.ascontiguousarray(forward_moves)
    discount_moves = np.ascontiguousarray(discount_moves)
    _price(values, terms, curve, forward_moves, discount_moves)


@kernel
def _price(
    values: Floats, terms: Floats, curve: Ints, forward_moves: Floats, discount_moves: Floats
) -> None:
    """Do the work of ``price_in_place``, with a column of ``terms`` for each contract."""
    count = values.shape[1]
    current_curve = -1  # the one whose exponentials are at hand
    forward_growth = np.empty(count)
    discount_growth = np.empty(count)
    for c in range(len(curve)):
        sign, m, root_tau, forward, discount, offset = terms[:, c]
        e = curve[c]
        row = values[c]
        if e != current_curve:
            current_curve = e
            for i in range(count):
                forward_growth[i] = fastmath.exp(forward_moves[e, i])
                discount_growth[i] = fastmath.exp(discount_moves[e, i])
        if sign == 0:
            for i in range(count):
                row[i] = forward * forward_growth[i] + offset
            continue
        strike = forward * math.exp(m)
        for i in range(count):
            moved_forward = forward * forward_growth[i]
            total_vol = row[i] * root_tau + _LEAST_TOTAL_VOL
            # By symmetry, any time value is min(K, F) times the call at the moneyness |m|.
            otm_price = max(otm_call(abs(m - forward_moves[e, i]), total_vol)[0], 0.0)
            intrinsic = max(sign * (moved_forward - strike), 0.0)
            undiscounted = intrinsic + min(strike, moved_forward) * otm_price
            row[i] = discount * discount_growth[i] * undiscounted + offset + 0.0 * row[i]


def plain_change(values: Floats, price: Floats) -> Floats:
    """Return the (C, M) later prices ``values``, floored at zero, less today's (C,) ``price``."""
    return np.maximum(values, 0.0) - price[:, None]


@kernel
def change_in_place(values: Floats, price: Floats) -> None:
    """Turn (C, M) later prices into their ``plain_change``, in one pass."""
    for c in range(len(price)):
        today = price[c]
        for i in range(values.shape[1]):
            floored = 0.0 if values[c, i] < 0 else values[c, i]
            values[c, i] = floored - today
