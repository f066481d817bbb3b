"""The exponential, the logarithm and the Mills ratio as polynomials, for compiled loops.

A call to the C library stops LLVM from vectorising a loop, and these polynomials do not. The tests
hold ``exp`` and ``log`` to NumPy's within a relative 1e-15, and ``mills`` to SciPy's ``erfcx``
within 1e-13.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from nsde_risk.numerics.arrays import inline

# The layout of a float64: 52 bits of mantissa, under an exponent that is stored plus 1023.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

ROUNDER = 1.5 * 2**_MANTISSA_BITS
"""Adding this to a smaller number rounds it to an integer, which is left in the sum's low bits."""

# Between these arguments the exponential is a normal number: it neither overflows nor underflows.
_LEAST_EXP_ARGUMENT = -708.0
_LARGEST_EXP_ARGUMENT = 709.0

_LN2 = math.log(2)
_LN2_ROUNDING_ERROR = 2.3190468138462996e-17
# ln 2 in two parts, so that an integer multiple of the first is exact.
_LN2_HIGH = float(np.float32(_LN2))
_LN2_LOW = (_LN2 - _LN2_HIGH) + _LN2_ROUNDING_ERROR
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
"""Taylor's series of ``exp(r)``, with the highest power first."""
_ATANH_SERIES = tuple(2 / n for n in range(21, 0, -2))
"""Taylor's series of ``2 atanh(f) / f`` in ``f^2``."""

_MILLS_SHIFT = 4.0
"""The ``a`` of the change of variable ``t = 2 a / (z + a) - 1``, which maps z >= 0 to (-1, 1]."""
_MILLS_DEGREE = 21


def _fit_mills_series() -> tuple[float, ...]:
    """Return the polynomial in t that interpolates ``(z + a) R(z)``, which is smooth for all z."""

    def scaled_ratio(t: Any) -> Any:
        shifted = 2 * _MILLS_SHIFT / (t + 1)
        z = shifted - _MILLS_SHIFT
        return shifted * math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))

    lowest_power_first = chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_ratio, _MILLS_DEGREE))
    return tuple(lowest_power_first[::-1].tolist())


_MILLS_SERIES = _fit_mills_series()


def polynomial(series: tuple[float, ...], x: float) -> float:
    """Evaluate the polynomial with these coefficients, of which the highest power's comes first.

    In a kernel, numba replaces this body with the code that ``_emit_polynomial`` writes.
    """
    return float(np.polyval(series, x))


@type_callable(polynomial)
def _type_polynomial(context: Any) -> Callable[[Any, Any], Any]:
    return lambda series, x: types.float64


@lower_builtin(polynomial, types.UniTuple, types.float64)
def _emit_polynomial(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Write Horner's rule as straight LLVM code, with one multiply-add for each coefficient.

    LLVM would leave so long a loop rolled, and the caller's loop could then not vectorise. The odd
    and the even powers form two chains in ``x^2``, which the processor works on at the same time.
    """
    series, x = arguments
    lowest_power_first = cgutils.unpack_tuple(builder, series)[::-1]
    square = builder.fmul(x, x)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    def in_square(coefficients: list[Any]) -> Any:
        total = coefficients[-1]
        for coefficient in reversed(coefficients[:-1]):
            total = multiply_add(total, square, coefficient)
        return total

    even = in_square(lowest_power_first[0::2])
    odd = in_square(lowest_power_first[1::2])
    return multiply_add(odd, x, even)


@inline
def exp(x: float) -> float:
    """Return the exponential of x, which is first clipped to [-708, 709]. NaN stays NaN.

    With n the integer nearest to ``x / ln 2``, this is ``2^n exp(x - n ln 2)``. The first factor is
    assembled from its bits, and the second is a short series.
    """
    x = _LEAST_EXP_ARGUMENT if x < _LEAST_EXP_ARGUMENT else x
    x = _LARGEST_EXP_ARGUMENT if x > _LARGEST_EXP_ARGUMENT else x
    shifted = np.float64(x * (1 / _LN2) + ROUNDER)
    n = shifted - ROUNDER
    remainder = (x - n * _LN2_HIGH) - n * _LN2_LOW
    power_bits = np.int64((shifted.view(np.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return polynomial(_EXP_SERIES, remainder) * power_bits.view(np.float64)


@inline
def log(x: float) -> float:
    """Return ln(x) for a positive normal number. Any other input gives a meaningless result.

    The bits of x give ``x = 2^n y``, with y between ``sqrt(1/2)`` and ``sqrt(2)``. Then
    ``ln x = n ln 2 + 2 atanh(f)``, where ``f = (y - 1) / (y + 1)`` is small.
    """
    bits = np.float64(x).view(np.int64)
    n = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    y = np.int64(bits - (n << _MANTISSA_BITS)).view(np.float64)
    f = (y - 1) / (y + 1)
    # AVX2 can convert a vector of 32-bit integers to floats, but not one of 64-bit integers.
    return np.int32(n) * _LN2 + f * polynomial(_ATANH_SERIES, f * f)


@inline
def mills(z: float) -> float:
    """Return the Mills ratio ``R(z) = N(-z) / n(z)`` of the standard normal law, for z >= 0."""
    inverse = 1 / (z + _MILLS_SHIFT)
    return inverse * polynomial(_MILLS_SERIES, 2 * _MILLS_SHIFT * inverse - 1)
