"""From one underlying's implied-volatility quotes to normalised days.

A quote's *point* is what the vendor holds fixed from day to day: K/S, or minus the call delta.
A quote at a plain strike has none, which is NaN.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.io.limits import check_lattice
from nsde_risk.market.prepare.day import NormalisedDay, date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.forwards import (
    EXPIRY,
    EarlierCurves,
    complete_curves,
    day_curves,
    expiry_table,
    with_curves,
)
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.groups import Groups
from nsde_risk.pricing.black import call_price, moneyness_from_delta
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

MAX_VOL = 10.0
"""An implied volatility above this is taken for a missing-value code."""

_HIGHEST_USUAL_VOL = 2.5
"""A volatility up to this is never taken for impossible."""
_IMPOSSIBLE_RATIO = 8.0
"""A higher one is impossible beyond this many times its day's median. Real wings can be several
times the median, when expiry is days away."""

_POINT_STEP = 0.0025
"""A strike is a round share of spot if K/S is a multiple of this."""
_POINT_ROUNDING = 2e-4
"""K/S may miss that multiple by this much."""
_POINT_DECIMALS = 6
_MONEYNESS_DECIMALS = 12
"""Strikes whose ln(K / F) agree to so many decimals differ by rounding alone, and are one."""


def normalise_surfaces(
    quotes: pd.DataFrame, findings: Findings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the usable quotes with ``m = ln(K / F)`` added, and their completed expiry table.

    ``m`` comes from the strike, or else from the moneyness K/S, or else from the delta.
    """
    quotes = findings.drop(quotes, ~(quotes.days > 0), "expired", "no time to expiry")
    is_located = (quotes.strike > 0) | (quotes.moneyness > 0) | quotes.delta.notna()
    is_usable = (quotes.iv > 0) & (quotes.iv <= MAX_VOL) & is_located
    quotes = findings.drop(quotes, ~is_usable, "missing_quote", "no usable volatility or strike")
    table = complete_curves(expiry_table(quotes), findings, EarlierCurves())
    quotes = with_curves(quotes, table, findings)

    total_vol = quotes.iv * np.sqrt(quotes.days / DAYS_PER_YEAR)
    m_from_delta = moneyness_from_delta(quotes.delta, total_vol)
    k = (quotes.strike / quotes.forward).where(quotes.strike > 0)
    k = k.fillna(quotes.moneyness * (quotes.spot / quotes.forward))
    m = np.where(k > 0, np.log(k.where(k > 0)), m_from_delta)
    return quotes.assign(m=m), table


def surface_days(
    quotes: pd.DataFrame, settings: PrepareSettings, findings: Findings
) -> Iterator[NormalisedDay]:
    """Return the days in order, with missing points filled from earlier days only."""
    detail = "far beyond the day's other volatilities"
    quotes = findings.drop(quotes, _is_impossible(quotes), "impossible_volatility", detail)
    quotes, table = normalise_surfaces(quotes, findings)
    quotes = quotes[[*EXPIRY, "spot", "iv", "m"]].assign(point=_points(quotes))
    quotes = _merge_repeats(quotes, quotes.point.fillna(quotes.m), findings)
    quotes = _merge_repeats(quotes, quotes.m.round(_MONEYNESS_DECIMALS), findings)
    if len(quotes) and not settings.lattice_days and not settings.lattice_deltas:
        # Refuse an oversized grid before the work of repairing it.
        check_lattice(int(quotes.groupby("date").point.count().iloc[0]))
    return _fill_missing(_split_into_days(quotes, table), settings.fill_days, findings)


def _is_impossible(quotes: pd.DataFrame) -> pd.Series:
    """Tell which volatilities are extremely high, in themselves and beside their day's median."""
    median = quotes.iv.where(quotes.iv > 0).groupby(quotes.date).transform("median")
    return quotes.iv > np.maximum(_HIGHEST_USUAL_VOL, _IMPOSSIBLE_RATIO * median)


def _points(quotes: pd.DataFrame) -> pd.Series:
    """Return each quote's point. Strikes have one if all the day's are round shares of spot."""
    points = (-quotes.delta).fillna(quotes.moneyness)
    if points.isna().any():
        share = quotes.strike / quotes.spot
        nearest = (share / _POINT_STEP).round() * _POINT_STEP
        is_round = (share - nearest).abs() < _POINT_ROUNDING
        day_is_round = is_round.groupby(quotes.date).transform("all")
        points = points.fillna(nearest.where(day_is_round))
    return points.round(_POINT_DECIMALS)


def _merge_repeats(quotes: pd.DataFrame, key: pd.Series, findings: Findings) -> pd.DataFrame:
    """Sort by date, expiry and ``key``, and put the median in place of quotes that share them."""
    quotes = quotes.assign(key=key)
    keys = [*EXPIRY, "key"]
    date_step, days_step, key_step = (
        np.diff(quotes[name].to_numpy()).astype(float) for name in keys
    )
    deciding_step = np.select([date_step != 0, days_step != 0], [date_step, days_step], key_step)
    if (deciding_step > 0).all():  # as in most files, the rows are in order and distinct already
        return quotes

    quotes = quotes.iloc[np.lexsort([quotes[name] for name in reversed(keys)])]
    is_repeat = (quotes[keys] == quotes[keys].shift()).all(axis=1)
    if not is_repeat.any():
        return quotes
    detail = "several quotes at one point, such as a call and a put"
    findings.add_each(quotes.date[is_repeat], "repeated_key", "median taken", detail)
    return quotes.groupby(keys, as_index=False).median()


def _split_into_days(quotes: pd.DataFrame, table: pd.DataFrame) -> Iterator[NormalisedDay]:
    """Yield each date of sorted quotes, with its curves from their completed expiry table."""
    names = ("date", "spot", "iv", "m", "point")
    dates, spot, vols, m, points = (quotes[name].to_numpy() for name in names)
    days = quotes.days.to_numpy(float)
    prices = call_price(m, vols * np.sqrt(days / DAYS_PER_YEAR))
    curves = day_curves(table)
    for rows in date_slices(dates):
        date = dates[rows.start]
        yield NormalisedDay(
            date=date,
            spot=spot[rows.start],
            days=days[rows],
            m=m[rows],
            prices=prices[rows],
            vols=vols[rows],
            points=points[rows],
            curves=curves[date],
            quoted_values=vols[rows],
        )


def _fill_missing(
    days: Iterable[NormalisedDay], fill_days: int, findings: Findings
) -> Iterator[NormalisedDay]:
    """Fill the points that the day before had, or drop the day if it lacks most of them.

    A day that has any new point is taken as it is, since the grid has changed.
    """
    last = None
    age = np.zeros(0)  # for each point of ``last``, the days since it was quoted
    for day in days:
        rows_in_last = None if last is None else _rows_in_larger_grid(day, last)
        if last is None or rows_in_last is None:
            last = day
            age = np.zeros(len(day.m))
            yield day
            continue

        age += 1
        age[rows_in_last] = 0
        can_fill = (age > 0) & (age <= fill_days)
        is_too_old = age > fill_days
        if can_fill.sum() > len(day.m):
            detail = f"only {len(day.m)} of {len(last.m)} points are quoted"
            findings.add(day.date, "missing_node", "day dropped", can_fill.sum(), detail)
            continue
        if can_fill.any():
            detail = "the last volatility, moved in step with the nearest quoted point"
            findings.add(day.date, "missing_node", "filled", can_fill.sum(), detail)
        if is_too_old.any():
            detail = f"missing for more than dataset.fill_days={fill_days}"
            findings.add(day.date, "missing_node", "interpolated", is_too_old.sum(), detail)

        missing = np.flatnonzero(can_fill)
        vols = _carried_vols(day, last, rows_in_last, missing)
        last, age = _with_filled_points(day, last, missing, vols, age[missing])
        yield last


def _rows_in_larger_grid(day: NormalisedDay, last: NormalisedDay) -> Ints | None:
    """Return the row in ``last`` of each of the day's n points.

    It is None unless ``last`` has them all, and more. A plain strike matches nothing.
    """
    if len(day.m) >= len(last.m) or np.isnan(day.points).any():
        return None
    row_of_node = {node: row for row, node in enumerate(zip(last.days, last.points, strict=True))}
    rows = [row_of_node.get(node) for node in zip(day.days, day.points, strict=True)]
    return None if None in rows else np.array(rows)


def _carried_vols(
    day: NormalisedDay, last: NormalisedDay, rows_in_last: Ints, missing: Ints
) -> Floats:
    """Return today's volatilities at the ``missing`` rows of ``last``.

    Each changes by the same factor as the nearest point that is quoted today. Distance is measured
    in log maturity and in ``m / sqrt(tau)``, and a tie goes to the lower maturity and point.
    """
    order = np.lexsort([day.points, day.days])
    quoted = rows_in_last[order]
    growth = day.vols[order] / last.vols[quoted]
    log_days = np.log(last.days)
    scaled_m = last.m / np.sqrt(last.days / DAYS_PER_YEAR)
    distance = np.hypot(
        log_days[missing, None] - log_days[quoted], scaled_m[missing, None] - scaled_m[quoted]
    )
    return np.asarray(last.vols[missing] * growth[distance.argmin(axis=1)])


def _with_filled_points(
    day: NormalisedDay, last: NormalisedDay, missing: Ints, vols: Floats, age: Floats
) -> tuple[NormalisedDay, Floats]:
    """Add the ``missing`` rows of ``last`` to a day, at these volatilities and with these ages.

    Returns:
        The day, sorted again, and the days since each of its points was quoted. A filled point
        that lands on a quoted strike is left out.
    """
    days = last.days[missing]
    points = last.points[missing]
    # The strike of a delta moves away from the money as its volatility rises.
    is_delta = points < 0
    m = last.m[missing] * np.where(is_delta, vols / last.vols[missing], 1.0)
    prices = call_price(m, vols * np.sqrt(days / DAYS_PER_YEAR))

    all_days = np.append(day.days, days)
    all_m = np.append(day.m, m)
    order = Groups(all_days, all_m.round(_MONEYNESS_DECIMALS)).first
    filled = replace(
        day,
        days=all_days[order],
        m=all_m[order],
        prices=np.append(day.prices, prices)[order],
        vols=np.append(day.vols, vols)[order],
        points=np.append(day.points, points)[order],
    )
    return filled, np.append(np.zeros(len(day.m)), age)[order]
