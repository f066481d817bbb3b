"""What the adaptive networks read. It has no units, so that one network serves any market.

A network sees one coordinate at a time, the index or a factor. A factor's sign is arbitrary, so no
input depends on it, and the drift is a sum of terms that change sign with the factor.

Every array has W + 1 rows: what was known before each of W past moves, and last what is known
today. The whole number in front of an input or a term only brings its spread to about one. Saved
networks depend on those numbers, and on the order of the columns.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nsde_risk.engines.activity import LEAST_VOL, atm_weights
from nsde_risk.engines.adaptive.filters import AdaptiveFilters, lagged
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.numerics.ewma import exponential_average

INPUTS = {"own": 7, "index": 5, "volatility": 5, "calendar": 2}
"""How many inputs each group of ``dynamics.adaptive.inputs`` has."""
DRIFT_TERMS = 8

_LARGEST_INPUT = 4.0
"""A network knows nothing far beyond the spread of its inputs, which is about one."""
_LARGEST_SHOCK = 3.0
"""In standard deviations. One crash must not set a factor's usual response for years."""
_TYPICAL_SIZE = 0.7
"""The mean absolute value of a fat-tailed shock with unit variance."""
_LEAST_SIZE = 0.02
"""Added to a size, so that its logarithm stays finite over stale quotes."""
_WEEKEND_SHARE = 0.2
"""One move in five spans a weekend."""
_YEAR = 365


@dataclass(frozen=True, eq=False)
class AdaptiveInputs:
    """The networks' view of n coordinates.

    Attributes:
        values: (W + 1, n, F) their inputs.
        terms: (W + 1, n, 8) what they may add to the drift, each times an output.
    """

    values: NDArray[np.float32]
    terms: Floats

    @classmethod
    def of(
        cls, history: SurfaceHistory, filtered: AdaptiveFilters, groups: Collection[str]
    ) -> Self:
        """Work out the inputs of the chosen ``groups``, from the filters of a history."""
        variances_by_speed = np.einsum("tkii->tki", filtered.covariances)
        variance = filtered.mix @ variances_by_speed

        columns = []
        if "own" in groups:
            columns += _coordinate_inputs(filtered, variance)
        shared = []
        if "index" in groups:
            shared += _index_inputs(filtered)
        if "volatility" in groups:
            shared += _volatility_inputs(history, filtered)
        weekends = np.zeros((2, len(variance)))
        if "calendar" in groups:
            closed = _days_closed(history, filtered)
            shared += list(2 * np.log1p(closed))
            weekends = np.where(closed > 0, 1.0, 0.0) - _WEEKEND_SHARE
        columns += [series[:, None] for series in shared]

        values = np.empty((*variance.shape, len(columns)), np.float32)
        for place, column in enumerate(columns):
            values[..., place] = np.clip(column, -_LARGEST_INPUT, _LARGEST_INPUT)
        return cls(values, _drift_terms(filtered, np.sqrt(variance), weekends))


def _log_size(moves: Floats, decay: float) -> Floats:
    """Return the log of recent absolute moves, which is about zero for unit variance."""
    recent = exponential_average(np.abs(moves), decay, _TYPICAL_SIZE)
    return np.log((recent + _LEAST_SIZE) / (_TYPICAL_SIZE + _LEAST_SIZE))


def _trend(moves: Floats, decay: float) -> Floats:
    """Return the exponential average of past moves, starting from zero."""
    return exponential_average(moves, decay, 0.0)


def _coordinate_inputs(filtered: AdaptiveFilters, variance: Floats) -> list[Floats]:
    """Describe each coordinate by itself, given the (W + 1, n) variance that the filter expects."""
    errors = filtered.errors
    log_scale = 0.5 * np.log(variance)

    def surprise(decay: float) -> Floats:
        """How much larger recent moves were than the filter now expects."""
        return _log_size(errors, decay) - log_scale

    # The slope of each error on the one before, with calm days counting as much as wild ones.
    previous = lagged(errors)[:-1]
    weighted = previous / variance[:-1]
    covariance = _trend(weighted * errors, 0.98)
    autocorrelation = covariance / (_trend(weighted * previous, 0.98) + 0.1)

    rank = np.arange(errors.shape[1])
    return [
        3 * log_scale,
        2 * surprise(0.5),
        3 * surprise(0.85),
        3 * surprise(0.95),
        3 * surprise(0.985),
        5 * autocorrelation,
        2 / (1 + rank),
    ]


def _index_inputs(filtered: AdaptiveFilters) -> list[Floats]:
    """Give realised over implied volatility at three speeds, and the trend of returns at two."""
    index_scores = filtered.factors.scores[:, 0]
    standard_returns = index_scores * filtered.return_scale * filtered.relative_vol[:-1]
    return [
        3 * np.log(filtered.activity.realised_ratio),
        2 * _log_size(standard_returns, 0.7),
        3 * _log_size(standard_returns, 0.95),
        2 * _trend(standard_returns, 0.5),
        5 * _trend(standard_returns, 0.9),
    ]


def _volatility_inputs(history: SurfaceHistory, filtered: AdaptiveFilters) -> list[Floats]:
    """Give volatility's trend, level and term slope, and how busy the surface is at two speeds."""
    near = atm_weights(history.lattice)
    far = atm_weights(history.lattice, _YEAR)
    nodes = np.flatnonzero(near + far)
    log_vols = np.log(np.maximum(history.vols[np.ix_(filtered.days, nodes)], LEAST_VOL))
    slope = log_vols @ (near - far)[nodes]
    usual_slope = exponential_average(slope, 0.995, slope[0])[1:]

    factor_errors = np.abs(filtered.errors[:, 1:])
    mean_error = factor_errors.sum(axis=1) / max(factor_errors.shape[1], 1)
    usual_size = _log_size(mean_error, 0.97)
    return [
        5 * filtered.activity.vol_trend,
        -5 * filtered.gap_to_average @ near,
        10 * (slope - usual_slope),
        3 * (_log_size(mean_error, 0.5) - usual_size),
        5 * (_log_size(mean_error, 0.85) - usual_size),
    ]


def _days_closed(history: SurfaceHistory, filtered: AdaptiveFilters) -> Floats:
    """(2, W + 1) count the days without trading just after each day, and just before it."""
    tomorrow = (history.calendar or Calendar()).following(history.dates[-1], 1)
    closed_after = np.diff(np.append(history.dates, tomorrow)).astype(float) - 1
    closed_before = np.append(0, closed_after)
    return np.array([closed_after[filtered.days], closed_before[filtered.days]])


def _drift_terms(filtered: AdaptiveFilters, scale: Floats, weekends: Floats) -> Floats:
    """Give a factor's recent moves, and its usual response to weekends and to the index.

    Args:
        scale: (W + 1, n) the deviation that the filter expects.
        weekends: (2, W + 1) whether a closure follows each day, and precedes it, less the mean.
    """
    scores = filtered.factors.scores
    last_scores = lagged(scores)
    shocks = np.clip(scores / scale[:-1], -_LARGEST_SHOCK, _LARGEST_SHOCK)
    last_index_score = np.clip(last_scores[:, 0], -_LARGEST_SHOCK, _LARGEST_SHOCK)

    def response(cause: Floats, decay: float) -> Floats:
        """The move that such a (W + 1,) cause has brought in the past."""
        usual_shock = _trend(cause[:-1, None] * shocks, decay)
        return cause[:, None] * usual_shock * scale

    factor_terms = [
        last_scores,
        2 * _trend(scores, 0.6),
        4 * _trend(scores, 0.9),
        filtered.drift,
        20 * response(weekends[0], 0.995),
        20 * response(weekends[1], 0.995),
        3 * response(last_index_score, 0.99),
    ]
    # The index has only its own last move, under an output that no factor shares.
    terms = np.zeros((*last_scores.shape, DRIFT_TERMS))
    terms[:, 0, 0] = last_scores[:, 0]
    terms[:, 1:, 1:] = np.stack(factor_terms, axis=-1)[:, 1:]
    return terms
