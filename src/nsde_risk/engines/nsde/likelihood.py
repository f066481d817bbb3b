"""The law of a day's shocks in training: normal, as in the paper, or Student's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.numerics.arrays import Floats

_EM_ITERATIONS = 50
"""How many times the fit of Student's law reweights the moves."""


@dataclass(frozen=True)
class Likelihood:
    """A law of n shocks with unit variance, whose density depends only on their joint length.

    Attributes:
        degrees: of freedom of the multivariate Student law; None is the normal law.
    """

    degrees: float | None = None

    @classmethod
    def from_settings(cls, settings: DynamicsSettings) -> Self:
        """Return the law that ``dynamics.likelihood`` and ``dynamics.degrees`` choose."""
        return cls(settings.degrees if settings.likelihood == "student" else None)

    def surprise(
        self, squared_lengths: Any, size: int, log1p: Callable[[Any], Any] = np.log1p
    ) -> Any:
        """Return minus the log density of T vectors of shocks, less ``n / 2 * ln(2 pi)``.

        At a squared length s, that is ``s / 2`` for the normal law. For Student's, with nu degrees
        of freedom, it is a constant plus ``(nu + n) / 2 * ln(1 + s / (nu - 2))``.

        Args:
            squared_lengths: (T,) as an array or a tensor.
            size: the number n of shocks in each vector.
            log1p: torch's, for a tensor.
        """
        if self.degrees is None:
            return 0.5 * squared_lengths
        nu = self.degrees
        constant = math.lgamma(nu / 2) - math.lgamma((nu + size) / 2)
        constant += size / 2 * math.log((nu - 2) / 2)
        return constant + (nu + size) / 2 * log1p(squared_lengths / (nu - 2))

    def fit(self, moves: Floats, drifts: int = 0) -> tuple[Floats, Floats]:
        """Return the likeliest constant mean (n,) and covariance (n, n) of (T, n) moves.

        Only the last ``drifts`` columns have a mean. Student's law is fitted by the EM algorithm,
        which weighs large moves down.
        """
        count, size = moves.shape
        has_drift = np.arange(size) >= size - drifts
        mean = np.where(has_drift, moves.mean(axis=0), 0.0)
        covariance = (moves - mean).T @ (moves - mean) / count
        if self.degrees is None:
            return mean, covariance
        for _ in range(_EM_ITERATIONS):
            squared_lengths = _squared_lengths(moves - mean, covariance)
            weights = (self.degrees + size) / (self.degrees - 2 + squared_lengths)
            mean = np.where(has_drift, weights @ moves / weights.sum(), 0.0)
            errors = moves - mean
            covariance = (weights * errors.T) @ errors / count
        return mean, covariance

    def loss(self, errors: Floats, covariance: Floats) -> float:
        """Return the mean negative log-likelihood of (T, n) errors with one (n, n) covariance."""
        surprise = self.surprise(_squared_lengths(errors, covariance), len(covariance))
        log_determinant = np.linalg.slogdet(2 * np.pi * covariance).logabsdet
        return float(np.mean(surprise) + 0.5 * log_determinant)


def _squared_lengths(errors: Floats, covariance: Floats) -> Floats:
    """Return the (T,) squared Mahalanobis lengths ``e . covariance^-1 e`` of (T, n) errors."""
    return np.asarray(np.sum(errors * np.linalg.solve(covariance, errors.T).T, axis=1))
