"""One day's market as it was quoted: its curves, its own smile and, in a chain, each price.

The lattice is what engines move. This is what a contract is marked on, and settled by.
"""

import statistics
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa

from nsde_risk.arrays import Bools, Floats, Ints, inline, kernel
from nsde_risk.data.listings import Style
from nsde_risk.errors import InputError
from nsde_risk.pricing.black import implied_total_vol
from nsde_risk.pricing.early_exercise import TIMES, exercise_premium
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.surface import Surfaces

_KNOTS, _SAMPLES, _MOST_DEGREE = 15, 61, 8
_SMILE_STRIKES = 3
_SAME_DAY = 1e-6
_ROUNDS = 2
_LONGEST_QUARTER = 100
_FAR_APART = 1e6
"""Between expiries that lie end to end on one axis of ln(K / F)."""
_PACK_FROM = 2_000
"""The quotes from which a chain is worth keeping compressed."""
_UNPACKED_DAYS = 24
"""Enough for the days around a backtest's forecast day, which are opened again and again."""
_COLUMNS = {"strike": "<f8", "price": "<f8", "expiry": "<i4", "is_call": "?", "firm": "?"}


@dataclass(frozen=True, eq=False)
class DayMarket:
    """What surfaces and chains share. Times are calendar days from this day's close.

    Attributes:
        days: (E,) to each quoted expiry, increasing.
        carry, rate: (E,) ln(F / S) / tau and -ln(D) / tau, a year.
    """

    spot: float
    days: Floats
    carry: Floats
    rate: Floats
    style: Style = field(default=Style(), kw_only=True)

    def unpacked(self) -> "DayMarket":
        """This market with its quotes at hand; see ``PackedChain``."""
        return self

    def forward(self, days: Floats) -> Floats:
        if self.style.on_futures:  # before the first expiry there is no other future
            days = np.where(days > 0, np.maximum(days, self.days[self.days > 0][0]), 0.0)
        return np.asarray(self.spot * np.exp(self._accrued(self.carry, days)))

    def discount(self, days: Floats) -> Floats:
        return np.exp(-self._accrued(self.rate, days))

    def aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        """The forward and discount of these expiries with ``left`` days to go, if nothing moves."""
        forward, discount = self._aged(days, left)
        return self.forward(days) if self.style.on_futures else forward, discount

    def _aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        return self.forward(left), self.discount(left)

    def premium(
        self, is_call: Bools, on_future: Bools, days: Floats, left: Floats, m: Floats, vol: Floats
    ) -> Floats:
        """(C, M) what early exercise adds to C options, over ``D F``, on this day's curves.

        Args:
            days, left: (C,) to expiry, from today and from the day of the valuation.
            m, vol: (C, M) ln(K / F) and volatility on that day.
        """
        _, first, path = np.unique(days + 1j * on_future, return_index=True, return_inverse=True)
        whole, rest = (np.outer(each[first], TIMES).ravel() for each in (days, left))
        forward, discount = (each.reshape(len(first), -1) for each in self.aged(whole, rest))
        forward = forward * self._in_lumps(whole.reshape(len(first), -1))
        growth = np.where(on_future[first, None], 1.0, forward / forward[:, -1:])
        total = vol * np.sqrt(left / DAYS_PER_YEAR)[:, None]
        return exercise_premium(is_call, m, total, path, growth, discount / discount[:, -1:])

    def _in_lumps(self, days: Floats) -> Floats:
        """(G, n) the forward on the way to G expiries, over what a smooth curve gives."""
        return np.ones(days.shape)

    @property
    def smile(self) -> Surfaces:
        """The day's implied volatilities as one smooth surface."""
        raise NotImplementedError

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """(C,) the day's own implied volatility at any expiries and ln(K / F)."""
        return self.smile.volatility(days / DAYS_PER_YEAR, m)[:, 0]

    def _accrued(self, curve: Floats, days: Floats) -> Floats:
        return np.asarray(np.interp(days, self.days, curve) * days / DAYS_PER_YEAR)


@dataclass(frozen=True, eq=False)
class DaySurface(DayMarket):
    """Implied volatilities at n points, sorted by expiry and then by strike.

    Attributes:
        point_days, point_m, vols: (n,) days to expiry, ln(K / F) and volatility.
        is_lattice: whether only the model's lattice is known of this day.
    """

    point_days: Floats
    point_m: Floats
    vols: Floats
    is_lattice: bool = False

    @cached_property
    def smile(self) -> Surfaces:
        points = Lattice(self.point_days, self.point_m, ("",) * len(self.vols))
        return Surfaces(points, self.vols[:, None])


@dataclass(frozen=True, eq=False)
class DayChain(DayMarket):
    """n listed options, sorted by expiry, then puts before calls, then by strike.

    A morning expiry has a fraction in its ``days``, and one that expires today has zero.

    Attributes:
        expiry: (n,) each option's place in ``days``.
        price: (n,) the mid, or the last price where there is no bid and ask; American if
            ``style`` says so.
        firm: (n,) whether the quote has a bid and a spread that is not wide, or is a lone price.
    """

    expiry: Ints
    strike: Floats
    is_call: Bools
    price: Floats
    firm: Bools

    def packed(self) -> "DayChain | PackedChain":
        """As a history keeps it."""
        if len(self.price) < _PACK_FROM:
            return self
        data = b"".join(getattr(self, name).astype(t).tobytes() for name, t in _COLUMNS.items())
        quotes = len(self.price), pa.compress(data, "zstd", asbytes=True)
        return PackedChain(self.spot, self.days, self.carry, self.rate, *quotes, style=self.style)

    def _aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        # Each expiry keeps its own carry: that of its neighbours is another contract's noise.
        share = np.divide(left, days, out=np.zeros(len(days)), where=days > 0)
        growth = self.forward(days) / self.spot
        return self.spot * growth**share, self.discount(days) ** share

    def _accrued(self, curve: Floats, days: Floats) -> Floats:
        # ln F is linear between expiries, or a day's noise in the carry would count for months.
        live, times = self.days > 0, np.array(days, float, order="C")
        if not live.any():
            raise ValueError("A chain needs an expiry with some time left.")
        _accrue(self.days[live].astype(float), curve[live], times.reshape(-1))
        return times

    def _in_lumps(self, days: Floats) -> Floats:
        """Yield above the day's median is a cash dividend, paid midway between two expiries."""
        knots = np.append(0.0, self.days[self.days > 0])
        yields = -np.diff(np.log(self.forward(knots) * self.discount(knots))) / np.diff(knots)
        excess = np.maximum(yields - max(statistics.median(yields), 0.0), 0.0)
        return np.exp(_lumps(knots, excess, np.array(days, float, order="C")))

    @cached_property
    def runs(self) -> Ints:
        """(2 E + 1,) expiry e has its puts from ``runs[2 e]`` on, and then its calls."""
        return np.searchsorted(2 * self.expiry + self.is_call, np.arange(2 * len(self.days) + 1))

    def place(self, days: Floats) -> Ints:
        """(C,) the place of each of these expiries in ``self.days``, or -1."""
        at = np.minimum(np.searchsorted(self.days, days - _SAME_DAY), len(self.days) - 1)
        return np.where(np.abs(self.days[at] - days) < _SAME_DAY, at, -1)

    def find(self, days: Floats, strike: Floats, is_call: Bools) -> Ints:
        """(C,) the row of each of these options, or -1."""
        # Complex numbers sort by their real part first, which gives one search over both keys.
        keys = 2 * self.expiry + self.is_call + 1j * self.strike
        run = 2 * self.place(days) + is_call
        at = np.minimum(np.searchsorted(keys, run + 1j * strike * (1 - 1e-9)), len(keys) - 1)
        return np.where(np.abs(keys[at] - (run + 1j * strike)) < 2e-9 * strike, at, -1)

    @cached_property
    def m(self) -> Floats:
        """(n,) ln(K / F)."""
        return np.log(self.strike / self.forward(self.days)[self.expiry])

    @cached_property
    def implied(self) -> Floats:
        """(n,) each quote's own implied volatility; NaN or zero where it has none."""
        return self._implied(self.european)

    @cached_property
    def european(self) -> Floats:
        """(n,) the prices without early exercise."""
        prices = self.price
        for _ in range(_ROUNDS if self.style.american else 0):
            prices = self.price - self.quoted_premiums(prices)
        return prices

    def quoted_premiums(self, european: Floats) -> Floats:
        """(n,) what early exercise adds to these prices. The quotes may be in any order.

        Each is at the volatility out of the money, since that of a deep quote is mostly noise.
        """
        vols, place = self._implied(european), _FAR_APART * self.expiry + self.m
        usable = vols > 0
        outside = usable & (self.is_call == (self.m >= 0))
        if not len(rows := np.flatnonzero(outside if outside.any() else usable)):
            return np.zeros(len(vols))
        rows = rows[np.argsort(place[rows])]
        vols, days = np.interp(place, place[rows], vols[rows]), self.days[self.expiry]
        on_future = np.full(len(vols), bool(self.style.on_futures))
        shares = self.premium(self.is_call, on_future, days, days, self.m[:, None], vols[:, None])
        return np.asarray(shares[:, 0] * self._unit * (days > 0))

    @property
    def _unit(self) -> Floats:
        return np.asarray((self.forward(self.days) * self.discount(self.days))[self.expiry])

    def _implied(self, prices: Floats) -> Floats:
        total = implied_total_vol(self.m, prices / self._unit, self.is_call)[0]
        root = np.sqrt(np.where(self.days > 0, self.days, np.nan) / DAYS_PER_YEAR)
        return np.asarray(total / root[self.expiry])

    @cached_property
    def _smile_rows(self) -> list[Ints]:
        """For each expiry, the rows that give its smile: one a strike, by strike."""
        usable, outside = self.implied > 0, self.is_call == (self.m >= 0)
        smiles = []
        for first, stop in pairwise(self.runs[::2].tolist()):
            rows = first + np.flatnonzero(usable[first:stop])
            upper = self.m[rows] >= 0
            # In-the-money quotes are wide or stale, and serve only a wing that has no other.
            served = np.bincount(upper[outside[rows]], minlength=2) > 0
            rows = rows[outside[rows] | (~served[upper.astype(int)] & self.firm[rows])]
            smiles.append(rows[np.argsort(self.strike[rows])])
        return smiles

    @cached_property
    def smile(self) -> Surfaces:
        sizes = np.array([len(rows) for rows in self._smile_rows])
        days, m, vols = [], [], []
        for e in np.flatnonzero(sizes >= min(_SMILE_STRIKES, max(sizes.max(), 1))):
            rows = self._smile_rows[e]
            knots, values = _smooth(self.m[rows], self.implied[rows], self.days[e])
            days += [self.days[e]] * len(knots)
            m.append(knots)
            vols.append(values)
        points = Lattice(np.array(days), np.concatenate(m), ("",) * len(days))
        return Surfaces(points, np.concatenate(vols)[:, None])

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """Linear between a listed expiry's quotes, and shaped by ``smile`` everywhere else."""
        vols, place = super().volatility(days, m), self.place(days)
        for e in np.unique(place[place >= 0]).tolist():
            if len(rows := self._smile_rows[e]):
                own, knots = place == e, self.m[rows]
                held = np.clip(m[own], knots[0], knots[-1])
                wing = vols[own] / super().volatility(days[own], held)
                vols[own] = np.interp(held, knots, self.implied[rows]) * wing
        return vols


@dataclass(frozen=True, eq=False)
class PackedChain(DayMarket):
    """A ``DayChain`` of ``size`` quotes, compressed to a seventh with nothing lost.

    ``data`` is saved with a model: its columns, one after the other, in Zstandard.
    """

    size: int
    data: bytes

    def _accrued(self, curve: Floats, days: Floats) -> Floats:
        raise TypeError("A packed chain has no forwards or discounts until it is unpacked.")

    @lru_cache(maxsize=_UNPACKED_DAYS)  # noqa: B019 (it keeps only so many days alive)
    def unpacked(self) -> DayChain:
        """Raises ``InputError`` if the data, which may come from a file, are not a chain."""
        widths = [np.dtype(kind).itemsize * self.size for kind in _COLUMNS.values()]
        damaged = InputError("A day's saved quotes are damaged. Train the model again.")
        try:
            data = np.frombuffer(pa.decompress(self.data, sum(widths), "zstd"), np.uint8)
        except (OSError, pa.ArrowException):
            raise damaged from None
        parts = zip(np.split(data, np.cumsum(widths)[:-1]), _COLUMNS.values(), strict=True)
        strike, price, expiry, is_call, firm = (part.view(kind).copy() for part, kind in parts)
        if not np.isfinite(strike + price).all() or not 0 <= expiry.min() <= expiry.max() < len(
            self.days
        ):
            raise damaged
        quotes = expiry.astype(np.int64), strike, is_call, price, firm
        return DayChain(self.spot, self.days, self.carry, self.rate, *quotes, style=self.style)


@inline
def _place(knots: Floats, value: float, start: int) -> int:
    """As ``np.searchsorted``, for a value near the one that was found at ``start``."""
    while start > 0 and knots[start - 1] >= value:
        start -= 1
    while start < len(knots) and knots[start] < value:
        start += 1
    return start


@kernel
def _accrue(knots: Floats, rates: Floats, days: Floats) -> None:
    """Replace ``days`` by what accrues until then, at the yearly rates to these expiries."""
    j = 0
    for i in range(len(days)):
        j = _place(knots, days[i], j)
        mean = rates[min(j, len(knots) - 1)]
        if 0 < j < len(knots):
            before, after = rates[j - 1] * knots[j - 1], rates[j] * knots[j]
            slope = (after - before) / (knots[j] - knots[j - 1])
            mean = (before + slope * (days[i] - knots[j - 1])) / days[i]
        days[i] = mean * days[i] / DAYS_PER_YEAR


@kernel
def _lumps(knots: Floats, excess: Floats, days: Floats) -> Floats:
    """(G, n) the logarithm of ``_in_lumps``, from the ``excess`` yield between the knots."""
    j, last, out = 0, len(excess) - 1, np.empty(days.shape)
    for g in range(days.shape[0]):
        for i in range(days.shape[1]):
            j = _place(knots, days[g, i], j)
            span = min(max(j - 1, 0), last)
            end = days[g, -1] if span == last else min(knots[span + 1], days[g, -1])
            length = max(end - knots[span], 1e-9)
            period = length / np.ceil(length / _LONGEST_QUARTER)
            phase = (days[g, i] - knots[span]) / period
            out[g, i] = excess[span] * period * (phase - np.rint(phase))
    return out


def _smooth(m: Floats, vols: Floats, days: float) -> tuple[Floats, Floats]:
    """Knots and volatilities of a polynomial through one smile's noise.

    It is fitted to log volatility in a coordinate that compresses the wings, on even samples so
    that it cannot swing where strikes are sparse.
    """
    if len(m) < _SMILE_STRIKES:
        return m, vols
    width = 2 * np.interp(0.0, m, vols) * np.sqrt(days / DAYS_PER_YEAR)
    u = np.arcsinh(m / width)
    samples = np.interp(np.linspace(u[0], u[-1], _SAMPLES), u, np.log(vols))
    fitted = _projection(min(max(len(m) // 3, 2), _MOST_DEGREE)) @ samples
    return width * np.sinh(np.linspace(u[0], u[-1], _KNOTS)), np.exp(fitted)


@cache
def _projection(degree: int) -> Floats:
    """(knots, samples) from even samples to their least-squares polynomial at even knots."""
    knots, samples = (
        np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree)
        for count in (_KNOTS, _SAMPLES)
    )
    return np.asarray(knots @ np.linalg.pinv(samples))
