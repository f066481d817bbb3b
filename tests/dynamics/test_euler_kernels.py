"""The compiled loops of the Euler step against their plain twins."""

import numpy as np
import pytest

from nsde_risk.engines.nsde import kernels


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("share_at_reach", [1.0, 0.5])
def test_the_shrinkage_matches_its_plain_twin(size, share_at_reach):
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(9, size))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    distances = rng.uniform(-0.05, 1, (100, 9))
    np.testing.assert_allclose(
        kernels.shrinkage_matrices(distances, normals, 7.0, share_at_reach),
        kernels.plain_shrinkage_matrices(distances, normals, 7.0, share_at_reach),
        atol=1e-10,
    )


def test_a_face_parallel_to_a_nearer_one_adds_no_direction():
    normals = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0]])
    distances = np.array([[1.0, 2.0, 3.0]])
    omega = kernels.shrinkage_matrices(distances, normals, 1.0, 1.0)
    np.testing.assert_allclose(omega[0] ** 2, np.diag([1 / 2, 3 / 4]))


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_shrunk_diffusion_matches_its_plain_twin(size):
    rng = np.random.default_rng(0)
    omega = np.eye(size) + rng.normal(0, 0.1, (100, size, size))
    lower = np.eye(1 + size) + np.tril(rng.normal(0, 0.2, (100, 1 + size, 1 + size)))
    np.testing.assert_allclose(
        kernels.shrunk_diffusion(omega, lower),
        kernels.plain_shrunk_diffusion(omega, lower),
        atol=1e-10,
    )
