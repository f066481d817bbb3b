"""A forward and a discount factor for every expiry: given, implied by parity, or filled in.

They are kept in an *expiry table*, which has a row for each date and days to expiry, in order. Its
columns are ``spot``, ``forward`` and ``discount``, and once it is complete, ``carry`` and ``rate``.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from nsde_risk.market.prepare.day import date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.parity import ParityPairs, ParityRegression
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.numerics.groups import Groups
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

EXPIRY = ["date", "days"]
"""The columns that name one expiry on one day, and the index of an expiry table."""

# Standard deviations of the interest rate, which only decide how far a noisy estimate is trusted.
_RATE_PRIOR = 0.1  # before any quote is seen
_RATE_STEP = 0.001  # from one day to the next
_RATE_SPREAD = 0.005  # from one expiry to another

_MIN_PAIRS = 3
"""An expiry with fewer pairs of a call and a put says nothing of the rate."""
_MEDIAN_WINDOW = 5
"""An expiry's rate is compared with the median of so many expiries around it, itself included."""
_RATE_OUTLIER = 0.01
"""A rate that is farther than this from that median is replaced by it."""
_EXACT = 1e-7
"""A rate with a smaller standard error comes from prices that satisfy parity exactly."""


@dataclass
class EarlierCurves:
    """What a day's curves take from earlier days. It is updated in place as the days go by.

    Attributes:
        rate_level, rate_variance: the Kalman filter's estimate of the interest rate, and the
            variance of that estimate for the next day.
        has_seen_rate: whether any quote has implied a rate yet.
        last: for ``rate`` and ``carry``, the (2, E) days and values of the last day that had any.
    """

    rate_level: float = 0.0
    rate_variance: float = _RATE_PRIOR**2
    has_seen_rate: bool = False
    last: dict[str, Floats] = field(default_factory=dict)


CurveMemory = defaultdict[str, EarlierCurves]
"""The earlier curves of each pass that preparation makes over an underlying's days, by its name."""


def expiry_table(quotes: pd.DataFrame) -> pd.DataFrame:
    """Return the medians of the quotes' own spots, forwards and discounts. A day has one spot."""
    expiries = Groups(quotes.date, quotes.days)
    index = pd.MultiIndex.from_frame(quotes[EXPIRY].iloc[expiries.first])
    medians = {name: expiries.median(quotes[name]) for name in ("spot", "forward", "discount")}
    dates = Groups(quotes.date.to_numpy()[expiries.first])
    medians["spot"] = dates.median(medians["spot"])[dates.number]
    return pd.DataFrame(medians, index)


def imply_forwards(
    table: pd.DataFrame, quotes: pd.DataFrame, earlier: EarlierCurves, least_rate: float
) -> pd.DataFrame:
    """Fill the gaps of an expiry table from put-call parity, ``C - P = D (F - K)``.

    An expiry whose pairs imply a rate below ``least_rate`` is no evidence of the rate.
    """
    regression = ParityRegression(_parity_pairs(table, quotes))
    tau = _years(table)

    # The slope of C - P in strike is -D. An expiry that has none gets an infinite variance.
    slope, slope_error = regression.slopes()
    is_usable = (regression.pair_counts >= _MIN_PAIRS) & (slope < 0)
    rows = regression.expiries[is_usable]
    rate = np.zeros(len(table))
    rate[rows] = -np.log(-slope[is_usable]) / tau[rows]
    variance = np.full(len(table), np.inf)
    variance[rows] = (slope_error[is_usable] / slope[is_usable] / tau[rows]) ** 2
    variance[rate < least_rate] = np.inf
    rate = _pool_rates(table, rate, variance, earlier)
    discount = table.discount.fillna(pd.Series(np.exp(-rate * tau), table.index))

    paired = regression.expiries
    forward = pd.Series(np.nan, table.index)
    forward.iloc[paired] = regression.forwards(discount.fillna(1.0).to_numpy()[paired])
    return table.assign(forward=table.forward.fillna(forward.where(forward > 0)), discount=discount)


def _parity_pairs(table: pd.DataFrame, quotes: pd.DataFrame) -> ParityPairs:
    """Pair the calls and puts of each strike. Expiries are numbered by their rows in ``table``."""
    expiry = _table_rows(table, quotes)
    contracts = Groups(expiry, quotes.strike.to_numpy(), quotes.is_call.to_numpy())
    expiry = expiry[contracts.first]
    strike = quotes.strike.to_numpy()[contracts.first]
    price = contracts.median(quotes.price)
    spread = contracts.median((quotes.ask - quotes.bid).fillna(0.0))

    # In the order of the contracts, a put is followed by its call.
    puts = np.flatnonzero((np.diff(expiry) == 0) & (np.diff(strike) == 0))
    puts = puts[(price[puts] > 0) & (price[puts + 1] > 0)]
    calls = puts + 1
    return ParityPairs(
        expiry=expiry[puts],
        strike=strike[puts],
        call=price[calls],
        put=price[puts],
        spread=spread[puts] + spread[calls],
    )


def _pool_rates(
    table: pd.DataFrame, rate: Floats, variance: Floats, earlier: EarlierCurves
) -> Floats:
    """Shrink each expiry's rate to a level that a Kalman filter tracks from day to day.

    A narrow range of strikes says little about the discount factor, while a full chain pins it
    down and is left as it is. The result is NaN until there has been some evidence.

    Args:
        rate, variance: for each row of ``table``, the implied rate and the variance of its error.
    """
    pooled = np.full(len(rate), np.nan)
    for day in date_slices(table.index.get_level_values("date").to_numpy()):
        precision = 1 / (variance[day] + _RATE_SPREAD**2)
        day_rates = _without_outliers(rate[day], variance[day], has_evidence=precision > 0)

        posterior_variance = 1 / (1 / earlier.rate_variance + precision.sum())
        weighted_sum = earlier.rate_level / earlier.rate_variance + (precision * day_rates).sum()
        level = float(posterior_variance * weighted_sum)
        earlier.rate_level = level
        earlier.rate_variance = float(posterior_variance + _RATE_STEP**2)
        earlier.has_seen_rate |= bool(precision.any())

        if earlier.has_seen_rate:
            pooled[day] = level + _RATE_SPREAD**2 * precision * (day_rates - level)
    return pooled


def _without_outliers(rate: Floats, variance: Floats, has_evidence: Bools) -> Floats:
    """Return one day's (E,) rates, with the neighbours' median for any that is far from it.

    An expiry whose in-the-money quotes are all stale fits a line well, but the wrong one.
    """
    rows = np.flatnonzero(has_evidence)
    if len(rows) <= _MEDIAN_WINDOW:
        return rate
    median = scipy.ndimage.median_filter(rate[rows], _MEDIAN_WINDOW, mode="mirror")
    is_outlier = (np.abs(rate[rows] - median) > _RATE_OUTLIER) & (variance[rows] > _EXACT**2)
    rate = rate.copy()
    rate[rows[is_outlier]] = median[is_outlier]
    return rate


def complete_curves(
    table: pd.DataFrame, findings: Findings, earlier: EarlierCurves
) -> pd.DataFrame:
    """Fill the gaps of an expiry table, and add ``carry`` and ``rate``.

    Spot and forward stay NaN only on days that have neither.
    """
    tau = _years(table)
    rate = _fill_curve(-np.log(table.discount) / tau, "rate", findings, earlier)
    discount = table.discount.fillna(np.exp(-rate * tau))

    nearest_discounted_forward = (table.forward * discount).groupby("date").transform("first")
    spot = table.spot.fillna(nearest_discounted_forward)
    guessed = table.index.get_level_values("date")[table.spot.isna() & spot.notna()].unique()
    findings.add_each(guessed.to_series(), "no_spot", "filled", "the nearest forward, discounted")

    carry = _fill_curve(np.log(table.forward / spot) / tau, "carry", findings, earlier)
    forward = table.forward.fillna(spot * np.exp(carry * tau))
    return table.assign(spot=spot, forward=forward, discount=discount, carry=carry, rate=rate)


def _fill_curve(
    curve: pd.Series, name: str, findings: Findings, earlier: EarlierCurves
) -> pd.Series:
    """Fill a curve from the day's other expiries, or else the last day that had any, or with zero.

    ``name`` is ``rate`` or ``carry``, and ``curve`` has the index of an expiry table.
    """
    dates, days = (curve.index.get_level_values(level).to_numpy() for level in EXPIRY)
    values = curve.to_numpy(float, copy=True)
    day_slices = list(date_slices(dates))
    if np.isfinite(values).all():
        day_slices = day_slices[-1:]  # there is nothing to fill, and only the last day to remember

    zero_days = 0
    for day in day_slices:
        day_values = values[day]  # a view, through which ``values`` is filled
        is_known = np.isfinite(day_values)
        if is_known.any():
            earlier.last[name] = np.array([days[day][is_known], day_values[is_known]])
        if name not in earlier.last:
            day_values[:] = 0.0
            zero_days += 1
        elif not is_known.all():
            known_days, known_values = earlier.last[name]
            day_values[~is_known] = np.interp(days[day][~is_known], known_days, known_values)
            source = "from the day's other expiries" if is_known.any() else "from an earlier day"
            findings.add(dates[day.start], f"no_{name}", "filled", (~is_known).sum(), source)
    if zero_days:
        lacking = "forwards or rates" if name == "carry" else "interest rates"
        findings.add(dates[0], f"no_{name}", "set to zero", zero_days, f"days with no {lacking}")
    return pd.Series(values, curve.index)


def day_curves(table: pd.DataFrame) -> dict[np.datetime64, Floats]:
    """Return the (3, E) days, carries and rates of each date of a completed expiry table."""
    flat = table.reset_index()
    dates = flat.date.to_numpy()
    curves = flat[["days", "carry", "rate"]].to_numpy(float).T
    return {dates[day.start]: curves[:, day] for day in date_slices(dates)}


def with_curves(quotes: pd.DataFrame, table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Give the quotes their expiry's spot, forward and discount, and drop those that get none."""
    columns = ["spot", "forward", "discount"]
    rows = _table_rows(table, quotes)
    quotes = quotes.assign(**{name: table[name].to_numpy()[rows] for name in columns})
    return findings.drop(quotes, quotes.forward.isna(), "no_spot", "neither spot nor a forward")


def _table_rows(table: pd.DataFrame, quotes: pd.DataFrame) -> Ints:
    """Return each quote's (n,) row in an expiry table, which must have them all."""
    expiries = Groups(quotes.date, quotes.days)
    rows = table.index.get_indexer(pd.MultiIndex.from_frame(quotes[EXPIRY].iloc[expiries.first]))
    return np.asarray(rows[expiries.number])


def _years(table: pd.DataFrame) -> Floats:
    """Return the years to each row's expiry. One that expires today counts as a day away."""
    days = table.index.get_level_values("days").to_numpy(float)
    return np.asarray(np.where(days > 0, days, 1.0) / DAYS_PER_YEAR)
