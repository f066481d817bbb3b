"""The conditions at the polytope's faces hold whatever the networks' weights are."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

from tests import small_model
from tests.small_model import THREE, TWO

pytestmark = pytest.mark.slow


def with_random_weights(model, seed):
    """Return the model with networks that no training has taught to respect the faces."""
    rng = np.random.default_rng(seed)

    def scramble(arrays):
        return tuple(rng.normal(0, 0.5, a.shape).astype(np.float32) for a in arrays)

    networks = {
        name: replace(net, weights=scramble(net.weights), biases=scramble(net.biases))
        for name, net in model.networks.items()
    }
    return replace(model, networks=networks)


def points_on_faces(polytope, rng):
    """Yield each face's normal, with ten random points on that face."""
    halfspaces = np.column_stack([-polytope.normals, polytope.offsets])
    corners = HalfspaceIntersection(halfspaces, polytope.centre).intersections
    for normal, distances in zip(polytope.normals, polytope.distances(corners).T, strict=True):
        face_corners = corners[np.abs(distances) < 1e-12]
        yield normal, rng.dirichlet(np.ones(len(face_corners)), 10) @ face_corners


@pytest.mark.parametrize(("kinds", "joint"), [(TWO, False), (TWO, True), (THREE, False)])
@pytest.mark.parametrize("seed", range(3))
def test_on_every_face_noise_does_not_cross_and_drift_does_not_point_out(kinds, joint, seed):
    model = with_random_weights(small_model.model(kinds, joint), seed)
    network = model.networks["joint" if joint else "factors"]
    corrected = 0
    for normal, points in points_on_faces(model.factors.polytope, np.random.default_rng(seed)):
        drift, diffusion = model.coefficients("SYN1", points)
        raw, lower = network(points)
        assert np.abs(normal @ diffusion[:, 1:]).max() < 1e-5 * np.abs(lower).max()
        assert (drift[:, 1:] @ normal).min() > -1e-7
        corrected += (raw @ normal < 0).sum()
    assert corrected > 0


@pytest.mark.parametrize(("kinds", "joint"), [(TWO, True), (THREE, False)])
def test_the_diffusion_matches_its_plain_twin(kinds, joint):
    model = small_model.model(kinds, joint)
    polytope = model.factors.polytope
    d = len(kinds)
    points = model.interior(np.random.default_rng(0).normal(0, 0.02, (30, d)))
    lower = model.networks["joint" if joint else "factors"](points)[1]
    diffusion = model.coefficients("SYN2", points)[1]
    for t, distances in enumerate(polytope.distances(points)):
        nearest = np.argsort(distances, kind="stable")[:d]
        q = np.linalg.qr(polytope.normals[nearest].T)[0]
        shrink = 1 - 1 / (1 + model.boundary.kappa * distances[nearest])
        omega = np.eye(1 + d)
        omega[1:, 1:] = q * np.sqrt(shrink) @ q.T
        part = slice(0 if joint else 1, None)
        sigma = omega[part, part] @ lower[t]
        expected = np.linalg.cholesky(sigma @ sigma.T)
        np.testing.assert_allclose(diffusion[t, part, part], expected, atol=1e-8)


def test_a_step_across_a_face_is_mirrored_and_a_wild_one_ends_inside():
    boundary = small_model.model().boundary
    polytope = boundary.polytope
    rng = np.random.default_rng(0)
    normal, points = next(points_on_faces(polytope, rng))
    start = points + 1e-7 * normal
    end = points - 2e-7 * normal
    assert boundary.confine(start, end).all()
    np.testing.assert_allclose(end, points + 2e-7 * normal, atol=1e-12)
    end = rng.normal(0, 3, (200, 2))
    boundary.confine(np.zeros((200, 2)), end)
    assert polytope.distances(end).min() > 0
