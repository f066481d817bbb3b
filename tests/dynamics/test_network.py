from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from nsde_risk.learning.clustered import clustered_forward
from nsde_risk.learning.network import Network


@pytest.mark.parametrize("inputs", [1, 2, 3, 4])
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("spread", [0.0, 0.05, 3.0])
def test_many_points_at_once_get_the_plain_perceptrons_outputs(inputs, depth, spread):
    rng, sizes = np.random.default_rng(0), [inputs, *[64] * depth, 5]
    weights = tuple(rng.normal(0, a**-0.5, (b, a)).astype("f4") for a, b in pairwise(sizes))
    biases = tuple(rng.normal(0, 0.3, size).astype("f4") for size in sizes[1:])
    points = rng.normal(0.5, spread, (2500, inputs)).astype("f4")

    expected = points.astype(float)
    for weight, bias in zip(weights[:-1], biases[:-1], strict=True):
        expected = np.maximum(expected @ weight.T + bias, 0)
    expected = expected @ weights[-1].T + biases[-1]

    network = Network(weights, biases, *[np.ones(1)] * 4)
    passes = network.forward, network.plain_forward, partial(clustered_forward, weights, biases)
    tolerance = 2e-6 * np.abs(expected).max()
    for forward in passes:
        np.testing.assert_allclose(forward(points), expected, rtol=0, atol=tolerance)
