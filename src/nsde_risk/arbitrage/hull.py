"""The violated rows of a listed chain, whose constraints are too many to store.

Prices are arbitrage-free when each quote is worth at least its intrinsic value and lies on the
non-increasing lower convex hull of its own and all later expiries. A quote above that hull names
a violated row: the edge beneath it.
"""

import numpy as np
from numpy.typing import NDArray

from nsde_risk.arbitrage.constraints import HEADROOM, ORIGIN, Rows, chord
from nsde_risk.arbitrage.highs import MARGIN
from nsde_risk.numerics.arrays import Floats, Ints, kernel

ROWS_A_QUOTE = 4


def failing_rows(expiry: Ints, k: Floats, c: Floats) -> Rows:
    """Rows that (N,) prices violate by more than ``MARGIN``; at least one, if there is any."""
    room = ROWS_A_QUOTE * len(k)
    rows = Rows(np.empty((room, 3), np.uint32), np.empty((room, 3)), np.empty(room))
    return rows.take(np.arange(hull_rows(expiry, k, c, rows.nodes, rows.weights, rows.bound)))


@kernel
def hull_rows(
    expiry: Ints, k: Floats, c: Floats, nodes: NDArray[np.uint32], weights: Floats, bound: Floats
) -> int:
    """Write those that fail of each quote's floor, cap, butterfly and edge; returns their count."""
    size, count = len(k), np.zeros(1, np.int64)
    hull, later = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    hull[0] = ORIGIN

    def check(a: int, wa: float, p: int, wp: float, b: int, wb: float, low: float) -> None:
        if wa * c[a] + wp * c[p] + wb * c[b] - low < -MARGIN:
            i = count[0]
            nodes[i, 0], nodes[i, 1], nodes[i, 2] = a, p, b
            weights[i, 0], weights[i, 1], weights[i, 2] = wa, wp, wb
            bound[i], count[0] = low, i + 1

    # From the last expiry back: a point above the hull of later expiries stays above it.
    stop, top = size, 0
    while stop > 0:
        first = stop - 1
        while first > 0 and expiry[first - 1] == expiry[first]:
            first -= 1
        kept, own, other = top, first, 0
        for i in range(kept):
            later[i] = hull[i + 1]
        top = 0
        while own < stop or other < kept:
            if other == kept or (own < stop and k[own] <= k[later[other]]):
                q, own = own, own + 1
            else:
                q, other = later[other], other + 1
            if c[q] >= (1.0 if top == 0 else c[hull[top]]):
                continue
            while top > 0:
                a, wa, wb, low = chord(k, hull[top - 1], hull[top], q)
                if k[hull[top]] < k[q] and wa * c[a] + wb * c[q] - c[hull[top]] > low:
                    break
                top -= 1
            top += 1
            hull[top] = q

        edge = 0
        for p in range(first, stop):
            check(p, 0.0, p, 1.0, p, 0.0, max(1.0 - k[p], 0.0))
            check(p, 0.0, p, -1.0, p, 0.0, min(HEADROOM, k[p] / 2) - 1.0)
            # Neighbours are the rows that bind in the end, so offering them saves many rounds.
            if p + 1 < stop:
                a, wa, wb, low = chord(k, ORIGIN if p == first else p - 1, p, p + 1)
                check(a, wa, p, -1.0, p + 1, wb, low)
            while edge < top and k[hull[edge + 1]] <= k[p]:
                edge += 1
            if edge < top and hull[edge] != p:
                a, wa, wb, low = chord(k, hull[edge], p, hull[edge + 1])
                check(a, wa, p, -1.0, hull[edge + 1], wb, low)
            elif top > 0 and hull[edge] != p:
                check(hull[top], 1.0, p, -1.0, p, 0.0, 0.0)
        stop = first
    return int(count[0])
