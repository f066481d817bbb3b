"""The compiled EWMA volatility, beside a plain twin that states its formula.

Historical simulation runs it on every node's whole history for each forecast.
"""

import numpy as np

from nsde_risk.numerics.arrays import Floats, kernel
from nsde_risk.numerics.ewma import exponential_average


def plain_floored_ewma(changes: Floats, decay: float, floor: float, start_up: int) -> Floats:
    """Return what ``floored_ewma`` does."""
    squares = changes**2
    start_up = min(start_up, len(changes))
    variance = exponential_average(squares, decay, start=squares[:start_up].mean(axis=0))
    days_seen = np.maximum(np.arange(len(changes) + 1), start_up)
    mean_square = np.cumsum(squares, axis=0)[days_seen - 1] / days_seen[:, None]
    return np.sqrt(np.maximum(variance, floor**2 * mean_square))


@kernel
def floored_ewma(changes: Floats, decay: float, floor: float, start_up: int) -> Floats:
    """Return the (T + 1, K) EWMA volatilities known before each of (T, K) changes, and after all.

    Args:
        floor: a volatility is at least this share of the root mean square of all earlier changes.
        start_up: that mean and the EWMA both start from the mean square of this many first changes.
    """
    days, width = changes.shape
    start_up = min(start_up, days)
    variance = np.zeros(width)
    for t in range(start_up):
        for k in range(width):
            variance[k] += changes[t, k] ** 2 / start_up
    mean_square = variance.copy()

    volatility = np.empty((days + 1, width))
    for t in range(days + 1):
        for k in range(width):
            volatility[t, k] = np.sqrt(max(variance[k], floor * floor * mean_square[k]))
        if t < days:
            # The mean already holds the changes of the start-up.
            weight_in_mean = 1 / (t + 1) if t >= start_up else 0.0
            for k in range(width):
                square = changes[t, k] ** 2
                variance[k] += (1 - decay) * (square - variance[k])
                mean_square[k] += weight_in_mean * (square - mean_square[k])
    return volatility
