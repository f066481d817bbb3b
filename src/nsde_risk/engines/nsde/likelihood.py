"""The law of a day's shocks in training: normal, as in the paper, or Student's."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.numerics.arrays import Floats

_REWEIGHTINGS = 50


@dataclass(frozen=True)
class Likelihood:
    """A spherical law of n shocks with unit variance.

    Attributes:
        degrees: of freedom of the multivariate Student law; None is the normal law.
    """

    degrees: float | None = None

    @classmethod
    def of(cls, settings: DynamicsSettings) -> Self:
        return cls(settings.degrees if settings.likelihood == "student" else None)

    def surprise(self, squares: Any, size: int, log1p: Callable[[Any], Any] = np.log1p) -> Any:
        """Minus the log density, less ``size / 2 * ln(2 pi)``, at (T,) squared lengths.

        Args:
            log1p: torch's, if ``squares`` is a tensor.
        """
        if self.degrees is None:
            return 0.5 * squares
        nu = self.degrees
        constant = math.lgamma(nu / 2) - math.lgamma((nu + size) / 2)
        constant += size / 2 * math.log((nu - 2) / 2)
        return constant + (nu + size) / 2 * log1p(squares / (nu - 2))

    def fit(self, moves: Floats, drifts: int = 0) -> tuple[Floats, Floats]:
        """The likeliest constant mean (n,) and covariance (n, n) of (T, n) moves.

        Only the last ``drifts`` columns have a mean. Student's law is fitted by the EM algorithm,
        which weighs large moves down.
        """
        count, size = moves.shape
        has_drift = np.arange(size) >= size - drifts
        mean = np.where(has_drift, moves.mean(axis=0), 0.0)
        covariance = (moves - mean).T @ (moves - mean) / count
        if self.degrees is None:
            return mean, covariance
        for _ in range(_REWEIGHTINGS):
            squares = _squared_lengths(moves - mean, covariance)
            weights = (self.degrees + size) / (self.degrees - 2 + squares)
            mean = np.where(has_drift, weights @ moves / weights.sum(), 0.0)
            errors = moves - mean
            covariance = (weights * errors.T) @ errors / count
        return mean, covariance

    def loss(self, errors: Floats, covariance: Floats) -> float:
        """The mean negative log-likelihood of (T, n) errors with a constant covariance."""
        surprise = self.surprise(_squared_lengths(errors, covariance), len(covariance))
        return float(np.mean(surprise) + 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1])


def _squared_lengths(errors: Floats, covariance: Floats) -> Floats:
    return np.asarray(np.sum(errors * np.linalg.solve(covariance, errors.T).T, axis=1))
