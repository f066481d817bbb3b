"""The compiled loops of the energy and variogram scores, each beside its plain twin.

They run over every scenario on every test day. With no large temporary arrays, they are at least
three times as fast as their twins.
"""

import math

import numpy as np

from nsde_risk.numerics.arrays import Floats, Ints, kernel


def plain_distances(
    scenarios: Floats, outcome: Floats, weights: Floats, ring: Ints, neighbours: int
) -> tuple[Floats, Floats]:
    """Return each scenario's Euclidean distances to the outcome, and to the next few in a ring.

    Args:
        scenarios, outcome: (D, M) and (D,).
        weights: (D,) what each coordinate is multiplied by.
        ring: (M + neighbours,) an order of the scenarios, followed by its own beginning.

    Returns:
        The (M,) distances to the outcome and the (neighbours, M) others, in the order of the ring.
    """
    count = scenarios.shape[1]
    errors = (scenarios[:, ring] - outcome[:, None]) * weights[:, None]
    to_outcome = np.linalg.norm(errors[:, :count], axis=0)
    between = np.empty((neighbours, count))
    for step in range(neighbours):
        following = errors[:, step + 1 : step + 1 + count]
        between[step] = np.linalg.norm(errors[:, :count] - following, axis=0)
    return to_outcome, between


@kernel
def distances(
    scenarios: Floats, outcome: Floats, weights: Floats, ring: Ints, neighbours: int
) -> tuple[Floats, Floats]:
    """Return what ``plain_distances`` does, by adding the squares of one coordinate at a time."""
    count = scenarios.shape[1]
    to_outcome = np.zeros(count)
    between = np.zeros((neighbours, count))
    errors = np.empty(len(ring))
    for coordinate in range(len(outcome)):
        values = scenarios[coordinate]
        observed = outcome[coordinate]
        weight = weights[coordinate]
        for i in range(len(ring)):
            # An unsigned index spares the check for a negative one.
            errors[i] = (values[np.uint64(ring[i])] - observed) * weight
        for i in range(count):
            to_outcome[i] += errors[i] ** 2
        for step in range(neighbours):
            following = errors[step + 1 :]
            for i in range(count):
                between[step, i] += (errors[i] - following[i]) ** 2
    return np.sqrt(to_outcome), np.sqrt(between)


def plain_variogram(scenarios: Floats) -> Floats:
    """Return the (D, D) means of ``|X_i - X_j|^0.5`` over (D, M) scenarios; zero unless i < j."""
    gaps = scenarios[:, None] - scenarios[None, :]
    return np.triu(np.sqrt(np.abs(gaps)).mean(axis=2), 1)


@kernel
def variogram(scenarios: Floats) -> Floats:
    """Return what ``plain_variogram`` does, one pair of coordinates at a time."""
    coordinates, count = scenarios.shape
    means = np.zeros((coordinates, coordinates))
    roots = np.empty(count)
    equal_weights = np.full(count, 1 / count)
    for first in range(coordinates):
        for second in range(first + 1, coordinates):
            # A loop that also summed the roots would not vectorise.
            for i in range(count):
                roots[i] = math.sqrt(abs(scenarios[first, i] - scenarios[second, i]))
            means[first, second] = np.dot(roots, equal_weights)
    return means
