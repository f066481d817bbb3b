"""One day's listed options: their quotes, what is believed of them, and their smile."""

import statistics
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import pyarrow as pa

from nsde_risk.errors import InputError
from nsde_risk.market.curve_kernels import accrue_in_place, dividend_sawtooth
from nsde_risk.market.day_market import DayMarket
from nsde_risk.market.judgement.faults import Fault, side_faults
from nsde_risk.market.judgement.quotes import NormalisedQuotes, price_ceiling, price_floor
from nsde_risk.market.judgement.verdict import Judgement, judge
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.black import implied_total_vol
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.smile import MIN_STRIKES
from nsde_risk.pricing.surface import Surfaces

_KNOT_SHARES = np.linspace(0, 1, 21)
"""Where each expiry's smile is sampled for the day's surface, from one end to the other."""
_SAME_DAY = 1e-6
"""Times to expiry that differ by fewer days than this are the same expiry."""
_STRIKE_ROUNDING = 1e-9
"""The share of itself by which a strike may differ from the listed one that it names."""
_PREMIUM_ROUNDS = 2
"""How often the early-exercise premium is estimated, each time from the last European prices."""
_EXPIRY_SPACING = 1e6
"""Expiries are laid this far apart on one axis of ln(K / F), to interpolate all in one call."""
_LARGEST_TICK = 2e-4
"""The largest tick, as a share of spot. A dearer cheapest quote is not at the least price."""
_PACK_FROM = 2_000
"""A chain of at least this many quotes is worth keeping compressed."""
_UNPACKED_DAYS = 24
"""So many chains stay unpacked, since a backtest opens those around its day again and again."""


@dataclass(frozen=True, eq=False)
class DayChain(DayMarket):
    """One day's n listed options, sorted by expiry, then puts before calls, then by strike.

    A morning expiry has a fraction in its ``days``, and one that expires today has zero. The
    quotes are kept as they came, and ``faults`` says which of them are not to be believed.

    Attributes:
        expiry: (n,) each option's index in ``days``.
        price: (n,) the mid, or the last price where there is no bid and ask; American if
            ``style`` says so.
        bid, ask: (n,) zero where there is none.
        is_judged: False only for chains of an old model format, which kept no bids or asks.
    """

    expiry: Ints
    strike: Floats
    is_call: Bools
    price: Floats
    bid: Floats
    ask: Floats

    is_judged: ClassVar[bool] = True

    def packed(self) -> "DayChain | PackedChain":
        """Return the chain as a history keeps it: compressed if it is large, or else itself."""
        if len(self.price) < _PACK_FROM:
            return self
        columns = [getattr(self, name).astype(dtype) for name, dtype in PackedChain.COLUMNS.items()]
        data = b"".join(column.tobytes() for column in columns)
        return PackedChain(
            spot=self.spot,
            days=self.days,
            carry=self.carry,
            rate=self.rate,
            size=len(self.price),
            data=pa.compress(data, "zstd", asbytes=True),
            style=self.style,
        )

    # Curves

    def _aged(self, days: Floats, left: Floats) -> tuple[Floats, Floats]:
        """Age each expiry at its own carry and rate. Its neighbours' are other contracts' noise."""
        share_left = np.divide(left, days, out=np.zeros(len(days)), where=days > 0)
        growth = self.forward(days) / self.spot
        return self.spot * growth**share_left, self.discount(days) ** share_left

    def _accrued(self, curve: Floats, days: Floats) -> Floats:
        """Interpolate rate x years, or one expiry's noise in the rate would count for months."""
        is_live = self.days > 0
        if not is_live.any():
            raise ValueError("A chain needs an expiry with some time left.")
        accrued = np.array(days, float, order="C")
        accrue_in_place(self.days[is_live].astype(float), curve[is_live], accrued.reshape(-1))
        return accrued

    def _cash_dividend_factors(self, days: Floats) -> Floats:
        """Take yield above the day's median for a cash dividend, paid midway between expiries."""
        knots = np.append(0.0, self.days[self.days > 0])
        log_discounted_forward = np.log(self.forward(knots) * self.discount(knots))
        yields = -np.diff(log_discounted_forward) / np.diff(knots)
        usual_yield = max(statistics.median(yields), 0.0)
        excess_yield = np.maximum(yields - usual_yield, 0.0)
        return np.exp(dividend_sawtooth(knots, excess_yield, np.array(days, float, order="C")))

    # Finding contracts

    @cached_property
    def runs(self) -> Ints:
        """The (2 E + 1,) rows at which each run of one expiry's puts, or of its calls, starts.

        Expiry e has its puts from ``runs[2 e]`` on, and its calls from ``runs[2 e + 1]`` on.
        """
        return np.searchsorted(2 * self.expiry + self.is_call, np.arange(2 * len(self.days) + 1))

    def expiry_index(self, days: Floats) -> Ints:
        """Return the (C,) index of each of these expiries in ``self.days``, or -1 if not listed."""
        index = np.minimum(np.searchsorted(self.days, days - _SAME_DAY), len(self.days) - 1)
        return np.where(np.abs(self.days[index] - days) < _SAME_DAY, index, -1)

    def find(self, days: Floats, strike: Floats, is_call: Bools) -> Ints:
        """Return the (C,) row of each of these options, or -1 if it is not listed."""
        expiry = self.expiry_index(days)
        lowest_key = self._sort_key(expiry, is_call, strike * (1 - _STRIKE_ROUNDING))
        row = np.minimum(np.searchsorted(self._row_keys, lowest_key), len(self.strike) - 1)
        is_same_run = (self.expiry[row] == expiry) & (self.is_call[row] == is_call)
        is_same_strike = np.abs(self.strike[row] - strike) < 2 * _STRIKE_ROUNDING * strike
        return np.where(is_same_run & is_same_strike, row, -1)

    def _sort_key(self, expiry: Ints, is_call: Bools, strike: Floats) -> Ints:
        """Return whole numbers that order options as the rows are: by expiry, type and strike."""
        strike_rank = np.searchsorted(self._distinct_strikes, strike)
        return np.asarray((2 * expiry + is_call) * (len(self._distinct_strikes) + 1) + strike_rank)

    @cached_property
    def _distinct_strikes(self) -> Floats:
        return np.unique(self.strike)

    @cached_property
    def _row_keys(self) -> Ints:
        return self._sort_key(self.expiry, self.is_call, self.strike)

    # Prices and volatilities of the quotes

    @cached_property
    def m(self) -> Floats:
        """The (n,) moneyness ln(K / F) of each option."""
        return np.log(self.strike / self.forward(self.days)[self.expiry])

    @cached_property
    def implied(self) -> Floats:
        """The (n,) implied volatility of each quote; NaN or zero where it has none."""
        return self._implied_vols(self.european)

    @cached_property
    def european(self) -> Floats:
        """The (n,) prices without the value of early exercise."""
        prices = self.price
        if self.style.american:
            for _ in range(_PREMIUM_ROUNDS):
                prices = self.price - self.quoted_premiums(prices)
        return prices

    def quoted_premiums(self, european: Floats) -> Floats:
        """Return what early exercise adds to (n,) European prices of the chain's options.

        Each premium is at the volatility of the quotes out of the money, since that of a deep
        quote is mostly noise. This method does not need the chain's rows to be sorted.
        """
        vols = self._implied_vols(european)
        is_usable = (vols > 0) & (self._side_faults == Fault.NONE)
        is_out_of_the_money = is_usable & (self.is_call == (self.m >= 0))
        rows = np.flatnonzero(is_out_of_the_money if is_out_of_the_money.any() else is_usable)
        if not len(rows):
            return np.zeros(len(vols))

        position = _EXPIRY_SPACING * self.expiry + self.m
        rows = rows[np.argsort(position[rows])]
        smile_vols = np.interp(position, position[rows], vols[rows])
        days = self.days[self.expiry]
        premiums = self.premium(
            is_call=self.is_call,
            on_future=np.full(len(vols), bool(self.style.on_futures)),
            days=days,
            left=days,
            m=self.m[:, None],
            vol=smile_vols[:, None],
        )
        return np.asarray(premiums[:, 0] * self._discounted_forward * (days > 0))

    @cached_property
    def _discounted_forward(self) -> Floats:
        """The (n,) ``D F`` of each option, which turns a normalised price into index points."""
        return np.asarray((self.forward(self.days) * self.discount(self.days))[self.expiry])

    def _implied_vols(self, european: Floats) -> Floats:
        total_vol = implied_total_vol(self.m, european / self._discounted_forward, self.is_call)[0]
        root_tau = np.sqrt(np.where(self.days > 0, self.days, np.nan) / DAYS_PER_YEAR)
        return np.asarray(total_vol / root_tau[self.expiry])

    # What is believed of the quotes

    @cached_property
    def _side_faults(self) -> Ints:
        return side_faults(self.bid, self.ask)

    @cached_property
    def _judgement(self) -> Judgement:
        """The verdict on the quotes, which are judged as shares of the discounted forward."""
        unit = self._discounted_forward
        cheapest = min(side[side > 0].min(initial=np.inf) for side in (self.price, self.bid))
        quotes = NormalisedQuotes(
            expiry=self.expiry,
            is_call=self.is_call,
            tau=self.days[self.expiry] / DAYS_PER_YEAR,
            m=self.m,
            price=self.european / unit,
            half_spread=np.abs(self.ask - self.bid) / 2 / unit,
            implied=self.implied,
            premium=np.abs(self.price - self.european) / unit,
            tick=min(cheapest, _LARGEST_TICK * self.spot) / unit,
            sides=self._side_faults,
        )
        return judge(quotes)

    @property
    def faults(self) -> Ints:
        """The (n,) ``Fault`` of each quote. Only a quote that has none is a mark."""
        return self._judgement.faults

    @property
    def scatter(self) -> Floats:
        """The (n,) noise of each quote today, in index points; zero if that is not known."""
        return self._judgement.scatter * self._discounted_forward

    @property
    def has_smile(self) -> bool:
        """Whether any quote gives a volatility, without which nothing can be marked."""
        return bool(self._judgement.smiles)

    @property
    def tradable(self) -> Bools:
        """Whether each of the (n,) quotes is believed, with a spread no wider than its price."""
        return np.asarray((self.faults == Fault.NONE) & (self.ask - self.bid <= self.price))

    def within_good_sides(self, rows: Ints, fair: Floats) -> Floats:
        """Move the smile's prices ``fair`` for these faulty quotes inside their good sides.

        A side is good unless the quote is crossed or an outlier, or that side lies outside the
        no-arbitrage bounds, or the smile contradicts it by more than noise.
        """
        unit = self._discounted_forward[rows]
        tolerance = self._judgement.tolerance[rows] * unit
        floor = price_floor(self.m[rows], self.is_call[rows]) * unit
        ceiling = price_ceiling(self.m[rows], self.is_call[rows]) * unit

        bid = self.bid[rows]
        ask = self.ask[rows]
        has_market = ~np.isin(self.faults[rows], [Fault.CROSSED, Fault.OUTLIER])
        is_good_bid = has_market & (bid <= np.minimum(fair + tolerance, ceiling))
        is_good_ask = has_market & (ask > np.maximum(fair - tolerance, floor))
        return np.clip(fair, np.where(is_good_bid, bid, 0.0), np.where(is_good_ask, ask, np.inf))

    # The smile

    @cached_property
    def smile(self) -> Surfaces:
        """One surface through the expiries' smiles, leaving out those that have too few strikes."""
        smiles = self._judgement.smiles
        strike_counts = self._judgement.strike_counts
        enough = min(MIN_STRIKES, max(strike_counts.values()))
        expiries = [expiry for expiry in smiles if strike_counts[expiry] >= enough]
        m = []
        vols = []
        for expiry in expiries:
            knots = smiles[expiry].moneyness(_KNOT_SHARES)
            m.append(knots)
            vols.append(smiles[expiry].volatility(knots))
        days = np.repeat(self.days[expiries], len(_KNOT_SHARES))
        points = Lattice(days, np.concatenate(m), ("",) * len(days))
        return Surfaces(points, np.concatenate(vols)[:, None])

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """Return the (C,) implied volatilities at any days to expiry and ln(K / F).

        A listed expiry follows its own smile between its quotes. Beyond them it goes on from the
        nearer end in the shape of the surface ``smile``, which also serves all other expiries.
        """
        vols = super().volatility(days, m)
        expiries = self.expiry_index(days)
        for expiry in np.unique(expiries).tolist():
            smile = self._judgement.smiles.get(expiry)
            if smile is None:
                continue
            in_expiry = expiries == expiry
            lowest, highest = smile.moneyness(_KNOT_SHARES[[0, -1]])
            m_within = np.clip(m[in_expiry], lowest, highest)
            wing_factor = np.ones(len(m_within))
            if (m_within != m[in_expiry]).any():
                wing_factor = vols[in_expiry] / super().volatility(days[in_expiry], m_within)
            vols[in_expiry] = smile.volatility(m_within) * wing_factor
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
        """Return the chain. Raise ``InputError`` if the data, perhaps from a file, are damaged."""
        byte_counts = [np.dtype(dtype).itemsize * self.size for dtype in self.COLUMNS.values()]
        damaged = InputError("A day's saved quotes are damaged. Train the model again.")
        try:
            data = np.frombuffer(pa.decompress(self.data, sum(byte_counts), "zstd"), np.uint8)
        except (OSError, pa.ArrowException):
            raise damaged from None

        parts = np.split(data, np.cumsum(byte_counts)[:-1])
        columns = {}
        for (name, dtype), part in zip(self.COLUMNS.items(), parts, strict=True):
            columns[name] = part.view(dtype).copy()
        columns["expiry"] = columns["expiry"].astype(np.int64)
        is_finite = all(np.isfinite(column).all() for column in columns.values())
        expiry = columns["expiry"]
        if not is_finite or expiry.min() < 0 or expiry.max() >= len(self.days):
            raise damaged
        return self.CHAIN(self.spot, self.days, self.carry, self.rate, **columns, style=self.style)
