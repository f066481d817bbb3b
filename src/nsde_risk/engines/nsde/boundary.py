"""Friedman and Pinsky's conditions, which keep the primary factors inside their polytope.

On a face with inward normal w, the drift must not point out, ``w . mu >= 0``, and noise must not
cross, ``sigma.T @ w = 0``. The networks' outputs are transformed to meet both: the paper's sections
2.3 and 3.3.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats, kernel

_Array = TypeVar("_Array", bound=Any)

_ALLOWANCE = 10 / math.expm1(1e-4)
"""At distance rho from a face, the drift may point out by this times ``exp(rho) - 1``."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """The polytope, and how the coefficients behave near its faces.

    Attributes:
        kappa: variance towards a face at distance rho shrinks by ``1 - 1 / (1 + kappa rho)``.
        margin: a market closer to a face than this, or beyond it, is simulated from the
            nearest point at this distance, since its risk would otherwise collapse.
        reach: noise does not shrink at all beyond this distance. The paper has no such limit.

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
        """Set both scales from (T, d) training factors."""
        distances = polytope.distances(points)
        distances = distances[distances.min(axis=1) > 0]
        share = 1 - len(distances) / len(points)
        if share > 0.75:
            raise InputError(
                f"The primary factors give static arbitrage on {share:.0%} of the training days, "
                "too many to learn from. Put 'static' last in factors.kinds."
            )
        kappa = (1 / (1 - 0.95) - 1) / (0.9 * distances.max(axis=0).min())
        return cls(polytope, float(kappa), float(np.quantile(distances.min(axis=1), 0.01)))

    def around(self, point: Floats, clearances: Floats, reach: float) -> "Boundary":
        """One that acts only within ``reach``, whose faces are moved out to clear a (d,) point.

        Args:
            clearances: (F,) the least distance from the point to each face.
        """
        offsets = np.minimum(self.polytope.offsets, self.polytope.normals @ point - clearances)
        return Boundary(replace(self.polytope, offsets=offsets), 1 / reach, 0.0, reach)

    def shrinkage(self, points: Floats) -> Floats:
        """(T, d, d) the matrix Omega at (T, d) points; the diffusion is ``Omega @ L``.

        ``Omega = V.T diag(sqrt(shrink)) V``, where the rows of V are the normals of the d nearest
        faces, orthonormalised nearest first. Rotating back by V keeps L in the factors' own
        frame, so the network need not learn a jump wherever faces change rank.
        """
        distances = self.polytope.distances(points)
        at_reach = 1 - 1 / (1 + self.kappa * self.reach)
        return _shrinkage(distances, self.polytope.normals, self.kappa, at_reach)

    def drift_terms(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """What ``turn_inward`` needs at (T, d) points, apart from the raw drift.

        Returns:
            ``allowance`` (T, F), ``weight`` (T, F) and ``inward`` (T, d).
        """
        inward = self.polytope.centre - points
        pull = inward @ self.polytope.normals.T
        weight = np.divide(1, pull, out=np.zeros_like(pull), where=pull > 1e-12)
        distances = np.clip(self.polytope.distances(points), 0, 1)
        return _ALLOWANCE * np.expm1(distances), weight, inward

    def correct_drift(self, points: Floats, raw: Floats) -> Floats:
        """(T, d) the raw drift, turned towards the centre where it would leave."""
        drift = np.array(np.broadcast_to(raw, points.shape))
        # Elsewhere the allowance exceeds the whole drift, so there is nothing to correct.
        nearest = self.polytope.distances(points).min(axis=1)
        close = _ALLOWANCE * nearest < np.abs(drift).sum(axis=1)
        terms = self.drift_terms(points[close])
        drift[close] = turn_inward(drift[close], self.polytope.normals, *terms)
        return drift

    def confine(self, start: Floats, end: Floats) -> Bools:
        """Reflect, in place, the (M, d) steps from inside that end outside; say which did."""
        outside = self.polytope.distances(end).min(axis=1) <= 0
        for i in np.flatnonzero(outside).tolist():
            _reflect(start[i], end[i], self.polytope.normals, self.polytope.offsets)
        return np.asarray(outside)


def turn_inward(
    raw: _Array, normals: _Array, allowance: _Array, weight: _Array, inward: _Array
) -> _Array:
    """(T, d) the corrected drift, for NumPy arrays in forecasts and for tensors in training."""
    excess = (-raw @ normals.T - allowance).clip(min=0)
    return raw + (excess * weight).sum(1)[:, None] * inward


@kernel
def _shrinkage(distances: Floats, normals: Floats, kappa: float, at_reach: float) -> Floats:
    faces, size = normals.shape
    omega = np.zeros((len(distances), size, size))
    frame, used = np.empty((size, size)), np.empty(faces, np.bool_)
    for t in range(len(distances)):
        used[:] = False
        found = 0
        for _ in range(faces):
            face = -1
            for j in range(faces):
                if not used[j] and (face < 0 or distances[t, j] < distances[t, face]):
                    face = j
            used[face] = True
            for i in range(size):
                frame[found, i] = normals[face, i]
            for row in range(found):
                overlap = 0.0
                for i in range(size):
                    overlap += frame[row, i] * frame[found, i]
                for i in range(size):
                    frame[found, i] -= overlap * frame[row, i]
            length = 0.0
            for i in range(size):
                length += frame[found, i] ** 2
            # A face parallel to nearer ones adds no direction.
            if length > 1e-14:
                shrink = 1 - 1 / (1 + kappa * max(distances[t, face], 0.0))
                root = math.sqrt(min(shrink / at_reach, 1.0))
                for i in range(size):
                    frame[found, i] /= math.sqrt(length)
                for i in range(size):
                    for j in range(size):
                        omega[t, i, j] += root * frame[found, i] * frame[found, j]
                found += 1
                if found == size:
                    break
    return omega


@kernel
def _reflect(start: Floats, end: Floats, normals: Floats, offsets: Floats) -> None:
    for attempt in range(64):
        face, depth = 0, math.inf
        for j in range(len(offsets)):
            distance = -offsets[j]
            for i in range(len(end)):
                distance += normals[j, i] * end[i]
            if distance < depth:
                face, depth = j, distance
        if depth > 0:
            return
        for i in range(len(end)):
            # In a narrow corner reflections bounce on, so later attempts halve the step.
            if attempt < 8:
                end[i] -= 2 * depth * normals[face, i]
            else:
                end[i] = 0.5 * (start[i] + end[i])
    for i in range(len(end)):
        end[i] = start[i]
