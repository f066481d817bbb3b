"""Branch-free sine, cosine and arctangent, for compiled loops that must vectorise."""

import math

from nsde_risk.numerics.arrays import inline
from nsde_risk.numerics.fastmath import polynomial

_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))
_ARCTANGENT = tuple((-1) ** n / (2 * n + 1) for n in range(18, -1, -1))
_ROUND = 1.5 * 2**52
_TAN_EIGHTH = math.tan(math.pi / 8)


@inline
def sincos(x: float) -> tuple[float, float]:
    """sin(x) and cos(x), with an absolute error near ``1e-16 (1 + |x|)``."""
    turns = (x * (1 / math.pi) + _ROUND) - _ROUND
    rest = x - turns * math.pi
    sign = 1 - 4 * abs(0.5 * turns - ((0.5 * turns + _ROUND) - _ROUND))
    square = rest * rest
    return sign * rest * polynomial(_SINE, square), sign * polynomial(_COSINE, square)


@inline
def atan2(y: float, x: float) -> float:
    """The angle of a point other than the origin, with a relative error near 1e-16."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    wide = small > _TAN_EIGHTH * large
    t = (small - large if wide else small) / (small + large if wide else large)
    angle = t * polynomial(_ARCTANGENT, t * t) + (math.pi / 4 if wide else 0.0)
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    angle = math.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle
