"""Value-at-Risk and expected shortfall of equally likely scenarios. Losses are positive.

With ``M`` scenarios the tail at level ``alpha`` holds ``n = M (1 - alpha)`` of them. VaR is minus
the ``floor(n) + 1``-th smallest P&L. ES is minus the mean of the tail, in which that boundary
scenario has the weight ``n - floor(n)``. A P&L that is not finite raises ``NumericalError``.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats, Ints, kernel
from nsde_risk.numerics.fastmath import trailing_zeros

_SUBSAMPLE = 192
"""About this many scenarios place the thresholds that cut off the two tails."""


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a fraction of at least a half."""
    if not 0.5 <= level < 1:
        raise InputError(
            f"A confidence level is a fraction from 0.5 to below 1, such as 0.99; got {level:g}."
        )


def tail_size(count: int, level: float) -> float:
    """``count (1 - level)``, rounded so that 1,000 scenarios at 99% give exactly 10."""
    return round(count * (1 - level), 7)


def least_scenarios(level: float) -> int:
    """The fewest that put one in the tail."""
    return math.ceil(round(1 / (1 - level), 7))


def check_scenarios(count: int, level: float) -> None:
    """Refuse a scenario count that leaves less than one scenario in the tail."""
    check_level(level)
    if tail_size(count, level) < 1:
        raise InputError(
            f"The {100 * level:g}% level needs at least {least_scenarios(level):,} scenarios, and "
            f"there are {count:,}. Use more scenarios or a lower level."
        )


def value_at_risk(pnl: ArrayLike, level: float) -> Floats:
    """The VaR of each row of ``pnl``, (..., M) to (...).

    >>> float(value_at_risk([0, -1, -2, -3, -4], 0.75))
    3.0
    """
    return _of_rows(pnl, level)[0]


def expected_shortfall(pnl: ArrayLike, level: float) -> Floats:
    """The ES of each row of ``pnl``, (..., M) to (...).

    >>> float(expected_shortfall([0, -1, -2, -3, -4], 0.75))
    3.8
    """
    return _of_rows(pnl, level)[1]


def tail_weights(pnl: Floats, level: float) -> Floats:
    """(M,) weights that sum to one, such that ``ES = -weights @ pnl``.

    The same weights on one position's P&L give its contribution to ES. Scenarios that tie at the
    boundary share its weight, so their order does not matter.
    """
    boundary = -value_at_risk(pnl, level)
    size, worse, tied = tail_size(len(pnl), level), pnl < boundary, pnl == boundary
    return np.asarray((worse + tied * (size - worse.sum()) / tied.sum()) / size)


def portfolio_risk(
    weights: csr_array, pnl: Floats, levels: Sequence[float]
) -> tuple[Floats, Floats]:
    """VaR and ES of the portfolios ``weights @ pnl``, held long and short, in one pass.

    Args:
        weights: (P, C) units of each contract in each portfolio.
        pnl: (C, M) P&L of one unit of each contract in each scenario.

    Returns:
        VaR and ES, each (L, P, 2): by level, portfolio, and then long or short.
    """
    if weights.shape[1] != len(pnl):
        raise InputError(f"Weights on {weights.shape[1]} contracts got the P&L of {len(pnl)}.")
    for level in levels:
        check_scenarios(pnl.shape[1], level)
    if not (np.isfinite(pnl.sum()) and np.isfinite(weights.data).all()):
        raise NumericalError("Some scenario P&L is not finite, so there is no VaR to report.")
    widest_first = np.argsort(levels)
    sizes = np.array([tail_size(pnl.shape[1], levels[i]) for i in widest_first])
    risk = np.empty((2, len(levels), weights.shape[0], 2))
    _both_tails(
        weights.indptr.astype(np.int64),
        weights.indices.astype(np.int64),
        weights.data.astype(float),
        np.ascontiguousarray(pnl, dtype=float),
        sizes,
        risk,
    )
    var, es = risk[:, np.argsort(widest_first)]
    return var, es


def _of_rows(pnl: ArrayLike, level: float) -> tuple[Floats, Floats]:
    pnl = np.asarray(pnl, dtype=float)
    check_scenarios(pnl.shape[-1], level)
    rows = pnl.reshape(-1, pnl.shape[-1])
    var, es = portfolio_risk(eye_array(len(rows), format="csr"), rows, [level])
    return var[0, :, 0].reshape(pnl.shape[:-1]), es[0, :, 0].reshape(pnl.shape[:-1])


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
def _both_tails(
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
            a, b = units[j], units[other] if other > j else 0.0
            one, two = pnl[legs[j]], pnl[legs[other]]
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
