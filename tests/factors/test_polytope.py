"""The polytope against linear programming, geometry and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from nsde_risk.engines.nsde.factors.polytope import Polytope


def random_region(size, seed=0):
    """Return the rows and the slack of 60 random conditions in ``size`` dimensions."""
    rng = np.random.default_rng(seed)
    return rng.normal(size=(60, size)), rng.uniform(0.5, 2, 60)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_faces_are_the_rows_that_linear_programming_finds_necessary(size):
    rows, slack = random_region(size)
    necessary = []
    for i in range(len(rows)):
        relaxed = slack + (np.arange(len(rows)) == i)
        if linprog(rows[i], -rows, relaxed, bounds=(None, None)).fun < -slack[i] - 1e-9:
            necessary.append(rows[i] / np.linalg.norm(rows[i]))
    normals = Polytope.around_origin(rows, slack).normals
    np.testing.assert_allclose(sorted(normals.tolist()), sorted(np.array(necessary).tolist()))


def test_the_centre_of_a_right_triangle_is_its_incentre():
    # The triangle with legs 3 and 4 has inradius 1; its right angle is at (-0.5, -0.5).
    rows = np.array([[1.0, 0], [0, 1], [-4, -3], [-1, -1]])
    polytope = Polytope.around_origin(rows, np.array([0.5, 0.5, 8.5, 50]))
    assert len(polytope.offsets) == 3
    np.testing.assert_allclose(polytope.centre, [0.5, 0.5], atol=1e-9)


def test_nearest_inside_is_the_euclidean_projection():
    polytope = Polytope.around_origin(*random_region(3))
    points = np.vstack([np.zeros(3), np.random.default_rng(1).normal(size=(8, 3))])
    for point, ours in zip(points, polytope.nearest_inside(points, 0.02), strict=True):
        inside = {"type": "ineq", "fun": lambda x: polytope.distances(x) - 0.02}
        peer = minimize(
            lambda x, p: np.sum((x - p) ** 2), np.zeros(3), (point,), constraints=inside, tol=1e-12
        )
        np.testing.assert_allclose(ours, peer.x, atol=1e-5)


def test_depth_is_the_least_distance_to_a_face():
    polytope = Polytope.around_origin(*random_region(3))
    points = np.random.default_rng(1).normal(0, 0.2, (50, 3))
    expected = polytope.distances(points).min(axis=1)
    assert expected.min() < 0 < expected.max()
    np.testing.assert_allclose(polytope.depth(points), expected, atol=1e-15)
