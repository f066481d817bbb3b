"""One day's listed options: their quotes, what is believed of them, and their smile."""

import statistics
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import pyarrow as pa

from nsde_risk.errors import InputError
from nsde_risk.market.day_market import DayMarket
from nsde_risk.market.judgement.faults import Fault, side_faults
from nsde_risk.market.judgement.quotes import NormalisedQuotes
from nsde_risk.market.judgement.verdict import Judgement, judge
from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline, kernel
from nsde_risk.pricing.black import implied_total_vol
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.smile import MIN_STRIKES
from nsde_risk.pricing.surface import Surfaces

_KNOT_SHARES = np.linspace(0, 1, 21)
"""Where each expiry's smile is sampled for the day's surface."""
_SAME_DAY = 1e-6
_ROUNDS = 2
_LONGEST_QUARTER = 100
_FAR_APART = 1e6
"""Between expiries that lie end to end on one axis of ln(K / F)."""
_LARGEST_TICK = 2e-4
"""As a share of spot. A chain whose cheapest quote is dearer has none at the least price."""
_PACK_FROM = 2_000
"""The quotes from which a chain is worth keeping compressed."""
_UNPACKED_DAYS = 24
"""Enough for the days around a backtest's forecast day, which are opened again and again."""


@dataclass(frozen=True, eq=False)
class DayChain(DayMarket):
    """n listed options, sorted by expiry, then puts before calls, then by strike.

    A morning expiry has a fraction in its ``days``, and one that expires today has zero. The
    quotes are kept as they came, and ``faults`` says which of them are not to be believed.

    Attributes:
        expiry: (n,) each option's place in ``days``.
        price: (n,) the mid, or the last price where there is no bid and ask; American if
            ``style`` says so.
        bid, ask: (n,) zero where there is none.
    """

    expiry: Ints
    strike: Floats
    is_call: Bools
    price: Floats
    bid: Floats
    ask: Floats

    is_judged: ClassVar[bool] = True

    def packed(self) -> "DayChain | PackedChain":
        """As a history keeps it."""
        if len(self.price) < _PACK_FROM:
            return self
        columns = PackedChain.COLUMNS.items()
        data = b"".join(getattr(self, name).astype(kind).tobytes() for name, kind in columns)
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
        usable = (vols > 0) & (self._sides == Fault.NONE)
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
    def _sides(self) -> Ints:
        return side_faults(self.bid, self.ask)

    @property
    def _normalised(self) -> NormalisedQuotes:
        unit = self._unit
        cheapest = min(side[side > 0].min(initial=np.inf) for side in (self.price, self.bid))
        return NormalisedQuotes(
            expiry=self.expiry,
            is_call=self.is_call,
            tau=self.days[self.expiry] / DAYS_PER_YEAR,
            m=self.m,
            price=self.european / unit,
            half_spread=np.abs(self.ask - self.bid) / 2 / unit,
            implied=self.implied,
            premium=np.abs(self.price - self.european) / unit,
            tick=min(cheapest, _LARGEST_TICK * self.spot) / unit,
            sides=self._sides,
        )

    @cached_property
    def _judgement(self) -> Judgement:
        return judge(self._normalised)

    @property
    def faults(self) -> Ints:
        """(n,) the ``Fault`` of each quote. Only one that has none is a mark."""
        return self._judgement.faults

    @property
    def scatter(self) -> Floats:
        """(n,) how noisy each quote is today, in index points; zero if that is not known."""
        return self._judgement.scatter * self._unit

    @property
    def has_smile(self) -> bool:
        """Whether any quote gives a volatility, without which nothing can be marked."""
        return bool(self._judgement.smiles)

    @property
    def tradable(self) -> Bools:
        """(n,) the quotes that are believed, and whose spread is no wider than their price."""
        return np.asarray((self.faults == Fault.NONE) & (self.ask - self.bid <= self.price))

    def within_good_sides(self, rows: Ints, fair: Floats) -> Floats:
        """The smile's prices ``fair`` for these faulty quotes, moved inside their good sides.

        A side is good unless the quote is crossed or an outlier, or that side lies outside the
        no-arbitrage bounds, or the smile contradicts it by more than noise.
        """
        unit, bid, ask = self._unit[rows], self.bid[rows], self.ask[rows]
        tolerance = self._judgement.tolerance[rows] * unit
        quotes = self._normalised
        least = np.maximum(fair - tolerance, quotes.floor[rows] * unit)
        most = np.minimum(fair + tolerance, quotes.ceiling[rows] * unit)
        has_market = ~np.isin(self.faults[rows], [Fault.CROSSED, Fault.OUTLIER])
        lowest = np.where(has_market & (bid <= most), bid, 0.0)
        highest = np.where(has_market & (ask > least), ask, np.inf)
        return np.clip(fair, lowest, highest)

    @cached_property
    def smile(self) -> Surfaces:
        smiles, strikes = self._judgement.smiles, self._judgement.strikes
        enough = min(MIN_STRIKES, max(strikes.values()))
        expiries = [expiry for expiry in smiles if strikes[expiry] >= enough]
        m = [smiles[expiry].moneyness(_KNOT_SHARES) for expiry in expiries]
        vols = [smiles[e].volatility(knots) for e, knots in zip(expiries, m, strict=True)]
        days = np.repeat(self.days[expiries], len(_KNOT_SHARES))
        points = Lattice(days, np.concatenate(m), ("",) * len(days))
        return Surfaces(points, np.concatenate(vols)[:, None])

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """A listed expiry's own smile between its quotes, and shaped by ``smile`` elsewhere."""
        vols, place = super().volatility(days, m), self.place(days)
        for expiry in np.unique(place).tolist():
            if (smile := self._judgement.smiles.get(expiry)) is not None:
                own = place == expiry
                held = np.clip(m[own], *smile.moneyness(_KNOT_SHARES[[0, -1]]))
                wing = np.ones(len(held))
                if (held != m[own]).any():
                    wing = vols[own] / super().volatility(days[own], held)
                vols[own] = smile.volatility(held) * wing
        return vols


@dataclass(frozen=True, eq=False)
class PackedChain(DayMarket):
    """A ``DayChain`` of ``size`` quotes, compressed with nothing lost.

    ``data`` is saved with a model: its ``COLUMNS``, one after the other, in Zstandard.
    """

    size: int
    data: bytes

    COLUMNS: ClassVar[dict[str, str]] = {
        "strike": "<f8",
        "price": "<f8",
        "bid": "<f8",
        "ask": "<f8",
        "expiry": "<i4",
        "is_call": "?",
    }
    CHAIN: ClassVar[type[DayChain]] = DayChain

    def _accrued(self, curve: Floats, days: Floats) -> Floats:
        raise TypeError("A packed chain has no forwards or discounts until it is unpacked.")

    @lru_cache(maxsize=_UNPACKED_DAYS)  # noqa: B019 (it keeps only so many days alive)
    def unpacked(self) -> DayChain:
        """Raises ``InputError`` if the data, which may come from a file, are not a chain."""
        widths = [np.dtype(kind).itemsize * self.size for kind in self.COLUMNS.values()]
        damaged = InputError("A day's saved quotes are damaged. Train the model again.")
        try:
            data = np.frombuffer(pa.decompress(self.data, sum(widths), "zstd"), np.uint8)
        except (OSError, pa.ArrowException):
            raise damaged from None
        parts = zip(self.COLUMNS.items(), np.split(data, np.cumsum(widths)[:-1]), strict=True)
        columns = {name: part.view(kind).copy() for (name, kind), part in parts}
        expiry = columns["expiry"] = columns["expiry"].astype(np.int64)
        is_finite = all(np.isfinite(column).all() for column in columns.values())
        if not is_finite or expiry.min() < 0 or expiry.max() >= len(self.days):
            raise damaged
        return self.CHAIN(self.spot, self.days, self.carry, self.rate, **columns, style=self.style)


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
