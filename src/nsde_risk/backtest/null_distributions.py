"""What the test statistics look like when the forecasts are right.

Consecutive h-day P&Ls share h - 1 days, so breaches come in clusters and their count is not
binomial. The reference is the overlapping sum of independent Gaussian days, read off one long
path. Its seed is fixed, so a p-value is a function of the data alone.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy
from scipy.special import ndtri

from nsde_risk.numerics.arrays import Bools, Floats, Ints

# The path is drawn in pieces, and only its large losses are kept.
_PIECES = 32
_PIECE_DAYS = 2**18
_PATH_DAYS = _PIECES * _PIECE_DAYS
_SHARED_LEVEL = 0.95
"""Losses beyond this quantile are kept, so that all higher levels share one pass over the path."""
_YEAR = 250

# The days between the starts of two windows on the path, for counts and for Z2.
_COUNT_STRIDE = 16
_SHORTFALL_STRIDE = 128

# The simulated p-values of the 1-day tests rest on so many batches of so many series.
_BATCHES = 20
_BATCH_SERIES = 100


@lru_cache(maxsize=256)
def breach_distribution(days: int, level: float, horizon: int) -> Floats:
    """Return the (days + 1,) probabilities of each number of breaches in ``days`` forecasts."""
    if horizon == 1:
        return np.asarray(scipy.stats.binom.pmf(np.arange(days + 1), days, 1 - level))
    # Years are all but independent, and convolving them reaches further into the tail than
    # the path's few long windows would.
    years = max(days // _YEAR, 1)
    year_length, longer_years = divmod(days, years)
    lengths = [year_length] * (years - longer_years) + [year_length + 1] * longer_years
    by_length = {length: _count_frequencies(length, level, horizon) for length in set(lengths)}
    distribution = np.ones(1)
    for length in lengths:
        distribution = np.convolve(distribution, by_length[length])
    return distribution


@lru_cache(maxsize=16)
def shortfall_sample(days: int, level: float, horizon: int) -> Floats:
    """Return sorted draws of Acerbi and Szekely's Z2, each from ``days`` correct forecasts."""
    breach_days, losses = _breaches(level, horizon)
    first, stop = _window_ranges(breach_days, days, _SHORTFALL_STRIDE)
    running_total = np.append(0.0, np.cumsum(losses))
    breach_losses = running_total[stop] - running_total[first]
    # The tail probability times the Gaussian ES is the density at the quantile.
    expected_losses = days * scipy.stats.norm.pdf(ndtri(level))
    return np.sort(1 - breach_losses / expected_losses)


def independent_series(days: int, level: float) -> Iterator[tuple[Bools, Floats]]:
    """Yield batches of independent 1-day breaches, and of a wandering VaR that predicts none.

    Both are (days, series).
    """
    rng = np.random.default_rng(0)
    shape = (days, _BATCH_SERIES)
    for _ in range(_BATCHES):
        var = np.exp(np.cumsum(rng.standard_normal(shape), axis=0) / np.sqrt(days))
        yield rng.random(shape) > level, var


def _count_frequencies(days: int, level: float, horizon: int) -> Floats:
    """Return the (days + 1,) shares of the path's windows with each number of breaches."""
    breach_days, _ = _breaches(level, horizon)
    first, stop = _window_ranges(breach_days, days, _COUNT_STRIDE)
    return np.bincount(stop - first, minlength=days + 1) / len(first)


def _window_ranges(breach_days: Ints, days: int, stride: int) -> tuple[Ints, Ints]:
    """Return where ``breach_days`` enters, and leaves, each window of ``days`` along the path."""
    starts = np.arange(0, _PATH_DAYS - days, stride)
    return np.searchsorted(breach_days, starts), np.searchsorted(breach_days, starts + days)


def _breaches(level: float, horizon: int) -> tuple[Ints, Floats]:
    """Return the path's days on which the standardised loss exceeds its VaR, and those losses."""
    days, losses = _large_losses(min(level, _SHARED_LEVEL), horizon)
    is_breach = losses > ndtri(level)
    return days[is_breach], losses[is_breach]


@lru_cache(maxsize=4)
def _large_losses(level: float, horizon: int) -> tuple[Ints, Floats]:
    """Draw the path, and return the days and the sizes of its losses beyond a quantile."""
    rng = np.random.default_rng(0)
    days = []
    losses = []
    for piece in range(_PIECES):
        walk = np.cumsum(rng.standard_normal(_PIECE_DAYS + horizon))
        loss = (walk[horizon:] - walk[:-horizon]) / np.sqrt(horizon)
        large = np.flatnonzero(loss > ndtri(level))
        days.append(large + piece * _PIECE_DAYS)
        losses.append(loss[large])
    return np.concatenate(days), np.concatenate(losses)
