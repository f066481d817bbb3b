"""Secondary factors as independent AR(1) processes, the Euler form of Ornstein-Uhlenbeck."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.numerics.arrays import Floats

_MAX_PERSISTENCE = 0.9999
"""A trending sample can give an estimate of one or more, and long paths would then explode."""


@dataclass(frozen=True, eq=False)
class Autoregression:
    """``x' = intercept + persistence x + scale Z`` for one day; each array is (q,)."""

    intercept: Floats
    persistence: Floats
    scale: Floats

    @classmethod
    def fit(cls, before: Floats, after: Floats) -> Self:
        """The likeliest stationary fit to (T, q) pairs of consecutive days."""
        from statsmodels.regression.linear_model import OLS

        ones = np.ones(len(before))
        slopes = [
            OLS(y, np.column_stack([ones, x])).fit().params[1]
            for x, y in zip(before.T, after.T, strict=True)
        ]
        persistence = np.clip(slopes, -_MAX_PERSISTENCE, _MAX_PERSISTENCE)
        rest = after - persistence * before
        return cls(rest.mean(axis=0), persistence, rest.std(axis=0))

    def without_drift(self) -> "Autoregression":
        """Random walks of the same scale."""
        return Autoregression(np.zeros_like(self.scale), np.ones_like(self.scale), self.scale)

    def drift(self, factors: Floats) -> Floats:
        """(T, q) the expected one-day change."""
        return self.intercept + (self.persistence - 1) * factors
