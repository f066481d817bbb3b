"""The compiled loops of the search for a static factor, each beside a plain NumPy twin.

The search calls both several thousand times, on years of days.
"""

import numpy as np

from nsde_risk.numerics.arrays import Floats, kernel

_DAYS_PER_BLOCK = 128
"""``count_outside`` takes this many consecutive days together."""


def plain_mean_relative_errors(
    residual: Floats, scores: Floats, direction: Floats, inverse_prices: Floats
) -> Floats:
    """Return what ``mean_relative_errors`` does."""
    errors = np.abs(residual - np.outer(scores, direction)) * inverse_prices
    return np.asarray(errors.mean(axis=0))


@kernel
def mean_relative_errors(
    residual: Floats, scores: Floats, direction: Floats, inverse_prices: Floats
) -> Floats:
    """Return each node's mean relative error, (N,), once one more factor has been fitted.

    Args:
        residual: (T, N) what the earlier factors leave of the prices.
        scores: (T,) the new factor on each day.
        direction: (N,) how it moves the nodes.
        inverse_prices: (T, N) one over each price.
    """
    errors = np.zeros(len(direction))
    share_of_day = 1 / len(scores)
    for t in range(len(scores)):
        for node in range(len(direction)):
            error = abs(residual[t, node] - scores[t] * direction[node])
            errors[node] += error * inverse_prices[t, node] * share_of_day
    return errors


def plain_count_outside(points: Floats, rows: Floats, slack: Floats) -> int:
    """Return what ``count_outside`` does."""
    return int((rows @ points + slack[:, None] < 0).any(axis=0).sum())


@kernel
def count_outside(points: Floats, rows: Floats, slack: Floats) -> int:
    """Return how many of the (d, T) points break any of R conditions ``rows @ point + slack >= 0``.

    Neighbouring days are alike. So the box around a block of days meets most conditions at all its
    corners, and only the few others are tried day by day.
    """
    size, days = points.shape
    count = 0
    least_in_box = np.empty(len(slack))
    value = np.empty(_DAYS_PER_BLOCK)
    least_value = np.empty(_DAYS_PER_BLOCK)
    for first in range(0, days, _DAYS_PER_BLOCK):
        width = min(_DAYS_PER_BLOCK, days - first)

        # The least value that each condition takes anywhere in the block's box.
        for row in range(len(slack)):
            least_in_box[row] = slack[row]
        for j in range(size):
            low = high = points[j, first]
            for t in range(first, first + width):
                low = min(low, points[j, t])
                high = max(high, points[j, t])
            for row in range(len(slack)):
                least_in_box[row] += min(rows[row, j] * low, rows[row, j] * high)

        # Each day's least value of the conditions that the box may break.
        for t in range(width):
            least_value[t] = 0.0
        for row in range(len(slack)):
            if least_in_box[row] >= 0:
                continue
            for t in range(width):
                value[t] = slack[row]
            for j in range(size):
                weight = rows[row, j]
                coordinate = points[j, first : first + width]
                for t in range(width):
                    value[t] += weight * coordinate[t]
            for t in range(width):
                least_value[t] = min(least_value[t], value[t])

        for t in range(width):
            count += least_value[t] < 0
    return count
