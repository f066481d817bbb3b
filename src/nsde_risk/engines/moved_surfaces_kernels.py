"""The compiled last step from changes of log volatility to volatilities, and its plain twin."""

import numpy as np

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, kernel


def plain_moved_vols(today: Floats, log_changes: Floats, largest_rise: Floats) -> Floats:
    """Return the (N, M) volatilities after (N, M) log changes, each cut at its node's largest rise.

    Args:
        today, largest_rise: (N,) each node's volatility, and the most that its logarithm may rise.
    """
    return np.asarray(today[:, None] * np.exp(np.minimum(log_changes, largest_rise[:, None])))


@kernel
def move_vols_in_place(today: Floats, log_changes: Floats, largest_rise: Floats) -> None:
    """Overwrite ``log_changes`` with what ``plain_moved_vols`` returns, in one pass."""
    for node in range(len(today)):
        vol = today[node]
        limit = largest_rise[node]
        row = log_changes[node]
        for i in range(len(row)):
            change = limit if row[i] > limit else row[i]  # unlike min, this keeps a NaN
            row[i] = vol * fastmath.exp(change)
