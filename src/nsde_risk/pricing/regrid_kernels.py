"""The compiled splines behind ``regrid.regrid``.

The plain twin is ``Surfaces.volatility``, called once for each scenario, and a test holds the two
equal. Its own kernel is of no use here, since it solves all scenarios' splines on shared knots.
Hence the second spline, which is solved for one scenario at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from nsde_risk.numerics.arrays import Floats, inline, kernel
from nsde_risk.pricing.surface_kernels import levelled_rise, wing_slope


class _Spline(NamedTuple):
    """A natural cubic spline of variance through J knots.

    Attributes:
        knots, variances: (J,) the increasing ``x = ln(K / F) / sqrt(tau)``, and the values there.
        chords: (J,) the slope from each knot to the next.
        quadratic: (J,) half the second derivative at each knot, which is zero at both ends.
        pivots: (J,) working space of the fit.
    """

    knots: Floats
    variances: Floats
    chords: Floats
    quadratic: Floats
    pivots: Floats


@kernel
def fill_regridded_vols(
    tau: float, knots: Floats, vols: Floats, targets: Floats, regridded: Floats
) -> None:
    """Fill (n, M) ``regridded`` at (n,) increasing targets, from (J, M) knots and volatilities.

    Knots and targets are in units of ``x = ln(K / F) / sqrt(tau)``.
    """
    size = len(knots)
    last = size - 1
    spline = _Spline(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size))
    x, variances, chords, quadratic, _ = spline
    for scenario in range(knots.shape[1]):
        _sort_into(spline, knots[:, scenario], vols[:, scenario])
        _fit(spline)
        left_slope, right_slope = _wing_slopes(spline, tau)
        j = 0
        for n in range(len(targets)):
            target = targets[n]
            if x[0] < target < x[last]:
                while x[j + 1] < target:
                    j += 1
                # The spline is the chord, less a cubic that vanishes at both its knots.
                u = target - x[j]
                width = x[j + 1] - x[j]
                change = quadratic[j + 1] - quadratic[j]
                bend = 2 * quadratic[j] + quadratic[j + 1] + change * u / width
                variance = variances[j] + u * (chords[j] - (width - u) * bend * (1 / 3))
            else:
                end = 0 if target <= x[0] else last
                slope = left_slope if end == 0 else right_slope
                rise = slope * abs(target - x[end])
                variance = variances[end] + levelled_rise(rise, variances[end])
            regridded[n, scenario] = math.sqrt(max(variance, 0.0))


@inline
def _sort_into(spline: _Spline, knots: Floats, vols: Floats) -> None:
    """Copy one smile's knots and variances into the spline, by insertion sort on the knots."""
    for j in range(len(knots)):
        place = j
        while place > 0 and spline.knots[place - 1] > knots[j]:
            spline.knots[place] = spline.knots[place - 1]
            spline.variances[place] = spline.variances[place - 1]
            place -= 1
        spline.knots[place] = knots[j]
        spline.variances[place] = vols[j] ** 2


@inline
def _fit(spline: _Spline) -> None:
    """Find the chords and second derivatives, by the equations of ``surface_kernels``' splines."""
    x, variances, chords, quadratic, pivots = spline
    last = len(x) - 1
    for j in range(last):
        chords[j] = (variances[j + 1] - variances[j]) / (x[j + 1] - x[j])
    for j in range(1, last):
        before = x[j] - x[j - 1]
        after = x[j + 1] - x[j]
        inverse = 1 / (2 * (before + after) - before * pivots[j - 1])
        pivots[j] = after * inverse
        quadratic[j] = (3 * (chords[j] - chords[j - 1]) - before * quadratic[j - 1]) * inverse
    for j in range(last - 1, 0, -1):
        quadratic[j] -= pivots[j] * quadratic[j + 1]


@inline
def _wing_slopes(spline: _Spline, tau: float) -> tuple[float, float]:
    """Return the slopes of variance outwards from the left and the right end of the spline."""
    x, variances, chords, quadratic, _ = spline
    last = len(x) - 1
    if last == 0:
        return 0.0, 0.0
    left = (x[1] - x[0]) * quadratic[1] / 3 - chords[0]
    right = chords[last - 1] + (x[last] - x[last - 1]) * quadratic[last - 1] / 3
    return (
        wing_slope(left, variances[0], x[0], tau),
        wing_slope(right, variances[last], x[last], tau),
    )
