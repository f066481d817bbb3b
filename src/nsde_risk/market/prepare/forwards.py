"""A forward and a discount factor for every expiry: given, implied by parity, or filled in."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from nsde_risk.market.prepare.day import date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.numerics.groups import Groups
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

EXPIRY = ["date", "days"]

# Standard deviations of the interest rate: before any quote is seen, from one day to the next,
# and from one expiry to another. They only decide how far a noisy estimate is trusted.
_RATE_PRIOR, _RATE_STEP, _RATE_SPREAD = 0.1, 0.001, 0.005
_MIN_PAIRS = 3
_TIGHTEST = 0.3
"""No pair counts as tighter than this share of its expiry's median spread."""
_NEIGHBOURS = 5
_RATE_OUTLIER = 0.01
_EXACT = 1e-7
"""A rate with a smaller standard error comes from prices that satisfy parity exactly."""


@dataclass
class Earlier:
    """What curves take from earlier days. It is updated in place as the days go by.

    Attributes:
        level, doubt, informed: the tracked interest rate, its variance, and whether any quote has
            spoken of it.
        last: by curve, the (2, E) days and values of the last day that had any.
    """

    level: float = 0.0
    doubt: float = _RATE_PRIOR**2
    informed: bool = False
    last: dict[str, Floats] = field(default_factory=dict)


Memory = defaultdict[str, Earlier]
"""One for each pass that preparation makes over an underlying's days."""


def expiry_table(quotes: pd.DataFrame) -> pd.DataFrame:
    """Spot, forward and discount as given, indexed by ``EXPIRY``; a day has one spot."""
    expiries = Groups(quotes.date, quotes.days)
    index = pd.MultiIndex.from_frame(quotes[EXPIRY].iloc[expiries.first])
    medians = {n: expiries.median(quotes[n]) for n in ("spot", "forward", "discount")}
    days = Groups(quotes.date.to_numpy()[expiries.first])
    return pd.DataFrame(medians | {"spot": days.median(medians["spot"])[days.number]}, index)


def _years(table: pd.DataFrame) -> Floats:
    days = table.index.get_level_values("days").to_numpy(float)
    return np.asarray(np.where(days > 0, days, 1.0) / DAYS_PER_YEAR)


def complete_curves(table: pd.DataFrame, findings: Findings, earlier: Earlier) -> pd.DataFrame:
    """Fill the gaps of an expiry table, and add ``carry`` and ``rate``.

    Spot and forward stay NaN only on days that have neither.
    """
    tau = _years(table)
    rate = _fill(-np.log(table.discount) / tau, "rate", findings, earlier)
    discount = table.discount.fillna(np.exp(-rate * tau))
    spot = table.spot.fillna((table.forward * discount).groupby("date").transform("first"))
    guessed = table.index.get_level_values("date")[table.spot.isna() & spot.notna()].unique()
    findings.add_each(guessed.to_series(), "no_spot", "filled", "the nearest forward, discounted")
    carry = _fill(np.log(table.forward / spot) / tau, "carry", findings, earlier)
    forward = table.forward.fillna(spot * np.exp(carry * tau))
    return table.assign(spot=spot, forward=forward, discount=discount, carry=carry, rate=rate)


def _fill(curve: pd.Series, name: str, findings: Findings, earlier: Earlier) -> pd.Series:
    """Fill from the day's other expiries, or else the last day that had any, or else with zero."""
    dates, days = (curve.index.get_level_values(level).to_numpy() for level in EXPIRY)
    values, last, zeros = curve.to_numpy(float, copy=True), earlier.last.get(name), 0
    every = list(date_slices(dates))
    for day in every[-1:] if np.isfinite(values).all() else every:
        today = values[day]
        known = np.isfinite(today)
        if known.any():
            earlier.last[name] = last = np.array([days[day][known], today[known]])
        if last is None:
            today[:], zeros = 0.0, zeros + 1
        elif not known.all():
            today[~known] = np.interp(days[day][~known], *last)
            source = "from the day's other expiries" if known.any() else "from an earlier day"
            findings.add(dates[day.start], f"no_{name}", "filled", (~known).sum(), source)
    if zeros:
        lacking = "forwards or rates" if name == "carry" else "interest rates"
        findings.add(dates[0], f"no_{name}", "set to zero", zeros, f"days with no {lacking}")
    return pd.Series(values, curve.index)


def imply_forwards(
    table: pd.DataFrame, quotes: pd.DataFrame, earlier: Earlier, least_rate: float
) -> pd.DataFrame:
    """Fill the gaps of an expiry table from put-call parity, ``C - P = D (F - K)``.

    An expiry whose pairs imply a rate below ``least_rate`` is no evidence of the rate.
    """
    place, strike, call, put, spread = _parity_pairs(table, quotes)
    found, group = np.unique(place, return_inverse=True)
    # Far from the money, one leg is deep in it: wide, stale or exercised early.
    fits = _Pairs(group, strike, np.minimum(call, put) / np.maximum(call, put), spread)
    slope, error = fits.slope(call - put)

    tau, rate, variance = _years(table), np.zeros(len(table)), np.full(len(table), np.inf)
    usable = (np.bincount(group) >= _MIN_PAIRS) & (slope < 0)
    rate[found[usable]] = -np.log(-slope[usable]) / tau[found[usable]]
    variance[found[usable]] = (error[usable] / slope[usable] / tau[found[usable]]) ** 2
    variance[rate < least_rate] = np.inf
    rate = _pool_rates(table, rate, variance, earlier)
    discount = table.discount.fillna(pd.Series(np.exp(-rate * tau), table.index))

    implied = strike + (call - put) / discount.fillna(1.0).to_numpy()[found][group]
    forward = pd.Series(np.nan, table.index)
    forward.iloc[found] = fits.level(implied)
    return table.assign(forward=table.forward.fillna(forward.where(forward > 0)), discount=discount)


def _parity_pairs(
    table: pd.DataFrame, quotes: pd.DataFrame
) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """The strikes that have a call and a put.

    Returns:
        Each pair's row in ``table``, its strike, the prices of its call and of its put, and the
        sum of their spreads, which is zero for lone prices.
    """
    place, strike, is_call = (
        places(table, quotes),
        quotes.strike.to_numpy(),
        quotes.is_call.to_numpy(),
    )
    sides = Groups(place, strike, is_call)
    price = sides.median(quotes.price)
    spread = sides.median((quotes.ask - quotes.bid).fillna(0.0))
    place, strike = place[sides.first], strike[sides.first]
    puts = np.flatnonzero((np.diff(place) == 0) & (np.diff(strike) == 0))
    puts = puts[(price[puts] > 0) & (price[puts + 1] > 0)]
    return place[puts], strike[puts], price[puts + 1], price[puts], spread[puts] + spread[puts + 1]


def places(table: pd.DataFrame, quotes: pd.DataFrame) -> Ints:
    """(n,) each quote's row in an expiry table, which must have them all."""
    expiries = Groups(quotes.date, quotes.days)
    rows = table.index.get_indexer(pd.MultiIndex.from_frame(quotes[EXPIRY].iloc[expiries.first]))
    return np.asarray(rows[expiries.number])


class _Pairs:
    """Robust fits, one for each expiry, to call-put pairs sorted by expiry (group) and strike."""

    def __init__(self, group: Ints, strike: Floats, closeness: Floats, spread: Floats) -> None:
        self.group, self.strike, self.closeness = group, strike, closeness
        self.near = closeness > 0.02
        if (few := (self._sum(self.near) < 2 * _MIN_PAIRS)[group]).any():
            ranks = pd.Series(closeness[few]).groupby(group[few]).rank(ascending=False)
            self.near[few] |= ranks.to_numpy() <= 2 * _MIN_PAIRS
        self._expiries = Groups(group)
        usual = self._median(spread)
        relative = np.divide(spread, usual, out=np.ones(len(spread)), where=spread * usual > 0)
        # A mid is as uncertain as its spread is wide, but a tight one may only be stale.
        self._width = np.maximum(relative, _TIGHTEST)

    def _sum(self, values: Floats | Bools) -> Floats:
        return np.asarray(np.bincount(self.group, values), float)

    def _median(self, values: Floats) -> Floats:
        """For each pair, its expiry's median. The far wings, often most strikes, have no say."""
        return self._expiries.median(np.where(self.near, values, np.nan))[self.group]

    def _weights(self, residual: Floats) -> Floats:
        """Tukey's biweight, of residuals in units of their spreads."""
        size = np.abs(residual) / self._width
        cutoff = 7 * self._median(size) + 1e-9 * self.strike
        biweight = np.maximum(1 - (size / cutoff) ** 2, 0) ** 2
        return np.asarray(np.sqrt(self.closeness) * biweight / self._width**2)

    def level(self, values: Floats) -> Floats:
        """Each expiry's robust mean."""
        weight = self._weights(values - self._median(values))
        return self._sum(weight * values) / self._sum(weight)

    def slope(self, y: Floats) -> tuple[Floats, Floats]:
        """Each expiry's slope in strike, from a median of chords, and its standard error."""
        group, x, sizes = self.group, self.strike, np.bincount(self.group)
        first = (np.cumsum(sizes) - sizes)[group]
        reach = np.maximum(self._sum(self.near).astype(int)[group] // 2, 1)
        partner = first + (np.arange(len(x)) - first + reach) % sizes[group]
        with np.errstate(divide="ignore", invalid="ignore"):
            chords = np.where(self.near[partner], (y[partner] - y) / (x[partner] - x), np.nan)
            start = np.nan_to_num(self._median(chords), nan=-1.0)
            residual = y - start * x - self._median(y - start * x)
            for _ in range(3):
                weight = self._weights(residual)
                dx, dy = (v - (self._sum(weight * v) / self._sum(weight))[group] for v in (x, y))
                spread = self._sum(weight * dx * dx)
                slope = self._sum(weight * dx * dy) / spread
                residual = dy - np.nan_to_num(slope, nan=-1.0)[group] * dx
            freedom = self._sum(weight > 0) - 2
            error = np.sqrt(self._sum(weight * residual**2) / spread / freedom)
        return slope, np.where(freedom > 0, error, np.inf)


def _pool_rates(table: pd.DataFrame, rate: Floats, variance: Floats, earlier: Earlier) -> Floats:
    """Shrink each expiry's rate to a level that a Kalman filter tracks from day to day.

    A narrow range of strikes says little about the discount factor, while a full chain pins it
    down and is left as it is. NaN until there has been some evidence.
    """
    level, doubt, informed = earlier.level, earlier.doubt, earlier.informed
    rate, pooled = rate.copy(), np.full(len(rate), np.nan)
    for day in date_slices(table.index.get_level_values("date").to_numpy()):
        precision = 1 / (variance[day] + _RATE_SPREAD**2)
        informed |= bool(precision.any())
        # An expiry whose in-the-money quotes are all stale fits a line well, but the wrong one.
        seen = day.start + np.flatnonzero(precision)
        if len(seen) > _NEIGHBOURS:
            usual = scipy.ndimage.median_filter(rate[seen], _NEIGHBOURS, mode="mirror")
            odd = (np.abs(rate[seen] - usual) > _RATE_OUTLIER) & (variance[seen] > _EXACT**2)
            rate[seen[odd]] = usual[odd]
        posterior = 1 / (1 / doubt + precision.sum())
        level = posterior * (level / doubt + (precision * rate[day]).sum())
        doubt = posterior + _RATE_STEP**2
        if informed:
            pooled[day] = level + _RATE_SPREAD**2 * precision * (rate[day] - level)
    earlier.level, earlier.doubt, earlier.informed = float(level), float(doubt), informed
    return pooled


def day_curves(table: pd.DataFrame) -> dict[np.datetime64, Floats]:
    """The (3, E) days, carries and rates of each date of a completed expiry table."""
    flat = table.reset_index()
    dates, curves = flat.date.to_numpy(), flat[["days", "carry", "rate"]].to_numpy(float).T
    return {dates[day.start]: curves[:, day] for day in date_slices(dates)}


def with_curves(quotes: pd.DataFrame, table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The quotes with their expiry's spot, forward and discount; those with none are dropped."""
    columns = ["spot", "forward", "discount"]
    rows = places(table, quotes)
    quotes = quotes.assign(**{name: table[name].to_numpy()[rows] for name in columns})
    return findings.drop(quotes, quotes.forward.isna(), "no_spot", "neither spot nor a forward")
