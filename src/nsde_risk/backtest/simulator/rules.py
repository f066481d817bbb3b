"""Proper scoring rules for M equally likely scenarios. Lower is better.

No forecast has a lower expected score than the true law. In the formulas, y is the outcome, and X
and X' are two independent draws from the scenarios. The scenarios' axis comes last.
"""

import math

import numpy as np

from nsde_risk.backtest.simulator.kernels import distances, plain_variogram, variogram
from nsde_risk.numerics.arrays import Floats

PAIRS = 5000
"""The energy score compares about this many pairs of scenarios, since all would take too long."""


def crps(scenarios: Floats, outcome: Floats) -> Floats:
    """Return the (K,) continuous ranked probability scores ``E|X - y| - E|X - X'| / 2``.

    Args:
        scenarios, outcome: (K, M) and (K,), for K series.
    """
    count = scenarios.shape[1]
    errors = np.sort(scenarios, axis=1) - outcome[:, None]
    # In the sum over all pairs, a value is added for each one below it, and taken off for each
    # one above.
    below = np.arange(count, dtype=float)
    above = count - 1 - below
    half_spread = errors @ (below - above) / count**2
    return np.asarray(np.abs(errors).mean(axis=1) - half_spread)


def pit(scenarios: Floats, outcome: Floats) -> Floats:
    """Return the (K,) probability integral transforms: the share of scenarios below the outcome.

    A scenario that equals the outcome counts as half. The true law gives uniform values.

    Args:
        scenarios, outcome: (K, M) and (K,), for K series.
    """
    below = (scenarios < outcome[:, None]).sum(axis=1)
    equal = (scenarios == outcome[:, None]).sum(axis=1)
    return np.asarray((below + equal / 2) / scenarios.shape[1])


def energy_score(
    scenarios: Floats, outcome: Floats, rng: np.random.Generator, weights: Floats | None = None
) -> float:
    """Return ``E|X - y| - E|X - X'| / 2``, in the Euclidean norm.

    The first term is exact. For the second the scenarios are shuffled into a ring, and each is
    paired with the next few. That is unbiased, and exact if ``M (M - 1)`` is at most ``PAIRS``.

    Args:
        scenarios, outcome: (D, M) and (D,), in D coordinates.
        weights: (D,) what each coordinate is multiplied by; by default one.
    """
    coordinates, count = scenarios.shape
    if weights is None:
        weights = np.ones(coordinates)
    neighbours = min(math.ceil(PAIRS / count), count - 1)
    order = rng.permutation(count)
    ring = np.concatenate([order, order[:neighbours]])
    to_outcome, between = distances(scenarios, outcome, weights, ring, neighbours)
    if neighbours == 0:
        return float(to_outcome.mean())
    # One pair in M is of a scenario with itself.
    spread = between.mean() * (count - 1) / count
    return float(to_outcome.mean() - spread / 2)


def variogram_score(scenarios: Floats, outcome: Floats, weights: Floats) -> float:
    """Return ``sum w_ij (|y_i - y_j|^0.5 - E|X_i - X_j|^0.5)^2``, over the coordinates i < j.

    This is Scheuerer and Hamill's score of order one half. It sees a wrong dependence between
    coordinates far better than the energy score does.

    Args:
        scenarios, outcome, weights: (D, M), (D,) and (D, D).
    """
    expected = variogram(np.ascontiguousarray(scenarios))
    observed = plain_variogram(outcome[:, None])
    return float(np.sum(weights * (observed - expected) ** 2))
