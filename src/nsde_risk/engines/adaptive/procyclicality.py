"""The usual controls of procyclicality, applied to the volatility that scales every shock."""

import numpy as np

from nsde_risk.numerics.arrays import Floats

_LONG_RUN_DAYS = 2500
_STRESS_DAYS = 250
_RELEASE_QUANTILE = 0.75


def controlled_volatility(
    volatility: Floats, floor: float, stress_weight: float, buffer: float
) -> float:
    """Today's volatility after the controls. Each is off at zero, and none ever lowers it.

    Args:
        volatility: (T,) daily forecasts that end with today's.
        floor: the least volatility, as a share of its median over the last ten years.
        stress_weight: the weight given to the mean of the most volatile year known.
        buffer: a share added in calm markets, and released as volatility nears the upper
            quartile of the last ten years.
    """
    today, days = volatility[-1], min(_STRESS_DAYS, len(volatility))
    median, release = np.quantile(volatility[-_LONG_RUN_DAYS:], [0.5, _RELEASE_QUANTILE])
    total = np.append(0.0, np.cumsum(volatility))
    stressed = np.max(total[days:] - total[:-days]) / days
    buffered = min((1 + buffer) * today, max(release, today))
    return float(max(buffered + stress_weight * max(stressed - buffered, 0.0), floor * median))
