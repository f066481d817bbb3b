"""Batches of implied-variance surfaces: from lattice prices to the price of any call.

Each expiry has a natural cubic spline of variance in ``x = m / sqrt(tau)``. Total variance is
linear in tau between expiries at fixed x, and volatility is flat beyond them. Outside its
strikes a smile goes on with its last slope: a rising wing no faster than in proportion to |x|
or than Lee's moment bound, a falling wing levelling off above zero.

Arrays keep the scenario axis last, so that the kernels vectorise along it. They are quickest
when neighbouring scenarios have like returns, and so meet few pieces of a spline.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.errors import NumericalError
from nsde_risk.numerics import fastmath
from nsde_risk.numerics.arrays import Floats, Ints, inline, kernel
from nsde_risk.pricing.black import solve_total_vol
from nsde_risk.pricing.lattice import Lattice

_BLOCK = 256
_X, _SMILE, _VARIANCE, _SHRINK = range(4)
"""The rows of a block's working array."""
LARGEST_VOL = 10.0
"""No scenario raises a volatility above this."""
WING_DROP = 0.9
"""The share of its last variance that a falling wing can lose."""
_NO_TIME_VALUE = 1e-14
"""Less time value than this is rounding error, and means zero volatility."""
_PRICE_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class Surfaces:
    """M surfaces on one lattice; ``vols`` is (N, M), annualised.

    Example:
        >>> lattice = Lattice(np.array([365.0, 365.0]), np.array([-0.1, 0.1]), ("", ""))
        >>> flat = Surfaces(lattice, np.full((2, 1), 0.2))
        >>> flat.calls(tau=np.array([0.5]), m=np.zeros(1)).round(6).tolist()  # Black's formula
        [[0.056372]]
    """

    lattice: Lattice
    vols: Floats

    def __post_init__(self) -> None:
        if self.vols.ndim != 2 or len(self.vols) != len(self.lattice):
            raise ValueError(f"Expected ({len(self.lattice)}, M) vols, got {self.vols.shape}.")

    @classmethod
    def from_prices(cls, lattice: Lattice, prices: Floats, guess: Floats | None = None) -> Self:
        """Invert (N, M) normalised calls, starting from (N,) volatilities near the answer."""
        if prices.ndim != 2 or len(prices) != len(lattice):
            raise ValueError(f"Expected ({len(lattice)}, M) prices, got {prices.shape}.")
        start = np.zeros(len(lattice)) if guess is None else _dense(guess)
        vols = np.empty(prices.shape)
        failures = _invert(_dense(lattice.m), lattice.tau, _dense(prices), start, vols)
        if failures:
            raise NumericalError(
                f"{failures} call prices are below intrinsic value, above the forward or not "
                "numbers, so they have no implied volatility. Repair the surfaces first."
            )
        return cls(lattice, vols)

    def take(self, chosen: Ints) -> Self:
        """Some of the surfaces, in the order given."""
        return type(self)(self.lattice, self.vols.take(chosen, axis=1))

    def prices(self) -> Floats:
        """(N, M) normalised calls at the nodes: the inverse of ``from_prices``."""
        prices = np.empty(self.vols.shape)
        _node_prices(_dense(self.lattice.m), self.lattice.tau, _dense(self.vols), prices)
        return prices

    def calls(self, tau: Floats, m: Floats, shift: Floats | None = None) -> Floats:
        """(C, M) normalised calls with (C,) years ``tau`` and log-moneyness ``m - shift``.

        ``shift`` is (M,), each scenario's log return. ``tau <= 0`` gives intrinsic value.
        """
        return self._evaluate(tau, m, shift, as_price=True)

    def volatility(
        self, tau: Floats, m: Floats, shift: Floats | None = None, *, flat_wings: bool = False
    ) -> Floats:
        """(C, M) annualised implied volatilities; arguments as for ``calls``.

        With ``flat_wings`` each smile keeps its last volatility outside its strikes.
        """
        return self._evaluate(tau, m, shift, as_price=False, flat=flat_wings)

    def _evaluate(
        self, tau: Floats, m: Floats, shift: Floats | None, as_price: bool, flat: bool = False
    ) -> Floats:
        count, lattice = self.vols.shape[1], self.lattice
        shift = np.zeros(count) if shift is None else _dense(shift)
        if shift.shape != (count,) or np.ndim(m) != 1 or np.shape(tau) != np.shape(m):
            raise ValueError("Expected (C,) expiries and moneynesses, and (M,) shifts.")
        out = np.empty((len(m), count))
        starts, expiries = lattice.starts, lattice.expiry_tau
        if count > 1 and len(tau):  # fit only the smiles that these calls lie between
            low, high = np.searchsorted(expiries, [np.min(tau), np.max(tau)])
            low = max(low - 1, 0)
            starts, expiries = starts[low : high + 2], expiries[low : high + 1]
        nodes = slice(starts[0], starts[-1])
        grid = lattice.m[nodes] / np.sqrt(lattice.tau[nodes]), starts - starts[0], expiries
        vols = _dense(self.vols[nodes])
        _interpolate(*grid, vols, _dense(tau), _dense(m), shift, as_price, flat, out)
        return out


def _dense(values: Floats) -> Floats:
    # One array type for every caller means one compilation.
    return np.require(values, np.float64, ["C", "W"])


@inline
def otm_call(x: float, s: float) -> tuple[float, float]:
    """The call at log-moneyness x >= 0 and total volatility s > 0, and its derivative in s."""
    z = x / s - 0.5 * s
    density = fastmath.exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))
    near, far = fastmath.mills(abs(z)), fastmath.mills(z + s)
    return (1 - density * (near + far) if z < 0 else density * (near - far)), density


@kernel
def _node_prices(m: Floats, tau: Floats, vols: Floats, prices: Floats) -> None:
    for node in range(len(m)):
        x, k, root = abs(m[node]), math.exp(m[node]), math.sqrt(tau[node])
        for i in range(vols.shape[1]):
            extra = max(otm_call(x, vols[node, i] * root + 1e-100)[0], 0.0)
            prices[node, i] = max(1 - k, 0.0) + min(k, 1.0) * extra


@kernel
def _householder_pass(x: float, target: Floats, s: Floats, change: Floats) -> None:
    """One third-order Householder step on the log price; ``change`` gets its relative size."""
    for i in range(len(s)):
        old = s[i]
        price, density = otm_call(x, old)
        price = max(price, 1e-280)
        newton = fastmath.log(target[i] / price) * price / density
        q, inverse = density / price, 1 / old
        ratio = (x * inverse * inverse) ** 2
        a = (ratio - 0.25) * old
        second = a - q
        third = a * a - 3 * ratio - 0.25 - 3 * a * q + 2 * q * q
        step = newton * (1 + 0.5 * second * newton)
        step /= 1 + newton * (second + third * newton * (1 / 6))
        s[i] = old + min(max(step, -0.5 * old), old)
        change[i] = abs(newton) * inverse * (1 + x * inverse)


@kernel
def _invert(m: Floats, tau: Floats, prices: Floats, guess: Floats, vols: Floats) -> int:
    target, change = np.empty(_BLOCK), np.empty(_BLOCK)
    failures = 0
    for node in range(len(m)):
        x, root = abs(m[node]), math.sqrt(tau[node])
        floor, scale = max(-math.expm1(m[node]), 0.0), math.exp(-min(m[node], 0.0))
        start = max(guess[node] * root if guess[node] > 0 else 0.2 * root, x / 5)
        start_price = otm_call(x, start)[0]
        for first in range(0, prices.shape[1], _BLOCK):
            price, s = prices[node, first : first + _BLOCK], vols[node, first : first + _BLOCK]
            for i in range(len(s)):
                usable = (price[i] - floor > _NO_TIME_VALUE) & (price[i] < 1)
                target[i] = (price[i] - floor) * scale if usable else start_price
                s[i] = start
            # Convergence is quartic, so a step under 1e-3 leaves an error near 1e-12.
            for _ in range(6):
                _householder_pass(x, target, s, change)
                pending = 0
                for i in range(len(s)):
                    pending += not change[i] < 1e-3
                if pending * 32 <= len(s):
                    break
            for i in range(len(s)):
                if not floor - _PRICE_TOLERANCE <= price[i] < 1:
                    failures += 1
                elif price[i] - floor <= _NO_TIME_VALUE:
                    s[i] = 0.0
                elif not change[i] < 1e-3:
                    s[i] = solve_total_vol(x, target[i])
                s[i] *= 1 / root
    return failures


@kernel
def _fit_splines(
    knots: Floats, starts: Ints, expiries: Floats, spline: Floats, wings: Floats, size: int
) -> None:
    """From variances ``spline[:, 0]``, fill (N, 4, B) cubics and (E, 2, B) outward slopes."""
    pivot = np.empty(len(knots))
    for e in range(len(expiries)):
        low, high = starts[e], starts[e + 1] - 1
        pivot[low] = 0.0
        for i in range(size):
            spline[low, 1, i] = spline[low, 2, i] = spline[high, 2, i] = 0.0
        for j in range(low, high):
            value, following, slope = spline[j, 0], spline[j + 1, 0], spline[j, 1]
            inverse = 1 / (knots[j + 1] - knots[j])
            for i in range(size):
                slope[i] = (following[i] - value[i]) * inverse
        # Thomas's algorithm for half the second derivatives.
        for j in range(low + 1, high):
            before, after = knots[j] - knots[j - 1], knots[j + 1] - knots[j]
            inverse = 1 / (2 * (before + after) - before * pivot[j - 1])
            pivot[j] = after * inverse
            bend, previous = spline[j, 2], spline[j - 1, 2]
            slope, earlier = spline[j, 1], spline[j - 1, 1]
            for i in range(size):
                bend[i] = (3 * (slope[i] - earlier[i]) - before * previous[i]) * inverse
        right = wings[e, 1]
        for i in range(size):
            right[i] = 0.0
        for j in range(high - 1, low - 1, -1):
            width, factor = knots[j + 1] - knots[j], pivot[j]
            slope, bend, twist = spline[j, 1], spline[j, 2], spline[j, 3]
            following, third = spline[j + 1, 2], 1 / (3 * width)
            for i in range(size):
                bend[i] -= factor * following[i]
            if j == high - 1:
                for i in range(size):
                    right[i] = slope[i] + width * bend[i] * (1 / 3)
            for i in range(size):
                slope[i] -= width * (2 * bend[i] + following[i]) * (1 / 3)
                twist[i] = (following[i] - bend[i]) * third
        lee = 2 / math.sqrt(expiries[e])
        reach_low, reach_high = 1 / (abs(knots[low]) + 1e-12), 1 / (abs(knots[high]) + 1e-12)
        for i in range(size):
            wings[e, 0, i] = min(-spline[low, 1, i], spline[low, 0, i] * reach_low, lee)
            right[i] = min(right[i], spline[high, 0, i] * reach_high, lee)


@inline
def _add_smile(
    knots: Floats,
    spline: Floats,
    wings: Floats,
    nodes: tuple[int, int, int],
    span: tuple[float, float],
    weight: float,
    work: Floats,
    size: int,
) -> None:
    """Add ``weight`` times one expiry's variance at ``work[_X]`` to ``work[_VARIANCE]``.

    ``nodes`` is the expiry, its first node and its last, and every x lies within ``span``. Arrays
    come whole, since a slice costs more than one scenario does.
    """
    e, first, last = nodes
    j = first
    while j < last and knots[j + 1] <= span[0]:
        j += 1
    for i in range(size):
        work[_SMILE, i] = spline[j, 0, i]
    # Summing each piece's rise up to x needs no search, so it vectorises.
    while j < last and knots[j] < span[1]:
        knot, width = knots[j], knots[j + 1] - knots[j]
        for i in range(size):
            u = min(max(work[_X, i] - knot, 0.0), width)
            work[_SMILE, i] += u * (spline[j, 1, i] + u * (spline[j, 2, i] + u * spline[j, 3, i]))
        j += 1
    low, high = knots[first], knots[last]
    if span[0] < low or span[1] > high:
        for i in range(size):
            x = work[_X, i]
            rise = wings[e, 0, i] * max(low - x, 0.0) + wings[e, 1, i] * max(x - high, 0.0)
            room = WING_DROP * max(work[_SMILE, i], 0.0) + 1e-150
            work[_SMILE, i] += rise * room / math.sqrt(room * room + min(rise, 0.0) ** 2)
    for i in range(size):
        work[_VARIANCE, i] += weight * max(work[_SMILE, i], 0.0)


@kernel
def _interpolate(
    knots: Floats,
    starts: Ints,
    expiries: Floats,
    vols: Floats,
    tau: Floats,
    m: Floats,
    shift: Floats,
    as_price: bool,
    flat: bool,
    out: Floats,
) -> None:
    block = min(_BLOCK, len(shift))
    spline, wings = np.empty((len(knots), 4, block)), np.empty((len(expiries), 2, block))
    work = np.empty((4, block))
    for first in range(0, len(shift), _BLOCK):
        move = shift[first : first + _BLOCK]
        size = len(move)
        for node in range(len(knots)):
            source = vols[node, first : first + size]
            for i in range(size):
                spline[node, 0, i] = source[i] * source[i]
        _fit_splines(knots, starts, expiries, spline, wings, size)
        lowest = highest = move[0]
        for i in range(size):
            lowest, highest = min(lowest, move[i]), max(highest, move[i])
            work[_SHRINK, i] = fastmath.exp(-move[i])
        for c in range(len(m)):
            left, centre = max(tau[c], 0.0), m[c]
            scale = 1 / math.sqrt(max(left, 1e-12))
            for i in range(size):
                work[_X, i] = (centre - move[i]) * scale
                work[_VARIANCE, i] = 0.0
            far = 0
            while far < len(expiries) - 1 and expiries[far] < left:
                far += 1
            share = 1.0
            if far > 0 and left < expiries[far]:
                share = (left - expiries[far - 1]) / (expiries[far] - expiries[far - 1])
                share *= expiries[far] / left
            low, high = (centre - highest) * scale, (centre - lowest) * scale
            for e in range(far - (share < 1), far + 1):
                a, b, weight = starts[e], starts[e + 1] - 1, share if e == far else 1 - share
                span = (max(low, knots[a]), min(high, knots[b])) if flat else (low, high)
                _add_smile(knots, spline, wings, (e, a, b), span, weight, work, size)
            result = out[c, first : first + size]
            if as_price:
                strike = math.exp(centre)
                for i in range(size):
                    k = strike * work[_SHRINK, i]
                    s = math.sqrt(work[_VARIANCE, i] * left + 1e-200)
                    extra = max(otm_call(abs(centre - move[i]), s)[0], 0.0)
                    result[i] = max(1 - k, 0.0) + min(k, 1.0) * extra
            else:
                for i in range(size):
                    result[i] = math.sqrt(work[_VARIANCE, i])
