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
    """The region ``normals @ xi >= offsets`` in d dimensions, with F faces and none redundant.

    It is the constraints ``A c >= b`` on prices, written in the factors: the paper's section 2.2.

    Attributes:
        normals: (F, d) inward unit normals.
        offsets: (F,) minus the distance of the origin from each face.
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
        """Find the faces of the bounded region ``rows @ xi + slack >= 0``.

        Args:
            rows: (R, d) one for each condition, of which most are redundant.
            slack: (R,) positive, so that the origin is inside.
        """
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
        normals = rows[faces] / lengths[:, None]
        offsets = -slack[faces] / lengths
        return cls(normals, offsets, _chebyshev_centre(normals, offsets))

    def distances(self, points: Floats) -> Floats:
        """Return the (T, F) distances from (T, d) points to each face, negative beyond it."""
        return points @ self.normals.T - self.offsets

    def depth(self, points: Floats) -> Floats:
        """Return the least of each point's ``distances``, (T,). It is positive only inside."""
        # With a row for each face, NumPy takes the minimum several times as fast.
        distances_by_face = self.normals @ points.T
        distances_by_face -= self.offsets[:, None]
        return np.asarray(distances_by_face.min(axis=0))

    def nearest_inside(self, points: Floats, margin: float) -> Floats:
        """Return the points nearest to (T, d) ones that are at least ``margin`` from every face."""
        shortfall = margin - self.distances(points)
        moved = points.copy()
        for t in np.flatnonzero(shortfall.max(axis=1) > 0):
            moved[t] += _shortest_move(self.normals, shortfall[t])
        return moved


def _shortest_move(normals: Floats, shortfall: Floats) -> Floats:
    """Return the shortest (d,) move x with ``normals @ x >= shortfall``.

    This is Lawson and Hanson's least-distance problem, solved as non-negative least squares.
    """
    system = np.vstack([normals.T, shortfall])
    target = np.eye(len(system))[-1]
    weights, _ = scipy.optimize.nnls(system, target)
    residual = system @ weights - target
    return np.asarray(-residual[:-1] / residual[-1])


def _chebyshev_centre(normals: Floats, offsets: Floats) -> Floats:
    """Return the (d,) centre of the largest ball inside the faces.

    The linear programme's variables are the centre x and then the radius r. It maximises r, subject
    to ``normal . x - r >= offset`` for each face.
    """
    variables = normals.shape[1] + 1
    unbounded = np.full(variables, highspy.kHighsInf)
    highs = new_solver()
    highs.addVars(variables, -unbounded, unbounded)
    highs.changeColCost(variables - 1, -1.0)
    columns = np.arange(variables, dtype=np.int32)
    for normal, offset in zip(normals, offsets, strict=True):
        highs.addRow(offset, highspy.kHighsInf, variables, columns, np.append(normal, -1.0))
    solved = solve(highs)
    centre = np.array(highs.getSolution().col_value)[:-1]
    if not solved or (normals @ centre <= offsets).any():
        raise NumericalError(
            "The arbitrage-free region of the factors has no interior. Use other factors.kinds."
        )
    return centre
