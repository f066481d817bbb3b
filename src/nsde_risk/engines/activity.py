"""Recent market activity: the state from which several engines forecast volatility.

The state is the log of one at-the-money volatility, and exponential averages of two daily
series: the index return in units of that volatility, and the log change of that volatility.
Nothing in it is fitted, and a simulated path can carry it forward.
"""

import math
from dataclasses import dataclass
from typing import Self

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
_FALLS = 0.7
"""In recent variance a fall counts ``1 + _FALLS`` times, and a rise ``1 - _FALLS`` times."""
_AVERAGES = (
    ("lopsided_z2", 0.88),
    ("z2", 0.7),
    ("z2", 0.93),
    ("z2", 0.99),
    ("v2", 0.7),
    ("v2", 0.93),
    ("z", 0.5),
    ("z", 0.9),
    ("v", 0.9),
    ("v", 0.99),
)
"""The series and the decay of each average. Today's engines read two, and format 1 all."""
_DECAYS = np.array([decay for _, decay in _AVERAGES])
_IS_SQUARE = np.array([name.endswith("2") for name, _ in _AVERAGES])
_REALISED, _TREND = _AVERAGES.index(("lopsided_z2", 0.88)), _AVERAGES.index(("v", 0.9))
FEATURES = 1 + len(_AVERAGES)


def _signals(z: Floats, vol_change: Floats) -> Floats:
    """(T, 10) a day's value of the series behind each of ``_AVERAGES``.

    Args:
        z: (T,) returns in units of implied volatility.
        vol_change: (T,) of log at-the-money volatility. The series v is this over a typical one.
    """
    v = vol_change / _TYPICAL_VOL_MOVE
    series = {"z": z, "v": v, "z2": z * z, "v2": v * v}
    series["lopsided_z2"] = series["z2"] * (1 - _FALLS * np.sign(z))
    return np.column_stack([series[name] for name, _ in _AVERAGES])


def atm_weights(lattice: Lattice, days: int = 28) -> Floats:
    """(N,) weights that interpolate to the forward, on the first expiry of ``days`` or more."""
    nodes = next((s for s in lattice.slices if lattice.days[s.start] >= days), lattice.slices[-1])
    weights, m = np.zeros(len(lattice)), lattice.m[nodes]
    weights[nodes] = [np.interp(0.0, m, unit) for unit in np.eye(len(m))]
    return weights


def log_atm_volatility(history: SurfaceHistory) -> Floats:
    """(T,) the log of each day's annualised at-the-money volatility."""
    weights = atm_weights(history.lattice)
    used = weights > 0
    return np.asarray(np.log(np.maximum(history.vols[:, used], LEAST_VOL)) @ weights[used])


@dataclass(frozen=True, eq=False)
class Activity:
    """The state on T days, or in T scenarios.

    Attributes:
        log_atm: (T,) log of the annualised at-the-money volatility.
        averages: (T, 10) exponential averages of the daily signals.
    """

    log_atm: Floats
    averages: Floats

    @classmethod
    def of(cls, history: SurfaceHistory) -> tuple[Self, Floats]:
        """The state before each of the daily moves and then today's, and each move's return
        in units of the daily implied volatility before it."""
        is_move = history.is_move
        log_atm = log_atm_volatility(history)
        z = (np.diff(np.log(history.spot)) / (np.exp(log_atm[:-1]) * ROOT_DAY))[is_move]
        signals = _signals(z, np.diff(log_atm)[is_move])
        averages = exponential_average(signals, _DECAYS, np.where(_IS_SQUARE, 1.0, 0.0))
        return cls(log_atm[np.append(is_move, True)], averages), z

    def __getitem__(self, rows: slice) -> "Activity":
        return Activity(self.log_atm[rows], self.averages[rows])

    def after(self, z: Floats, vol_change: Floats) -> "Activity":
        """The state a day later, in each of M scenarios."""
        averages = _DECAYS * self.averages + (1 - _DECAYS) * _signals(z, vol_change)
        return Activity(self.log_atm + vol_change, averages)

    @property
    def implied(self) -> Floats:
        """(T,) the implied volatility of one trading day's return."""
        return np.exp(self.log_atm) * ROOT_DAY

    @property
    def realised_ratio(self) -> Floats:
        """(T,) recent realised over implied volatility; the offset guards against stale spot."""
        return np.sqrt(self.averages[:, _REALISED] + 0.02)

    @property
    def vol_trend(self) -> Floats:
        """(T,) the mean of recent moves of volatility, in units of a typical one."""
        return self.averages[:, _TREND]

    @property
    def features(self) -> Floats:
        """(T, 11) the inputs of the networks in a model of format 1."""
        squares, signed = self.averages[:, _IS_SQUARE], self.averages[:, ~_IS_SQUARE]
        return np.column_stack([self.log_atm, np.log(squares + 0.02), signed])
