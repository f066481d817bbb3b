"""The statistics by which a stretch of simulated days is compared with real ones."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nsde_risk.backtest.simulator.shape import LEVEL, SKEW, TERM_SLOPE, surface_shape
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import Lattice

COMPONENTS = 3
"""How many principal components of the daily changes of volatility are compared."""
CLUSTERING_LAGS = 10
"""The days over which the clustering of moves, and their lagged leverage, are averaged."""
_TRADING_DAYS = 252
_TAIL = 0.01
"""The probability of each tail of the returns."""
_LEAST_VARIANCE_SHARE = 1e-12
"""A component with less than this share of the first one's variance is rounding."""
_STILL = 1e-9
"""A series whose standard deviation is below this moves by rounding alone."""


@dataclass(frozen=True, eq=False)
class MarketPath:
    """T consecutive days of one market, real or simulated.

    Attributes:
        spot: (T,) in index points.
        vols: (T, N) the annualised implied volatilities at the lattice's nodes.
        is_move: (T - 1,) which steps from one day to the next are daily moves, and not gaps.
    """

    lattice: Lattice
    spot: Floats
    vols: Floats
    is_move: Bools

    @classmethod
    def of(cls, history: SurfaceHistory) -> Self:
        """Take a history's days. The spot of futures is that of a position that is rolled."""
        return cls(history.lattice, history.rolled().spot, history.vols, history.is_move)

    @cached_property
    def returns(self) -> Floats:
        """The (moves,) daily log returns."""
        return np.diff(np.log(self.spot))[self.is_move]

    @cached_property
    def vol_changes(self) -> Floats:
        """The (moves, N) daily changes of volatility."""
        return np.diff(self.vols, axis=0)[self.is_move]

    @cached_property
    def shape_changes(self) -> dict[str, Floats]:
        """The (moves,) daily changes of the level, the skew and the term slope."""
        return surface_shape(self.lattice, self.vol_changes)

    @cached_property
    def components(self) -> tuple[Floats, Floats]:
        """The leading principal components of ``vol_changes``.

        Returns:
            Their (K,) shares of the variance, and their (K, N) directions. K is zero for a
            surface that stands still.
        """
        centred = self.vol_changes - self.vol_changes.mean(axis=0)
        variances, directions = np.linalg.eigh(centred.T @ centred / len(centred))
        leading = np.argsort(variances)[::-1][:COMPONENTS]
        leading = leading[variances[leading] > _STILL**2 + _LEAST_VARIANCE_SHARE * variances.max()]
        return variances[leading] / variances.sum(), directions.T[leading]


def stylised_facts(days: MarketPath, held_out: MarketPath) -> dict[str, float]:
    """Return the statistics of ``days`` by name. One that they do not define is NaN or missing.

    Args:
        held_out: the real days with whose principal components theirs are compared.
    """
    returns = days.returns
    level_changes = days.shape_changes[LEVEL]
    standard_returns = _standardised(returns)
    coming_sizes = sliding_window_view(np.abs(returns[1:]), CLUSTERING_LAGS).mean(axis=1)
    facts = {
        "return_volatility": returns.std() * math.sqrt(_TRADING_DAYS),
        "return_kurtosis": np.mean(standard_returns**4),
        "return_left_tail": np.quantile(standard_returns, _TAIL),
        "return_right_tail": np.quantile(standard_returns, 1 - _TAIL),
        "level_change_kurtosis": np.mean(_standardised(level_changes) ** 4),
        "return_clustering": _clustering(returns),
        "level_clustering": _clustering(level_changes),
        "leverage": _correlation(returns, level_changes),
        "lagged_leverage": _correlation(returns[: len(coming_sizes)], coming_sizes),
    }
    shape = surface_shape(days.lattice, days.vols)
    facts["level_mean"] = shape[LEVEL].mean()
    for series in LEVEL, SKEW, TERM_SLOPE:
        if series in shape:
            facts[f"{series}_std"] = shape[series].std()
            facts[f"{series}_change_std"] = days.shape_changes[series].std()

    shares, directions = days.components
    _, real_directions = held_out.components
    for number, share in enumerate(shares, start=1):
        facts[f"pc{number}_share"] = share
    pairs = zip(directions, real_directions, strict=False)
    for number, (direction, real_direction) in enumerate(pairs, start=1):
        facts[f"pc{number}_alignment"] = abs(direction @ real_direction)
    return {name: float(value) for name, value in facts.items()}


def size_autocorrelation(series: Floats, lags: int) -> Floats:
    """Return the (lags,) autocorrelation of a series' absolute values, from lag one on."""
    sizes = _standardised(np.abs(series))
    products = [sizes[lag:] @ sizes[:-lag] for lag in range(1, lags + 1)]
    return np.array(products) / len(sizes)


def _clustering(series: Floats) -> float:
    return float(size_autocorrelation(series, CLUSTERING_LAGS).mean())


def _correlation(first: Floats, second: Floats) -> float:
    return float(np.mean(_standardised(first) * _standardised(second)))


def _standardised(series: Floats) -> Floats:
    """Return a series with mean zero and variance one, or all NaN if it stands still."""
    spread = series.std()
    if spread < _STILL:
        return np.full(len(series), np.nan)
    return np.asarray((series - series.mean()) / spread)
