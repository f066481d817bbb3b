"""Losses that rank forecasts, and measures of their stability. Series are (T, K), a day a row.

A hedged portfolio can gain in nearly every scenario, so VaR and ES may be zero or negative. Each
function says what it does then, and none returns NaN for it.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d

from nsde_risk.numerics.arrays import Floats

_ES_FLOOR = 0.1


def typical_size(series: Floats) -> Floats:
    """(K,) the mean absolute value, as a unit to divide by: one where the series is all zero."""
    size = np.abs(series).mean(axis=0)
    return np.where(size > 0, size, 1.0)


def pinball_loss(pnl: Floats, var: Floats, level: float) -> Floats:
    """``(p - 1{x < q}) (x - q)`` for P&L x, ``q = -VaR`` and ``p = 1 - level``; any sign of VaR.

    The true VaR has the smallest expected loss.
    """
    excess = pnl + var
    return np.asarray((1 - level - (excess < 0)) * excess)


def fissler_ziegel_loss(pnl: Floats, var: Floats, es: Floats, level: float) -> Floats:
    """The FZ0 loss ``(VaR + max(loss - VaR, 0) / p) / ES + ln ES - 1``, with ``p = 1 - level``.

    The true pair of VaR and ES has the smallest expected loss. Amounts are in units of the mean
    absolute P&L. FZ0 needs a positive ES, so below a tenth of that unit the logarithm is continued
    by its second-order expansion. The result is still one of Fissler and Ziegel's (2016)
    consistent losses, and is defined for any sign.
    """
    unit = typical_size(pnl)
    outcome, es = (var + np.maximum(-pnl - var, 0) / (1 - level)) / unit, es / unit
    floored = np.maximum(es, _ES_FLOOR)
    below = 1 - es / floored
    logarithm, slope = np.log(floored) - below - below**2 / 2, (1 + below) / floored
    return np.asarray(logarithm + slope * (outcome - es))


def trough_to_peak(var: Floats) -> Floats:
    """(K,) the smallest VaR over the largest; zero if the smallest is not positive."""
    trough = var.min(axis=0)
    return np.divide(trough, var.max(axis=0), out=np.zeros(trough.shape), where=trough > 0)


def largest_rise(var: Floats, days: int) -> Floats:
    """(K,) the largest rise of VaR within ``days`` forecasts, over the mean absolute VaR.

    A rise relative to its own starting point would explode where VaR passes through zero.
    """
    recent_low = minimum_filter1d(var, days + 1, axis=0, mode="nearest", origin=days // 2)
    return np.asarray((var - recent_low).max(axis=0) / typical_size(var))


def relative_error(forecast: Floats, truth: Floats) -> tuple[Floats, Floats]:
    """(K,) the mean absolute error and the mean error, each over the mean absolute truth."""
    error = (forecast - truth) / typical_size(truth)
    return np.abs(error).mean(axis=0), error.mean(axis=0)
