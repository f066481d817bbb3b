"""Past residuals, each freed of the covariance of its own time, to be given today's.

This is filtered historical simulation in several dimensions: a Cholesky factor of the recent
covariance plays the part that the recent standard deviation plays in one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.adaptive.coefficients import standardised
from nsde_risk.engines.adaptive.filters import lagged, reversal_slopes
from nsde_risk.engines.bounds import SHORT_HORIZON
from nsde_risk.engines.filtered.parameters import FilteredParameters
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.ewma import exponential_average

_RIDGE = 1e-9
"""Keeps the covariance invertible where a factor has not moved. Residuals are of order one."""
_COVARIANCE_PERSISTENCE = 0.97
"""The share of what is unusual in today's covariance that lasts a day, beyond short horizons."""


@dataclass(frozen=True, eq=False)
class ResidualFilter:
    """A window of W days' residuals, of the index and of all factors, which are n in all.

    A *score* is a residual in coordinates in which the whole window's covariance is the identity.
    Scores are taken to follow::

        scores[t] = reversal[t] * scores[t - 1] + root(covariance[t]) @ shocks[t]

    where the root is a Cholesky factor, and the reversal and the covariance are those known before
    move t. The filter solves this for the past shocks, and scenarios replay them with today's
    reversal and covariance.

    Attributes:
        to_residuals: (n, n) the Cholesky factor of the window's covariance, which turns scores
            back into residuals.
        shocks: (W, n), oldest first.
        todays_scores: (1, n) those of the move that ended today.
        reversal: (n,) today's, from -0.6 to zero. Minus this share of a move is quote noise that
            the next day undoes.
        covariance: (n, n) of tomorrow's scores about their expected value.
    """

    to_residuals: Floats
    shocks: Floats
    todays_scores: Floats
    reversal: Floats
    covariance: Floats

    @classmethod
    def fit(cls, residuals: Floats, parameters: FilteredParameters) -> Self:
        """Filter (W, n) residuals, of which the last is that of the move that ended today."""
        days, size = residuals.shape
        window_covariance = residuals.T @ residuals / days + _RIDGE * np.eye(size)
        to_residuals = np.linalg.cholesky(window_covariance).astype(np.float64)
        scores = residuals @ np.linalg.inv(to_residuals).T

        # From here on a row t holds what was known before move t, and the last row is today's.
        if parameters.reversal:
            reversal = reversal_slopes(scores, parameters.covariance_decay)
        else:
            reversal = np.zeros((days + 1, size))
        expected_scores = reversal * lagged(scores)
        errors = scores - expected_scores[:-1]
        covariances = _blended_covariances(
            errors, weight=parameters.covariance_weight, decay=parameters.covariance_decay
        )
        return cls(
            to_residuals=to_residuals,
            shocks=standardised(_covariance_roots(covariances), errors),
            todays_scores=scores[-1:],
            reversal=reversal[-1],
            covariance=covariances[-1],
        )

    def next_scores(self, day: int, rows: Ints, previous: Floats) -> Floats:
        """Return the (M, n) scores of M paths on the ``day``-th day from today.

        Args:
            rows: (M,) the rows of the window whose shocks the paths replay on that day.
            previous: (M, n) or (1, n) their scores on the day before.
        """
        identity = np.eye(len(self.covariance))
        days_of_fading = max(day - SHORT_HORIZON, 0)
        unusual = _COVARIANCE_PERSISTENCE**days_of_fading * (self.covariance - identity)
        root = _covariance_roots(identity + unusual)
        return np.asarray(self.reversal * previous + self.shocks[rows] @ root.T)


def _blended_covariances(errors: Floats, weight: float, decay: float) -> Floats:
    """Return the (W + 1, n, n) covariances known before each of (W, n) errors, and then today's.

    Each is ``weight`` times an exponential average of the earlier errors' outer products, plus
    ``1 - weight`` times the identity.
    """
    identity = np.eye(errors.shape[1])
    # The blend with the identity comes before the average, which spares a large array.
    products = np.einsum("ti,tj->tij", weight * errors, errors)
    products += (1 - weight) * identity
    return exponential_average(products, decay, start=identity)


def _covariance_roots(covariances: Floats) -> Floats:
    """Return (..., n, n) Cholesky factors, rescaled so that the index keeps a variance of one.

    Its scale already follows the market's activity, and a second filter would count that twice.
    """
    roots = np.linalg.cholesky(covariances)
    index_deviation = roots[..., :1, 0].copy()
    roots[..., 0] /= index_deviation
    return np.asarray(roots, np.float64)
