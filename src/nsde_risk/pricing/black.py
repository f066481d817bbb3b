"""Black's formula in normalised units, and its inverse.

A *normalised* price is a price over ``D F``, for the discount factor D and the forward F. With the
log-moneyness ``m = ln(K / F)`` and the total volatility ``s = sigma sqrt(tau)``, a call is worth
``c = N(d1) - exp(m) N(d1 - s)``, where ``d1 = -m / s + s / 2``. All functions broadcast their
arguments.
"""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.black_kernels import solve_total_vols

_SQRT_2PI = math.sqrt(2 * math.pi)


class Inversion(IntEnum):
    """The reason why a price has, or lacks, an implied volatility."""

    OK = 0
    BELOW_INTRINSIC = 1
    ABOVE_FORWARD = 2
    NOT_A_NUMBER = 3


def _d1(m: ArrayLike, s: ArrayLike) -> Floats:
    m = np.asarray(m, dtype=float)
    s = np.asarray(s, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(m == 0, 0.0, -m / s) + s / 2


def intrinsic(m: ArrayLike) -> Floats:
    """Return the normalised call at expiry, ``max(1 - K / F, 0)``."""
    return np.maximum(-np.expm1(np.asarray(m, dtype=float)), 0.0)


def time_value(m: ArrayLike, s: ArrayLike) -> Floats:
    """Return the normalised out-of-the-money option: the put below the forward, the call above."""
    m = np.asarray(m, dtype=float)
    d1 = _d1(m, s)
    d2 = d1 - np.asarray(s)
    side = np.where(m < 0, -1.0, 1.0)
    return np.maximum(side * (ndtr(side * d1) - np.exp(m) * ndtr(side * d2)), 0.0)


def call_price(m: ArrayLike, s: ArrayLike) -> Floats:
    """Return the normalised call. Zero strike (``m = -inf``) or volatility gives the limit.

    >>> round(float(100 * call_price(0.0, 0.2 * 0.5**0.5)), 6)
    5.637198
    """
    return intrinsic(m) + time_value(m, s)


def call_delta(m: ArrayLike, s: ArrayLike) -> Floats:
    """Return the call's forward delta, ``N(d1)``."""
    return np.asarray(ndtr(_d1(m, s)))


def vega(m: ArrayLike, s: ArrayLike, tau: ArrayLike) -> Floats:
    """Return the derivative of the normalised call in its annualised volatility."""
    return np.asarray(np.sqrt(tau) * np.exp(-0.5 * _d1(m, s) ** 2) / _SQRT_2PI)


def moneyness_from_delta(delta: ArrayLike, s: ArrayLike) -> Floats:
    """Return the log-moneyness at which a call has this forward delta."""
    s = np.asarray(s, dtype=float)
    return np.asarray(s * s / 2 - s * ndtri(delta))


def implied_total_vol(
    m: ArrayLike, price: ArrayLike, is_call: ArrayLike = True, tolerance: float = 1e-12
) -> tuple[Floats, NDArray[np.int8]]:
    """Find the total volatilities that give these normalised prices of calls or puts.

    Pass the out-of-the-money side where there is one: rounding erases the time value of an
    option that is deep in the money.

    Returns:
        The total volatility, and an ``Inversion`` status. The volatility is zero at intrinsic
        value or up to ``tolerance`` below it, and NaN exactly where the status is not OK.
    """
    m, price, is_call = np.broadcast_arrays(np.asarray(m, float), np.asarray(price, float), is_call)
    payoff = np.where(is_call, intrinsic(m), np.maximum(np.expm1(m), 0.0))
    time_values = price - payoff
    # By put-call symmetry, the put at m is exp(m) calls at -m. So each time value becomes the
    # price of an out-of-the-money call at |m|.
    with np.errstate(divide="ignore", invalid="ignore"):
        otm_calls = time_values / np.exp(np.minimum(m, 0.0))
    status = np.select(
        [~np.isfinite(time_values), time_values < -tolerance, otm_calls >= 1],
        [Inversion.NOT_A_NUMBER, Inversion.BELOW_INTRINSIC, Inversion.ABOVE_FORWARD],
        Inversion.OK,
    ).astype(np.int8)
    total_vol = np.where(status == Inversion.OK, 0.0, np.nan)
    solvable = (status == Inversion.OK) & (time_values > 0)
    total_vol[solvable] = solve_total_vols(np.abs(m[solvable]), otm_calls[solvable])
    return total_vol, status
