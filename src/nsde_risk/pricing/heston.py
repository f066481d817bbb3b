"""Heston prices for many parameter sets, from one characteristic function an expiry.

Lewis's formula gives the normalised call as::

    c = 1 - exp(m / 2) / pi * integral over u > 0 of Re[exp(-i u m) phi(u - i/2)] / (u^2 + 1/4)

The trapezoid rule with step ``2 pi / L`` is exact but for copies of the price at ``m + n L``.
Their intrinsic values form a geometric series, which is subtracted. Their time values are
bounded through the moments of the index, which sets L. The sum ends when its tail is small. So
the grid adapts to each parameter set, and nothing rests on a fixed cut-off.
"""

import math

import numpy as np

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel
from nsde_risk.numerics.trigonometry import atan2, sincos

PARAMETERS = ("v0", "kappa", "theta", "sigma", "rho")

TOLERANCE = 1e-9
"""The bound on each of three errors, as a share of the forward: two tails and the cut-off."""

_BLOCK = 32
_CHUNK = 32 * _BLOCK
_MAX_CHUNKS = 16384
_MAX_MONEYNESS = 20.0
_LEAST_SIGMA = 1e-12

_Parameters = tuple[float, float, float, float, float]


def heston_calls(parameters: Floats, tau: Floats, m: Floats, shift: Floats | None = None) -> Floats:
    """(C, M) normalised calls C / (D F), to better than 1e-8.

    Args:
        parameters: (5, M) ``v0, kappa, theta, sigma, rho`` of M models.
        tau: (C,) years to expiry; zero or less gives intrinsic value.
        m: (C,) ln(K / F). Model i prices the call at ``m - shift[i]``.

    Raises:
        NumericalError: if a model is too near degenerate for the integral to converge.

    >>> model = np.array([[0.0175, 1.5768, 0.0398, 0.5751, -0.5711]]).T
    >>> round(100 * heston_calls(model, np.ones(1), np.zeros(1)).item(), 5)
    5.78516
    """
    parameters, tau, m = (np.array(a, dtype=float, order="C") for a in (parameters, tau, m))
    if parameters.ndim != 2 or len(parameters) != 5 or m.ndim != 1 or tau.shape != m.shape:
        raise InputError("Expected (5, M) Heston parameters, and (C,) expiries and moneynesses.")
    count = parameters.shape[1]
    shift = np.zeros(count) if shift is None else np.array(shift, dtype=float)
    if shift.shape != (count,) or not (np.isfinite(shift).all() and np.isfinite(tau).all()):
        raise InputError("Expected finite expiries, and one finite shift for each Heston model.")
    valid = (parameters[:4] >= 0).all() and (np.abs(parameters[4]) <= 1).all()
    if not (valid and np.isfinite(parameters).all()):
        raise InputError("Heston needs finite v0, kappa, theta, sigma >= 0, and rho in [-1, 1].")
    if not m.max(initial=-np.inf) - shift.min(initial=0.0) <= _MAX_MONEYNESS:
        raise InputError(f"ln(K / F) must be a number no greater than {_MAX_MONEYNESS:g}.")

    out = np.empty((len(m), count))
    failed = _price(parameters, tau, m, np.argsort(tau, kind="stable"), shift, out)
    if failed >= 0:
        model = ", ".join(
            f"{name}={value:g}"
            for name, value in zip(PARAMETERS, parameters[:, failed], strict=True)
        )
        raise NumericalError(
            f"The Heston integral does not converge for {model}. Keep the variances away from "
            "zero and rho away from -1 and 1."
        )
    return out


@inline
def _characteristic(model: _Parameters, tau: float, u: float) -> tuple[float, float]:
    """ln phi(u - i/2), as real and imaginary parts.

    This is the form whose logarithm stays on the principal branch (Albrecher and others),
    rearranged so that nothing cancels as sigma or kappa goes to zero.
    """
    v0, kappa, theta, sigma, rho = model
    a, square = u * u + 0.25, sigma * sigma
    beta_re, beta_im = kappa - 0.5 * rho * sigma, -rho * sigma * u

    # d = sqrt(beta^2 + sigma^2 a), whose argument has a positive real part.
    re = beta_re * beta_re + square * (0.25 + (1 - rho * rho) * u * u)
    im = 2 * beta_re * beta_im
    norm = math.sqrt(re * re + im * im)
    d_re = math.sqrt(0.5 * (norm + re))
    d_im = 0.5 * im / d_re

    # e = (1 - exp(-d tau)) / (2 d), by its series where d tau is small.
    x_re, x_im = d_re * tau, d_im * tau
    decay, (sine, cosine), scale = fastmath.exp(-x_re), sincos(x_im), 0.5 / norm
    re, im = 1 - decay * cosine, decay * sine
    e_re, e_im = (re * d_re + im * d_im) * scale, (im * d_re - re * d_im) * scale
    if x_re < 1e-5:
        e_re = tau * (0.5 - 0.25 * x_re + (x_re * x_re - x_im * x_im) * (1 / 12))
        e_im = tau * x_im * (x_re * (1 / 6) - 0.25)

    # r = -a / (beta + d), and y = sigma^2 r e.
    re, im = beta_re + d_re, beta_im + d_im
    scale = a / (re * re + im * im)
    r_re, r_im = -re * scale, im * scale
    y_re, y_im = square * (r_re * e_re - r_im * e_im), square * (r_re * e_im + r_im * e_re)

    # ln phi = kappa theta (r tau - 2 ln(1 + y) / sigma^2) - v0 a e / (1 + y).
    w_re = 1 + y_re
    size = w_re * w_re + y_im * y_im
    inverse = 1 / size
    rounding = (y_re * (2 + y_re) + y_im * y_im - (size - 1)) * inverse if size > 0.5 else 0.0
    log_re, log_im = fastmath.log(size) + rounding, 2 * atan2(y_im, w_re)
    pull, scale, over = kappa * theta, v0 * a * inverse, 1 / square
    return (
        pull * (r_re * tau - log_re * over) - scale * (e_re * w_re + e_im * y_im),
        pull * (r_im * tau - log_im * over) - scale * (e_im * w_re - e_re * y_im),
    )


@kernel
def _integrand(
    model: _Parameters, tau: float, step: float, first: int, re: Floats, im: Floats
) -> None:
    """phi(u - i/2) / (u^2 + 1/4) at ``u = step * (first, first + 1, ...)``."""
    # Two short loops overlap more of their latency than one long one.
    for j in range(len(re)):
        re[j], im[j] = _characteristic(model, tau, step * (first + j))
    for j in range(len(re)):
        u = step * (first + j)
        size = fastmath.exp(max(re[j], -200.0)) / (u * u + 0.25)
        sine, cosine = sincos(im[j])
        re[j], im[j] = size * cosine, size * sine


@inline
def _log_moment(model: _Parameters, tau: float, p: float) -> float:
    """ln E[(S / F)^p] for p outside [0, 1]; infinite once the moment has exploded."""
    v0, kappa, theta, sigma, rho = model
    a, beta, square = p * (1 - p), kappa - rho * sigma * p, sigma * sigma
    discriminant = beta * beta + square * a
    d = math.sqrt(abs(discriminant)) + 1e-100
    if discriminant > 0:
        e, r = -math.expm1(-d * tau) / (2 * d), -a / (beta + d)
        y = square * r * e
        if y <= -1:
            return math.inf
        return kappa * theta * (r * tau - 2 * math.log1p(y) / square) - v0 * a * e / (1 + y)
    if d * tau >= 2 * math.pi:
        return math.inf
    sine, cosine = sincos(0.5 * d * tau)
    g = cosine + beta * sine / d
    if g <= 0:
        return math.inf
    return kappa * theta * (beta * tau - 2 * math.log(g)) / square - v0 * a * sine / (d * g)


@kernel
def _reach(model: _Parameters, tau: float, side: float, digits: float) -> float:
    """A distance |m|, on one side, beyond which time value is below ``exp(m / 2 - digits)``.

    Each finite moment gives such a bound. The search walks down from the power that would be
    best for a normal law, until the bound stops improving.
    """
    v0, kappa, theta = model[0], model[1], model[2]
    variance = tau * (theta + (v0 - theta) / (1 + 0.5 * kappa * tau))
    excess = math.sqrt(2 * digits / max(variance, 1e-16))
    best, found = 2 * digits, False
    while excess > 0.01:
        moment = _log_moment(model, tau, 0.5 + side * (0.5 + excess))
        if moment < math.inf:
            reach = (max(moment, 0.0) + digits - math.log(1 + 2 * excess)) / (0.5 + excess)
            if reach < best:
                best, found = reach, True
            elif found:
                break
        excess *= 0.8
    # A shorter period would lose digits to the size of the step.
    return max(best, 1e-4)


@inline
def _fourier_sum(re: Floats, im: Floats, count: int, first: int, angle: float) -> float:
    """Re of the sum of ``(re + i im)[j] exp(-i angle (first + j))``; count is a multiple of 4."""
    # Horner's rule as four independent chains, which the processor overlaps.
    s, c = sincos(-4 * angle)
    a0 = b0 = a1 = b1 = a2 = b2 = a3 = b3 = 0.0
    for back in range(count // 4):
        j = np.uint32(count - 4 - 4 * back)
        a0, b0 = re[j] - b0 * s + a0 * c, im[j] + a0 * s + b0 * c
        a1, b1 = re[j + 1] - b1 * s + a1 * c, im[j + 1] + a1 * s + b1 * c
        a2, b2 = re[j + 2] - b2 * s + a2 * c, im[j + 2] + a2 * s + b2 * c
        a3, b3 = re[j + 3] - b3 * s + a3 * c, im[j + 3] + a3 * s + b3 * c
    s, c = sincos(-angle)
    a2, b2 = a2 - b3 * s + a3 * c, b2 + a3 * s + b3 * c
    a1, b1 = a1 - b2 * s + a2 * c, b1 + a2 * s + b2 * c
    a0, b0 = a0 - b1 * s + a1 * c, b0 + a1 * s + b1 * c
    s, c = sincos(-angle * first) if first else (0.0, 1.0)
    return a0 * c - b0 * s


@kernel
def _time_values(
    model: _Parameters, tau: float, m: Floats, value: Floats, re: Floats, im: Floats
) -> bool:
    """Fill ``value`` with one expiry's time values; False if the integral did not converge."""
    lowest = highest = m[0]
    for i in range(len(m)):
        lowest, highest, value[i] = min(lowest, m[i]), max(highest, m[i]), 0.0
    if tau <= 0 or model[0] + model[1] * model[2] == 0:
        return True
    digits = 0.5 * max(highest, 0.0) - math.log(TOLERANCE)
    left, right = -_reach(model, tau, -1.0, digits), _reach(model, tau, 1.0, digits)
    if highest <= left or lowest >= right:
        return True
    period = max(right - max(lowest, left), min(highest, right) - left, right, -left)
    step, limit = 2 * math.pi / period, (math.pi * math.exp(-digits)) ** 2

    done, first = False, 0
    while not done:
        if first == _MAX_CHUNKS * _CHUNK:
            return False
        count = 0
        while count < _CHUNK and not done:
            end = count + _BLOCK
            _integrand(model, tau, step, first + count, re[count:end], im[count:end])
            # |phi| falls with u, so the rest of the integral is at most u times the integrand.
            done = (re[end - 1] ** 2 + im[end - 1] ** 2) * (step * (first + end)) ** 2 < limit
            count = end
        if first == 0:
            re[0] *= 0.5
        for i in range(len(m)):
            if left < m[i] < right:
                value[i] += _fourier_sum(re, im, count, first, step * m[i])
        first += count

    copies = 1 / math.expm1(0.5 * period)
    for i in range(len(m)):
        if left < m[i] < right:
            root = fastmath.exp(0.5 * m[i])
            k = root * root
            extra = min(k, 1.0) + (1 + k) * copies - root * value[i] * (step / math.pi)
            if not -10 * TOLERANCE < extra < min(k, 1.0) + 10 * TOLERANCE:
                return False
            value[i] = min(max(extra, 0.0), k, 1.0)
    return True


@kernel
def _price(
    parameters: Floats, tau: Floats, m: Floats, order: Ints, shift: Floats, out: Floats
) -> int:
    """Fill ``out``; ``order`` sorts the calls by expiry. Returns the failed model, or -1."""
    re, im, x, value = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(len(m)), np.empty(len(m))
    low = 0
    while low < len(m):
        expiry, high = tau[order[low]], low + 1
        while high < len(m) and tau[order[high]] == expiry:
            high += 1
        for i in range(len(shift)):
            p = parameters[:, i]
            model = (p[0], p[1], p[2], max(p[3], _LEAST_SIGMA), p[4])
            for c in range(low, high):
                x[c] = m[order[c]] - shift[i]
            if not _time_values(model, expiry, x[low:high], value[low:high], re, im):
                return i
            for c in range(low, high):
                out[order[c], i] = value[c] + (1 - math.exp(x[c]) if x[c] < 0 else 0.0)
        low = high
    return -1
