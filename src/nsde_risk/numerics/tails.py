"""VaR and ES of many sparse portfolios at once, compiled for the backtest's inner loop.

The plain twins are ``value_at_risk`` and ``expected_shortfall`` in ``risk.measures``, and the tests
hold this kernel to them. It is faster because it never stores all portfolios' P&L, and orders only
the tails of each. For each portfolio, long and then short:

1. A subsample of the scenarios proposes a threshold that lies a little beyond the widest tail.
2. The P&L up to that threshold is gathered. If that is too little, the threshold is raised.
3. Quickselect finds each tail's boundary among those few, from the widest tail to the narrowest.

The inner loops count with unsigned integers, which spares numba's checks for negative indices.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.sparse import csr_array

from nsde_risk.numerics.arrays import Floats, Ints, dense, inline, kernel

_SUBSAMPLE = 192
"""About this many scenarios place the thresholds that cut off the two tails."""
_SAFETY_DEVIATIONS = 1.5
"""How many standard deviations beyond the tail's expected end the first threshold is placed."""
_WORD = 64
"""The bits in a mask, and so how many scenarios are compared with a threshold at once."""
_ONE = np.uint64(1)


def tail_risk(weights: csr_array, pnl: Floats, tail_sizes: Floats) -> Floats:
    """Return (2, L, P, 2) VaR and then ES, by tail, by portfolio, and long or short.

    Args:
        weights: (P, C) units of each contract in each portfolio.
        pnl: (C, M) the finite P&L of one unit of each contract in each scenario.
        tail_sizes: (L,) how many scenarios each tail holds, which need not be whole numbers.
    """
    widest_first = np.argsort(-tail_sizes)
    risk = np.empty((2, len(tail_sizes), weights.shape[0], 2))
    _fill_risk(
        starts=weights.indptr.astype(np.int64),
        contracts=weights.indices.astype(np.int64),
        units=weights.data.astype(float),
        pnl=dense(pnl),
        tail_sizes=tail_sizes[widest_first],
        risk=risk,
    )
    return risk[:, np.argsort(widest_first)]


@kernel
def _fill_risk(
    starts: Ints, contracts: Ints, units: Floats, pnl: Floats, tail_sizes: Floats, risk: Floats
) -> None:
    """Fill ``risk[measure, tail, portfolio, side]``, for tails of decreasing size.

    Portfolio p holds ``units[j]`` of ``contracts[j]``, for j in ``starts[p]:starts[p + 1]``.
    """
    scenarios = pnl.shape[1]
    padded_pnl = np.empty((scenarios + _WORD - 1) // _WORD * _WORD)
    for i in range(scenarios, len(padded_pnl)):
        padded_pnl[i] = np.nan  # which no threshold admits
    worst = np.empty(scenarios)
    needed = int(tail_sizes[0]) + 1
    for portfolio in range(len(starts) - 1):
        legs = slice(starts[portfolio], starts[portfolio + 1])
        _sum_legs(contracts[legs], units[legs], pnl, padded_pnl)
        for side in range(2):
            sign = 1.0 if side == 0 else -1.0
            count = _gather_worst(padded_pnl, sign, needed, worst)
            for tail in range(len(tail_sizes)):
                whole = int(tail_sizes[tail])
                boundary = _select(worst, count, whole)
                excess = 0.0
                for i in range(whole):
                    excess += boundary - worst[i]
                risk[0, tail, portfolio, side] = 0.0 - boundary  # never a negative zero
                risk[1, tail, portfolio, side] = excess / tail_sizes[tail] - boundary
                count = whole + 1  # the next tail lies within this one


@inline
def _sum_legs(contracts: Ints, units: Floats, pnl: Floats, total: Floats) -> None:
    """Set the first M entries of ``total`` to ``units @ pnl[contracts]``."""
    scenarios = pnl.shape[1]
    if len(contracts) == 0:
        for i in range(scenarios):
            total[i] = 0.0
    # Each sweep adds two legs, since most portfolios have no more.
    for leg in range(0, len(contracts), 2):
        next_leg = min(leg + 1, len(contracts) - 1)
        first_units = units[leg]
        second_units = units[next_leg] if next_leg > leg else 0.0
        first_pnl = pnl[contracts[leg]]
        second_pnl = pnl[contracts[next_leg]]
        if leg == 0:
            for i in range(scenarios):
                total[i] = first_units * first_pnl[i] + second_units * second_pnl[i]
        else:
            for i in range(scenarios):
                total[i] += first_units * first_pnl[i] + second_units * second_pnl[i]


@inline
def _gather_worst(padded_pnl: Floats, sign: float, needed: int, worst: Floats) -> int:
    """Copy at least the ``needed`` least of ``sign * pnl`` to (M,) ``worst``, and count them."""
    scenarios = len(worst)
    stride = max(scenarios // _SUBSAMPLE, 1) | 1  # odd
    sampled = (scenarios - 1) // stride + 1
    expected = needed * sampled / scenarios
    rank = int(expected + _SAFETY_DEVIATIONS * math.sqrt(expected))
    while rank < sampled:
        for i in range(sampled):
            worst[i] = sign * padded_pnl[i * stride]
        threshold = _select(worst, sampled, rank)
        count = _gather_up_to(padded_pnl, sign, threshold, worst)
        if count >= needed:
            return count
        rank = 2 * rank + 1
    for i in range(scenarios):
        worst[i] = sign * padded_pnl[i]
    return scenarios


@inline
def _gather_up_to(padded_pnl: Floats, sign: float, threshold: float, worst: Floats) -> int:
    """Copy the values of ``sign * pnl`` up to ``threshold`` into ``worst``, and count them."""
    count = np.uint64(0)
    for start in range(np.uint64(0), np.uint64(len(padded_pnl)), np.uint64(_WORD)):
        # The comparisons vectorise into a bit mask, and only its few set bits are visited.
        mask = np.uint64(0)
        for i in range(np.uint64(_WORD)):
            mask |= np.uint64(sign * padded_pnl[start + i] <= threshold) << i
        while mask:
            worst[count] = sign * padded_pnl[start + _trailing_zeros(mask)]  # type: ignore[call-arg]
            count += _ONE
            mask &= mask - _ONE  # clears the lowest set bit
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _select(values: Floats, count: int, rank: int) -> float:
    """Return the value of this rank, from zero, in ``values[:count]``, by quickselect.

    The values are reordered so that it stands at ``rank``, with none larger before it.
    """
    low = np.uint64(0)
    high = np.uint64(count)
    target = np.uint64(rank)
    while high - low > _ONE:
        first = values[low]
        middle = values[(low + high) >> _ONE]
        last = values[high - _ONE]
        pivot = max(min(first, middle), min(max(first, middle), last))  # their median
        # Every value is swapped, and a smaller one advances the split: no branch to mispredict.
        split = low
        for i in range(low, high):
            value = values[i]
            values[i] = values[split]
            values[split] = value
            split += np.uint64(value < pivot)
        if split == low:
            # The pivot is the minimum. Setting aside all its copies keeps ties from stalling.
            for i in range(low, high):
                value = values[i]
                values[i] = values[split]
                values[split] = value
                split += np.uint64(not value > pivot)
            if target < split:
                break
        if target < split:
            high = split
        else:
            low = split
    return values[target]


@intrinsic
def _trailing_zeros(typing_context: Any, mask: Any) -> Any:
    """Give kernels the position of a uint64's lowest set bit, which is one machine instruction."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.uint64(types.uint64), emit
