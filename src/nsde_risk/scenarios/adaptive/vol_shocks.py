"""Daily moves of log implied volatility, filtered by their recent covariance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.arrays import Floats
from nsde_risk.dynamics.ewma import exponential_average

_REVERSAL_DECAY = 0.99
_MAX_REVERSAL = 0.6


@dataclass(frozen=True, eq=False)
class VolShocks:
    """W days of moves at N nodes, split into leverage, K principal components and a remainder.

    Today's version of day t is ``[index[t], *u] @ loadings + remainder[t]``, with
    ``u = components[t] + reversal * (the u of the day before)``.

    Attributes:
        index: (W,) the index's shocks, as given.
        components: (W, K) each day's shocks, moved from its covariance to today's.
        loadings: (1 + K, N) the leverage effect, then the components.
        remainder: (W, N) moved from its day's volatility to today's.
        reversal: (K,) the share of a move that the next day takes back, as quote noise does.
        latest: (K,) the u of the last day.
    """

    index: Floats
    components: Floats
    loadings: Floats
    remainder: Floats
    reversal: Floats
    latest: Floats

    @classmethod
    def of(
        cls, index: Floats, moves: Floats, count: int, weight: float, decay: float, reversal: bool
    ) -> Self:
        """From (W,) index shocks and (W, N) moves of log volatility.

        Args:
            count: the most principal components to filter jointly with the index.
            weight: of the exponential average in each day's covariance; the rest is the window's.
        """
        leverage = index @ moves / (index @ index)
        rest = moves - np.outer(index, leverage)
        variances, vectors = np.linalg.eigh(rest.T @ rest / len(rest))
        kept = np.flatnonzero(variances > max(1e-8 * variances[-1], 1e-20))[::-1][:count]
        u = rest @ vectors[:, kept] / np.sqrt(variances[kept])
        loadings = (vectors[:, kept] * np.sqrt(variances[kept])).T
        remainder = rest - u @ loadings

        slopes, latest = _reversal(u, decay) * reversal, u[-1].copy()
        u[1:] -= slopes * u[:-1]
        joint = np.column_stack([index / np.sqrt(np.mean(index**2)), u])
        products = joint[:, :, None] * joint[:, None, :]
        identity = np.eye(joint.shape[1])
        recent = exponential_average(products, decay, identity)
        roots = np.linalg.cholesky((1 - weight) * identity + weight * recent)
        # The index has its own filter: here it only shifts the others, by its recent betas.
        roots[:, :, 0] /= roots[:, :1, 0]
        shocks = np.linalg.solve(roots[:-1], joint[..., None])[..., 0]

        size = np.mean(remainder**2, axis=1) + 1e-30
        level = np.sqrt(1 - weight + weight * exponential_average(size / size.mean(), decay, 1.0))
        remainder *= (level[-1] / level[:-1])[:, None]
        components = (shocks @ roots[-1].T)[:, 1:]
        return cls(index, components, np.vstack([leverage, loadings]), remainder, slopes, latest)

    def remainder_sums(self, days: int, scale: float) -> Floats:
        """(N, W) ``scale`` times the remainder over ``days`` days from each day, wrapping round."""
        total = self.remainder.copy()
        for day in range(1, days):
            total += np.roll(self.remainder, -day, axis=0)
        return np.ascontiguousarray(scale * total.T)


def _reversal(u: Floats, decay: float) -> Floats:
    """(K,) first-order autoregression, weighted to recent days and by precision, at most zero."""
    precision = 1 / (exponential_average(u**2, decay, 1.0)[1:-1] + 0.01)
    weights = _REVERSAL_DECAY ** np.arange(len(u) - 1)[::-1, None] * precision
    slopes = np.sum(weights * u[:-1] * u[1:], axis=0) / (np.sum(weights * u[:-1] ** 2, axis=0) + 1)
    return np.clip(slopes, -_MAX_REVERSAL, 0)
