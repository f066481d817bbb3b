"""Past residuals, each freed of the covariance of its own time, to be given today's."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.adaptive.coefficients import standardised
from nsde_risk.engines.adaptive.filters import lagged, reversal_slopes
from nsde_risk.engines.bounds import SHORT_HORIZON
from nsde_risk.engines.filtered.parameters import Parameters
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.ewma import exponential_average

_RIDGE = 1e-9
"""Keeps the covariance invertible where a factor has not moved. Residuals are of order one."""
_SETTLE = 0.97
"""The share of what is unusual in today's covariance that lasts a day, beyond short horizons."""


@dataclass(frozen=True, eq=False)
class ResidualFilter:
    """W days' residuals of the index and of all factors, which are n in all.

    A *score* is a residual in coordinates in which the window's covariance is the identity. A
    day's scores are ``reversal * the last day's + root of the recent covariance @ shocks``.

    Attributes:
        to_residuals: (n, n) the Cholesky factor of the window's covariance.
        shocks: (W, n).
        last_scores: (1, n) today's.
        reversal: (n,) from -0.6 to zero.
        covariance: (n, n) of tomorrow's scores.
    """

    to_residuals: Floats
    shocks: Floats
    last_scores: Floats
    reversal: Floats
    covariance: Floats

    @classmethod
    def of(cls, residuals: Floats, parameters: Parameters) -> Self:
        """From (W, n) residuals that end today."""
        identity = np.eye(residuals.shape[1])
        of_window = residuals.T @ residuals / len(residuals) + _RIDGE * identity
        to_residuals = np.linalg.cholesky(of_window).astype(np.float64)
        scores = residuals @ np.linalg.inv(to_residuals).T

        # From here on a row t holds what was known before move t, and the last row is today's.
        reversal = np.zeros((len(scores) + 1, len(identity)))
        if parameters.reversal:
            reversal = reversal_slopes(scores, parameters.covariance_decay)
        errors = scores - (reversal * lagged(scores))[:-1]
        # The blend with the identity comes before the average, which spares a large array.
        weight = parameters.covariance_weight
        products = np.einsum("ti,tj->tij", weight * errors, errors)
        products += (1 - weight) * identity
        covariances = exponential_average(products, parameters.covariance_decay, identity)
        shocks = standardised(_roots(covariances), errors)
        return cls(to_residuals, shocks, scores[-1:], reversal[-1], covariances[-1])

    def scores(self, day: int, rows: Ints, previous: Floats) -> Floats:
        """(M, n) on the ``day``-th day from now, from the shocks of the window's ``rows``."""
        identity = np.eye(len(self.covariance))
        unusual = _SETTLE ** max(day - SHORT_HORIZON, 0) * (self.covariance - identity)
        root = _roots(identity + unusual)
        return np.asarray(self.reversal * previous + self.shocks[rows] @ root.T)


def _roots(covariances: Floats) -> Floats:
    """(..., n, n) Cholesky factors, in which the index keeps a variance of one.

    Its scale already follows the market's activity, and a second filter would count that twice.
    """
    roots = np.linalg.cholesky(covariances)
    roots[..., 0] /= roots[..., :1, 0]
    return np.asarray(roots, np.float64)
