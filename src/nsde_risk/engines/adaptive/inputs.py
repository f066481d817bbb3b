"""What the adaptive networks read. It has no units, so that one network serves any market.

A network sees one coordinate at a time, the index or a factor. A factor's sign is arbitrary, so no
input depends on it, and the drift is a sum of terms that change sign with the factor.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nsde_risk.engines.activity import LEAST_VOL, atm_weights
from nsde_risk.engines.adaptive.filters import Filtered, lagged
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.numerics.ewma import exponential_average as average

INPUTS = {"own": 7, "index": 5, "volatility": 5, "calendar": 2}
"""How many inputs each group of ``dynamics.adaptive.inputs`` has."""
DRIFT_TERMS = 8

_REACH = 4.0
"""Inputs are scaled to a spread of about one, and a network knows nothing far beyond that."""
_TYPICAL_SIZE = 0.7
"""The mean absolute value of a fat-tailed shock with unit variance."""
_WEEKEND_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Inputs:
    """For n coordinates, before each of W moves and today.

    Attributes:
        values: (W + 1, n, F) the networks' inputs.
        terms: (W + 1, n, 8) what they may add to the drift, each times an output.
    """

    values: NDArray[np.float32]
    terms: Floats

    @classmethod
    def of(cls, history: SurfaceHistory, filtered: Filtered, groups: Collection[str]) -> Self:
        variance = filtered.mix @ np.einsum("tkii->tki", filtered.covariances)
        closed = _days_closed(history, filtered) * ("calendar" in groups)
        shared = {
            "index": _of_the_index(filtered),
            "volatility": _of_volatility(history, filtered),
            "calendar": list(2 * np.log1p(closed)),
        }
        columns = _of_each(filtered, variance) if "own" in groups else []
        columns += [each[:, None] for name in shared if name in groups for each in shared[name]]
        values = np.empty((*variance.shape, len(columns)), np.float32)
        for place, column in enumerate(columns):
            values[..., place] = np.clip(column, -_REACH, _REACH)
        weekends = np.where(closed > 0, 1.0, 0.0) - _WEEKEND_SHARE * ("calendar" in groups)
        return cls(values, _drift_terms(filtered, np.sqrt(variance), weekends))


def _size(moves: Floats, decay: float) -> Floats:
    """The log of recent absolute moves; about zero for shocks of unit variance."""
    recent = average(np.abs(moves), decay, _TYPICAL_SIZE)
    return np.log((recent + 0.02) / (_TYPICAL_SIZE + 0.02))


def _of_each(filtered: Filtered, variance: Floats) -> list[Floats]:
    """The filter's scale, recent moves against it, their autocorrelation, and the factor's rank."""
    errors, scale = filtered.errors, 0.5 * np.log(variance)
    before = lagged(errors)[:-1]
    weighted = before / variance[:-1]
    persistence = average(weighted * errors, 0.98, 0.0) / (
        average(weighted * before, 0.98, 0.0) + 0.1
    )
    return [
        3 * scale,
        2 * (_size(errors, 0.5) - scale),
        *(3 * (_size(errors, decay) - scale) for decay in (0.85, 0.95, 0.985)),
        5 * persistence,
        2 / (1 + np.arange(errors.shape[1])),
    ]


def _of_the_index(filtered: Filtered) -> list[Floats]:
    """Realised over implied volatility at three speeds, and the trend at two."""
    z = filtered.factors.scores[:, 0] * filtered.unit * filtered.relative[:-1]
    ratio = np.log(filtered.activity.realised_ratio)
    trends = [2 * average(z, 0.5, 0.0), 5 * average(z, 0.9, 0.0)]
    return [3 * ratio, 2 * _size(z, 0.7), 3 * _size(z, 0.95), *trends]


def _of_volatility(history: SurfaceHistory, filtered: Filtered) -> list[Floats]:
    """Its trend, its level and term slope against their averages, and how busy the surface is."""
    near, far = atm_weights(history.lattice), atm_weights(history.lattice, 365)
    used = np.flatnonzero(near + far)
    log_vols = np.log(np.maximum(history.vols[np.ix_(filtered.days, used)], LEAST_VOL))
    slope = log_vols @ (near - far)[used]
    errors = np.abs(filtered.errors[:, 1:])
    busy = errors.sum(axis=1) / max(errors.shape[1], 1)
    return [
        5 * filtered.activity.vol_trend,
        -5 * filtered.gaps @ near,
        10 * (slope - average(slope, 0.995, slope[0])[1:]),
        3 * (_size(busy, 0.5) - _size(busy, 0.97)),
        5 * (_size(busy, 0.85) - _size(busy, 0.97)),
    ]


def _days_closed(history: SurfaceHistory, filtered: Filtered) -> Floats:
    """(2, W + 1) days without trading just after each day, and just before it."""
    tomorrow = (history.calendar or Calendar()).following(history.dates[-1], 1)
    closed = np.diff(np.append(history.dates, tomorrow)).astype(float) - 1
    return np.array([closed[filtered.days], np.append(0, closed)[filtered.days]])


def _drift_terms(filtered: Filtered, scale: Floats, weekends: Floats) -> Floats:
    """A factor's recent moves, and its usual response to weekends and to the index's last move."""
    scores = filtered.factors.scores
    last, standard = lagged(scores), np.clip(scores / scale[:-1], -3, 3)

    def response(cause: Floats, decay: float) -> Floats:
        return cause[:, None] * average(cause[:-1, None] * standard, decay, 0.0) * scale

    terms = np.stack(
        [
            last,
            last,
            2 * average(scores, 0.6, 0.0),
            4 * average(scores, 0.9, 0.0),
            filtered.drift,
            *(20 * response(weekend, 0.995) for weekend in weekends),
            3 * response(np.clip(last[:, 0], -3, 3), 0.99),
        ],
        axis=-1,
    )
    # The index has only the first term, which no factor shares.
    terms[:, 0, 1:] = terms[:, 1:, 0] = 0
    return terms
