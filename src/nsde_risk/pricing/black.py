"""Black's formula in normalised units, and its inverse.

With ``m = ln(K / F)`` and total volatility ``s = sigma sqrt(tau)``, a call is worth
``c = C / (D F) = N(d1) - exp(m) N(d1 - s)``, where ``d1 = -m / s + s / 2``.
All functions broadcast their arguments.
"""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, ndtri

from nsde_risk.numerics.arrays import Floats, kernel

_SQRT_2PI = math.sqrt(2 * math.pi)
MAX_TOTAL_VOL = 16.0
"""Above this a call equals its forward to machine precision."""


class Inversion(IntEnum):
    """Why a price has, or lacks, an implied volatility."""

    OK = 0
    BELOW_INTRINSIC = 1
    ABOVE_FORWARD = 2
    NOT_A_NUMBER = 3


def _d1(m: ArrayLike, s: ArrayLike) -> Floats:
    m, s = np.asarray(m, dtype=float), np.asarray(s, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(m == 0, 0.0, -m / s) + s / 2


def intrinsic(m: ArrayLike) -> Floats:
    """The normalised call at expiry, ``max(1 - K / F, 0)``."""
    return np.maximum(-np.expm1(np.asarray(m, dtype=float)), 0.0)


def time_value(m: ArrayLike, s: ArrayLike) -> Floats:
    """The normalised out-of-the-money option: the put below the forward, the call above."""
    m = np.asarray(m, dtype=float)
    d1, side = _d1(m, s), np.where(m < 0, -1.0, 1.0)
    return np.maximum(side * (ndtr(side * d1) - np.exp(m) * ndtr(side * (d1 - np.asarray(s)))), 0.0)


def call_price(m: ArrayLike, s: ArrayLike) -> Floats:
    """The normalised call. Zero strike (``m = -inf``) or volatility gives the limit.

    >>> round(float(100 * call_price(0.0, 0.2 * 0.5**0.5)), 6)
    5.637198
    """
    return intrinsic(m) + time_value(m, s)


def call_delta(m: ArrayLike, s: ArrayLike) -> Floats:
    """The forward delta ``N(d1)``."""
    return np.asarray(ndtr(_d1(m, s)))


def vega(m: ArrayLike, s: ArrayLike, tau: ArrayLike) -> Floats:
    """The change of the normalised call for one unit of annualised volatility."""
    return np.asarray(np.sqrt(tau) * np.exp(-0.5 * _d1(m, s) ** 2) / _SQRT_2PI)


def moneyness_from_delta(delta: ArrayLike, s: ArrayLike) -> Floats:
    """The log-moneyness at which a call has this forward delta."""
    s = np.asarray(s, dtype=float)
    return np.asarray(s * s / 2 - s * ndtri(delta))


@kernel
def solve_total_vol(x: float, value: float) -> float:
    """Total volatility of the call at ``x >= 0`` worth ``0 < value < 1``, by guarded Newton."""
    low, high = 0.0, MAX_TOTAL_VOL + x
    s = max(_SQRT_2PI * value, x / math.sqrt(1 - 2 * math.log(value)))
    for _ in range(200):
        d1 = -x / s + s / 2
        price = 0.5 * (math.erfc(-d1 / 2**0.5) - math.exp(x) * math.erfc((s - d1) / 2**0.5))
        if price > value:
            high = s
        else:
            low = s
        # The log price is concave in s, so Newton's method suits it far out of the money too.
        step = math.nan
        if price > 0:
            step = math.log(value / price) * price * _SQRT_2PI / math.exp(-0.5 * d1 * d1)
        if abs(step) <= 1e-11 * s:
            return s + step
        s = s + step if low < s + step < high else 0.5 * (low + high)
        if high - low <= 1e-15 * high:
            break
    return s


@kernel
def _solve_all(x: Floats, value: Floats) -> Floats:
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = solve_total_vol(x[i], value[i])
    return out


def implied_total_vol(
    m: ArrayLike, price: ArrayLike, is_call: ArrayLike = True, tolerance: float = 1e-12
) -> tuple[Floats, NDArray[np.int8]]:
    """Invert normalised call or put prices.

    Pass the out-of-the-money side where there is one: rounding erases the time value of an
    option that is deep in the money.

    Returns:
        The total volatility, and an ``Inversion`` status. The volatility is zero at intrinsic
        value or up to ``tolerance`` below it, and NaN exactly where the status is not OK.
    """
    m, price, is_call = np.broadcast_arrays(np.asarray(m, float), np.asarray(price, float), is_call)
    extra = price - np.where(is_call, intrinsic(m), np.maximum(np.expm1(m), 0.0))
    # By put-call symmetry, the put at m is exp(m) calls at -m.
    with np.errstate(divide="ignore", invalid="ignore"):
        value = extra / np.exp(np.minimum(m, 0.0))
    status = np.select(
        [~np.isfinite(extra), extra < -tolerance, value >= 1],
        [Inversion.NOT_A_NUMBER, Inversion.BELOW_INTRINSIC, Inversion.ABOVE_FORWARD],
        Inversion.OK,
    ).astype(np.int8)
    s = np.where(status == Inversion.OK, 0.0, np.nan)
    solvable = (status == Inversion.OK) & (extra > 0)
    s[solvable] = _solve_all(np.abs(m[solvable]), value[solvable])
    return s, status
