"""Branch-free exp, log, Mills ratio and bit scan for compiled loops.

A call to the C library stops LLVM from vectorising a loop. These polynomials do not, and are
accurate to a few units in the last place.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, cast

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from nsde_risk.numerics.arrays import inline

_LN2 = math.log(2)
# ln 2 in two parts, so that an integer multiple of the first is exact.
_LN2_HIGH = float(np.float32(_LN2))
_LN2_LOW = (_LN2 - _LN2_HIGH) + 2.3190468138462996e-17
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(21, 0, -2))
_MILLS_SHIFT = 4.0


def _mills_series() -> tuple[float, ...]:
    """Fit ``(z + a) R(z)``, which is smooth up to z = inf, in ``t = 2 a / (z + a) - 1``."""

    def scaled(t: Any) -> Any:
        shifted = 2 * _MILLS_SHIFT / (t + 1)
        return shifted * math.sqrt(math.pi / 2) * erfcx((shifted - _MILLS_SHIFT) / math.sqrt(2))

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 21))[::-1].tolist())


_MILLS_SERIES = _mills_series()


def _bitcast(source: Any, target: Any) -> Any:
    def convert(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(convert)


_to_bits = _bitcast(types.float64, types.int64)
_from_bits = _bitcast(types.int64, types.float64)


@intrinsic
def _polynomial(typing_context: Any, series: Any, x: Any) -> Any:
    """``polynomial(series, x)`` in a kernel, for a tuple of coefficients, highest power first.

    It is unrolled here because LLVM leaves a long loop rolled, which blocks vectorisation.
    Odd and even powers form two chains, which halves the latency.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        coefficients, point = cgutils.unpack_tuple(builder, arguments[0]), arguments[1]

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        square = builder.fmul(point, point)
        even, odd = (
            reduce(lambda total, c: multiply_add(total, square, c), chain[::-1])
            for chain in (coefficients[::-2], coefficients[-2::-2])
        )
        return multiply_add(odd, point, even)

    return types.float64(series, types.float64), generate


polynomial = cast(Callable[[tuple[float, ...], float], float], _polynomial)


@intrinsic
def _trailing_zeros(typing_context: Any, mask: Any) -> Any:
    """``trailing_zeros(mask)`` in a kernel: the position of the lowest set bit of a uint64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.uint64(types.uint64), generate


trailing_zeros = cast(Callable[[np.uint64], np.uint64], _trailing_zeros)


@inline
def exp(x: float) -> float:
    """exp(x), with x held to [-708, 709] so that the result is a normal number."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    # Adding 1.5 * 2**52 rounds to an integer and leaves it in the low bits.
    shifted = x * (1 / _LN2) + 6755399441055744.0
    n = shifted - 6755399441055744.0
    rest = (x - n * _LN2_HIGH) - n * _LN2_LOW
    return polynomial(_EXP_SERIES, rest) * _from_bits((_to_bits(shifted) + 1023) << 52)


@inline
def log(x: float) -> float:
    """ln(x) for a positive normal number; other input gives garbage."""
    bits = _to_bits(x)
    n = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(bits - (n << 52))
    f = (mantissa - 1) / (mantissa + 1)
    return np.int32(n) * _LN2 + f * polynomial(_ATANH_SERIES, f * f)


@inline
def mills(z: float) -> float:
    """The Mills ratio ``R(z) = N(-z) / n(z)`` of the standard normal, for z >= 0."""
    u = 1 / (z + _MILLS_SHIFT)
    return u * polynomial(_MILLS_SERIES, 2 * _MILLS_SHIFT * u - 1)
