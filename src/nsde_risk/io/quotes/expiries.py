"""The time to expiry, from whichever column of a table gives it."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.settlement import expiry_after, names_last_trading_day
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.underlyings import underlying_names
from nsde_risk.io.tables.dates import is_ambiguous, parse_date
from nsde_risk.io.tables.text import keyword, tidy

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Bools, Dates, Floats

_LONGEST_EXPIRY_DAYS = 50 * 365
_MOST_YEARS = 10
"""A column of days with fractions, in which none is above this, may well hold years."""
_TENOR = re.compile(r"(\d{1,5})(d|w|m|y)(?:ays?|ks?|eeks?|o|ths?|onths?|rs?|ears?)?")
_DAYS_IN = {"d": 1, "w": 7, "m": 365 / 12, "y": 365}


def days_to_expiry(fields: QuoteFields, dates: Dates) -> Floats:
    """Return the calendar days to expiry, from a date, a symbol, days, years or a tenor like 3M."""
    if fields.has("expiry") and not _has_vague_expiries(fields):
        role = "expiry"
        days = (_expiries_in_column(fields) - dates).astype(float)
    elif fields.has_symbols and not fields.has("tau"):
        role = fields.symbol_role
        days = (_expiries_in_symbols(fields) - dates).astype(float)
    elif fields.has("days"):
        role = "days"
        days = _days_in_column(fields)
    elif fields.has("tau"):
        role = "tau"
        days = fields.numbers("tau", required=True) * 365
    elif fields.has("tenor"):
        role = "tenor"
        days = _days_in_tenors(fields)
    else:
        return (_expiry_in_settings(fields) - dates).astype(float)
    fields.refuse(days > _LONGEST_EXPIRY_DAYS, role, "is more than 50 years ahead.")
    if role in ("days", "tau", "tenor"):
        fields.refuse(days < 0, role, "is negative.")
    return days


def _has_vague_expiries(fields: QuoteFields) -> bool:
    """Return whether the symbols give the expiries, and the column only the likes of "March 20"."""
    if fields.format.has_vague_expiries is None:
        first = fields.table.cells[fields.columns["expiry"]].iloc[0]
        is_date = parse_date(first, day_first=True) or parse_date(first, day_first=False)
        is_vague = is_ambiguous(first) or not is_date
        fields.format.has_vague_expiries = (
            is_vague and fields.has_symbols and not fields.symbols["expiry"].hasnans
        )
    return fields.format.has_vague_expiries


def _expiries_in_column(fields: QuoteFields) -> Dates:
    """Return the dates in the column of expiries, with advice if it starts with a duration."""
    column = fields.columns["expiry"]
    for cell in fields.table.cells[column].head(1):
        first = tidy(str(cell))
        if re.fullmatch(r"\d{1,4}([.,]\d+)?", first) or not np.isnan(_tenor_days(first)):
            advice = "Set dataset.columns.days, .tau (years) or .tenor (such as 3M) to its name."
            fields.refuse(np.arange(len(fields.table)) == 0, "expiry", f"is not a date. {advice}")
    dates = fields.table.dates(column, day_first=fields.layout.day_first)
    return _after_last_trade(fields, dates, np.full(len(dates), names_last_trading_day(column)))


def _expiries_in_symbols(fields: QuoteFields) -> Dates:
    dates = fields.symbol_part("expiry").astype("datetime64[D]")
    return _after_last_trade(fields, dates, fields.symbols["last_trade"].to_numpy())


def _after_last_trade(fields: QuoteFields, dates: Dates, is_last_trade: Bools) -> Dates:
    """Return the expiries of options with these dates, of which some are last trading days."""
    if not is_last_trade.any():
        return dates
    roots = pd.Series(fields.roots())
    if fields.has("underlying"):
        roots = roots.mask(roots == "", pd.Series(underlying_names(fields, listed=True)))
    expiries = np.where(is_last_trade, expiry_after(roots, dates), dates)
    detail = "options that settle at the open expire on the day after their last trading day"
    fields.note("expiry", "assumed", detail, int((expiries > dates).sum()))
    return expiries


def _days_in_column(fields: QuoteFields) -> Floats:
    days = fields.numbers("days", required=True)
    is_trusted = fields.format.is_settled or "days" in fields.settings.columns
    if not is_trusted and days.max() <= _MOST_YEARS:
        advice = "Set dataset.columns.tau (years) or dataset.columns.days to its name."
        fields.refuse(days % 1 != 0, "days", f"looks like years, not days. {advice}")
    return days


def _days_in_tenors(fields: QuoteFields) -> Floats:
    codes, labels = pd.factorize(fields.table.labels(fields.columns["tenor"]))
    days = np.array([_tenor_days(label) for label in labels])[codes]
    advice = "For plain numbers set dataset.columns.days or dataset.columns.tau (years)."
    fields.refuse(np.isnan(days), "tenor", f"is not a tenor such as 1W, 3M or 2Y. {advice}")
    return days


def _expiry_in_settings(fields: QuoteFields) -> np.datetime64:
    expiry = fields.settings.expiry_date
    if expiry is None:
        remedy = " (or expiry for dates, or tau for years); for one expiry, set dataset.expiry"
        fields.lacks("days", "the expiry", f"{remedy}=YYYY-MM-DD")
    fields.note("expiry", "assumed", f"no expiry column; dataset.expiry gives {expiry}")
    return np.datetime64(expiry)


def _tenor_days(label: str) -> float:
    """Return the whole days in a tenor such as 3M, or NaN if the label is none."""
    if keyword(label) == "on":  # overnight
        return 1.0
    parts = _TENOR.fullmatch(label.casefold().replace(" ", ""))
    if parts is None:
        return np.nan
    count, unit = parts.groups()
    return float(int(int(count) * _DAYS_IN[unit] + 1e-9))  # 12M must not round down to 364
