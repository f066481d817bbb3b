"""The usual controls of procyclicality, applied to the volatility that scales every shock."""

import numpy as np

from nsde_risk.numerics.arrays import Floats

_LONG_RUN_DAYS = 2500
"""Ten years of trading days, over which the floor and the buffer take their quantiles."""
_STRESS_DAYS = 250
"""The length of the stressed period: a year of trading days."""
_RELEASE_QUANTILE = 0.75
"""The buffer lifts volatility no higher than this quantile of the long run."""


def controlled_volatility(
    volatility: Floats, floor: float, stress_weight: float, buffer: float
) -> float:
    """Return today's volatility after the controls. Each is off at zero, and none ever lowers it.

    They act in this order::

        buffered = min((1 + buffer) * today, max(upper quartile, today))
        blended  = buffered + stress_weight * max(stressed - buffered, 0)
        result   = max(blended, floor * median)

    Args:
        volatility: (T,) daily forecasts that end with today's.
        floor: the least volatility, as a share of its median over the last ten years.
        stress_weight: the weight given to the mean of the most volatile year known.
        buffer: a share added in calm markets, and released as volatility nears the upper
            quartile of the last ten years.
    """
    today = volatility[-1]
    median, upper_quartile = np.quantile(volatility[-_LONG_RUN_DAYS:], [0.5, _RELEASE_QUANTILE])
    days = min(_STRESS_DAYS, len(volatility))
    running_total = np.append(0.0, np.cumsum(volatility))
    stressed = np.max(running_total[days:] - running_total[:-days]) / days

    buffered = min((1 + buffer) * today, max(upper_quartile, today))
    blended = buffered + stress_weight * max(stressed - buffered, 0.0)
    return float(max(blended, floor * median))
