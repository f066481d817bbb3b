"""The compiled search for violated rows in a listed chain, whose constraints are too many to store.

Prices are free of arbitrage when each quote lies between its intrinsic value and the forward, and
on the non-increasing lower convex hull of its own and all later expiries. A quote above that hull
names a violated row: the hull's edge beneath it.

The reference is the full set of rows of ``constraints``. The tests check that a chain which is
repaired until nothing is found here violates none of them, and has the least cost.
"""

import numpy as np

from nsde_risk.arbitrage.row_kernels import (
    ORIGIN,
    Row,
    ceiling_row,
    chord_row,
    floor_row,
    row_slack,
    spread_row,
    write_row,
)
from nsde_risk.arbitrage.rows import MARGIN, RowArrays
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel

ROWS_A_QUOTE = 4
"""A quote is checked against its floor, its ceiling, its butterfly and the hull's edge."""


@kernel
def find_failing_rows(expiry: Ints, k: Floats, c: Floats, rows: RowArrays) -> Floats:
    """Write rows that (N,) prices c fail by more than ``MARGIN``: at least one, if there is any.

    Args:
        expiry, k: (N,) the rank of each quote's expiry, and its K / F.
        rows: room for ``ROWS_A_QUOTE * N`` rows, which is filled from the start.

    Returns:
        The slack of each row that was written.
    """
    # The hull's corners are ORIGIN and then hull[1 : corners + 1], by strike.
    hull = np.empty(len(k) + 1, np.int64)
    hull[0] = ORIGIN
    old_corners = np.empty(len(k), np.int64)
    corners = 0
    count = 0
    # From the last expiry back: a point above the hull of later expiries stays above it.
    stop = len(k)
    while stop > 0:
        first = stop - 1
        while first > 0 and expiry[first - 1] == expiry[first]:
            first -= 1
        for i in range(corners):
            old_corners[i] = hull[i + 1]
        corners = _build_hull(k, c, first, stop, old_corners[:corners], hull)

        below = 0  # the last corner at or below the quote's strike
        for quote in range(first, stop):
            count = _append_if_failing(rows, count, floor_row(quote, max(1.0 - k[quote], 0.0)), c)
            count = _append_if_failing(rows, count, ceiling_row(k, quote), c)
            # Neighbours are the rows that bind in the end, so offering them saves many rounds.
            if quote + 1 < stop:
                left = ORIGIN if quote == first else quote - 1
                count = _append_if_failing(rows, count, chord_row(k, left, quote, quote + 1), c)
            while below < corners and k[hull[below + 1]] <= k[quote]:
                below += 1
            if corners == 0 or hull[below] == quote:
                continue
            if below < corners:
                edge = chord_row(k, hull[below], quote, hull[below + 1])
            else:  # the hull is flat beyond its last corner
                edge = spread_row(hull[below], quote)
            count = _append_if_failing(rows, count, edge, c)
        stop = first

    slacks = np.empty(count)
    for i in range(count):
        slacks[i] = row_slack(rows, i, c)
    return slacks


@inline
def _build_hull(k: Floats, c: Floats, first: int, stop: int, old_corners: Ints, hull: Ints) -> int:
    """Build the hull of the quotes ``first:stop`` and of the old corners, and count its corners.

    This is Andrew's monotone chain, on the two lists as they are merged by strike.
    """
    corners = 0
    next_quote = first
    next_old = 0
    while next_quote < stop or next_old < len(old_corners):
        old_are_spent = next_old == len(old_corners)
        if old_are_spent or (next_quote < stop and k[next_quote] <= k[old_corners[next_old]]):
            point = next_quote
            next_quote += 1
        else:
            point = old_corners[next_old]
            next_old += 1
        last_price = 1.0 if corners == 0 else c[hull[corners]]
        if c[point] >= last_price:  # the hull never rises
            continue
        # Drop the last corner for as long as it is not strictly under the chord to the new point.
        while corners > 0:
            last = hull[corners]
            nodes, weights, bound = chord_row(k, hull[corners - 1], last, point)
            chord_less_corner = weights[0] * c[nodes[0]] + weights[2] * c[point] - c[last]
            if k[last] < k[point] and chord_less_corner > bound:
                break
            corners -= 1
        corners += 1
        hull[corners] = point
    return corners


@inline
def _append_if_failing(rows: RowArrays, count: int, row: Row, c: Floats) -> int:
    """Write the row after the first ``count`` if the prices fail it, and return the new count."""
    nodes, weights, bound = row
    value = weights[0] * c[nodes[0]] + weights[1] * c[nodes[1]] + weights[2] * c[nodes[2]]
    if value - bound < -MARGIN:
        write_row(rows, count, row)
        return count + 1
    return count
