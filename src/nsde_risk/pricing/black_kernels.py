"""Black's formula and its inverse, compiled.

Everything here works on out-of-the-money calls, with ``x = |ln(K / F)|`` and the total volatility
s. By put-call symmetry, a normalised call at ``k = K / F`` is worth ``max(1 - k, 0)`` plus
``min(k, 1)`` times that call.

The plain twin of the prices is ``black.call_price``. The tests hold them to it, and check that the
inverses recover the volatilities that it was given.
"""

import math

import numpy as np

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, inline, kernel

_SQRT_2PI = math.sqrt(2 * math.pi)

_MAX_TOTAL_VOL = 16.0
"""Above this a call at the money equals its forward to machine precision."""
_MAX_NEWTON_STEPS = 200
# Newton's method ends once its step, or else its bracket, is this small a share of the answer.
_STEP_TOLERANCE = 1e-11
_BRACKET_TOLERANCE = 1e-15

_BLOCK = 256
"""How many scenarios of one node are inverted side by side."""
_DEFAULT_GUESS = 0.2
"""The annualised volatility from which an inversion starts, if it is given none."""
_MAX_START_DEVIATIONS = 5
"""The start is raised until the strike is within this many deviations, and so has some value."""
_MAX_PASSES = 6
"""The most Householder steps that a block takes."""
_LAST_STEP = 1e-3
"""Convergence is quartic, so a relative step under this leaves an error near 1e-12."""
_STRAGGLERS = 1 / 32
"""Once no more than this share of a block is unsolved, the rest is solved one by one."""
_NO_TIME_VALUE = 1e-14
"""Less time value than this is rounding error, and means zero volatility."""
_PRICE_TOLERANCE = 1e-7
"""A price up to this far below intrinsic value has zero volatility, and a lower one has none."""


@inline
def otm_call(x: float, s: float) -> tuple[float, float]:
    """Return the call at log-moneyness x >= 0 and total volatility s > 0, and its derivative in s.

    With ``z = -d1``, the normal density n and the Mills ratio R, Black's formula is
    ``n(z) (R(z) - R(z + s))``, which needs only one exponential. For a negative z, the identity
    ``n(z) R(z) = 1 - n(z) R(-z)`` keeps R's argument positive.
    """
    z = x / s - 0.5 * s
    density = fastmath.exp(-0.5 * z * z) * (1 / _SQRT_2PI)
    near = fastmath.mills(abs(z))
    far = fastmath.mills(z + s)
    price = 1 - density * (near + far) if z < 0 else density * (near - far)
    return price, density


@inline
def call_from_total_vol(k: float, x: float, s: float) -> float:
    """Return the normalised call at ``k = K / F`` and ``x = |ln k|``, for a total volatility s."""
    price, _ = otm_call(x, s)
    return max(1 - k, 0.0) + min(k, 1.0) * max(price, 0.0)


@kernel
def fill_node_prices(m: Floats, tau: Floats, vols: Floats, prices: Floats) -> None:
    """Fill (N, M) normalised calls from (N, M) volatilities, at N nodes of ``m`` and ``tau``."""
    for node in range(len(m)):
        k = math.exp(m[node])
        x = abs(m[node])
        root_tau = math.sqrt(tau[node])
        for i in range(vols.shape[1]):
            total_vol = vols[node, i] * root_tau + 1e-100  # never zero
            prices[node, i] = call_from_total_vol(k, x, total_vol)


@kernel
def solve_total_vols(x: Floats, prices: Floats) -> Floats:
    """Return the (n,) total volatilities of calls at ``x >= 0``, each worth between 0 and 1."""
    total_vols = np.empty(len(x))
    for i in range(len(x)):
        total_vols[i] = _solve_total_vol(x[i], prices[i])
    return total_vols


@inline
def _solve_total_vol(x: float, target: float) -> float:
    """Invert one call by Newton's method, and bisect whenever a step would leave the bracket."""
    low = 0.0
    high = _MAX_TOTAL_VOL + x
    # The first estimate suits a call at the money, and the second one far out of it.
    s = max(_SQRT_2PI * target, x / math.sqrt(1 - 2 * math.log(target)))
    for _ in range(_MAX_NEWTON_STEPS):
        d1 = -x / s + s / 2
        price = 0.5 * (math.erfc(-d1 / 2**0.5) - math.exp(x) * math.erfc((s - d1) / 2**0.5))
        if price > target:
            high = s
        else:
            low = s
        # The log price is concave in s, so Newton's method suits it far out of the money too.
        step = math.nan
        if price > 0:
            step = math.log(target / price) * price * _SQRT_2PI / math.exp(-0.5 * d1 * d1)
        if abs(step) <= _STEP_TOLERANCE * s:
            return s + step
        s = s + step if low < s + step < high else 0.5 * (low + high)
        if high - low <= _BRACKET_TOLERANCE * high:
            break
    return s


@kernel
def fill_node_vols(m: Floats, tau: Floats, prices: Floats, guess: Floats, vols: Floats) -> int:
    """Fill (N, M) volatilities from (N, M) normalised calls, and count the prices that have none.

    The scenarios of a node share a strike and a start, which is its volatility in (N,) ``guess``
    if that is positive. So they take their steps side by side, which vectorises.
    """
    targets = np.empty(_BLOCK)
    step_sizes = np.empty(_BLOCK)
    work = np.empty((2, _BLOCK))
    failures = 0
    for node in range(len(m)):
        x = abs(m[node])
        root_tau = math.sqrt(tau[node])
        intrinsic = max(-math.expm1(m[node]), 0.0)
        to_otm_call = math.exp(-min(m[node], 0.0))
        start_vol = guess[node] if guess[node] > 0 else _DEFAULT_GUESS
        start = max(start_vol * root_tau, x / _MAX_START_DEVIATIONS)
        start_price, start_vega = otm_call(x, start)
        for first in range(0, prices.shape[1], _BLOCK):
            calls = prices[node, first : first + _BLOCK]
            s = vols[node, first : first + _BLOCK]  # total volatilities, until the last line
            for i in range(len(s)):
                time_value = calls[i] - intrinsic
                is_solvable = (time_value > _NO_TIME_VALUE) & (calls[i] < 1)
                # Any other price gets a target that is met at once, so as to hold up no block.
                targets[i] = time_value * to_otm_call if is_solvable else start_price
                s[i], step_sizes[i] = _householder_step(
                    x, targets[i], start, start_price, start_vega
                )
            _refine(x, targets, s, step_sizes, work)
            for i in range(len(s)):
                if not intrinsic - _PRICE_TOLERANCE <= calls[i] < 1:
                    failures += 1
                elif calls[i] - intrinsic <= _NO_TIME_VALUE:
                    s[i] = 0.0
                elif not step_sizes[i] < _LAST_STEP:
                    s[i] = _solve_total_vol(x, targets[i])
                s[i] *= 1 / root_tau
    return failures


@inline
def _refine(x: float, targets: Floats, s: Floats, step_sizes: Floats, work: Floats) -> None:
    """Take further steps on all of a block's total volatilities, until few of them still move."""
    prices = work[0]
    vegas = work[1]
    for _ in range(_MAX_PASSES - 1):
        unsolved = 0
        for i in range(len(s)):
            unsolved += not step_sizes[i] < _LAST_STEP
        if unsolved <= _STRAGGLERS * len(s):
            break
        # Two short loops overlap more of their latency than one long one.
        for i in range(len(s)):
            prices[i], vegas[i] = otm_call(x, s[i])
        for i in range(len(s)):
            s[i], step_sizes[i] = _householder_step(x, targets[i], s[i], prices[i], vegas[i])


@inline
def _householder_step(
    x: float, target: float, s: float, price: float, vega: float
) -> tuple[float, float]:
    """Take a third-order Householder step from s, at which the call has this price and vega.

    For ``g(s) = ln(price / target)``, Newton's step is ``n = -g / g'``. With ``h2 = g'' / g'`` and
    ``h3 = g''' / g'``, Householder's is ``n (1 + h2 n / 2) / (1 + h2 n + h3 n^2 / 6)``.

    Returns:
        The new total volatility, which is from half to twice the old; and the size of Newton's
        step relative to s, which counts for more the farther the strike is.
    """
    price = max(price, 1e-280)  # its logarithm must exist
    newton = fastmath.log(target / price) * (price / vega)
    slope = vega / price  # g'
    inverse_s = 1 / s
    ratio = (x * inverse_s * inverse_s) ** 2
    vega_growth = (ratio - 0.25) * s  # the derivative of ln(vega) in s
    h2 = vega_growth - slope
    h3 = vega_growth * vega_growth - 3 * ratio - 0.25 - 3 * vega_growth * slope + 2 * slope * slope
    step = newton * (1 + 0.5 * h2 * newton) / (1 + newton * (h2 + h3 * newton * (1 / 6)))
    step_size = abs(newton) * inverse_s * (1 + x * inverse_s)
    return s + min(max(step, -0.5 * s), s), step_size
