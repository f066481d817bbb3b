"""Percent or fraction: decided from a whole column where it is clear, and asked where not."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.fields import QuoteFields, Texts
from nsde_risk.io.quotes.file_format import ColumnUnit
from nsde_risk.io.quotes.tallies import SHARE, Tally

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Bools, Dates, Floats

RATE_KEYS = {"rate": "rate_unit", "dividend_yield": "dividend_unit"}
"""The roles of rates, each with the key that states its unit."""
_UNIT_KEYS = {**RATE_KEYS, "iv": "iv_unit"}

_IV_FRACTION_UP_TO = 1.5
_IV_PERCENT_FROM = 3.0
"""A column's median volatility tells its unit, unless it lies between these two."""
_IV_DAY_RANGE = (0.01, 5.0)
"""A day whose median volatility is outside this range, as a fraction, is in the other unit."""
_MOST_IMPOSSIBLE_DAYS = 0.1
"""If more than this share of the days are outside that range, the unit itself has changed."""
_LEAST_RATE = -0.02
_MOST_RATE = 0.10
"""Rates between these two are taken for fractions."""
_MONEYNESS_PERCENT_FROM = 20
"""A median moneyness above this is in percent, and no single K/S can be so large."""
_MEDIAN_MONEYNESS_RANGE = (0.4, 2.5)
_MONEYNESS_TOLERANCE = 0.15
"""How far a column of moneyness may be from K/S: enough to keep K/F, which names a point too."""


def volatilities(fields: QuoteFields, dates: Dates, names: Texts, usual: str = "auto") -> Floats:
    """Return implied volatilities as fractions, with NaN for negative and infinite ones.

    Without an ``iv``, they are the mid of ``bid_iv`` and ``ask_iv``.

    Args:
        usual: the layout's unit, which holds unless the file or a setting states another.
    """
    if not fields.has("iv"):
        bid = volatilities(with_iv_column(fields, fields.columns["bid_iv"]), dates, names, usual)
        ask = volatilities(with_iv_column(fields, fields.columns["ask_iv"]), dates, names, usual)
        return np.where((bid > 0) & (ask > 0), (bid + ask) / 2, np.nan)
    column = fields.columns["iv"]
    values = fields.table.numbers(column, percent=True, finite=False)
    for kind, missing in {"negative": values < 0, "infinite": values == np.inf}.items():
        fields.note("missing_value", "read as missing", f"{column} is {kind}", int(missing.sum()))
        values = np.where(missing, np.nan, values)

    if column not in fields.format.volatility_units:
        if not (values > 0).any():
            return values
        fields.format.volatility_units[column] = _infer_volatility_unit(fields, values, usual)
    unit = fields.format.volatility_units[column]
    fields.units["iv"] = unit.name
    values = _as_fractions(fields, "iv", values, unit)
    return _without_impossible_days(fields, values, unit, dates, names)


def with_iv_column(fields: QuoteFields, column: str) -> QuoteFields:
    """Return a view of a table whose only role is ``iv``, in this column."""
    return replace(fields, columns={"iv": column})


def _infer_volatility_unit(fields: QuoteFields, values: Floats, usual: str) -> ColumnUnit:
    """Return the unit that is stated or usual, or else the one that the median shows."""
    stated = _stated_unit(fields, "iv") or usual
    if stated != "auto":
        return ColumnUnit(stated, is_stated=True)
    median = np.median(values[values > 0])
    if _IV_FRACTION_UP_TO < median < _IV_PERCENT_FROM:
        _ask(fields, values >= median, "iv", "may be a percentage or a fraction")
    return ColumnUnit("percent" if median >= _IV_PERCENT_FROM else "fraction", is_stated=False)


def _without_impossible_days(
    fields: QuoteFields, vols: Floats, unit: ColumnUnit, dates: Dates, names: Texts
) -> Floats:
    """Return the volatilities with NaN on the days that seem to be in the other unit."""
    lowest, highest = _IV_DAY_RANGE
    if unit.is_stated or unit.name == "fraction":
        lowest = 0.0
    positive = np.where(vols > 0, vols, np.nan)
    has_outliers = ((positive < lowest) | (positive > highest)).any()
    if not has_outliers and not fields.tallies.deferred:  # other pieces need the count of days
        return vols
    by_day = pd.Series(positive).groupby([dates, names])
    medians = by_day.transform("median").to_numpy()
    impossible = (medians < lowest) | (medians > highest)
    days = pd.DataFrame({"date": dates, "name": names})[impossible].value_counts(sort=False)

    column = fields.columns["iv"]
    problem = (
        f"and the rest of its day cannot be read as {unit.name}, as on {SHARE} days. Use one unit "
        "throughout the file, and state it by dataset.iv_unit."
    )
    message = fields.table.describe_fault(impossible, column, problem) if len(days) else ""
    tally = Tally(len(days), by_day.ngroups, _MOST_IMPOSSIBLE_DAYS, message)
    fields.tallies.add(("impossible days", fields.table.name, column), tally)
    for (date, name), count in days.items():
        detail = f"the volatilities of {name} on {date:%Y-%m-%d} are impossible, and are left out"
        fields.warn("impossible_day", "read as missing", detail, count)
    return np.where(impossible, np.nan, vols)


def rates_and_yields(fields: QuoteFields) -> tuple[Floats, Floats]:
    """Return the interest rates and the dividend yields, as fractions a year."""
    values = {role: fields.numbers(role, percent=True) for role in RATE_KEYS}
    units = fields.format.rate_units
    if not units:
        units.update({role: _infer_rate_unit(fields, role, values[role]) for role in RATE_KEYS})
    has_percent = any(unit.name == "percent" for unit in units.values())

    for role, key in RATE_KEYS.items():
        unit = units[role]
        nonzero = np.abs(values[role]) > 0
        is_assumed = unit == ColumnUnit("fraction", is_stated=False)
        if is_assumed:
            _check_fractions(fields, role, values[role])
        elif not unit.is_stated:
            _check_percentages(fields, role, values[role])
        if is_assumed and has_percent and nonzero.any():
            cause = "looks like a fraction, in a file that has other rates in percent"
            _ask(fields, nonzero, role, cause)
        if nonzero.any():
            fields.units[role] = "assumed fraction" if is_assumed else unit.name
        values[role] = _as_fractions(fields, role, values[role], unit)
        too_large = np.abs(values[role]) > 1
        fields.refuse(too_large, role, f"is more than 100% a year. Check dataset.{key}.")
    return values["rate"], values["dividend_yield"]


def _infer_rate_unit(fields: QuoteFields, role: str, values: Floats) -> ColumnUnit:
    """Return the unit that is stated, else percent if most values need it, else fraction."""
    stated = _stated_unit(fields, role)
    if stated:
        return ColumnUnit(stated, is_stated=True)
    # Many values must speak for percent, so that one slip does not rescale the column.
    sizes = np.abs(values)
    if (sizes > 1).any() and 2 * _unlike_fractions(values).sum() >= (sizes > 0).sum():
        return ColumnUnit("percent", is_stated=False)
    return ColumnUnit("fraction", is_stated=False)


def _unlike_fractions(rates: Floats) -> Bools:
    return (rates < _LEAST_RATE) | (rates > _MOST_RATE)


def _check_fractions(fields: QuoteFields, role: str, rates: Floats) -> None:
    """Ask for the unit if any of the rates that are taken for fractions is unlikely as one."""
    unlikely = _unlike_fractions(rates)
    if unlikely.any():
        cause = f"looks like a percentage: as a fraction it is {rates[unlikely][0]:.1%} a year"
        _ask(fields, unlikely, role, cause)


def _check_percentages(fields: QuoteFields, role: str, rates: Floats) -> None:
    """Count the rates that could be fractions, in case a file's sample had too few of them."""
    nonzero = np.abs(rates) > 0
    is_small = nonzero & ~_unlike_fractions(rates)
    problem = f"looks like a fraction, but other rows are in percent. {_unit_advice(role)}"
    column = fields.columns[role]
    message = fields.table.describe_fault(is_small, column, problem) if is_small.any() else ""
    tally = Tally(int(is_small.sum()), int(nonzero.sum()), most_share=0.5, message=message)
    fields.tallies.add(("small rates", fields.table.name, role), tally)


def _as_fractions(fields: QuoteFields, role: str, values: Floats, unit: ColumnUnit) -> Floats:
    if unit.name != "percent":
        return values
    if not unit.is_stated:
        fields.note("unit", "divided by 100", f"{role} is in percent")
    return values / 100


def signed_deltas(fields: QuoteFields, has_other_coordinate: Bools) -> Floats:
    """Return deltas as fractions, negative for puts.

    Args:
        has_other_coordinate: the rows with a strike or a moneyness, whose delta may be useless.
    """
    deltas = fields.numbers("delta", percent=True)
    sizes = np.abs(deltas[np.abs(deltas) > 0])
    if len(sizes) and (np.median(sizes) > 1 or fields.table.in_percent(fields.columns["delta"])):
        deltas = deltas / 100
        fields.units["delta"] = "percent"
    useless = (deltas == 0) | (np.abs(deltas) >= 1)
    problem = "is not a delta: its size must be between 0 and 1 (or 100 throughout the file)."
    fields.refuse(useless & ~has_other_coordinate, "delta", problem)
    deltas = np.where(useless, np.nan, deltas)
    if fields.has("type") and len(sizes):
        return _signed_by_type(fields, deltas)
    return deltas


def _signed_by_type(fields: QuoteFields, deltas: Floats) -> Floats:
    """Return the deltas with a minus for those of puts that were written without one."""
    # The type may be empty, or a straddle, at the money.
    types = pd.Series(fields.table.labels(fields.columns["type"])).str.upper().str[:1]
    fields.refuse(np.asarray(types == "C") & (deltas < 0), "delta", "is negative for a call.")
    unsigned = np.asarray(types == "P") & (deltas > 0)
    if (deltas[unsigned] > 0.5).all():
        advice = "If it is one, set dataset.columns.type='' to ignore the type."
        fields.refuse(unsigned, "delta", f"is on a put, but looks like a call delta. {advice}")
    detail = "positive deltas of puts are read as put deltas without their sign"
    fields.note("delta", "assumed", detail, int(unsigned.sum()))
    return np.where(unsigned, -deltas, deltas)


def moneyness(fields: QuoteFields, strike_over_spot: Floats) -> Floats:
    """Return the column of moneyness as K/S, or NaN if the strikes and spots contradict it."""
    values = fields.numbers("moneyness", percent=True)
    if np.isnan(values).all():
        return values
    if np.nanmedian(values) > _MONEYNESS_PERCENT_FROM:
        values = values / 100
        fields.units["moneyness"] = "percent"
    checkable = ~np.isnan(strike_over_spot * values)
    if checkable.any():
        expected = strike_over_spot[checkable]
        if np.allclose(values[checkable], expected, rtol=_MONEYNESS_TOLERANCE, atol=0):
            return values
        fields.note("moneyness", "ignored", "the moneyness column is not K/S; strikes are used")
        return np.full(len(values), np.nan)
    problem = (
        "is not strike over spot, which is near 1 (or 100). Convert the column, "
        "or set dataset.columns.moneyness='' to ignore it."
    )
    fields.refuse((values <= 0) | (values > _MONEYNESS_PERCENT_FROM), "moneyness", problem)
    lowest, highest = _MEDIAN_MONEYNESS_RANGE
    if not lowest < np.nanmedian(values) < highest:
        fields.refuse(~np.isnan(values), "moneyness", problem)
    return values


def _stated_unit(fields: QuoteFields, role: str) -> str | None:
    """Return the unit that the cells' percent signs state, else the key, else the header."""
    if not fields.has(role):
        return None
    column = fields.columns[role]
    if fields.table.in_percent(column, header=False):
        return "percent"
    by_key: str = getattr(fields.settings, _UNIT_KEYS[role])
    if by_key != "auto":
        return by_key
    if not fields.table.in_percent(column):
        return None
    # A spreadsheet stores a cell shown as 4.5% as 0.045, under a header that says percent.
    sizes = np.abs(fields.table.numbers(column, finite=False))
    largest_fraction = _IV_FRACTION_UP_TO if role == "iv" else _MOST_RATE
    if (sizes > largest_fraction).any():
        return "percent"
    if (sizes > 0).any():
        _ask(fields, sizes > 0, role, "looks like a fraction, but the header says percent")
    return None


def _ask(fields: QuoteFields, rows: Bools, role: str, cause: str) -> NoReturn:
    """Raise an ``InputError`` that asks the user to state a role's unit."""
    fields.table.fail(rows, fields.columns[role], f"{cause}. {_unit_advice(role)}")


def _unit_advice(role: str) -> str:
    key = _UNIT_KEYS[role]
    return f"Set dataset.{key}=percent or dataset.{key}=fraction."
