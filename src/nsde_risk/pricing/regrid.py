"""Move smiles to fixed strikes when every scenario quotes strikes of its own.

The result is that of ``Surfaces.volatility`` on each scenario's own lattice. ``Surfaces`` shares
one lattice between scenarios, so it would need a call for each, and its spline is solved for all
scenarios at once on shared knots. Hence the second spline here; a test holds the two equal.
"""

import math

import numpy as np

from nsde_risk.numerics.arrays import Floats, kernel
from nsde_risk.pricing.surface import WING_DROP


def regrid(tau: float, m: Floats, vols: Floats, targets: Floats) -> Floats:
    """(n, M) volatilities at (n,) increasing log-moneynesses, from M smiles of one expiry.

    Args:
        m, vols: (J, M) each smile's distinct log-moneynesses, in any order, and volatilities.
    """
    root = math.sqrt(tau)
    out = np.empty((len(targets), m.shape[1]))
    _regrid(
        np.ascontiguousarray(m / root), np.ascontiguousarray(vols), targets / root, 2 / root, out
    )
    return out


@kernel
def _regrid(knots: Floats, vols: Floats, targets: Floats, lee: float, out: Floats) -> None:
    size, last = len(knots), len(knots) - 1
    x, value = np.empty(size), np.empty(size)
    slope, bend, pivot = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(knots.shape[1]):
        for j in range(size):
            at = j
            while at > 0 and x[at - 1] > knots[j, i]:
                x[at], value[at] = x[at - 1], value[at - 1]
                at -= 1
            x[at], value[at] = knots[j, i], vols[j, i] ** 2

        # The natural spline: chord slopes, and half the second derivatives by Thomas's algorithm.
        for j in range(last):
            slope[j] = (value[j + 1] - value[j]) / (x[j + 1] - x[j])
        for j in range(1, last):
            before, after = x[j] - x[j - 1], x[j + 1] - x[j]
            inverse = 1 / (2 * (before + after) - before * pivot[j - 1])
            pivot[j] = after * inverse
            bend[j] = (3 * (slope[j] - slope[j - 1]) - before * bend[j - 1]) * inverse
        for j in range(last - 1, 0, -1):
            bend[j] -= pivot[j] * bend[j + 1]
        left = right = 0.0
        if last:
            left = (x[1] - x[0]) * bend[1] / 3 - slope[0]
            left = min(left, value[0] / (abs(x[0]) + 1e-12), lee)
            right = slope[last - 1] + (x[last] - x[last - 1]) * bend[last - 1] / 3
            right = min(right, value[last] / (abs(x[last]) + 1e-12), lee)

        j = 0
        for n in range(len(targets)):
            point = targets[n]
            if x[0] < point < x[last]:
                while x[j + 1] < point:
                    j += 1
                u, width = point - x[j], x[j + 1] - x[j]
                curve = 2 * bend[j] + bend[j + 1] + (bend[j + 1] - bend[j]) * u / width
                variance = value[j] + u * (slope[j] - (width - u) * curve * (1 / 3))
            else:
                end = 0 if point <= x[0] else last
                rise = (right if end else left) * abs(point - x[end])
                room = WING_DROP * value[end] + 1e-150
                variance = value[end] + rise * room / math.sqrt(room * room + min(rise, 0.0) ** 2)
            out[n, i] = math.sqrt(max(variance, 0.0))
