"""The adaptive engine's coordinates: factors of the daily moves of log implied volatility."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class VolFactors:
    """W days of moves at N nodes, which equal ``scores @ loadings + remainder``.

    Attributes:
        scores: (W, 1 + K) the index's shock, then K principal components of what it leaves
            unexplained. Each has a mean square of one.
        loadings: (1 + K, N) the leverage effect, then the components.
        remainder: (W, N).
        weights: (N,) what each node counts for in the components.
    """

    scores: Floats
    loadings: Floats
    remainder: Floats
    weights: Floats

    @classmethod
    def of(cls, index: Floats, moves: Floats, count: int, joint: bool, standardise: bool) -> Self:
        """From (W,) index shocks with a mean square of one, and (W, N) moves.

        Args:
            count: the most components.
            joint: let the index move the surface; otherwise the leverage effect is zero.
            standardise: give nodes equal weight, so that noisy wings take no more components
                than the quiet middle.
        """
        leverage = index @ moves / len(index) * joint
        rest, weights = moves - np.outer(index, leverage), np.ones(moves.shape[1])
        if standardise and (spread := rest.std(axis=0)).any():
            weights = 1 / np.maximum(spread, 0.01 * spread.mean())
        weighted = rest * weights
        variances, vectors = np.linalg.eigh(weighted.T @ weighted / len(rest))
        kept = np.flatnonzero(variances > max(1e-8 * variances[-1], 1e-20))[::-1][:count]
        vectors, sizes = vectors[:, kept], np.sqrt(variances[kept])
        components, loadings = weighted @ vectors / sizes, (vectors * sizes).T / weights
        scores = np.column_stack([index, components])
        return cls(scores, np.vstack([leverage, loadings]), rest - components @ loadings, weights)

    @property
    def leverage_scores(self) -> Floats:
        """(K,) the leverage effect as a sum of the components."""
        weighted = self.loadings * self.weights
        return np.asarray(weighted[1:] @ weighted[0] / np.sum(weighted[1:] ** 2, axis=1))

    def project(self, log_vols: Floats) -> Floats:
        """(T, N) surfaces, rebuilt from their mean and the loadings by least squares."""
        mean, basis = log_vols.mean(axis=0), (self.loadings * self.weights).T
        fitted = np.linalg.lstsq(basis, ((log_vols - mean) * self.weights).T, rcond=1e-8)[0]
        return np.asarray(mean + fitted.T @ self.loadings)
