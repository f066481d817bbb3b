"""The compiled search for each option's counterpart among a past day's quotes."""

import numpy as np

from nsde_risk.numerics.arrays import Bools, Floats, Ints, kernel

_OWN_SCATTER = 0.75
"""The weight, in the log scale of a rough gap, of the two quotes' own scatter. The rest is that of
their two days. Most of such a gap is today's error of the quote, which tomorrow takes back."""
_LEAST_RESCALING, _MOST_RESCALING = 0.2, 9.0
"""Bounds on what scatter adds to the two days' scale, which is partly chance."""


@kernel
def _bracket(z: Floats, first: int, stop: int, target: float) -> tuple[int, int, float]:
    """The neighbours of ``target`` in the increasing ``z[first:stop]``, and the upper's weight."""
    low, high = first, stop - 1
    while high - low > 1:
        middle = (low + high) // 2
        if z[middle] > target:
            high = middle
        else:
            low = middle
    share = (target - z[low]) / (z[high] - z[low]) if high > low else 0.0
    return low, high, min(max(share, 0.0), 1.0)


@kernel
def counterpart_gaps(
    own: Floats,
    is_call: Bools,
    listed: Floats,
    ranges: Ints,
    expiries: Ints,
    left: Floats,
    runs: Ints,
    points: Floats,
    scale: Floats,
) -> Floats:
    """(C, W) the gaps, over spot, of options with (C, 4) moneyness, time value, days and scatter.

    The smooth part is interpolated in moneyness, on the nearest expiry. The rest is that of the
    nearest strike. Where today's strikes lie closer than that day's, several would share it and
    a butterfly would lose its noise, so all but the nearest take it from the days around.

    Args:
        listed, ranges: today's standardised strikes, and (C, 2) those of each option's own run.
        expiries, left, runs, points: W days' ``Gaps`` end to end. Day w has the expiries from
            ``expiries[w]`` on, and expiry s has its puts from ``runs[2 s]`` on, then its calls.
        scale: (W,) today's recent size of gaps over each day's.
    """
    count, z = len(scale), points[:, 0].copy()
    out, rough, shifts = np.empty((len(own), count)), np.empty(count), np.empty(count, np.int64)
    nearest, known = np.empty(count, np.int64), -1.0
    for c in range(len(own)):
        target, value, days = own[c, 0], own[c, 1], own[c, 2]
        if days != known:
            known = days
            for w in range(count):
                best = np.inf
                for s in range(expiries[w], expiries[w + 1]):
                    distance = max(left[s] + 1, days + 1) / min(left[s] + 1, days + 1)
                    if (left[s] == 0) == (days == 0) and distance <= best:
                        best, nearest[w] = distance, s
        first, stop, rank = ranges[c, 0], ranges[c, 1], 0
        if stop > first:
            low, high, share = _bracket(listed, first, stop, target)
            rank = high if share > 0.5 else low
        for w in range(count):
            run = 2 * nearest[w] + is_call[c]
            low, high, share = _bracket(z, runs[run], runs[run + 1], target)
            j, size = high if share > 0.5 else low, scale[w]
            # Beyond a day's last strike, an option that is worth less can also move less.
            if (target > z[high] if is_call[c] else target < z[low]) and value < points[j, 3]:
                size *= value / points[j, 3]
            out[c, w] = size * (points[low, 1] + share * (points[high, 1] - points[low, 1]))
            scatter, past_scatter = own[c, 3], points[j, 4]
            if scatter > 0 and past_scatter > 0 and scale[w] > 0:
                rescaling = (scatter / past_scatter / scale[w]) ** _OWN_SCATTER
                size *= min(max(rescaling, _LEAST_RESCALING), _MOST_RESCALING)
            rough[w], shifts[w] = size * points[j, 2], 0
            if stop > first:
                low, high, share = _bracket(listed, first, stop, z[j])
                shifts[w] = rank - (high if share > 0.5 else low)
        for w in range(count):
            out[c, w] += rough[(w + shifts[w]) % count]
    return out
