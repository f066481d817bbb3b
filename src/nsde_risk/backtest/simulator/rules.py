"""Proper scoring rules for M equally likely scenarios. Lower is better.

No forecast has a lower expected score than the true law. The scenarios' axis comes last.
"""

import math

import numpy as np

from nsde_risk.numerics.arrays import Floats, Ints, kernel

PAIRS = 8000
"""The energy score compares about this many pairs of scenarios, since all would take too long."""


def crps(scenarios: Floats, outcome: Floats) -> Floats:
    """(K,) the continuous ranked probability scores ``E|X - y| - E|X - X'| / 2``.

    Args:
        scenarios, outcome: (K, M) and (K,), for K series.
    """
    count = scenarios.shape[1]
    errors = np.sort(scenarios - outcome[:, None], axis=1)
    # In sorted order, the sum over all pairs is a weighted sum of the values.
    ranks = np.arange(1, count + 1)
    half_spread = errors @ (2.0 * ranks - count - 1) / count**2
    return np.asarray(np.abs(errors).mean(axis=1) - half_spread)


def pit(scenarios: Floats, outcome: Floats) -> Floats:
    """(K,) the probability integral transform: the share of scenarios below the outcome.

    A scenario that equals the outcome counts as half. The true law gives uniform values.
    """
    below = np.count_nonzero(scenarios < outcome[:, None], axis=1)
    equal = np.count_nonzero(scenarios == outcome[:, None], axis=1)
    return np.asarray((below + equal / 2) / scenarios.shape[1])


def energy_score(
    scenarios: Floats, outcome: Floats, rng: np.random.Generator, pairs: int = PAIRS
) -> float:
    """``E|X - y| - E|X - X'| / 2`` in the Euclidean norm, for (D, M) scenarios and a (D,) outcome.

    The first term is exact. For the second the scenarios are shuffled into a ring, and each is
    paired with the next few. That is unbiased, and exact if ``pairs`` is ``M (M - 1)`` or more.
    """
    count = scenarios.shape[1]
    neighbours = min(math.ceil(pairs / count), count - 1)
    ring = np.resize(rng.permutation(count), count + neighbours)
    to_outcome, between = _distances(scenarios, outcome, ring, neighbours)
    if neighbours == 0:
        return float(to_outcome.mean())
    # One pair in M is of a scenario with itself.
    spread = between.mean() * (count - 1) / count
    return float(to_outcome.mean() - spread / 2)


def variogram_score(scenarios: Floats, outcome: Floats, weights: Floats) -> float:
    """``sum w_ij (|y_i - y_j|^0.5 - E|X_i - X_j|^0.5)^2`` over the pairs i < j.

    This is Scheuerer and Hamill's score of order one half. It sees a wrong dependence between
    coordinates far better than the energy score does.

    Args:
        scenarios, outcome, weights: (D, M), (D,) and (D, D).
    """
    expected = _mean_root_gaps(np.ascontiguousarray(scenarios))
    observed = np.sqrt(np.abs(outcome[:, None] - outcome))
    return float(np.triu(weights * (observed - expected) ** 2, 1).sum())


@kernel
def _distances(
    scenarios: Floats, outcome: Floats, ring: Ints, neighbours: int
) -> tuple[Floats, Floats]:
    """Each scenario's (M,) distance to the outcome, and (neighbours, M) to the next in the ring."""
    count = scenarios.shape[1]
    to_outcome = np.zeros(count)
    between = np.zeros((neighbours, count))
    errors = np.empty(len(ring))
    for coordinate in range(len(outcome)):
        for i in range(len(ring)):
            errors[i] = scenarios[coordinate, ring[i]] - outcome[coordinate]
        for i in range(count):
            to_outcome[i] += errors[i] ** 2
        for step in range(neighbours):
            following = errors[step + 1 :]
            for i in range(count):
                between[step, i] += (errors[i] - following[i]) ** 2
    return np.sqrt(to_outcome), np.sqrt(between)


@kernel
def _mean_root_gaps(scenarios: Floats) -> Floats:
    """(D, D) with ``E|X_i - X_j|^0.5`` above the diagonal."""
    size, count = scenarios.shape
    means = np.zeros((size, size))
    roots = np.empty(count)
    for first in range(size):
        for second in range(first + 1, size):
            # The roots are stored before they are summed, so that their loop vectorises.
            for i in range(count):
                roots[i] = math.sqrt(abs(scenarios[first, i] - scenarios[second, i]))
            means[first, second] = roots.mean()
    return means
