"""The adaptive engine's coordinates: factors of the daily moves of log implied volatility."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.numerics.arrays import Floats

_LEAST_SPREAD = 0.01
"""A node's deviation counts as at least this share of the mean, so that no weight is infinite."""
_LEAST_VARIANCE_SHARE = 1e-8
"""A component with less than this share of the first one's variance is left out."""
_LEAST_VARIANCE = 1e-20
"""A variance below this is rounding, as on a surface that never moves."""
_RANK_TOLERANCE = 1e-8
"""Least squares ignore the directions of the loadings below this share of the largest."""


@dataclass(frozen=True, eq=False)
class VolFactors:
    """W days of moves at N nodes, which equal ``scores @ loadings + remainder``.

    Attributes:
        scores: (W, 1 + K) the index's shock, then K principal components of what it leaves
            unexplained. Each has a mean square of one.
        loadings: (1 + K, N) the leverage effect, which is each node's regression on the index's
            shock, and then the shapes of the components.
        remainder: (W, N) what neither the index nor the components explain.
        weights: (N,) what each node counts for in the components.
    """

    scores: Floats
    loadings: Floats
    remainder: Floats
    weights: Floats

    @classmethod
    def of(
        cls, index_shocks: Floats, moves: Floats, most: int, joint: bool, standardise: bool
    ) -> Self:
        """Regress the moves on the index, and take principal components of what is left.

        Args:
            index_shocks: (W,) with a mean square of one.
            moves: (W, N) daily changes of log volatility.
            most: the most components to keep.
            joint: let the index move the surface; otherwise the leverage effect is zero.
            standardise: give nodes equal weight, so that noisy wings take no more components
                than the quiet middle.
        """
        days, nodes = moves.shape
        leverage = index_shocks @ moves / days if joint else np.zeros(nodes)
        residuals = moves - np.outer(index_shocks, leverage)
        weights = _inverse_spreads(residuals) if standardise else np.ones(nodes)
        weighted = residuals * weights

        variances, directions = np.linalg.eigh(weighted.T @ weighted / days)  # smallest first
        least_variance = max(_LEAST_VARIANCE_SHARE * variances[-1], _LEAST_VARIANCE)
        largest_first = np.flatnonzero(variances > least_variance)[::-1]
        kept = largest_first[:most]
        directions = directions[:, kept]
        deviations = np.sqrt(variances[kept])

        component_scores = weighted @ directions / deviations
        component_loadings = (directions * deviations).T / weights
        return cls(
            scores=np.column_stack([index_shocks, component_scores]),
            loadings=np.vstack([leverage, component_loadings]),
            remainder=residuals - component_scores @ component_loadings,
            weights=weights,
        )

    @property
    def leverage_scores(self) -> Floats:
        """The (K,) scores of the components that come nearest to the leverage effect."""
        weighted = self.loadings * self.weights
        leverage = weighted[0]
        components = weighted[1:]  # orthogonal, so each is fitted alone
        return np.asarray(components @ leverage / np.sum(components**2, axis=1))

    def project(self, log_vols: Floats) -> Floats:
        """Rebuild (T, N) surfaces from their mean and the loadings, by weighted least squares."""
        mean = log_vols.mean(axis=0)
        basis = (self.loadings * self.weights).T
        targets = ((log_vols - mean) * self.weights).T
        scores = np.linalg.lstsq(basis, targets, rcond=_RANK_TOLERANCE)[0]
        return np.asarray(mean + scores.T @ self.loadings)


def _inverse_spreads(moves: Floats) -> Floats:
    """Return one over the deviation of each of N nodes' (W, N) moves, or ones if none moves."""
    spread = moves.std(axis=0)
    if not spread.any():
        return np.ones(len(spread))
    return np.asarray(1 / np.maximum(spread, _LEAST_SPREAD * spread.mean()))
