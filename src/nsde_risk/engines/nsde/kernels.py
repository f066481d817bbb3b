"""The compiled loops of the Euler step, each beside a plain NumPy twin that states its formula.

Both work on one tiny matrix for each path, on which NumPy's batched linear algebra is slow.
"""

import math

import numpy as np

from nsde_risk.numerics.arrays import Bools, Floats, inline, kernel

_LEAST_SQUARED_NORMAL = 1e-14
"""If no more than this is left of a unit normal's squared length once the nearer faces' directions
are taken out, its face counts as parallel to them."""
_LEAST_VARIANCE = 1e-26
"""If no more than this is left of a coordinate's variance once the earlier coordinates' noise is
taken out, it counts as having no noise of its own."""


def plain_shrinkage_matrices(
    distances: Floats, normals: Floats, kappa: float, share_at_reach: float
) -> Floats:
    """Return what ``shrinkage_matrices`` does, provided that no two nearest faces are parallel."""
    size = normals.shape[1]
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :size]
    rho = np.maximum(np.take_along_axis(distances, nearest, axis=1), 0)
    epsilon = np.minimum((1 - 1 / (1 + kappa * rho)) / share_at_reach, 1)
    q_transposed, _ = np.linalg.qr(normals[nearest].mT)
    return np.asarray((q_transposed * np.sqrt(epsilon)[:, None, :]) @ q_transposed.mT)


@kernel
def shrinkage_matrices(
    distances: Floats, normals: Floats, kappa: float, share_at_reach: float
) -> Floats:
    """Return the (T, d, d) matrices ``Q.T diag(sqrt(epsilon)) Q`` of ``Boundary.shrinkage``.

    Args:
        distances: (T, F) from each point to each face.
        normals: (F, d) the faces' unit normals.
        kappa: at distance rho, epsilon is ``1 - 1 / (1 + kappa rho)``.
        share_at_reach: epsilon is then divided by this, and capped at one.
    """
    faces, size = normals.shape
    omega = np.zeros((len(distances), size, size))
    q = np.empty((size, size))
    is_used = np.empty(faces, np.bool_)
    for t in range(len(distances)):
        is_used[:] = False
        row = 0
        for _ in range(faces):
            face = _nearest_unused_face(distances, t, is_used)
            is_used[face] = True

            # Gram-Schmidt: the next row of Q is the normal, less its parts along the earlier rows.
            for i in range(size):
                q[row, i] = normals[face, i]
            for earlier in range(row):
                _remove_overlap(q, row, earlier)
            squared_length = _dot_rows(q, row, row)
            if squared_length <= _LEAST_SQUARED_NORMAL:
                continue
            for i in range(size):
                q[row, i] /= math.sqrt(squared_length)

            epsilon = 1 - 1 / (1 + kappa * max(distances[t, face], 0.0))
            root_epsilon = math.sqrt(min(epsilon / share_at_reach, 1.0))
            for i in range(size):
                for j in range(size):
                    omega[t, i, j] += root_epsilon * q[row, i] * q[row, j]
            row += 1
            if row == size:
                break
    return omega


def plain_shrunk_diffusion(omega: Floats, lower: Floats) -> Floats:
    """Return what ``shrunk_diffusion`` does, provided that no point lies on a face."""
    sigma = lower.copy()
    sigma[:, 1:] = omega @ lower[:, 1:]
    return np.asarray(np.linalg.cholesky(sigma @ sigma.mT), np.float64)


@kernel
def shrunk_diffusion(omega: Floats, lower: Floats) -> Floats:
    """Return the Cholesky factors of ``sigma sigma.T``, where ``sigma = diag(1, omega) @ lower``.

    They come from Gram-Schmidt on the rows of sigma. Unlike a Cholesky decomposition, that stays
    exact on a face, where sigma is singular.

    Args:
        omega: (T, d, d) what shrinks the factors' noise. The index's is not shrunk.
        lower: (T, 1 + d, 1 + d) the diffusion before that. The result has the same shape.
    """
    size = lower.shape[1]
    cholesky = np.zeros(lower.shape)
    sigma = np.empty((size, size))
    for t in range(len(lower)):
        for j in range(size):
            sigma[0, j] = lower[t, 0, j]
            for i in range(1, size):
                sigma[i, j] = 0.0
                for k in range(1, size):
                    sigma[i, j] += omega[t, i - 1, k - 1] * lower[t, k, j]

        for row in range(size):
            for earlier in range(row):
                cholesky[t, row, earlier] = _remove_overlap(sigma, row, earlier)
            variance = _dot_rows(sigma, row, row)
            cholesky[t, row, row] = math.sqrt(variance)
            to_unit_length = 1 / cholesky[t, row, row] if variance > _LEAST_VARIANCE else 0.0
            for j in range(size):
                sigma[row, j] *= to_unit_length
    return cholesky


@inline
def _nearest_unused_face(distances: Floats, t: int, is_used: Bools) -> int:
    """Return the face nearest to point t among those not yet used; the first, in a tie."""
    nearest = -1
    for face in range(len(is_used)):
        if not is_used[face] and (nearest < 0 or distances[t, face] < distances[t, nearest]):
            nearest = face
    return nearest


@inline
def _dot_rows(matrix: Floats, first: int, second: int) -> float:
    total = 0.0
    for j in range(matrix.shape[1]):
        total += matrix[first, j] * matrix[second, j]
    return total


@inline
def _remove_overlap(matrix: Floats, row: int, unit_row: int) -> float:
    """Take from a row its part along a row of unit length, and return the size of that part."""
    overlap = _dot_rows(matrix, row, unit_row)
    for j in range(matrix.shape[1]):
        matrix[row, j] -= overlap * matrix[unit_row, j]
    return overlap
