"""Sampling error by the stationary bootstrap. Portfolios are dependent, so dates are resampled."""

import math
from collections.abc import Mapping

import numpy as np

from nsde_risk.backtest.statistics import SIGNIFICANCE
from nsde_risk.numerics.arrays import Bools, Floats

_MIN_BLOCKS = 5
"""A window of fewer blocks than this gets no intervals."""
_SAME_DECIMALS = 10
"""Two engines whose daily losses agree to so many decimals count as one."""
_INTERVAL_ENDS = (0.025, 0.975)


def block_length(days: int, horizon: int) -> int:
    """Return the mean days in a block: enough for volatility clusters and overlapping outcomes."""
    return max(math.isqrt(days), 2 * horizon)


def can_resample(days: int, horizon: int) -> bool:
    """Tell whether the window holds enough blocks for the bootstrap to mean anything."""
    return days >= _MIN_BLOCKS * block_length(days, horizon)


class DateBootstrap:
    """B resamples of T dates, shared by all engines and portfolios so that differences are paired.

    This is Politis and Romano's stationary bootstrap, whose blocks have random lengths.

    Args:
        days, resamples: T and B.
        block_multiple: multiplies the usual mean length of a block.
    """

    def __init__(
        self, days: int, horizon: int, resamples: int, seed: int, block_multiple: int = 1
    ) -> None:
        from arch.bootstrap import StationaryBootstrap

        self._block = block_multiple * block_length(days, horizon)
        self._seed = seed
        bootstrap = StationaryBootstrap(self._block, np.arange(days), seed=seed)
        # A resample is kept as the number of times that it draws each date.
        self._counts = np.empty((resamples, days), dtype=np.uint16)
        for row in self._counts:
            row[:] = np.bincount(bootstrap.update_indices(), minlength=days)

    def weights(self, held: Bools) -> Floats:
        """Return (B, days held) weights that turn a series on the ``held`` days into B means."""
        counts = self._counts[:, held].astype(float)
        counts[~counts.any(axis=1)] = 1  # a resample that misses them all keeps the sample mean
        counts /= counts.sum(axis=1, keepdims=True)
        return counts

    def confidence_set(self, losses: Mapping[str, Floats]) -> dict[str, float]:
        """Return each engine's p-value in Hansen, Lunde and Nason's (2011) model confidence set.

        Null: the engine is among the best. The set holds those that this does not reject.

        Args:
            losses: by engine, its (T,) daily losses.
        """
        from arch.bootstrap import MCS

        # Equal series have no variance of their difference, so they enter as one.
        series = np.round(np.column_stack(list(losses.values())), _SAME_DECIMALS)
        distinct, column_of_engine = np.unique(series, axis=1, return_inverse=True)
        if distinct.shape[1] == 1:
            return dict.fromkeys(losses, 1.0)
        test = MCS(
            distinct, SIGNIFICANCE, reps=len(self._counts), block_size=self._block, seed=self._seed
        )
        test.compute()
        pvalues = test.pvalues["Pvalue"].loc[column_of_engine.ravel()]
        return dict(zip(losses, map(float, pvalues), strict=True))


def interval(name: str, draws: Floats) -> dict[str, float]:
    """Return the 95% percentile interval of some draws, as ``<name>_low`` and ``<name>_high``."""
    low, high = np.quantile(draws, _INTERVAL_ENDS)
    return {f"{name}_low": float(low), f"{name}_high": float(high)}
