"""Sampling error by the stationary bootstrap. Portfolios are dependent, so dates are resampled."""

import math
from collections.abc import Mapping

import numpy as np

from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.numerics.arrays import Bools, Floats

_MIN_BLOCKS = 5


def block_length(days: int, horizon: int) -> int:
    """The mean block: long enough to keep both volatility clusters and overlapping outcomes."""
    return max(math.isqrt(days), 2 * horizon)


def can_resample(days: int, horizon: int) -> bool:
    """Whether the window holds enough blocks for the bootstrap to mean anything."""
    return days >= _MIN_BLOCKS * block_length(days, horizon)


class DateBootstrap:
    """Resamples of T dates, shared by all engines and portfolios so that differences are paired.

    ``stretch`` multiplies the usual length of a block.
    """

    def __init__(
        self, days: int, horizon: int, resamples: int, seed: int, stretch: int = 1
    ) -> None:
        from arch.bootstrap import StationaryBootstrap

        self._block, self._seed = stretch * block_length(days, horizon), seed
        bootstrap = StationaryBootstrap(self._block, np.arange(days), seed=seed)
        self._counts = np.empty((resamples, days), dtype=np.uint16)
        for row in self._counts:
            row[:] = np.bincount(bootstrap.update_indices(), minlength=days)

    def weights(self, held: Bools) -> Floats:
        """(B, days held) weights that turn a series on the ``held`` days into resampled means."""
        counts = self._counts[:, held].astype(float)
        counts[~counts.any(axis=1)] = 1  # a resample that misses them all keeps the sample mean
        counts /= counts.sum(axis=1, keepdims=True)
        return counts

    def confidence_set(self, losses: Mapping[str, Floats]) -> dict[str, float]:
        """The p-values of Hansen, Lunde and Nason's (2011) model confidence set, from (T,) losses.

        Null: the engine is among the best. The set holds those that this does not reject.
        """
        from arch.bootstrap import MCS

        # Equal series have no variance of their difference, so they enter as one.
        series = np.round(np.column_stack(list(losses.values())), 10)
        distinct, which = np.unique(series, axis=1, return_inverse=True)
        if distinct.shape[1] == 1:
            return dict.fromkeys(losses, 1.0)
        test = MCS(distinct, SIGNIFICANCE, len(self._counts), self._block, seed=self._seed)
        test.compute()
        pvalues = test.pvalues["Pvalue"].loc[which.ravel()]
        return dict(zip(losses, map(float, pvalues), strict=True))


def interval(name: str, draws: Floats) -> dict[str, float]:
    """The 95% percentile interval, as ``<name>_low`` and ``<name>_high``."""
    low, high = np.quantile(draws, [0.025, 0.975])
    return {f"{name}_low": float(low), f"{name}_high": float(high)}
