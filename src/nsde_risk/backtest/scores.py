"""Losses that rank forecasts, and measures of their stability. Series are (T, K), a day a row.

A hedged portfolio can gain in nearly every scenario, so VaR and ES may be zero or negative. Each
function says what it does then, and none returns NaN for it.
"""

import numpy as np
import scipy

from nsde_risk.numerics.arrays import Floats

_ES_FLOOR = 0.1
"""Below this share of the mean absolute P&L, the logarithm of ES is continued by a parabola."""
_LEAST_LOSS = 1e-12
"""This share of the mean absolute P&L is added to a pinball loss that enters a ratio."""


def typical_size(series: Floats) -> Floats:
    """Return the (K,) mean absolute values, as units to divide by: one for a series of zeros."""
    size = np.abs(series).mean(axis=0)
    return np.where(size > 0, size, 1.0)


def pinball_loss(pnl: Floats, var: Floats, level: float) -> Floats:
    """Return ``(p - 1{x < -VaR}) (x + VaR)`` for the P&L x, with ``p = 1 - level``.

    The true VaR has the smallest expected loss. The formula holds for any sign of VaR.
    """
    headroom = pnl + var
    is_breach = headroom < 0
    return np.asarray((1 - level - is_breach) * headroom)


def positive_pinball_loss(pnl: Floats, var: Floats, level: float) -> Floats:
    """Return the pinball loss plus a speck, so that two perfect forecasts have a ratio of one."""
    return pinball_loss(pnl, var, level) + _LEAST_LOSS * typical_size(pnl)


def fissler_ziegel_loss(pnl: Floats, var: Floats, es: Floats, level: float) -> Floats:
    """Return the FZ0 loss ``(VaR + max(loss - VaR, 0) / p) / ES + ln ES - 1``, for p = 1 - level.

    The true pair of VaR and ES has the smallest expected loss. Amounts are in units of the mean
    absolute P&L.

    FZ0 is ``g(ES) + g'(ES) (y - ES)``, for ``y = VaR + max(loss - VaR, 0) / p`` and ``g = ln``.
    That needs a positive ES, so below a tenth of the unit g is continued by its second-order
    expansion. The result is still one of Fissler and Ziegel's (2016) consistent losses, and is
    defined for any sign.
    """
    unit = typical_size(pnl)
    realised_shortfall = (var + np.maximum(-pnl - var, 0) / (1 - level)) / unit
    scaled_es = es / unit
    floored_es = np.maximum(scaled_es, _ES_FLOOR)
    share_below_floor = 1 - scaled_es / floored_es
    logarithm = np.log(floored_es) - share_below_floor - share_below_floor**2 / 2
    slope = (1 + share_below_floor) / floored_es
    return np.asarray(logarithm + slope * (realised_shortfall - scaled_es))


def trough_to_peak(var: Floats) -> Floats:
    """Return the (K,) smallest VaR over the largest, or zero if the smallest is not positive."""
    trough = var.min(axis=0)
    return np.divide(trough, var.max(axis=0), out=np.zeros(trough.shape), where=trough > 0)


def largest_rise(var: Floats, days: int) -> Floats:
    """Return the (K,) largest rise of VaR within ``days`` forecasts, over the mean absolute VaR.

    A rise relative to its own starting point would explode where VaR passes through zero.
    """
    # The origin shifts the filter's window so that it ends on the day itself.
    recent_low = scipy.ndimage.minimum_filter1d(
        var, days + 1, axis=0, mode="nearest", origin=days // 2
    )
    return np.asarray((var - recent_low).max(axis=0) / typical_size(var))


def relative_error(forecast: Floats, truth: Floats) -> tuple[Floats, Floats]:
    """Return the (K,) mean absolute error and mean error, each over the mean absolute truth."""
    error = (forecast - truth) / typical_size(truth)
    return np.abs(error).mean(axis=0), error.mean(axis=0)
