"""The arbitrage-free region of the primary factors."""

from dataclasses import dataclass
from typing import Self

import highspy
import numpy as np
import scipy

from nsde_risk.arbitrage.highs import new_solver, solve
from nsde_risk.errors import NumericalError
from nsde_risk.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Polytope:
    """``{xi : normals @ xi >= offsets}`` in d dimensions, with F faces and none redundant.

    It is the constraints ``A c >= b`` on prices, written in the factors: the paper's section 2.2.

    Attributes:
        normals: (F, d) inward unit normals.
        offsets: (F,).
        centre: (d,) the centre of the largest ball inside.

    Example:
        >>> rows = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
        >>> square = Polytope.around_origin(rows, slack=np.array([1, 1, 1, 1, 5.0]))
        >>> square.distances(np.array([[0.5, 0.0]])).tolist()  # the last row was redundant
        [[1.5, 0.5, 1.0, 1.0]]
    """

    normals: Floats
    offsets: Floats
    centre: Floats

    @classmethod
    def around_origin(cls, rows: Floats, slack: Floats) -> Self:
        """The bounded region ``rows @ xi + slack >= 0``, for (R, d) rows and positive slack."""
        # By polar duality the faces are the vertices of the hull of rows / slack.
        dual = rows / slack[:, None]
        if rows.shape[1] == 1:
            faces = np.array([dual.argmin(), dual.argmax()])
        else:
            try:
                faces = np.sort(scipy.spatial.ConvexHull(dual).vertices)
            except scipy.spatial.QhullError as error:
                raise NumericalError(
                    "The arbitrage-free region of the factors is flat. Use fewer primary "
                    "factors, or other factors.kinds."
                ) from error
        lengths = np.linalg.norm(rows[faces], axis=1)
        normals, offsets = rows[faces] / lengths[:, None], -slack[faces] / lengths
        return cls(normals, offsets, _chebyshev_centre(normals, offsets))

    def distances(self, points: Floats) -> Floats:
        """(T, F) distances from (T, d) points to each face; negative outside."""
        return points @ self.normals.T - self.offsets

    def nearest_inside(self, points: Floats, margin: float) -> Floats:
        """(T, d) the nearest points that are at least ``margin`` from every face."""
        shortfall = margin - self.distances(points)
        moved = points.copy()
        target = np.eye(len(self.centre) + 1)[-1]
        for t in np.flatnonzero(shortfall.max(axis=1) > 0):
            # Lawson and Hanson's least-distance problem, as non-negative least squares.
            system = np.vstack([self.normals.T, shortfall[t]])
            residual = system @ scipy.optimize.nnls(system, target)[0] - target
            moved[t] -= residual[:-1] / residual[-1]
        return moved


def _chebyshev_centre(normals: Floats, offsets: Floats) -> Floats:
    highs, size = new_solver(), normals.shape[1] + 1
    highs.addVars(size, np.full(size, -highspy.kHighsInf), np.full(size, highspy.kHighsInf))
    highs.changeColCost(size - 1, -1.0)
    columns = np.arange(size, dtype=np.int32)
    for normal, offset in zip(normals, offsets, strict=True):
        highs.addRow(offset, highspy.kHighsInf, size, columns, np.append(normal, -1.0))
    solved = solve(highs)
    centre = np.array(highs.getSolution().col_value)[:-1]
    if not solved or (normals @ centre <= offsets).any():
        raise NumericalError(
            "The arbitrage-free region of the factors has no interior. Use other factors.kinds."
        )
    return centre
