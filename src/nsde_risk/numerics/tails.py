"""VaR and ES of many sparse portfolios at once, compiled for the backtest's inner loop.

``risk.measures`` defines both in a few plain lines, and the tests hold these loops to them. They
are faster because they never store all portfolios' P&L, and order only the tails of each.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from nsde_risk.numerics.arrays import Floats, Ints, kernel
from nsde_risk.numerics.fastmath import trailing_zeros

_SUBSAMPLE = 192
"""About this many scenarios place the thresholds that cut off the two tails."""


def tail_risk(weights: csr_array, pnl: Floats, tail_sizes: Floats) -> Floats:
    """(2, L, P, 2) VaR and then ES, by tail, portfolio, and long or short.

    Args:
        weights, pnl: (P, C) units of each contract, and its (C, M) P&L in each scenario.
        tail_sizes: (L,) how many scenarios each tail holds, which need not be whole numbers.
    """
    widest_first = np.argsort(-tail_sizes)
    risk = np.empty((2, len(tail_sizes), weights.shape[0], 2))
    _fill_risk(
        weights.indptr.astype(np.int64),
        weights.indices.astype(np.int64),
        weights.data.astype(float),
        np.ascontiguousarray(pnl, dtype=float),
        tail_sizes[widest_first],
        risk,
    )
    return risk[:, np.argsort(widest_first)]


@kernel
def _select(x: Floats, count: int, rank: int) -> float:
    """Reorder ``x[:count]`` so that ``x[rank]`` is in its sorted place, with none larger before."""
    # Unsigned indices spare the checks for negative ones, and the swaps have no branch to miss.
    one = np.uint64(1)
    low, high, target = np.uint64(0), np.uint64(count), np.uint64(rank)
    while high - low > one:
        a, b, c = x[low], x[(low + high) >> one], x[high - one]
        pivot = max(min(a, b), min(max(a, b), c))
        split = low
        for i in range(low, high):
            value = x[i]
            x[i] = x[split]
            x[split] = value
            split += np.uint64(value < pivot)
        if split == low:
            # The pivot is the minimum. Setting aside all its copies keeps ties from stalling.
            for i in range(low, high):
                value = x[i]
                x[i] = x[split]
                x[split] = value
                split += np.uint64(not value > pivot)
            if target < split:
                break
        if target < split:
            high = split
        else:
            low = split
    return x[target]


@kernel
def _gather(x: Floats, sign: float, threshold: float, tail: Floats) -> int:
    """Copy the values of ``sign * x`` up to ``threshold`` into ``tail``; x has 64 j entries."""
    count = np.uint64(0)
    for start in range(np.uint64(0), np.uint64(len(x)), np.uint64(64)):
        # The comparisons vectorise into a bit mask, and only its few set bits are visited.
        mask = np.uint64(0)
        for i in range(np.uint64(64)):
            mask |= np.uint64(sign * x[start + i] <= threshold) << i
        while mask:
            tail[count] = sign * x[start + trailing_zeros(mask)]
            count += np.uint64(1)
            mask &= mask - np.uint64(1)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _fill_risk(
    starts: Ints, legs: Ints, units: Floats, pnl: Floats, sizes: Floats, risk: Floats
) -> None:
    """Fill ``risk[measure, level, portfolio, side]`` for tails of decreasing ``sizes``."""
    scenarios = pnl.shape[1]
    x = np.empty((scenarios + 63) // 64 * 64)
    for i in range(scenarios, len(x)):
        x[i] = np.nan  # padding that no threshold admits
    tail = np.empty(scenarios)
    needed = int(sizes[0]) + 1
    stride = max(scenarios // _SUBSAMPLE, 1) | 1
    sampled = (scenarios - 1) // stride + 1
    expected = needed * sampled / scenarios
    first_rank = int(expected + 1.5 * math.sqrt(expected))

    for p in range(len(starts) - 1):
        first, stop = starts[p], starts[p + 1]
        if first == stop:
            for i in range(scenarios):
                x[i] = 0.0
        # Two legs a sweep, since most portfolios have no more.
        for j in range(first, stop, 2):
            other = min(j + 1, stop - 1)
            a = units[j]
            b = units[other] if other > j else 0.0
            one = pnl[legs[j]]
            two = pnl[legs[other]]
            if j == first:
                for i in range(scenarios):
                    x[i] = a * one[i] + b * two[i]
            else:
                for i in range(scenarios):
                    x[i] += a * one[i] + b * two[i]
        for side in range(2):
            sign = 1.0 - 2 * side
            count, rank = np.int64(0), first_rank
            # The subsample only proposes a threshold: one that admits too few is raised.
            while count < needed:
                if rank >= sampled:
                    for i in range(scenarios):
                        tail[i] = sign * x[i]
                    count = np.int64(scenarios)
                    break
                for i in range(sampled):
                    tail[i] = sign * x[i * stride]
                count = np.int64(_gather(x, sign, _select(tail, sampled, rank), tail))
                rank = 2 * rank + 1
            for level in range(len(sizes)):
                whole = int(sizes[level])
                boundary = _select(tail, int(count), whole)
                excess = 0.0
                for i in range(whole):
                    excess += boundary - tail[i]
                risk[0, level, p, side] = 0.0 - boundary
                risk[1, level, p, side] = excess / sizes[level] - boundary
                count = np.int64(whole + 1)
