"""Columns without a role that may still change the sign, size, currency or date of a position.

Each check refuses a column that speaks against what was read. Otherwise it returns what the column
may change, in words that follow "It may change", or None if it sees no such risk.
"""

import re

import numpy as np
import pandas as pd

from nsde_risk.io.books.export_table import ExportTable
from nsde_risk.io.tables.dates import parse_date
from nsde_risk.io.tables.text import keyword, quoted

_SIGN_HEADER = re.compile(r"(?:^|[^a-z]|is)(?:sign|side|short|sell|sold|written)(?![a-z])")
_MULTIPLIER_HEADER = re.compile(r"mult|size|factor|pointval|tickval|percontract|perlot|deliverable")
_SIZE_HEADER = re.compile(
    r"qty|quant|lots|contracts|units|shares|notional|nominal|ratio$|weight|scale"
)
_CURRENCY_HEADER = re.compile(r"ccy|curr(?!ent)|fx")
_DATE_HEADER = re.compile("date|day|asof")
_OTHER_DATE_HEADER = re.compile(
    r"trade|open|acqui|purchase|entry|exec|settle|holding|exp|maturity|earn|div"
)
"""Such a date is not the day on which the book was held. Lots that differ in it are added."""

_CURRENCY_CODE = "usd|eur|gbp|jpy|chf|cad|aud|nzd|cny|cnh|hkd|sgd|krw|inr|sek|nok|dkk|brl|mxn|zar"
_YES = ("true", "yes", "y", "x", "1")
_NOT_HELD = frozenset({"closed", "cancelled", "canceled", "expired", "rejected", "assigned"})
_DATE_IN_DIGITS = r"(19|20)\d{6}|\d+\.\d+\.\d+"
"""A date such as 20200102 or 2.1.2020, as opposed to an amount."""

_MOST_COLUMNS_NAMED = 20
_DATE_SAMPLE = 100
"""So many of a column's distinct cells are tried as dates."""


def check_unused(export: ExportTable, positions: pd.DataFrame) -> None:
    """Refuse a column that speaks against what was read; warn of one that may, and of the rest."""
    _refuse_mixed_currency_signs(export)
    harmless = []
    for column in export.unused:
        has_no_header = column.startswith("column ")
        if has_no_header and (export.words(column) == "").all():
            continue
        doubt = (
            _check_sign(export, column, positions)
            or _check_size(export, column, positions)
            or _check_currency(export, column)
            or _check_date(export, column, positions)
            or _check_status(export, column)
        )
        if doubt:
            export.warn(f"this column is not used: {quoted(column)}. It may change {doubt}.")
        else:
            harmless.append(quoted(column))
    if harmless:
        export.warn(f"these columns are not used: {', '.join(harmless[:_MOST_COLUMNS_NAMED])}.")


def _refuse_mixed_currency_signs(export: ExportTable) -> None:
    """Refuse any column that has two currency signs, unless the rows' currencies are known."""
    if export.is_decided("currency"):
        return
    problem = "is in a second currency. Add a currency column, or set columns.currency=''."
    for column in export.table.cells:
        cells = export.table.cells[column].astype("str")
        by_sign = [cells.str.contains(sign, regex=False) for sign in "$€£¥"]
        present = [has_sign for has_sign in by_sign if has_sign.any()]
        for has_sign in present[1:]:
            export.table.refuse(np.asarray(has_sign & ~present[0]), column, problem)


def _advice(role: str, column: str) -> str:
    return f"Set columns.{role}={quoted(column)} to use it, or columns.{role}='' to ignore it."


def _check_sign(export: ExportTable, column: str, positions: pd.DataFrame) -> str | None:
    """Doubt a column of sides, one whose header speaks of signs, or one of just two words."""
    doubt = "the sign of positions: columns.side names the column of sides"
    words = export.words(column)
    quantity = positions["quantity"]
    # Only where every position came out long can a column hold the missing signs.
    may_lack_signs = not (quantity < 0).any() and not export.is_decided("side")

    sides = export.sides(column)
    is_short = sides == "short"
    is_filled = words != ""
    if sides[is_filled].notna().all() and is_short[is_filled].any():
        disagrees = is_filled & is_short & (quantity > 0)
        problem = f"may make the position short. {_advice('side', column)}"
        export.table.refuse(np.asarray(disagrees) & may_lack_signs, column, problem)
        return doubt if disagrees.any() else None

    if _SIGN_HEADER.search(column.lower()):
        problem = (
            "may make the position short. Give short positions a negative quantity, or set "
            "columns.side='' if all are long."
        )
        export.table.refuse(np.asarray(words.isin(_YES)) & may_lack_signs, column, problem)
        return doubt

    if may_lack_signs and words.nunique() == 2 and words.str.fullmatch(r"\D+").all():
        return doubt
    return None


def _check_size(export: ExportTable, column: str, positions: pd.DataFrame) -> str | None:
    """Doubt a header that speaks of size, and refuse what may be a row's missing multiplier."""
    doubt = "the size of positions: see columns.quantity and columns.multiplier"
    if not _MULTIPLIER_HEADER.search(keyword(column)):
        return doubt if _SIZE_HEADER.search(keyword(column)) else None
    if "multiplier" not in export.user_columns:
        words = export.words(column)
        is_other_than_one = words.str.contains(r"\d") & ~words.isin(["1", "1.0"])
        would_matter = positions["multiplier"].isna() & is_other_than_one
        problem = f"may be the multiplier. {_advice('multiplier', column)}"
        export.table.refuse(np.asarray(would_matter), column, problem)
    return doubt


def _check_currency(export: ExportTable, column: str) -> str | None:
    """Doubt a column of several currencies, and refuse it if nothing else gives the currency."""
    doubt = "the currency of positions: see columns.currency"
    words = export.words(column)
    filled = words[words != ""]
    if filled.nunique() <= 1:
        return None
    if not filled.str.fullmatch(_CURRENCY_CODE).all():
        return doubt if _CURRENCY_HEADER.search(keyword(column)) else None
    if not export.is_decided("currency"):
        is_second = (words != "") & (words != filled.iloc[0])
        problem = f"is a second currency. {_advice('currency', column)}"
        export.table.refuse(np.asarray(is_second), column, problem)
    return doubt


def _check_date(export: ExportTable, column: str, positions: pd.DataFrame) -> str | None:
    """Doubt a column of several dates, and refuse it if it lists one contract on more than one."""
    if "date" in export.columns or not _holds_several_dates(export, column):
        return None
    if "date" not in export.user_columns and not _OTHER_DATE_HEADER.search(keyword(column)):
        terms = ("portfolio", "underlying", "type", "expiry", "strike")
        by_contract = export.words(column).groupby(
            [positions[name] for name in terms], dropna=False
        )
        is_listed_again = by_contract.transform("nunique") > 1
        problem = (
            f"is one of several dates on which the position is listed. {_advice('date', column)}"
        )
        export.table.refuse(np.asarray(is_listed_again), column, problem)
    return "the date of positions, of which all are added: see columns.date"


def _holds_several_dates(export: ExportTable, column: str) -> bool:
    """Tell whether a column's first distinct cells are all dates, and not all the same one."""
    is_filled = np.asarray(export.words(column) != "")
    cells = export.table.cells[column][is_filled].drop_duplicates().head(_DATE_SAMPLE)
    if len(cells) < 2:
        return False
    # An amount can pass for a spreadsheet's serial date, so it needs a header that says date.
    texts = cells.astype("str")
    is_amount = texts.str.fullmatch(r"[\d.,]+") & ~texts.str.fullmatch(_DATE_IN_DIGITS)
    if is_amount.any() and not _DATE_HEADER.search(keyword(column)):
        return False
    days = {parse_date(cell, True) or parse_date(cell, False) for cell in cells}
    return None not in days and len(days) >= 2


def _check_status(export: ExportTable, column: str) -> str | None:
    """Doubt a column that calls some positions closed, expired or the like."""
    if export.words(column).isin(_NOT_HELD).any():
        return "which positions are held, yet all are counted"
    return None
