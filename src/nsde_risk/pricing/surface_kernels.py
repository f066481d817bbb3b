"""The compiled interpolation behind ``surface.Surfaces``, and its plain twin.

``plain_volatility`` states what is computed, and the tests hold ``fill_values`` to it. The kernel
works on a block of B scenarios at a time. They share their knots, so every step of the fit and of
the evaluation is a loop over scenarios, which vectorises.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel
from nsde_risk.pricing.black_kernels import call_from_total_vol

WING_DROP = 0.9
"""The share of its last variance that a falling wing can lose."""

_BLOCK = 256
"""The most scenarios whose splines are kept at once."""
_LEAST_TAU = 1e-12
"""An expired call is placed on the smile as if it had this many years left."""


class SplineGrid(NamedTuple):
    """The knots of E smiles.

    Attributes:
        knots: (N,) ``x = ln(K / F) / sqrt(tau)``, increasing within each smile.
        starts: (E + 1,) smile e has the knots ``starts[e]:starts[e + 1]``.
        expiries: (E,) increasing years to expiry.
    """

    knots: Floats
    starts: Ints
    expiries: Floats


class _Splines(NamedTuple):
    """The fitted smiles of B scenarios.

    At a distance u after knot j and before the next, the variance is
    ``level[j] + linear[j] u + quadratic[j] u^2 + cubic[j] u^3``.

    Attributes:
        level, linear, quadratic, cubic: (N, B) those coefficients.
        left_wing, right_wing: (E, B) the slope of variance outwards from each end of a smile.
        pivots: (N,) working space of the fit.
    """

    level: Floats
    linear: Floats
    quadratic: Floats
    cubic: Floats
    left_wing: Floats
    right_wing: Floats
    pivots: Floats


def plain_volatility(grid: SplineGrid, vols: Floats, tau: float, m: float) -> float:
    """Return the volatility at one point of the surface that has (N,) ``vols`` at its knots."""
    x = m / np.sqrt(tau)
    total_variances = []
    for start, stop, expiry in zip(grid.starts[:-1], grid.starts[1:], grid.expiries, strict=True):
        variance = _plain_smile(grid.knots[start:stop], vols[start:stop] ** 2, expiry, x)
        total_variances.append(variance * expiry)
    nearest_tau = np.clip(tau, grid.expiries[0], grid.expiries[-1])
    return float(np.sqrt(np.interp(nearest_tau, grid.expiries, total_variances) / nearest_tau))


def _plain_smile(knots: Floats, variances: Floats, expiry: float, x: float) -> float:
    """Return the variance at x of the smile through these knots."""
    if len(knots) == 1:
        return float(variances[0])
    spline = scipy.interpolate.CubicSpline(knots, variances, bc_type="natural")
    edge = np.clip(x, knots[0], knots[-1])
    variance = max(float(spline(edge)), 0.0)
    if x == edge or variance == 0:
        return variance
    outward_slope = np.sign(x - edge) * spline(edge, 1)
    rise = min(outward_slope, variance / abs(edge), 2 / np.sqrt(expiry)) * abs(x - edge)
    return float(variance + rise / np.hypot(1, min(rise, 0) / (WING_DROP * variance)))


@kernel
def fill_values(
    grid: SplineGrid,
    vols: Floats,
    tau: Floats,
    m: Floats,
    shift: Floats,
    as_price: bool,
    flat_wings: bool,
    values: Floats,
) -> None:
    """Fill (C, M) ``values`` with normalised calls if ``as_price``, and else with volatilities.

    ``vols`` is (N, M), at the grid's knots. The other arguments are those of ``Surfaces``' methods.
    """
    block = min(_BLOCK, len(shift))
    by_knot = np.empty((4, len(grid.knots), block))
    wings = np.empty((2, len(grid.expiries), block))
    pivots = np.empty(len(grid.knots))
    splines = _Splines(by_knot[0], by_knot[1], by_knot[2], by_knot[3], wings[0], wings[1], pivots)
    x = np.empty(block)
    smile = np.empty(block)
    variance = np.empty(block)
    inverse_growth = np.empty(block)
    for first in range(0, len(shift), _BLOCK):
        returns = shift[first : first + _BLOCK]
        size = len(returns)
        _fit_splines(grid, vols, first, size, splines)
        lowest_return = highest_return = returns[0]
        for i in range(size):
            lowest_return = min(lowest_return, returns[i])
            highest_return = max(highest_return, returns[i])
            inverse_growth[i] = fastmath.exp(-returns[i])

        for call in range(len(m)):
            years = max(tau[call], 0.0)
            moneyness = m[call]
            scale = 1 / math.sqrt(max(years, _LEAST_TAU))
            for i in range(size):
                x[i] = (moneyness - returns[i]) * scale
                variance[i] = 0.0
            x_range = ((moneyness - highest_return) * scale, (moneyness - lowest_return) * scale)
            later, later_weight = _locate_expiry(grid.expiries, years)
            earlier = later - 1 if later_weight < 1 else later
            for e in range(earlier, later + 1):
                _evaluate_smile(grid, splines, e, x, x_range, flat_wings, size, smile)
                weight = later_weight if e == later else 1 - later_weight
                for i in range(size):
                    variance[i] += weight * max(smile[i], 0.0)

            row = values[call, first : first + size]
            if as_price:
                strike = math.exp(moneyness)
                for i in range(size):
                    total_vol = math.sqrt(variance[i] * years + 1e-200)  # never zero
                    k = strike * inverse_growth[i]
                    row[i] = call_from_total_vol(k, abs(moneyness - returns[i]), total_vol)
            else:
                for i in range(size):
                    row[i] = math.sqrt(variance[i])


@inline
def _fit_splines(grid: SplineGrid, vols: Floats, first: int, size: int, splines: _Splines) -> None:
    """Fit every smile of the ``size`` scenarios that start at the column ``first`` of ``vols``.

    With the widths h and the chord slopes s of the intervals, a natural spline's quadratic
    coefficients q are zero at both ends, and between them solve
    ``h[j-1] q[j-1] + 2 (h[j-1] + h[j]) q[j] + h[j] q[j+1] = 3 (s[j] - s[j-1])``. Thomas's algorithm
    solves that with a sweep up the knots and a sweep back down.
    """
    knots = grid.knots
    level, linear, quadratic, cubic, left_wing, right_wing, pivots = splines
    for j in range(len(knots)):
        node_vols = vols[j, first : first + size]
        for i in range(size):
            level[j, i] = node_vols[i] * node_vols[i]
    for e in range(len(grid.expiries)):
        low = grid.starts[e]
        high = grid.starts[e + 1] - 1
        pivots[low] = 0.0
        for i in range(size):
            linear[low, i] = quadratic[low, i] = quadratic[high, i] = right_wing[e, i] = 0.0
        # Until the sweep down, `linear` holds the chord slopes.
        for j in range(low, high):
            inverse_width = 1 / (knots[j + 1] - knots[j])
            for i in range(size):
                linear[j, i] = (level[j + 1, i] - level[j, i]) * inverse_width
        for j in range(low + 1, high):
            before = knots[j] - knots[j - 1]
            after = knots[j + 1] - knots[j]
            inverse = 1 / (2 * (before + after) - before * pivots[j - 1])
            pivots[j] = after * inverse
            for i in range(size):
                kink = linear[j, i] - linear[j - 1, i]
                quadratic[j, i] = (3 * kink - before * quadratic[j - 1, i]) * inverse
        for j in range(high - 1, low - 1, -1):
            width = knots[j + 1] - knots[j]
            pivot = pivots[j]
            for i in range(size):
                quadratic[j, i] -= pivot * quadratic[j + 1, i]
            if j == high - 1:
                for i in range(size):
                    right_wing[e, i] = linear[j, i] + width * quadratic[j, i] * (1 / 3)
            for i in range(size):
                linear[j, i] -= width * (2 * quadratic[j, i] + quadratic[j + 1, i]) * (1 / 3)
                cubic[j, i] = (quadratic[j + 1, i] - quadratic[j, i]) * (1 / (3 * width))
        expiry = grid.expiries[e]
        for i in range(size):
            left_wing[e, i] = wing_slope(-linear[low, i], level[low, i], knots[low], expiry)
            right_wing[e, i] = wing_slope(right_wing[e, i], level[high, i], knots[high], expiry)


@inline
def _locate_expiry(expiries: Floats, tau: float) -> tuple[int, float]:
    """Return the first smile that expires at or after tau, or else the last, and its weight.

    The smile before it has the rest of the weight. The weights are those of variances, and make
    total variance linear in tau.
    """
    later = 0
    while later < len(expiries) - 1 and expiries[later] < tau:
        later += 1
    if later > 0 and tau < expiries[later]:
        share = (tau - expiries[later - 1]) / (expiries[later] - expiries[later - 1])
        return later, share * (expiries[later] / tau)
    return later, 1.0


@inline
def _evaluate_smile(
    grid: SplineGrid,
    splines: _Splines,
    e: int,
    x: Floats,
    x_range: tuple[float, float],
    flat_wings: bool,
    size: int,
    smile: Floats,
) -> None:
    """Set ``smile`` to the variances of smile e at the points x, which lie within ``x_range``."""
    knots = grid.knots
    level, linear, quadratic, cubic, left_wing, right_wing, _ = splines
    first = grid.starts[e]
    last = grid.starts[e + 1] - 1
    lowest_x, highest_x = x_range
    j = first
    while j < last and knots[j + 1] <= lowest_x:
        j += 1
    for i in range(size):
        smile[i] = level[j, i]
    # Summing each piece's rise up to x needs no search for the piece of x, so it vectorises.
    while j < last and knots[j] < highest_x:
        knot = knots[j]
        width = knots[j + 1] - knot
        for i in range(size):
            u = min(max(x[i] - knot, 0.0), width)
            smile[i] += u * (linear[j, i] + u * (quadratic[j, i] + u * cubic[j, i]))
        j += 1
    left_end = knots[first]
    right_end = knots[last]
    if not flat_wings and (lowest_x < left_end or highest_x > right_end):
        for i in range(size):
            beyond_left = max(left_end - x[i], 0.0)
            beyond_right = max(x[i] - right_end, 0.0)
            rise = left_wing[e, i] * beyond_left + right_wing[e, i] * beyond_right
            smile[i] += levelled_rise(rise, max(smile[i], 0.0))


@inline
def wing_slope(outward_slope: float, variance: float, knot: float, tau: float) -> float:
    """Return a wing's slope, from the spline's slope and variance at the smile's last knot.

    Variance may grow no faster than in proportion to |x|. Lee's moment bound also limits the slope
    of total variance in ln(K / F) to 2.
    """
    proportional = variance * (1 / (abs(knot) + 1e-12))
    return min(outward_slope, proportional, 2 / math.sqrt(tau))


@inline
def levelled_rise(rise: float, variance: float) -> float:
    """Return a wing's rise as it is, or its fall smoothly limited to ``WING_DROP * variance``."""
    room = WING_DROP * variance + 1e-150  # never zero, even when squared
    return rise * room / math.sqrt(room * room + min(rise, 0.0) ** 2)
