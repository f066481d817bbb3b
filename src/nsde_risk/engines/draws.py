"""Which past days a scenario or a path replays, and at what scale."""

import math

import numpy as np
from scipy.special import ndtri

from nsde_risk.numerics.arrays import Dates, Floats, Ints

_RUN_LENGTH = 20
"""The mean length of a run of consecutive past days in a long path."""


def smoothed_draws(
    dates: Dates, count: int, seed: int, smoothing: float, moment: float
) -> tuple[Ints, Floats]:
    """The first day among ``dates`` of each of ``count`` scenarios, and its log-normal scale.

    Each date is drawn once before any is drawn again, and its draws get evenly spaced quantiles of
    the scale. Its turn and its quantiles follow from the date itself, so that it keeps them as the
    window rolls on, and Monte Carlo noise does not pass for a change in risk.

    Args:
        smoothing: the standard deviation of the scale's logarithm.
        moment: the power of the scale whose mean is one.
    """
    days = dates.astype(np.int64)
    scale_shift, turn_shift = np.random.default_rng(seed).random(2)
    starts = np.resize(np.argsort((days * math.sqrt(2) + turn_shift) % 1), count)
    rounds = np.arange(count) // len(dates) / math.ceil(count / len(dates))
    uniform = (days[starts] * (math.sqrt(5) - 1) / 2 + rounds + scale_shift) % 1
    normal = ndtri(0.001 + 0.998 * uniform)
    return starts, np.exp(smoothing * (normal - moment / 2 * smoothing))


def runs_of_days(pool: int, days: int, count: int, seed: int) -> Ints:
    """(days, count) the rows of a pool of past days that long paths replay.

    They come in runs of consecutive rows, which keep the dependence of one day on the last.
    """
    rng = np.random.default_rng(seed)
    rows = np.empty((days, count), np.int64)
    previous = np.zeros(count, np.int64)
    for day in range(days):
        starts_run = (rng.random(count) < 1 / _RUN_LENGTH) | (day == 0)
        rows[day] = np.where(starts_run, rng.integers(pool, size=count), previous + 1) % pool
        previous = rows[day]
    return rows
