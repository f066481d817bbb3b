"""The trained market model: a price basis and the dynamics of (ln S, factors)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nsde_risk.arrays import Floats, kernel
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.dynamics.boundary import Boundary
from nsde_risk.dynamics.network import Network
from nsde_risk.dynamics.secondary import Autoregression
from nsde_risk.dynamics.settings import AdaptiveSettings
from nsde_risk.errors import InputError
from nsde_risk.factors.model import FactorModel


def index_network(underlying: str) -> str:
    """The name of the network for one index's volatility."""
    return f"index_{underlying}"


@dataclass(frozen=True, eq=False)
class MarketModel:
    """Factor dynamics that all underlyings share, and each one's index dynamics.

    ``d ln S = a dt + gamma(xi) dW_0`` and ``d xi = mu(xi) dt + sigma(xi) dW``: the paper's
    section 2.1. With a ``joint`` network the two noises are correlated, as in its appendix B.2.

    Attributes:
        networks: ``joint`` alone, or ``factors`` and ``index_<underlying>`` for each index.
        ensemble: the adaptive engine's networks, which correct its filters.
        index_drift: the constant drift of ln S for each underlying, a year.
        train_end: the last date that any part of the model has seen.
        adaptive: how those networks were set up; None for the kind in a model of format 1.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> drift, diffusion = model.model.coefficients("SYN1", np.zeros((4, 2)))
        >>> drift.shape, diffusion.shape
        ((4, 3), (4, 3, 3))
    """

    factors: FactorModel
    boundary: Boundary
    networks: Mapping[str, Network]
    ensemble: tuple[Network, ...]
    index_drift: Mapping[str, float]
    secondary: Autoregression
    train_end: np.datetime64
    adaptive: AdaptiveSettings | None = None

    @property
    def underlyings(self) -> tuple[str, ...]:
        return tuple(self.index_drift)

    def interior(self, points: Floats) -> Floats:
        """(T, d) the primary factors, moved inside where they are too close to a face."""
        return self.factors.polytope.nearest_inside(points, self.boundary.margin)

    def coefficients(self, underlying: str, points: Floats) -> tuple[Floats, Floats]:
        """Drift (T, 1 + d) and diffusion (T, 1 + d, 1 + d) of (ln S, xi) at (T, d) points.

        Both are for a year of model time. The diffusion is the Cholesky factor of the
        covariance, so that a residual means the same at every point: the index's comes first.
        """
        if underlying not in self.index_drift:
            raise InputError(
                f"The model does not know {underlying!r}, only {', '.join(self.underlyings)}."
            )
        if "joint" in self.networks:
            raw, lower = self.networks["joint"](points)
        else:
            size = points.shape[1] + 1
            lower = np.zeros((len(points), size, size))
            raw, lower[:, 1:, 1:] = self.networks["factors"](points)
            lower[:, :1, :1] = self.networks[index_network(underlying)](points)[1]
        index = np.full((len(points), 1), self.index_drift[underlying])
        drift = np.hstack([index, self.boundary.correct_drift(points, raw)])
        return drift, _diffusion(self.boundary.shrinkage(points), lower)

    def index_volatility(self, history: SurfaceHistory) -> Floats:
        """(T,) gamma on each day, for a year of model time."""
        points = self.interior(self.factors.encode(history.prices)[:, : self.factors.primary])
        return self.coefficients(history.underlying, points)[1][:, 0, 0]


@dataclass(frozen=True, eq=False)
class Trained:
    """A model and the record of its training. Losses are negative log-likelihoods a move.

    Attributes:
        losses: columns ``model, epoch, train, val``.
        summary: by network, ``sparsity, best_epoch, val`` and ``constant_val``, the validation
            loss of constant coefficients or, for the ensemble, of the filters alone.
        metrics: of the adaptive engine's factors.
    """

    model: MarketModel
    losses: pd.DataFrame
    summary: pd.DataFrame
    metrics: Mapping[str, float] = field(default_factory=dict)


@kernel
def _diffusion(omega: Floats, lower: Floats) -> Floats:
    """The Cholesky factor of ``sigma sigma.T`` for ``sigma = diag(1, omega) @ lower``."""
    size = lower.shape[1]
    result, sigma = np.zeros(lower.shape), np.empty((size, size))
    for t in range(len(lower)):
        for j in range(size):
            sigma[0, j] = lower[t, 0, j]
            for i in range(1, size):
                sigma[i, j] = 0.0
                for k in range(1, size):
                    sigma[i, j] += omega[t, i - 1, k - 1] * lower[t, k, j]
        # Gram-Schmidt on sigma's rows, which stays exact on a face, where sigma is singular.
        for i in range(size):
            for k in range(i + 1):
                overlap = 0.0
                for j in range(size):
                    overlap += sigma[i, j] * sigma[k, j]
                result[t, i, k] = overlap if k < i else math.sqrt(overlap)
                for j in range(size):
                    if k < i:
                        sigma[i, j] -= overlap * sigma[k, j]
                    else:
                        sigma[i, j] *= 1 / result[t, i, i] if overlap > 1e-26 else 0.0
    return result
