"""Exponentially weighted averages of daily series."""

import numpy as np

from nsde_risk.numerics.arrays import Floats, kernel


def exponential_average(values: Floats, decay: float | Floats, start: float | Floats) -> Floats:
    """(T + 1, ...) averages of (T, ...) values. Row t has seen only the values before t.

    ``decay`` and ``start`` are numbers, or have the shape of one day's values.
    """
    shape = values.shape[1:]
    averages = np.empty((len(values) + 1, *shape))
    averages[0], averages[1:] = start, values
    _accumulate(averages.reshape(len(averages), averages[0].size), np.full(shape, decay).ravel())
    return averages


@kernel
def _accumulate(rows: Floats, decay: Floats) -> None:
    for t in range(1, len(rows)):
        earlier, row = rows[t - 1], rows[t]
        for k in range(len(decay)):
            row[k] += decay[k] * (earlier[k] - row[k])
