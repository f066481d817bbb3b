"""Friedman and Pinsky's conditions, which keep the primary factors inside their polytope.

On a face with inward normal w, the drift must not point out, ``w . mu >= 0``, and noise must not
cross, ``sigma.T @ w = 0``. The networks' outputs are transformed to meet both: the paper's sections
2.3 and 3.3. Below, rho is the distance to a face.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.engines.nsde.kernels import shrinkage_matrices
from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats

_Array = TypeVar("_Array", bound=Any)

_ALLOWANCE = 10 / math.expm1(1e-4)
"""The drift may point out of a face by this times ``exp(rho) - 1``: by nothing on the face, and
already by 10 a year at a distance of 0.0001."""
_LEAST_APPROACH = 1e-12
"""Heading for the centre must lead away from a face by more than this, to correct a drift there."""

_FAR_VARIANCE_SHARE = 0.95
_FAR_DISTANCE_SHARE = 0.9
"""Take each face's largest distance from a training day, and then the least of those. Kappa is
such that, at this share of that distance, ``_FAR_VARIANCE_SHARE`` of the variance is kept."""
_MARGIN_QUANTILE = 0.01
"""The share of the training days inside the polytope that are nearer to a face than the margin."""
_MOST_DAYS_OUTSIDE = 0.75
"""Training is refused if a larger share of its days lies outside the polytope."""

_MOST_REFLECTIONS = 8
"""In a narrow corner reflections bounce on, so after this many a step is halved instead."""
_MOST_ATTEMPTS = 64
"""A step that is still outside after this many reflections and halvings is not taken at all."""


class DriftTerms(NamedTuple):
    """The parts of the drift's correction at T points that do not depend on the raw drift.

    Attributes:
        allowance: (T, F) how fast the drift may point out of each face, a year.
        weight: (T, F) ``1 / (w . inward)``, or zero for a face that the centre is no further from.
        inward: (T, d) from each point to the centre of the polytope.
    """

    allowance: Floats
    weight: Floats
    inward: Floats


@dataclass(frozen=True, eq=False)
class Boundary:
    """The polytope, and how the coefficients behave near its faces.

    Attributes:
        kappa: the variance across a face is multiplied by ``epsilon = 1 - 1 / (1 + kappa rho)``.
        margin: a market closer to a face than this, or beyond it, is simulated from the
            nearest point at this distance, since its risk would otherwise collapse.
        reach: noise does not shrink at all beyond this distance, since epsilon is divided by its
            value there. The paper has no such limit.

    Example:
        >>> interval = Polytope.around_origin(np.array([[1.0], [-1.0]]), np.ones(2))
        >>> boundary, points = Boundary(interval, kappa=3.0, margin=0.01), np.array([[0.0], [1.0]])
        >>> (boundary.shrinkage(points) ** 2).ravel().round(6).tolist()  # no noise on a face
        [0.75, 0.0]
        >>> boundary.correct_drift(points, raw=np.ones((2, 1))).ravel().tolist()  # nor a way out
        [1.0, 0.0]
    """

    polytope: Polytope
    kappa: float
    margin: float
    reach: float = math.inf

    @classmethod
    def fit(cls, polytope: Polytope, points: Floats) -> Self:
        """Set kappa and the margin from those of (T, d) training factors that lie inside."""
        distances = polytope.distances(points)
        distances = distances[distances.min(axis=1) > 0]
        share_outside = 1 - len(distances) / len(points)
        if share_outside > _MOST_DAYS_OUTSIDE:
            raise InputError(
                f"The primary factors give static arbitrage on {share_outside:.0%} of the training "
                "days, too many to learn from. Put 'static' last in factors.kinds."
            )
        far_distance = _FAR_DISTANCE_SHARE * distances.max(axis=0).min()
        kappa = (1 / (1 - _FAR_VARIANCE_SHARE) - 1) / far_distance
        margin = np.quantile(distances.min(axis=1), _MARGIN_QUANTILE)
        return cls(polytope, kappa=float(kappa), margin=float(margin))

    def around(self, point: Floats, clearances: Floats, reach: float) -> "Boundary":
        """Return a boundary whose faces are moved out, where need be, to clear a (d,) point.

        Args:
            clearances: (F,) the least distance from the point to each face.
            reach: the distance from a face within which noise shrinks.
        """
        clearing_offsets = self.polytope.normals @ point - clearances
        offsets = np.minimum(self.polytope.offsets, clearing_offsets)
        polytope = replace(self.polytope, offsets=offsets)
        return Boundary(polytope, kappa=1 / reach, margin=0.0, reach=reach)

    def shrinkage(self, points: Floats) -> Floats:
        """Return the (T, d, d) matrices Omega that turn a network's L into ``sigma = Omega @ L``.

        ``Omega = Q.T diag(sqrt(epsilon)) Q``, where the rows of Q are the normals of the d faces
        nearest to each of the (T, d) points, orthonormalised nearest first. Rotating back by Q
        keeps L in the factors' own frame, so the network need not learn a jump wherever faces
        change rank.
        """
        distances = self.polytope.distances(points)
        share_at_reach = 1 - 1 / (1 + self.kappa * self.reach)
        return shrinkage_matrices(distances, self.polytope.normals, self.kappa, share_at_reach)

    def drift_terms(self, points: Floats) -> DriftTerms:
        """Return what ``turn_inward`` needs at (T, d) points, apart from the raw drift."""
        inward = self.polytope.centre - points
        approach = inward @ self.polytope.normals.T
        weight = np.divide(
            1, approach, out=np.zeros_like(approach), where=approach > _LEAST_APPROACH
        )
        # At a distance of one the allowance is far beyond any drift, and exp must not overflow.
        distances = np.clip(self.polytope.distances(points), 0, 1)
        return DriftTerms(_ALLOWANCE * np.expm1(distances), weight, inward)

    def correct_drift(self, points: Floats, raw: Floats) -> Floats:
        """Return the (T, d) raw drift, turned towards the centre where it would leave."""
        drift = np.array(np.broadcast_to(raw, points.shape))
        # Elsewhere the allowance exceeds the whole drift, so there is nothing to correct.
        is_close = _ALLOWANCE * self.polytope.depth(points) < np.abs(drift).sum(axis=1)
        terms = self.drift_terms(points[is_close])
        drift[is_close] = turn_inward(
            drift[is_close], self.polytope.normals, terms.allowance, terms.weight, terms.inward
        )
        return drift

    def confine(self, start: Floats, end: Floats) -> Bools:
        """Reflect the steps that end outside, by changing ``end``, and return which (M,) did.

        The SDE itself never leaves the polytope, but a step of a whole day can. Such a step is
        mirrored in the face that it has crossed furthest, until it ends inside.

        Args:
            start, end: (M, d) the factors before each step, which are inside, and after it.
        """
        left_polytope = self.polytope.depth(end) <= 0
        rows = np.flatnonzero(left_polytope)
        for attempt in range(_MOST_ATTEMPTS):
            if not len(rows):
                break
            if attempt < _MOST_REFLECTIONS:
                end[rows] = self._mirrored(end[rows])
            else:
                end[rows] = 0.5 * (start[rows] + end[rows])
            rows = rows[self.polytope.depth(end[rows]) <= 0]
        end[rows] = start[rows]
        return left_polytope

    def _mirrored(self, points: Floats) -> Floats:
        """Return (M, d) outside points, each mirrored in the face that it is furthest beyond."""
        distances = self.polytope.distances(points)
        normals = self.polytope.normals[distances.argmin(axis=1)]
        return np.asarray(points - 2 * distances.min(axis=1, keepdims=True) * normals)


def turn_inward(
    raw: _Array, normals: _Array, allowance: _Array, weight: _Array, inward: _Array
) -> _Array:
    """Return the (T, d) drift, with just enough of ``inward`` added for each face that it leaves.

    ``mu = raw + sum over faces of max(0, -w . raw - allowance) * weight * inward``, for the (F, d)
    normals w and the arrays of ``DriftTerms``. Forecasts pass NumPy arrays, and training tensors.
    """
    excess_speed = (-raw @ normals.T - allowance).clip(min=0)
    return raw + (excess_speed * weight).sum(1)[:, None] * inward
