"""Percent or fraction: decided from a whole column where it is clear, and asked where not."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.fields import Fields

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Bools, Dates, Floats

RATE_KEYS = {"rate": "rate_unit", "dividend_yield": "dividend_unit"}
"""The key that states the unit of each role."""
_IV_FRACTION_UP_TO, _IV_PERCENT_FROM = 1.5, 3.0  # of the column's median
_IV_DAY_RANGE = (0.01, 5.0)  # a whole day's median outside this is in the other unit
_MOST_IMPOSSIBLE_DAYS = 0.1
"""If more than this share of the days are outside that range, the unit itself has changed."""
_RATE_FRACTION_RANGE = (-0.02, 0.10)


def volatilities(
    fields: Fields, dates: Dates, names: pd.api.extensions.ExtensionArray, usual: str = "auto"
) -> Floats:
    """Implied volatilities as fractions. Negative and infinite ones stand for missing ones.

    Without an ``iv``, they are the mid of ``bid_iv`` and ``ask_iv``.
    """
    if not fields.has("iv"):
        views = (replace(fields, columns={"iv": fields.columns[r]}) for r in ("bid_iv", "ask_iv"))
        bid, ask = (volatilities(view, dates, names, usual) for view in views)
        return np.where((bid > 0) & (ask > 0), (bid + ask) / 2, np.nan)
    values = fields.table.numbers(fields.columns["iv"], percent=True, finite=False)
    for kind, missing in {"negative": values < 0, "infinite": values == np.inf}.items():
        detail = f"{fields.columns['iv']} is {kind}"
        fields.note("missing_value", "read as missing", detail, int(missing.sum()))
        values = np.where(missing, np.nan, values)
    positive = values > 0
    if not positive.any():
        return values

    unit = _stated_unit(fields, "iv", "iv_unit") or usual
    inferred = unit == "auto"
    if inferred:
        median = np.median(values[positive])
        if _IV_FRACTION_UP_TO < median < _IV_PERCENT_FROM:
            _ask(fields, values >= median, "iv", "iv_unit", "may be a percentage or a fraction")
        unit = "percent" if median >= _IV_PERCENT_FROM else "fraction"
        if unit == "percent":
            fields.note("unit", "divided by 100", "iv is in percent")
    fields.units["iv"] = fields.table.concluded(f"the unit of {fields.columns['iv']!r}", unit)
    values = values / 100 if unit == "percent" else values

    low, high = _IV_DAY_RANGE
    low = low if inferred and unit == "percent" else 0.0
    if not (positive & ((values < low) | (values > high))).any():
        return values
    by_day = pd.Series(np.where(positive, values, np.nan)).groupby([dates, names])
    medians = by_day.transform("median").to_numpy()
    impossible = (medians < low) | (medians > high)
    days = pd.DataFrame({"date": dates, "name": names})[impossible].value_counts(sort=False)
    if len(days) > _MOST_IMPOSSIBLE_DAYS * by_day.ngroups:
        problem = (
            f"and the rest of its day cannot be read as {unit}, as on {len(days)} of "
            f"{by_day.ngroups} days. Use one unit throughout the file, and state it by "
            "dataset.iv_unit."
        )
        fields.refuse(impossible, "iv", problem, doubt=inferred)
    for (date, name), count in days.items():
        detail = f"the volatilities of {name} on {date:%Y-%m-%d} are impossible, and are left out"
        fields.warn("impossible_day", "read as missing", detail, count)
    return np.where(impossible, np.nan, values)


def rates_and_yields(fields: Fields) -> tuple[Floats, Floats]:
    """Interest rates and dividend yields as fractions a year."""
    values = {role: fields.numbers(role, percent=True) for role in RATE_KEYS}
    stated = {role: _stated_unit(fields, role, key) for role, key in RATE_KEYS.items()}
    units = {
        role: stated[role] or _rate_unit(fields, role, RATE_KEYS[role], values[role])
        for role in RATE_KEYS
    }
    for role, key in RATE_KEYS.items():
        nonzero = np.abs(values[role]) > 0
        if not stated[role] and units[role] == "fraction" and "percent" in units.values():
            if nonzero.any():
                cause = "looks like a fraction, in a file that has other rates in percent"
                _ask(fields, nonzero, role, key, cause)
        elif units[role] == "percent":
            values[role] = values[role] / 100
        if nonzero.any():
            assumed = units[role] == "fraction" and not stated[role]
            unit = "assumed fraction" if assumed else units[role]
            fields.units[role] = fields.table.concluded(f"dataset.{key}", unit)
        too_large = np.abs(values[role]) > 1
        fields.refuse(too_large, role, f"is more than 100% a year. Check dataset.{key}.")
    return values["rate"], values["dividend_yield"]


def _rate_unit(fields: Fields, role: str, key: str, values: Floats) -> str:
    low, high = _RATE_FRACTION_RANGE
    outside = (values < low) | (values > high)
    if not outside.any():
        return "fraction"
    # Many values must speak for percent, so that one slip does not rescale the column.
    if np.nanmax(np.abs(values)) > 1 and 2 * outside.sum() >= (np.abs(values) > 0).sum():
        fields.note("unit", "divided by 100", f"{role} is in percent")
        return "percent"
    value = values[outside.argmax()]
    cause = f"looks like a percentage: as a fraction it is {value:.1%} a year"
    _ask(fields, outside, role, key, cause)


def signed_deltas(fields: Fields, has_other_coordinate: Bools) -> Floats:
    """Deltas as fractions, negative for puts."""
    deltas = fields.numbers("delta", percent=True)
    sizes = np.abs(deltas[np.abs(deltas) > 0])
    if len(sizes) and (np.median(sizes) > 1 or fields.table.in_percent(fields.columns["delta"])):
        deltas, fields.units["delta"] = deltas / 100, "percent"
    useless = (deltas == 0) | (np.abs(deltas) >= 1)
    problem = "is not a delta: its size must be between 0 and 1 (or 100 throughout the file)."
    fields.refuse(useless & ~has_other_coordinate, "delta", problem)
    deltas = np.where(useless, np.nan, deltas)
    if fields.has("type") and len(sizes):
        # The type may be empty, or a straddle, at the money.
        types = pd.Series(fields.table.labels(fields.columns["type"])).str.upper().str[:1]
        fields.refuse(np.asarray(types == "C") & (deltas < 0), "delta", "is negative for a call.")
        unsigned = np.asarray(types == "P") & (deltas > 0)
        if (deltas[unsigned] > 0.5).all() and unsigned.any():
            advice = "If it is one, set dataset.columns.type='' to ignore the type."
            fields.refuse(unsigned, "delta", f"is on a put, but looks like a call delta. {advice}")
        detail = "positive deltas of puts are read as put deltas without their sign"
        fields.note("delta", "assumed", detail, int(unsigned.sum()))
        deltas = np.where(unsigned, -deltas, deltas)
    return deltas


def moneyness(fields: Fields, strike_over_spot: Floats) -> Floats:
    """K/S. A column of that name which the strikes contradict is ignored."""
    values = fields.numbers("moneyness", percent=True)
    if np.isnan(values).all():
        return values
    if np.nanmedian(values) > 20:
        values, fields.units["moneyness"] = values / 100, "percent"
    checkable = ~np.isnan(strike_over_spot * values)
    if checkable.any():
        # Loose enough to keep K/F, which still names the quoted point.
        if np.allclose(values[checkable], strike_over_spot[checkable], rtol=0.15, atol=0):
            return values
        fields.note("moneyness", "ignored", "the moneyness column is not K/S; strikes are used")
        return np.full(len(values), np.nan)
    problem = (
        "is not strike over spot, which is near 1 (or 100). Convert the column, "
        "or set dataset.columns.moneyness='' to ignore it."
    )
    fields.refuse((values <= 0) | (values > 20), "moneyness", problem)
    if not 0.4 < np.nanmedian(values) < 2.5:
        fields.refuse(~np.isnan(values), "moneyness", problem)
    return values


def _stated_unit(fields: Fields, role: str, key: str) -> str | None:
    unit: str = getattr(fields.settings, key)
    if fields.has(role) and fields.table.in_percent(fields.columns[role], header=False):
        return "percent"
    if unit != "auto":
        return unit if fields.has(role) else None
    if not fields.has(role) or not fields.table.in_percent(fields.columns[role]):
        return None
    # A spreadsheet stores a cell shown as 4.5% as 0.045, under a header that says percent.
    values = np.abs(fields.table.numbers(fields.columns[role], finite=False))
    if not (values > (_IV_FRACTION_UP_TO if role == "iv" else _RATE_FRACTION_RANGE[1])).any():
        if not (values > 0).any():
            return None
        _ask(fields, values > 0, role, key, "looks like a fraction, but the header says percent")
    return "percent"


def _ask(fields: Fields, rows: Bools, role: str, key: str, cause: str) -> NoReturn:
    advice = f"Set dataset.{key}=percent or dataset.{key}=fraction."
    fields.table.fail(rows, fields.columns[role], f"{cause}. {advice}", doubt=True)
