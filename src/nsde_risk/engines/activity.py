"""Recent market activity: the state from which several engines forecast volatility.

The state is the log of one at-the-money volatility, and exponential averages of two daily
series: z, the index return in units of that volatility, and v, the log change of that volatility
in units of a typical one. Nothing in it is fitted, and a simulated path can carry it forward.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.numerics.ewma import exponential_average
from nsde_risk.pricing.lattice import Lattice

LEAST_VOL = 0.01
"""A node repaired to intrinsic value has no volatility; logarithms see this one instead."""

ROOT_DAY = math.sqrt(1 / 252)
"""Turns an annualised volatility into that of one trading day."""
LARGEST_STANDARD_RETURN = 25.0
"""A bound on the return that a simulated volatility reacts to, so that no path explodes."""

_TYPICAL_VOL_MOVE = 0.04
"""A typical daily change of log volatility, which is the unit of the series v."""
_FALL_EXCESS = 0.7
"""In recent variance a fall counts ``1 + _FALL_EXCESS`` times, and a rise ``1 - _FALL_EXCESS``."""
_STALE_VARIANCE = 0.02
"""Added to a variance of about one, so that stale quotes do not take it to zero."""
_ATM_DAYS = 28
"""The at-the-money volatility is that of the first expiry with at least this many days left."""


class _Average(NamedTuple):
    """An exponential average of z, v, their squares z2 and v2, or a z2 that stresses falls."""

    series: str
    decay: float


_REALISED_VARIANCE = _Average("lopsided_z2", 0.88)
_VOL_TREND = _Average("v", 0.9)
_AVERAGES = (
    _REALISED_VARIANCE,
    _Average("z2", 0.7),
    _Average("z2", 0.93),
    _Average("z2", 0.99),
    _Average("v2", 0.7),
    _Average("v2", 0.93),
    _Average("z", 0.5),
    _Average("z", 0.9),
    _VOL_TREND,
    _Average("v", 0.99),
)
"""The engines read the two that have names. The networks of a model in format 1 read all, in this
order."""
_DECAYS = np.array([average.decay for average in _AVERAGES])
_IS_SQUARE = np.array([average.series.endswith("2") for average in _AVERAGES])
FEATURES = 1 + len(_AVERAGES)
"""The number of columns of ``Activity.features``."""


def atm_weights(lattice: Lattice, days: int = _ATM_DAYS) -> Floats:
    """Return the (N,) weights on the nodes that interpolate linearly to the forward.

    They lie on the first expiry of ``days`` or more, or on the last if none is that long.
    """
    long_enough = [expiry for expiry in lattice.slices if lattice.days[expiry.start] >= days]
    expiry = long_enough[0] if long_enough else lattice.slices[-1]
    m = lattice.m[expiry]
    weights = np.zeros(len(lattice))
    # A node's weight is the interpolation of values that are one there and zero elsewhere.
    weights[expiry] = [np.interp(0.0, m, unit) for unit in np.eye(len(m))]
    return weights


def log_atm_volatility(history: SurfaceHistory) -> Floats:
    """Return the log of each day's annualised at-the-money volatility, as (T,)."""
    weights = atm_weights(history.lattice)
    is_used = weights > 0
    log_vols = np.log(np.maximum(history.vols[:, is_used], LEAST_VOL))
    return np.asarray(log_vols @ weights[is_used])


@dataclass(frozen=True, eq=False)
class Activity:
    """The state of activity on T days, or in T scenarios. Indexing it picks rows.

    Attributes:
        log_atm: (T,) log of the annualised at-the-money volatility.
        averages: (T, 10) the exponential averages that ``_AVERAGES`` lists.
    """

    log_atm: Floats
    averages: Floats

    @classmethod
    def of(cls, history: SurfaceHistory) -> tuple[Self, Floats]:
        """Follow the activity through the W daily moves of ``history``.

        Returns:
            The state in W + 1 rows: before each move, and last today. And z, each move's (W,) log
            return in units of the daily implied volatility before it.
        """
        is_move = history.is_move
        log_atm = log_atm_volatility(history)
        daily_implied_before = np.exp(log_atm[:-1]) * ROOT_DAY
        z = (np.diff(np.log(history.spot)) / daily_implied_before)[is_move]
        daily_values = _values_to_average(z, vol_change=np.diff(log_atm)[is_move])
        usual_values = np.where(_IS_SQUARE, 1.0, 0.0)
        averages = exponential_average(daily_values, _DECAYS, start=usual_values)
        starts_move_or_is_today = np.append(is_move, True)
        return cls(log_atm[starts_move_or_is_today], averages), z

    def __getitem__(self, rows: slice) -> "Activity":
        return Activity(self.log_atm[rows], self.averages[rows])

    def after(self, z: Floats, vol_change: Floats) -> "Activity":
        """Return the state a day later, in each of M scenarios.

        Args:
            z: (M,) the day's log returns, in units of the daily implied volatility before it.
            vol_change: (M,) its changes of log at-the-money volatility.
        """
        averages = _DECAYS * self.averages + (1 - _DECAYS) * _values_to_average(z, vol_change)
        return Activity(self.log_atm + vol_change, averages)

    @property
    def implied(self) -> Floats:
        """The (T,) implied volatility of one trading day's return."""
        return np.exp(self.log_atm) * ROOT_DAY

    @property
    def realised_ratio(self) -> Floats:
        """The (T,) ratio of recent realised volatility, in which falls count more, to implied."""
        return np.sqrt(self.averages[:, _AVERAGES.index(_REALISED_VARIANCE)] + _STALE_VARIANCE)

    @property
    def vol_trend(self) -> Floats:
        """The (T,) mean of recent moves of log volatility, in units of a typical one."""
        return self.averages[:, _AVERAGES.index(_VOL_TREND)]

    @property
    def features(self) -> Floats:
        """The (T, 11) inputs of the networks in a model of format 1."""
        log_variances = np.log(self.averages[:, _IS_SQUARE] + _STALE_VARIANCE)
        trends = self.averages[:, ~_IS_SQUARE]
        return np.column_stack([self.log_atm, log_variances, trends])


def _values_to_average(z: Floats, vol_change: Floats) -> Floats:
    """Return the (T, 10) values, on T days, of the series behind each of ``_AVERAGES``."""
    v = vol_change / _TYPICAL_VOL_MOVE
    series = {"z": z, "v": v, "z2": z * z, "v2": v * v}
    series["lopsided_z2"] = series["z2"] * (1 - _FALL_EXCESS * np.sign(z))
    return np.column_stack([series[average.series] for average in _AVERAGES])
