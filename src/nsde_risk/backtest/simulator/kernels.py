"""The compiled distances of the energy score, beside their plain twin.

They are taken over every node of every scenario on every test day. One pass with no large
temporary array is three to four times as fast as the twin.
"""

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
