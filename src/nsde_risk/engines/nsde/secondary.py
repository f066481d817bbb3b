"""Secondary factors as independent AR(1) processes: the paper's section 3.3.

An AR(1) is the Euler form of the paper's Ornstein-Uhlenbeck process.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.numerics.arrays import Floats

_MAX_PERSISTENCE = 0.9999
"""A trending sample can give an estimate of one or more, and long paths would then explode."""


@dataclass(frozen=True, eq=False)
class Autoregression:
    """One day's step of q factors, ``x' = intercept + persistence x + scale Z``.

    Each array is (q,), and the noise Z has unit variance.
    """

    intercept: Floats
    persistence: Floats
    scale: Floats

    @classmethod
    def fit(cls, before: Floats, after: Floats) -> Self:
        """Return the likeliest stationary fit to the (T, q) factors before and after T moves."""
        # Forecasts from a saved model should not have to import statsmodels.
        from statsmodels.regression.linear_model import OLS

        slopes = []
        for x, y in zip(before.T, after.T, strict=True):
            regressors = np.column_stack([np.ones(len(x)), x])
            slopes.append(OLS(y, regressors).fit().params[1])
        persistence = np.clip(slopes, -_MAX_PERSISTENCE, _MAX_PERSISTENCE)
        unexplained = after - persistence * before
        return cls(
            intercept=unexplained.mean(axis=0),
            persistence=persistence,
            scale=unexplained.std(axis=0),
        )

    def without_drift(self) -> "Autoregression":
        """Return random walks of the same scale."""
        return Autoregression(
            intercept=np.zeros_like(self.scale),
            persistence=np.ones_like(self.scale),
            scale=self.scale,
        )

    def drift(self, factors: Floats) -> Floats:
        """Return the expected one-day change of (T, q) factors."""
        return self.intercept + (self.persistence - 1) * factors
