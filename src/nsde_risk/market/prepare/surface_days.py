"""From one underlying's implied-volatility quotes to normalised days."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.io.limits import check_lattice
from nsde_risk.market.prepare.day import Day, date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.forwards import (
    EXPIRY,
    Earlier,
    complete_curves,
    day_curves,
    expiry_table,
    with_curves,
)
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.black import call_price, moneyness_from_delta
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

MAX_VOL = 10.0
"""An implied volatility above this is taken for a missing-value code."""

_HIGHEST_USUAL_VOL = 2.5
_IMPOSSIBLE_RATIO = 8.0
"""Of the day's median. Real wings can be several times that, when expiry is days away."""

_POINT_STEP = 0.0025
_POINT_ROUNDING = 2e-4


def normalise_surfaces(
    quotes: pd.DataFrame, findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The usable quotes with ``m = ln(K / F)`` added, and their completed expiry table."""
    quotes = findings.drop(quotes, ~(quotes.days > 0), "expired", "no time to expiry")
    placed = (quotes.strike > 0) | (quotes.moneyness > 0) | quotes.delta.notna()
    usable = (quotes.iv > 0) & (quotes.iv <= MAX_VOL) & placed
    quotes = findings.drop(quotes, ~usable, "missing_quote", "no usable volatility or strike")
    table = complete_curves(expiry_table(quotes), findings, Earlier())
    quotes = with_curves(quotes, table, findings)
    by_delta = moneyness_from_delta(quotes.delta, quotes.iv * np.sqrt(quotes.days / DAYS_PER_YEAR))
    k = (quotes.strike / quotes.forward).where(quotes.strike > 0)
    k = k.fillna(quotes.moneyness * (quotes.spot / quotes.forward))
    return quotes.assign(m=np.where(k > 0, np.log(k.where(k > 0)), by_delta)), table


def _impossible(quotes: pd.DataFrame) -> pd.Series:
    """Volatilities that are extremely high, both in themselves and beside their day's median."""
    usual = quotes.iv.where(quotes.iv > 0).groupby(quotes.date).transform("median")
    return quotes.iv > np.maximum(_HIGHEST_USUAL_VOL, _IMPOSSIBLE_RATIO * usual)


def _points(quotes: pd.DataFrame) -> pd.Series:
    """The point behind each quote. Strikes have one if all the day's are round shares of spot."""
    points = (-quotes.delta).fillna(quotes.moneyness)
    if points.isna().any():
        share = quotes.strike / quotes.spot
        nearest = (share / _POINT_STEP).round() * _POINT_STEP
        is_round = ((share - nearest).abs() < _POINT_ROUNDING).groupby(quotes.date).transform("all")
        points = points.fillna(nearest.where(is_round))
    return points.round(6)


def _merge(quotes: pd.DataFrame, key: str, findings: Findings) -> pd.DataFrame:
    """Sort by expiry and ``key``, and put the median in place of quotes that share them."""
    keys = [*EXPIRY, key]
    date, days, value = (np.diff(quotes[name].to_numpy()).astype(float) for name in keys)
    if (np.where(date != 0, date, np.where(days != 0, days, value)) > 0).all():
        return quotes
    quotes = quotes.iloc[np.lexsort([quotes[name] for name in reversed(keys)])]
    repeated = (quotes[keys] == quotes[keys].shift()).all(axis=1)
    if not repeated.any():
        return quotes
    detail = "several quotes at one point, such as a call and a put"
    findings.add_each(quotes.date[repeated], "repeated_key", "median taken", detail)
    return quotes.groupby(keys, as_index=False).median()


def surface_days(
    quotes: pd.DataFrame, settings: PrepareSettings, findings: Findings
) -> Iterator[Day]:
    """The days in order, with missing points filled from earlier days only."""
    detail = "far beyond the day's other volatilities"
    quotes = findings.drop(quotes, _impossible(quotes), "impossible_volatility", detail)
    quotes, table = normalise_surfaces(quotes, findings)
    quotes = quotes[[*EXPIRY, "spot", "iv", "m"]].assign(point=_points(quotes))
    quotes = _merge(quotes.assign(key=quotes.point.fillna(quotes.m)), "key", findings)
    # Strikes that differ by rounding alone are one strike.
    quotes = _merge(quotes.assign(key=quotes.m.round(12)), "key", findings)
    if len(quotes) and not settings.lattice_days and not settings.lattice_deltas:
        # Refuse an oversized grid before the work of repairing it.
        check_lattice(int(quotes.groupby("date").point.count().iloc[0]))
    dates, spot, days, vols, m, points = (
        quotes[name].to_numpy() for name in ("date", "spot", "days", "iv", "m", "point")
    )
    days, curves = days.astype(float), day_curves(table)
    prices = call_price(m, vols * np.sqrt(days / DAYS_PER_YEAR))
    plain = (
        Day(dates[i.start], spot[i.start], days[i], m[i], prices[i], vols[i], points[i],
            curves[dates[i.start]], given=vols[i])
        for i in date_slices(dates)
    )  # fmt: skip
    return _fill_missing(plain, settings.fill_days, findings)


def _keys(day: Day) -> np.ndarray:
    """Expiry and point as one complex number, which NumPy can sort and match."""
    return day.days + 1j * day.points


def _fill_missing(days: Iterator[Day], limit: int, findings: Findings) -> Iterator[Day]:
    """Fill the points that the day before had, or drop the day if it lacks most of them."""
    last, age = None, np.zeros(0)  # age: days since each point of ``last`` was quoted
    for day in days:
        same_grid = last is not None and len(day.m) < len(last.m)
        if last is None or not same_grid or not np.isin(_keys(day), _keys(last)).all():
            last, age = day, np.zeros(len(day.m))
            yield day
            continue
        age = np.where(np.isin(_keys(last), _keys(day)), 0, age + 1)
        missing = (age > 0) & (age <= limit)
        if missing.sum() > len(day.m):
            detail = f"only {len(day.m)} of {len(last.m)} points are quoted"
            findings.add(day.date, "missing_node", "day dropped", missing.sum(), detail)
            continue
        if missing.any():
            detail = "the last volatility, moved in step with the nearest quoted point"
            findings.add(day.date, "missing_node", "filled", missing.sum(), detail)
        if (age > limit).any():
            detail = f"missing for more than dataset.fill_days={limit}"
            findings.add(day.date, "missing_node", "interpolated", (age > limit).sum(), detail)
        last, age = _filled(day, last, np.where(missing, age, 0))
        yield last


def _filled(day: Day, last: Day, age: Floats) -> tuple[Day, Floats]:
    """The day with the points of ``last`` that have an age, and the age of all its points."""
    missing = np.flatnonzero(age)
    _, now, before = np.intersect1d(_keys(day), _keys(last), return_indices=True)
    place = np.log(last.days) + 1j * last.m / np.sqrt(last.days / DAYS_PER_YEAR)
    nearest = np.abs(place[missing, None] - place[before]).argmin(axis=1)
    vols = last.vols[missing] * (day.vols[now] / last.vols[before])[nearest]
    days, points = last.days[missing], last.points[missing]
    total = vols * np.sqrt(days / DAYS_PER_YEAR)
    m = last.m[missing] * np.where(points < 0, vols / last.vols[missing], 1.0)
    added = {"days": days, "m": m, "prices": call_price(m, total), "vols": vols, "points": points}
    joined = {name: np.append(getattr(day, name), values) for name, values in added.items()}
    order = np.unique(joined["days"] + 1j * joined["m"].round(12), return_index=True)[1]
    age = np.append(np.zeros(len(day.m)), age[missing])[order]
    fields: dict[str, Any] = {name: values[order] for name, values in joined.items()}
    return replace(day, **fields), age
