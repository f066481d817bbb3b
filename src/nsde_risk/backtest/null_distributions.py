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

_PIECES, _PIECE_DAYS = 32, 2**18
_PATH_DAYS = _PIECES * _PIECE_DAYS
_YEAR = 250
_BATCHES, _BATCH_SERIES = 20, 100


@lru_cache(maxsize=256)
def breach_distribution(days: int, level: float, horizon: int) -> Floats:
    """(days + 1,) the probability of each number of breaches."""
    if horizon == 1:
        return np.asarray(scipy.stats.binom.pmf(np.arange(days + 1), days, 1 - level))
    # Years are all but independent, and convolving them reaches further into the tail than
    # the path's few long windows would.
    times, _ = _breaches(level, horizon)
    years = max(days // _YEAR, 1)
    length, longer = divmod(days, years)
    distribution = np.ones(1)
    for size, repeats in (length, years - longer), (length + 1, longer):
        if repeats:
            first, stop = _windows(times, size, stride=16)
            year = np.bincount(stop - first, minlength=size + 1) / len(first)
            for _ in range(repeats):
                distribution = np.convolve(distribution, year)
    return distribution


@lru_cache(maxsize=16)
def shortfall_sample(days: int, level: float, horizon: int) -> Floats:
    """Sorted draws of Acerbi and Szekely's Z2."""
    times, losses = _breaches(level, horizon)
    first, stop = _windows(times, days, stride=128)
    total = np.append(0.0, np.cumsum(losses))
    # The tail probability times the Gaussian ES is the density at the quantile.
    return np.sort(1 - (total[stop] - total[first]) / (days * scipy.stats.norm.pdf(ndtri(level))))


def independent_series(days: int, level: float) -> Iterator[tuple[Bools, Floats]]:
    """Batches of independent 1-day breaches, with a VaR that wanders and does not predict them."""
    rng, shape = np.random.default_rng(0), (days, _BATCH_SERIES)
    for _ in range(_BATCHES):
        var = np.exp(np.cumsum(rng.standard_normal(shape), axis=0) / np.sqrt(days))
        yield rng.random(shape) > level, var


def _windows(times: Ints, days: int, stride: int) -> tuple[Ints, Ints]:
    """The range of ``times`` that falls in each window of ``days`` along the path."""
    starts = np.arange(0, _PATH_DAYS - days, stride)
    return np.searchsorted(times, starts), np.searchsorted(times, starts + days)


def _breaches(level: float, horizon: int) -> tuple[Ints, Floats]:
    """The days of the path on which the standardised loss exceeds its VaR, and those losses."""
    times, losses = _large_losses(min(level, 0.95), horizon)
    beyond = losses > ndtri(level)
    return times[beyond], losses[beyond]


@lru_cache(maxsize=4)
def _large_losses(level: float, horizon: int) -> tuple[Ints, Floats]:
    rng, times, losses = np.random.default_rng(0), [], []
    for piece in range(_PIECES):
        walk = np.cumsum(rng.standard_normal(_PIECE_DAYS + horizon))
        loss = (walk[horizon:] - walk[:-horizon]) / np.sqrt(horizon)
        large = np.flatnonzero(loss > ndtri(level))
        times.append(large + piece * _PIECE_DAYS)
        losses.append(loss[large])
    return np.concatenate(times), np.concatenate(losses)
