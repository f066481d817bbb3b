"""Proper scoring rules for M equally likely scenarios. Lower is better.

No forecast has a lower expected score than the true law. The scenarios' axis comes last.
"""

import math

import numpy as np

from nsde_risk.numerics.arrays import Floats, Ints, kernel

PAIRS = 5000
"""The energy score compares about this many pairs of scenarios, since all would take too long."""


def crps(scenarios: Floats, outcome: Floats) -> Floats:
    """(K,) the continuous ranked probability scores ``E|X - y| - E|X - X'| / 2``.

    Args:
        scenarios, outcome: (K, M) and (K,), for K series.
    """
    return _crps_of_sorted(np.sort(scenarios, axis=1), outcome)


@kernel
def pit(scenarios: Floats, outcome: Floats) -> Floats:
    """(K,) the probability integral transform: the share of scenarios below the outcome.

    A scenario that equals the outcome counts as half. The true law gives uniform values.
    """
    shares = np.empty(len(outcome))
    for series, observed in enumerate(outcome):
        below = 0
        equal = 0
        for i in range(scenarios.shape[1]):
            below += scenarios[series, i] < observed
            equal += scenarios[series, i] == observed
        shares[series] = (below + equal / 2) / scenarios.shape[1]
    return shares


def energy_score(
    scenarios: Floats, outcome: Floats, rng: np.random.Generator, pairs: int = PAIRS
) -> float:
    """``E|X - y| - E|X - X'| / 2`` in the Euclidean norm, for (D, M) scenarios and a (D,) outcome.

    The first term is exact. For the second the scenarios are shuffled into a ring, and each is
    paired with the next few. That is unbiased, and exact if ``pairs`` is ``M (M - 1)`` or more.
    """
    count = scenarios.shape[1]
    neighbours = min(math.ceil(pairs / count), count - 1)
    order = rng.permutation(count)
    ring = np.concatenate([order, order[:neighbours]])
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
    return _variogram(np.ascontiguousarray(scenarios), outcome, weights)


@kernel
def _crps_of_sorted(scenarios: Floats, outcome: Floats) -> Floats:
    """In sorted order, the sum over all pairs is a weighted sum of the values."""
    count = scenarios.shape[1]
    scores = np.empty(len(outcome))
    for series, observed in enumerate(outcome):
        distance = 0.0
        spread = 0.0
        for rank in range(count):
            error = scenarios[series, rank] - observed
            distance += abs(error)
            spread += error * (2 * rank + 1 - count)
        scores[series] = distance / count - spread / count**2
    return scores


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
        values = scenarios[coordinate]
        observed = outcome[coordinate]
        for i in range(len(ring)):
            errors[i] = values[np.uint64(ring[i])] - observed  # unsigned, so nothing wraps round
        for i in range(count):
            to_outcome[i] += errors[i] ** 2
        for step in range(neighbours):
            following = errors[step + 1 :]
            for i in range(count):
                between[step, i] += (errors[i] - following[i]) ** 2
    return np.sqrt(to_outcome), np.sqrt(between)


@kernel
def _variogram(scenarios: Floats, outcome: Floats, weights: Floats) -> float:
    size, count = scenarios.shape
    roots = np.empty(count)
    equal_weights = np.full(count, 1 / count)
    score = 0.0
    for first in range(size):
        for second in range(first + 1, size):
            # A loop that also summed the roots would not vectorise.
            for i in range(count):
                roots[i] = math.sqrt(abs(scenarios[first, i] - scenarios[second, i]))
            expected = np.dot(roots, equal_weights)
            observed = math.sqrt(abs(outcome[first] - outcome[second]))
            score += weights[first, second] * (observed - expected) ** 2
    return score
