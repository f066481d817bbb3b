"""The sine, cosine and arctangent as polynomials, for compiled loops that must vectorise.

``fastmath`` explains why. The tests hold these functions to NumPy's.
"""

import math

from nsde_risk.numerics.arrays import inline
from nsde_risk.numerics.fastmath import ROUNDER, polynomial

# Taylor's series of sin(x) / x, cos(x) and atan(x) / x in x^2, with the highest power first.
_SINE_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))
_COSINE_SERIES = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))
_ARCTANGENT_SERIES = tuple((-1) ** n / (2 * n + 1) for n in range(18, -1, -1))

_TAN_PI_OVER_8 = math.tan(math.pi / 8)


@inline
def sincos(x: float) -> tuple[float, float]:
    """Return sin(x) and cos(x), with an absolute error near ``1e-16 (1 + |x|)``.

    Taking whole half turns from x leaves at most pi / 2, and each half turn flips both signs.
    """
    half_turns = (x * (1 / math.pi) + ROUNDER) - ROUNDER
    remainder = x - half_turns * math.pi
    turns = 0.5 * half_turns
    whole_turns = (turns + ROUNDER) - ROUNDER
    sign = 1 - 4 * abs(turns - whole_turns)  # 1 after an even number of half turns, else -1
    square = remainder * remainder
    sine = sign * remainder * polynomial(_SINE_SERIES, square)
    cosine = sign * polynomial(_COSINE_SERIES, square)
    return sine, cosine


@inline
def atan2(y: float, x: float) -> float:
    """Return the angle of a point other than the origin, with a relative error near 1e-16.

    The point is reflected into the first eighth of the circle. The series is then taken around 0
    or around pi / 4, whichever is nearer, and the reflections are undone.
    """
    small = min(abs(x), abs(y))
    large = max(abs(x), abs(y))
    is_near_diagonal = small > _TAN_PI_OVER_8 * large
    rise = small - large if is_near_diagonal else small
    run = small + large if is_near_diagonal else large
    centre = math.pi / 4 if is_near_diagonal else 0.0
    tangent = rise / run
    angle = tangent * polynomial(_ARCTANGENT_SERIES, tangent * tangent) + centre
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    angle = math.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle
