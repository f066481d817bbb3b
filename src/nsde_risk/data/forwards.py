"""A forward and a discount factor for every expiry: given, implied by parity, or filled in."""

import logging

import numpy as np
import pandas as pd

from nsde_risk.arrays import Floats, Ints
from nsde_risk.data.cleaning import Findings
from nsde_risk.data.day import date_slices
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

log = logging.getLogger(__name__)

EXPIRY = ["date", "days"]

# Standard deviations of the interest rate: before any quote is seen, from one day to the next,
# and from one expiry to another. They only decide how far a noisy estimate is trusted.
_RATE_PRIOR, _RATE_STEP, _RATE_SPREAD = 0.1, 0.001, 0.005
_MIN_PAIRS = 3


def expiry_table(quotes: pd.DataFrame) -> pd.DataFrame:
    """Spot, forward and discount as given, indexed by ``EXPIRY``; a day has one spot."""
    table = quotes.groupby(EXPIRY)[["spot", "forward", "discount"]].median()
    return table.assign(spot=table.spot.groupby("date").transform("median"))


def _years(table: pd.DataFrame) -> Floats:
    days = table.index.get_level_values("days").to_numpy(float)
    return np.asarray(np.where(days > 0, days, 1.0) / DAYS_PER_YEAR)


def complete_curves(table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Fill the gaps of an expiry table, and add ``carry`` and ``rate``.

    Spot and forward stay NaN only on days that have neither.
    """
    tau = _years(table)
    rate = _fill(-np.log(table.discount) / tau, "rate", findings)
    discount = table.discount.fillna(np.exp(-rate * tau))
    spot = table.spot.fillna((table.forward * discount).groupby("date").transform("first"))
    guessed = table.index.get_level_values("date")[table.spot.isna() & spot.notna()].unique()
    findings.add_each(guessed.to_series(), "no_spot", "filled", "the nearest forward, discounted")
    carry = _fill(np.log(table.forward / spot) / tau, "carry", findings)
    forward = table.forward.fillna(spot * np.exp(carry * tau))
    return table.assign(spot=spot, forward=forward, discount=discount, carry=carry, rate=rate)


def _fill(curve: pd.Series, name: str, findings: Findings) -> pd.Series:
    """Fill from the day's other expiries, or else the last day that had any, or else with zero."""
    if curve.notna().all():
        return curve
    dates, days = (curve.index.get_level_values(level).to_numpy() for level in EXPIRY)
    values, last, zeros = curve.to_numpy(copy=True), None, 0
    for day in date_slices(dates):
        today = values[day]
        known = np.isfinite(today)
        if known.any():
            last = days[day][known], today[known]
        if last is None:
            today[:], zeros = 0.0, zeros + 1
        elif not known.all():
            today[~known] = np.interp(days[day][~known], *last)
            source = "from the day's other expiries" if known.any() else "from an earlier day"
            findings.add(dates[day.start], f"no_{name}", "filled", (~known).sum(), source)
    if zeros:
        lacking = "forwards or rates" if name == "carry" else "interest rates"
        log.info("%s has no %s on %d days: %s is zero.", findings.underlying, lacking, zeros, name)
        findings.add(dates[0], f"no_{name}", "set to zero", zeros, f"days with no {lacking}")
    return pd.Series(values, curve.index)


def imply_forwards(table: pd.DataFrame, quotes: pd.DataFrame) -> pd.DataFrame:
    """Fill the gaps of an expiry table from put-call parity, ``C - P = D (F - K)``."""
    sides = quotes.groupby([*EXPIRY, "strike", "is_call"]).price.median().unstack()
    pairs = sides.reindex(columns=[True, False]).dropna()
    pairs = pairs[(pairs > 0).all(axis=1)]
    if pairs.empty:
        return table
    call, put = pairs.to_numpy().T
    strike = pairs.index.get_level_values("strike").to_numpy(float)
    found, group = np.unique(
        table.index.get_indexer(pairs.index.droplevel("strike")), return_inverse=True
    )
    # Far from the money, one leg is deep in it: wide, stale or exercised early.
    closeness = np.minimum(call, put) / np.maximum(call, put)
    slope, error, weight = _robust_lines(group, strike, call - put, closeness)

    tau, rate, variance = _years(table), np.zeros(len(table)), np.full(len(table), np.inf)
    usable = (np.bincount(group) >= _MIN_PAIRS) & (slope < 0)
    rate[found[usable]] = -np.log(-slope[usable]) / tau[found[usable]]
    variance[found[usable]] = (error[usable] / slope[usable] / tau[found[usable]]) ** 2
    rate = _pool_rates(table, rate, variance)
    discount = table.discount.fillna(pd.Series(np.exp(-rate * tau), table.index))

    implied = strike + (call - put) / discount.fillna(1.0).to_numpy()[found][group]
    forward = pd.Series(np.nan, table.index)
    forward.iloc[found] = np.bincount(group, weight * implied) / np.bincount(group, weight)
    return table.assign(forward=table.forward.fillna(forward.where(forward > 0)), discount=discount)


def _robust_lines(
    group: Ints, x: Floats, y: Floats, closeness: Floats
) -> tuple[Floats, Floats, Floats]:
    """Tukey's biweight regression in each group of points, which are sorted by group and x.

    Returns:
        Each group's slope and its standard error, and each point's final weight.
    """

    def median(values: Floats) -> Floats:
        # Medians ignore the far wings, which can hold most of a chain's strikes.
        return np.asarray(pd.Series(values).where(near).groupby(group).median().to_numpy()[group])

    def total(values: Floats) -> Floats:
        return np.bincount(group, weight * values)

    ranks = pd.Series(closeness).groupby(group).rank(ascending=False).to_numpy()
    near = (closeness > 0.02) | (ranks <= 2 * _MIN_PAIRS)
    sizes = np.bincount(group)
    first, size = (np.cumsum(sizes) - sizes)[group], sizes[group]
    reach = np.maximum(np.bincount(group, near).astype(int)[group] // 2, 1)
    partner = first + (np.arange(len(x)) - first + reach) % size
    with np.errstate(divide="ignore", invalid="ignore"):
        chords = (y[partner] - y) / (x[partner] - x)
        start = np.nan_to_num(median(np.where(near[partner], chords, np.nan)), nan=-1.0)
        residual = y - start * x - median(y - start * x)
        for _ in range(3):
            cutoff = 7 * median(np.abs(residual)) + 1e-9 * x
            weight = np.sqrt(closeness) * np.maximum(1 - (residual / cutoff) ** 2, 0) ** 2
            mass = np.bincount(group, weight)
            dx, dy = x - (total(x) / mass)[group], y - (total(y) / mass)[group]
            slope = total(dx * dy) / total(dx * dx)
            residual = dy - np.nan_to_num(slope, nan=-1.0)[group] * dx
        freedom = np.bincount(group, weight > 0) - 2
        error = np.sqrt(total(residual**2) / total(dx * dx) / freedom)
    return slope, np.where(freedom > 0, error, np.inf), weight


def _pool_rates(table: pd.DataFrame, rate: Floats, variance: Floats) -> Floats:
    """Shrink each expiry's rate to a level that a Kalman filter tracks from day to day.

    A narrow range of strikes says little about the discount factor, while a full chain pins it
    down and is left as it is. NaN until there has been some evidence.
    """
    level, doubt, informed = 0.0, _RATE_PRIOR**2, False
    pooled = np.full(len(rate), np.nan)
    for day in date_slices(table.index.get_level_values("date").to_numpy()):
        precision = 1 / (variance[day] + _RATE_SPREAD**2)
        informed |= bool(precision.any())
        posterior = 1 / (1 / doubt + precision.sum())
        level = posterior * (level / doubt + precision @ rate[day])
        doubt = posterior + _RATE_STEP**2
        if informed:
            pooled[day] = level + _RATE_SPREAD**2 * precision * (rate[day] - level)
    return pooled


def day_curves(table: pd.DataFrame) -> dict[np.datetime64, Floats]:
    """The (3, E) days, carries and rates of each date of a completed expiry table."""
    flat = table.reset_index()
    dates, curves = flat.date.to_numpy(), flat[["days", "carry", "rate"]].to_numpy(float).T
    return {dates[day.start]: curves[:, day] for day in date_slices(dates)}


def with_curves(quotes: pd.DataFrame, table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The quotes with their expiry's spot, forward and discount; those with none are dropped."""
    columns = ["spot", "forward", "discount"]
    quotes = quotes.drop(columns=columns).join(table[columns], on=EXPIRY)
    return findings.drop(quotes, quotes.forward.isna(), "no_spot", "neither spot nor a forward")
