"""Repair of listed chains, whose constraints are too many to store.

Prices are arbitrage-free when each quote is worth at least its intrinsic value and lies on the
non-increasing lower convex hull of its own and all later expiries. A quote above that hull names
a violated row: the edge beneath it.
"""

import numpy as np
from numpy.typing import NDArray

from nsde_risk.arbitrage.constraints import HEADROOM, ORIGIN, Rows, chord, expiry_ranks
from nsde_risk.arbitrage.highs import MARGIN, Spreads, least_repair
from nsde_risk.arrays import Floats, Ints, kernel

_ROWS_A_QUOTE = 4


def repair_chain(tau: Floats, k: Floats, prices: Floats, spreads: Spreads | None = None) -> Floats:
    """(N,) the nearest arbitrage-free normalised calls, for quotes sorted by expiry and strike."""
    expiry, k = expiry_ranks(tau, k), np.array(k, float)
    by_strike = np.argsort(k, kind="stable")

    def failing(c: Floats) -> Rows:
        room = _ROWS_A_QUOTE * len(k)
        rows = Rows(np.zeros((room, 3), np.uint32), np.zeros((room, 3)), np.zeros(room))
        _hull_rows(expiry, k, by_strike, c, rows.nodes, rows.weights, rows.bound)
        return rows.take(rows.slack(c) < -MARGIN)

    return least_repair(np.array(prices, float), failing, spreads)


@kernel
def _hull_rows(
    expiry: Ints,
    k: Floats,
    by_strike: Ints,
    c: Floats,
    nodes: NDArray[np.uint32],
    weights: Floats,
    bound: Floats,
) -> None:
    """Write for each quote its floor, its cap, its own butterfly and the hull's edge under it."""
    size = len(k)
    hull = np.empty(size + 1, np.int64)
    hull[0] = ORIGIN
    p = 0
    while p < size:
        own, top = expiry[p], 0
        for q in by_strike:
            if expiry[q] < own or c[q] >= (1.0 if top == 0 else c[hull[top]]):
                continue
            while top > 0:
                a, wa, wb, low = chord(k, hull[top - 1], hull[top], q)
                if k[hull[top]] < k[q] and wa * c[a] + wb * c[q] - c[hull[top]] > low:
                    break
                top -= 1
            top += 1
            hull[top] = q

        edge, first = 0, p
        while p < size and expiry[p] == own:
            floor = _ROWS_A_QUOTE * p
            cap, butterfly, under = floor + 1, floor + 2, floor + 3
            nodes[floor, 1] = nodes[cap, 1] = nodes[butterfly, 1] = nodes[under, 1] = p
            weights[floor, 1], bound[floor] = 1.0, max(1.0 - k[p], 0.0)
            weights[cap, 1], bound[cap] = -1.0, min(HEADROOM, k[p] / 2) - 1.0
            # Neighbours are the rows that bind in the end, so offering them saves many rounds.
            if p + 1 < size and expiry[p + 1] == own:
                a, wa, wb, low = chord(k, ORIGIN if p == first else p - 1, p, p + 1)
                nodes[butterfly, 0], nodes[butterfly, 2], bound[butterfly] = a, p + 1, low
                weights[butterfly, 0], weights[butterfly, 1], weights[butterfly, 2] = wa, -1.0, wb
            while edge < top and k[hull[edge + 1]] <= k[p]:
                edge += 1
            if edge < top and hull[edge] != p:
                a, wa, wb, low = chord(k, hull[edge], p, hull[edge + 1])
                nodes[under, 0], nodes[under, 2], bound[under] = a, hull[edge + 1], low
                weights[under, 0], weights[under, 1], weights[under, 2] = wa, -1.0, wb
            elif top > 0 and hull[edge] != p:
                nodes[under, 0], weights[under, 0], weights[under, 1] = hull[top], 1.0, -1.0
            p += 1
