"""Which past days a scenario or a path replays, and at what scale."""

import math

import numpy as np
from scipy.special import ndtri

from nsde_risk.numerics.arrays import Dates, Floats, Ints

_RUN_LENGTH = 20
"""The mean length of a run of consecutive past days in a long path."""
_LOWEST_QUANTILE = 0.001
_QUANTILE_RANGE = 0.998
"""A scenario's scale lies between the 0.1% and the 99.9% quantile of its law."""


def smoothed_draws(
    dates: Dates, count: int, seed: int, smoothing: float, moment: float
) -> tuple[Ints, Floats]:
    """Draw the first past day of each of ``count`` scenarios, and a log-normal scale for it.

    Each date is drawn once before any is drawn again, and its draws get evenly spaced quantiles of
    the scale. Its turn and its quantiles follow from the date itself, so that it keeps them as the
    window rolls on, and Monte Carlo noise does not pass for a change in risk.

    Args:
        dates: (W,) the days to draw from.
        smoothing: the standard deviation s of the scale's logarithm.
        moment: the power k of the scale whose mean is one.

    Returns:
        The (count,) positions in ``dates``, and the (count,) scales ``exp(s z - k s^2 / 2)`` for
        standard normal quantiles z.
    """
    day_numbers = dates.astype(np.int64)
    scale_shift, turn_shift = np.random.default_rng(seed).random(2)

    # Multiples of an irrational number spread evenly modulo one. The turns take the root of two,
    # and the quantiles the golden ratio, so that neither follows the other.
    turns = (day_numbers * math.sqrt(2) + turn_shift) % 1
    starts = np.resize(np.argsort(turns), count)

    round_of_draw = np.arange(count) // len(dates)
    rounds = math.ceil(count / len(dates))
    offset_of_date = day_numbers[starts] * (math.sqrt(5) - 1) / 2
    uniform = (offset_of_date + round_of_draw / rounds + scale_shift) % 1
    normal = ndtri(_LOWEST_QUANTILE + _QUANTILE_RANGE * uniform)
    return starts, np.exp(smoothing * (normal - moment / 2 * smoothing))


def runs_of_days(pool: int, days: int, count: int, seed: int) -> Ints:
    """Draw the (days, count) rows, among ``pool`` past days, that ``count`` long paths replay.

    They come in runs of consecutive rows, which keep the dependence of one day on the last. This
    is the stationary bootstrap: each day starts a new run with the same small probability.
    """
    rng = np.random.default_rng(seed)
    rows = np.empty((days, count), np.int64)
    previous = np.zeros(count, np.int64)
    for day in range(days):
        starts_run = (rng.random(count) < 1 / _RUN_LENGTH) | (day == 0)
        fresh_rows = rng.integers(pool, size=count)
        rows[day] = np.where(starts_run, fresh_rows, previous + 1) % pool
        previous = rows[day]
    return rows
