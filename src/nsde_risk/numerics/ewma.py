"""Exponentially weighted averages of daily series."""

import numpy as np

from nsde_risk.numerics.arrays import Floats, kernel


def exponential_average(values: Floats, decay: float | Floats, start: float | Floats) -> Floats:
    """Return (T + 1, ...) averages of (T, ...) values. Row t has seen only the values before t.

    Row 0 is ``start``, and row t + 1 is ``decay`` times row t, plus ``1 - decay`` times
    ``values[t]``. Both are numbers, or have the shape of one day's values. The tests hold the
    result to pandas' ``ewm(adjust=False)``.
    """
    day_shape = values.shape[1:]
    averages = np.empty((len(values) + 1, *day_shape))
    averages[0] = start
    averages[1:] = values
    rows = averages.reshape(len(averages), averages[0].size)
    _average_in_place(rows, np.full(day_shape, decay).ravel())
    return averages


@kernel
def _average_in_place(rows: Floats, decay: Floats) -> None:
    """Move each of (T + 1, K) rows towards the row before it, by the (K,) shares ``decay``."""
    for t in range(1, len(rows)):
        earlier = rows[t - 1]
        row = rows[t]
        for k in range(len(decay)):
            row[k] += decay[k] * (earlier[k] - row[k])
