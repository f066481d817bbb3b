"""The compiled Fourier integral behind ``heston.heston_calls``.

With ``m = ln(K / F)``, and phi the characteristic function of ``ln(S / F)`` at expiry, Lewis's
formula gives the normalised call as::

    c = 1 - exp(m / 2) / pi * integral over u > 0 of Re[exp(-i u m) f(u)]
    f(u) = phi(u - i/2) / (u^2 + 1/4)

One integrand f serves all the strikes of an expiry. It is summed by the trapezoid rule with the
step ``2 pi / L``, which is exact but for added copies of the price at ``m + n L``, for each whole
n. So, for each model and expiry:

1. The *period* L is made so long that the copies have no time value (``_moneyness_reach``).
2. Terms are added in blocks, until the rest of the integral is below the tolerance.
3. The copies' intrinsic values, which form a geometric series, are subtracted.

The tests hold the result to QuantLib's ``AnalyticHestonEngine``, and to the same integral in plain
NumPy (``plain_calls`` in ``tests/pricing/heston_reference.py``).
"""

import math
from typing import NamedTuple

import numpy as np

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel
from nsde_risk.numerics.trigonometry import atan2, sincos

_BLOCK = 32
"""How many terms of the sum are computed together, between two tests of convergence."""
_CHUNK = 32 * _BLOCK
"""The most terms that are kept at once. A longer sum is added up chunk by chunk."""
_MAX_CHUNKS = 16384
"""A sum that needs more chunks than this is taken not to converge."""
_UNROLLED = 8
"""How many terms one pass over the strikes adds. The compiler unrolls so short a loop."""
_LEAST_SIGMA = 1e-12
"""The formulas divide by sigma^2, so a smaller volatility of variance is raised to this."""
_SERIES_BELOW = 1e-5
"""Below this real part of x, ``1 - exp(-x)`` loses digits, and its series is used."""
_LEAST_LOG_PHI = -200.0
"""A floor on ln |phi|, at which a term is negligible but its square does not underflow."""
_LEAST_REACH = 1e-4
"""A floor on the reach, since a shorter period would lose digits to the size of the step."""
# The search for the best moment shrinks the excess of its power by this factor, down to this size.
_EXCESS_FACTOR = 0.8
_LEAST_EXCESS = 0.01

NO_FAILURE = -1


class _HestonModel(NamedTuple):
    """One set of Heston parameters."""

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float


class _FourierGrid(NamedTuple):
    """Where and how finely one expiry's integral is summed.

    Attributes:
        left, right: outside this range of ln(K / F), time value is negligible.
        period: the L of the module's docstring, or zero if no strike has any time value.
        cutoff: the sum may end once ``u |f(u)|`` is below this.
    """

    left: float
    right: float
    period: float
    cutoff: float


class _Workspace(NamedTuple):
    """Arrays that every model and expiry writes over.

    Attributes:
        real, imag: (_CHUNK,) the two parts of the terms f(u).
        moneyness: (C,) each strike's ln(K / F).
        values: (C,) its sum of terms, which then becomes its call.
        recurrence: (6, C) the state of ``_add_terms``.
    """

    real: Floats
    imag: Floats
    moneyness: Floats
    values: Floats
    recurrence: Floats


@kernel
def fill_calls(
    parameters: Floats,
    tau: Floats,
    m: Floats,
    shift: Floats,
    by_expiry: Ints,
    tolerance: float,
    calls: Floats,
) -> int:
    """Fill (C, M) ``calls``, and return ``NO_FAILURE``, or the column of a model that failed.

    The first arguments are those of ``heston.heston_calls``, and (C,) ``by_expiry`` sorts ``tau``.
    """
    work = _Workspace(
        real=np.empty(_CHUNK),
        imag=np.empty(_CHUNK),
        moneyness=np.empty(len(m)),
        values=np.empty(len(m)),
        recurrence=np.empty((6, len(m))),
    )
    stop = 0
    while stop < len(m):
        start = stop
        expiry = tau[by_expiry[start]]
        while stop < len(m) and tau[by_expiry[stop]] == expiry:
            stop += 1
        rows = by_expiry[start:stop]
        moneyness = work.moneyness[: len(rows)]
        for column in range(len(shift)):
            model = _HestonModel(
                v0=parameters[0, column],
                kappa=parameters[1, column],
                theta=parameters[2, column],
                sigma=max(parameters[3, column], _LEAST_SIGMA),
                rho=parameters[4, column],
            )
            for i in range(len(rows)):
                moneyness[i] = m[rows[i]] - shift[column]
                work.values[i] = 0.0
            grid = _choose_grid(model, expiry, moneyness, tolerance)
            first = 0
            converged = grid.period == 0
            while not converged:
                if first == _MAX_CHUNKS * _CHUNK:
                    return column
                count, converged = _fill_terms(model, expiry, grid, first, work.real, work.imag)
                _add_terms(grid, first, count, moneyness, work)
                first += count
            if not _sums_to_calls(grid, moneyness, tolerance, work.values):
                return column
            for i in range(len(rows)):
                calls[rows[i], column] = work.values[i]
    return NO_FAILURE


@inline
def _choose_grid(model: _HestonModel, tau: float, m: Floats, tolerance: float) -> _FourierGrid:
    """Return the coarsest grid that prices calls at the (n,) points ``m`` within the tolerance."""
    no_time_value = _FourierGrid(left=0.0, right=0.0, period=0.0, cutoff=0.0)
    has_no_variance = model.v0 + model.kappa * model.theta == 0
    if tau <= 0 or has_no_variance:
        return no_time_value
    lowest = highest = m[0]
    for i in range(len(m)):
        lowest = min(lowest, m[i])
        highest = max(highest, m[i])
    # The integral is multiplied by exp(m / 2), so it must be accurate to exp(-digits).
    digits = 0.5 * max(highest, 0.0) - math.log(tolerance)
    left = -_moneyness_reach(model, tau, -1.0, digits)
    right = _moneyness_reach(model, tau, 1.0, digits)
    if highest <= left or lowest >= right:
        return no_time_value
    # A shift by one period must take the money, and each strike in the range, out of the range.
    period = max(right - min(max(lowest, left), 0.0), max(min(highest, right), 0.0) - left)
    return _FourierGrid(left, right, period, cutoff=math.pi * math.exp(-digits))


@inline
def _moneyness_reach(model: _HestonModel, tau: float, side: float, digits: float) -> float:
    """Return a distance |m| beyond which time value is below ``exp(m / 2 - digits)``.

    ``side`` is -1 for low strikes, and 1 for high ones. Each finite moment ``E[(S / F)^p]`` gives
    such a distance, where the power p lies outside [0, 1] by some *excess*. The search starts at
    the excess that would be best for a normal law, and shrinks it until the distance stops falling.
    """
    rough_variance = tau * (model.theta + (model.v0 - model.theta) / (1 + 0.5 * model.kappa * tau))
    excess = math.sqrt(2 * digits / max(rough_variance, 1e-16))
    best = 2 * digits  # from an excess of zero, whose moment is always one
    has_improved = False
    while excess > _LEAST_EXCESS:
        log_moment = _log_moment(model, tau, 0.5 + side * (0.5 + excess))
        if log_moment < math.inf:
            reach = (max(log_moment, 0.0) + digits - math.log(1 + 2 * excess)) / (0.5 + excess)
            if reach < best:
                best = reach
                has_improved = True
            elif has_improved:
                break
        excess *= _EXCESS_FACTOR
    return max(best, _LEAST_REACH)


@inline
def _log_moment(model: _HestonModel, tau: float, p: float) -> float:
    """Return ``ln E[(S / F)^p]`` for p outside [0, 1], or infinity once that moment has exploded.

    This is the formula of ``_log_characteristic``, with ``a = p (1 - p)`` and
    ``beta = kappa - rho sigma p``. An imaginary d turns its exponential into a sine and a cosine.
    """
    v0, kappa, theta, sigma, rho = model
    sigma_squared = sigma * sigma
    a = p * (1 - p)
    beta = kappa - rho * sigma * p
    discriminant = beta * beta + sigma_squared * a
    d = math.sqrt(abs(discriminant)) + 1e-100  # never zero
    if discriminant > 0:
        e = -math.expm1(-d * tau) / (2 * d)
        r = -a / (beta + d)
        y = sigma_squared * r * e
        if y <= -1:
            return math.inf
        return kappa * theta * (r * tau - 2 * math.log1p(y) / sigma_squared) - v0 * a * e / (1 + y)
    if d * tau >= 2 * math.pi:
        return math.inf
    sine, cosine = sincos(0.5 * d * tau)
    g = cosine + beta * sine / d
    if g <= 0:
        return math.inf
    return kappa * theta * (beta * tau - 2 * math.log(g)) / sigma_squared - v0 * a * sine / (d * g)


@inline
def _fill_terms(
    model: _HestonModel, tau: float, grid: _FourierGrid, first: int, real: Floats, imag: Floats
) -> tuple[int, bool]:
    """Write f(u) from the grid's point number ``first`` on, until it is negligible or room ends.

    Returns:
        How many terms were written, and whether the rest of the integral is negligible.
    """
    step = 2 * math.pi / grid.period
    count = 0
    converged = False
    while count < _CHUNK and not converged:
        block_real = real[count : count + _BLOCK]
        block_imag = imag[count : count + _BLOCK]
        # Two short loops overlap more of their latency than one long one.
        for j in range(len(block_real)):
            log_phi = _log_characteristic(model, tau, step * (first + count + j))
            block_real[j] = log_phi.real
            block_imag[j] = log_phi.imag
        for j in range(len(block_real)):
            u = step * (first + count + j)
            modulus = fastmath.exp(max(block_real[j], _LEAST_LOG_PHI)) / (u * u + 0.25)
            sine, cosine = sincos(block_imag[j])
            block_real[j] = modulus * cosine
            block_imag[j] = modulus * sine
        count += _BLOCK
        # |phi| falls with u, so the rest of the integral is at most u |f(u)|.
        last_squared = real[count - 1] ** 2 + imag[count - 1] ** 2
        converged = last_squared * (step * (first + count)) ** 2 < grid.cutoff**2
    if first == 0:
        real[0] *= 0.5  # the trapezoid rule's end point, at which f is real
    return count, converged


@inline
def _log_characteristic(model: _HestonModel, tau: float, u: float) -> complex:
    """Return ``ln phi(u - i/2)``.

    With ``a = u^2 + 1/4`` and ``beta = kappa - rho sigma (1/2 + i u)``::

        d = sqrt(beta^2 + sigma^2 a)
        r = -a / (beta + d)
        e = (1 - exp(-d tau)) / (2 d)
        y = sigma^2 r e
        ln phi(u - i/2) = kappa theta (r tau - 2 ln(1 + y) / sigma^2) - v0 a e / (1 + y)

    This is the form whose logarithm stays on the principal branch (Albrecher and others),
    rearranged so that nothing cancels as sigma or kappa goes to zero.
    """
    v0, kappa, theta, sigma, rho = model
    sigma_squared = sigma * sigma
    a = u * u + 0.25
    beta = complex(kappa - 0.5 * rho * sigma, -rho * sigma * u)

    # Written like this, the real part of d^2 is a sum of positive terms.
    square_real = beta.real * beta.real + sigma_squared * (0.25 + (1 - rho * rho) * u * u)
    square_imag = 2 * beta.real * beta.imag
    square_modulus = math.sqrt(square_real * square_real + square_imag * square_imag)
    d_real = math.sqrt(0.5 * (square_modulus + square_real))
    d = complex(d_real, 0.5 * square_imag / d_real)
    r = _scaled(_reciprocal(beta + d), -a)

    x = _scaled(d, tau)
    decay = fastmath.exp(-x.real)
    sine, cosine = sincos(x.imag)
    e = _scaled(complex(1 - decay * cosine, decay * sine) * d.conjugate(), 0.5 / square_modulus)
    if x.real < _SERIES_BELOW:
        e = _scaled(0.5 - _scaled(x, 0.25) + _scaled(x * x, 1 / 12), tau)

    y = _scaled(r * e, sigma_squared)
    one_plus_y = complex(1 + y.real, y.imag)
    size = one_plus_y.real * one_plus_y.real + y.imag * y.imag  # |1 + y|^2
    # Where y is tiny, rounding takes most of it from `size`, and this puts it back.
    lost = y.real * (2 + y.real) + y.imag * y.imag - (size - 1)
    log_size = fastmath.log(size) + (lost * (1 / size) if size > 0.5 else 0.0)
    twice_log = complex(log_size, 2 * atan2(y.imag, one_plus_y.real))

    from_theta = _scaled(r, tau) - _scaled(twice_log, 1 / sigma_squared)
    from_v0 = _scaled(e * one_plus_y.conjugate(), a * (1 / size))
    return _scaled(from_theta, kappa * theta) - _scaled(from_v0, v0)


@inline
def _add_terms(grid: _FourierGrid, first: int, count: int, m: Floats, work: _Workspace) -> None:
    """Add ``Re[exp(-i u m) f(u)]`` over a chunk's terms to ``work.values``, for the (n,) points m.

    With ``t = m * 2 pi / L``, the sum of ``f[j] exp(-i j t)`` is ``b[0] - b[1] exp(i t)``, by
    Clenshaw's recurrence ``b[j] = f[j] + 2 cos(t) b[j + 1] - b[j + 2]``. So a strike needs one
    sine and cosine for the whole chunk, and all strikes advance side by side.
    """
    step = 2 * math.pi / grid.period
    sines = work.recurrence[0]
    cosines = work.recurrence[1]
    # The real and imaginary parts of the two latest b.
    latest_real = work.recurrence[2]
    latest_imag = work.recurrence[3]
    earlier_real = work.recurrence[4]
    earlier_imag = work.recurrence[5]
    for i in range(len(m)):
        sines[i], cosines[i] = sincos(step * m[i])
        latest_real[i] = latest_imag[i] = earlier_real[i] = earlier_imag[i] = 0.0
    for stop in range(count, 0, -_UNROLLED):
        _recur(work.real[stop - _UNROLLED : stop], cosines, latest_real, earlier_real, len(m))
        _recur(work.imag[stop - _UNROLLED : stop], cosines, latest_imag, earlier_imag, len(m))
    for i in range(len(m)):
        latest = complex(latest_real[i], latest_imag[i])
        earlier = complex(earlier_real[i], earlier_imag[i])
        total = latest - earlier * complex(cosines[i], sines[i])
        if first > 0:
            sine, cosine = sincos(step * m[i] * first)
            total *= complex(cosine, -sine)
        work.values[i] += total.real


@inline
def _recur(terms: Floats, cosines: Floats, latest: Floats, earlier: Floats, strikes: int) -> None:
    """Take Clenshaw's recurrence of each strike through ``_UNROLLED`` terms, from the last back."""
    for i in range(strikes):
        b1 = latest[i]
        b2 = earlier[i]
        for j in range(_UNROLLED):
            b0 = (terms[_UNROLLED - 1 - j] - b2) + 2 * cosines[i] * b1
            b2 = b1
            b1 = b0
        latest[i] = b1
        earlier[i] = b2


@inline
def _sums_to_calls(grid: _FourierGrid, m: Floats, tolerance: float, values: Floats) -> bool:
    """Turn (n,) sums of the trapezoid rule into calls, in place, and say whether all are sound.

    A time value is unsound if it passes the bounds of no arbitrage by ten times the tolerance.
    """
    copies = 1 / math.expm1(0.5 * grid.period)
    weight = 2 / grid.period  # the step over pi
    unsound = 0
    for i in range(len(m)):
        root_k = fastmath.exp(0.5 * m[i])
        k = root_k * root_k
        ceiling = min(k, 1.0)
        time_value = ceiling + (1 + k) * copies - root_k * values[i] * weight
        if not grid.left < m[i] < grid.right:
            time_value = 0.0
        unsound += not -10 * tolerance < time_value < ceiling + 10 * tolerance
        values[i] = max(1 - k, 0.0) + min(max(time_value, 0.0), ceiling)
    return unsound == 0


@inline
def _scaled(z: complex, factor: float) -> complex:
    """Return ``z * factor``, for which numba would multiply two complex numbers."""
    return complex(z.real * factor, z.imag * factor)


@inline
def _reciprocal(z: complex) -> complex:
    """Return ``1 / z``, without the branches that stop numba's division from vectorising."""
    scale = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * scale, -z.imag * scale)
