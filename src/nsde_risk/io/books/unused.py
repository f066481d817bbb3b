"""Columns without a role that may still change the sign, size, currency or date of a position."""

import re

import numpy as np
import pandas as pd

from nsde_risk.io.books.export import Export
from nsde_risk.io.tables.dates import parse_date
from nsde_risk.io.tables.text import keyword, quoted

_CURRENCY_CODE = "usd|eur|gbp|jpy|chf|cad|aud|nzd|cny|cnh|hkd|sgd|krw|inr|sek|nok|dkk|brl|mxn|zar"
_SIGN = re.compile(r"(?:^|[^a-z]|is)(?:sign|side|short|sell|sold|written)(?![a-z])")
_MULTIPLIER = re.compile(r"mult|size|factor|pointval|tickval|percontract|perlot|deliverable")
_SIZE = re.compile(r"qty|quant|lots|contracts|units|shares|notional|nominal|ratio$|weight|scale")
_CURRENCY = re.compile(r"ccy|curr(?!ent)|fx")
_YES = ("true", "yes", "y", "x", "1")
_STATUS = frozenset({"closed", "cancelled", "canceled", "expired", "rejected", "assigned"})
_OPENED = re.compile(r"trade|open|acqui|purchase|entry|exec|settle|holding|exp|maturity|earn|div")


def check_unused(export: Export, positions: pd.DataFrame) -> None:
    """Refuse a column that speaks against what was read; warn of one that may, and of the rest."""
    plain = []
    _check_currency_signs(export)
    for column in export.unused:
        words = export.words(column)
        if (words == "").all() and column.startswith("column "):
            continue
        doubts = (check(export, column, words, positions) for check in _CHECKS)
        if doubt := next(filter(None, doubts), None):
            export.warn(f"this column is not used: {quoted(column)}. It may change {doubt}.")
        else:
            plain.append(quoted(column))
    if plain:
        export.warn(f"these columns are not used: {', '.join(plain[:20])}.")


def _check_currency_signs(export: Export) -> None:
    if "currency" in (*export.given, *export.columns):
        return
    for column in export.table.cells:
        cells = export.table.cells[column].astype("str")
        found = [rows for sign in "$€£¥" if (rows := cells.str.contains(sign, regex=False)).any()]
        problem = "is in a second currency. Add a currency column, or set columns.currency=''."
        for rows in found[1:]:
            export.table.refuse(np.asarray(rows & ~found[0]), column, problem)


def _settle(role: str, column: str) -> str:
    return f"Set columns.{role}={quoted(column)} to use it, or columns.{role}='' to ignore it."


def _sign(export: Export, column: str, words: pd.Series, positions: pd.DataFrame) -> str | None:
    quantity, sides = positions["quantity"], export.sides(column)[words != ""]
    # Only where every position came out long can a column hold the missing signs.
    unsigned = not (quantity < 0).any() and "side" not in (*export.given, *export.columns)
    if sides.notna().all() and (sides == "short").any():
        against = (sides == "short").reindex(quantity.index, fill_value=False) & (quantity > 0)
        problem = f"may make the position short. {_settle('side', column)}"
        export.table.refuse(np.asarray(against) & unsigned, column, problem)
        if not against.any():
            return None
    elif _SIGN.search(column.lower()):
        problem = (
            "may make the position short. Give short positions a negative quantity, or set "
            "columns.side='' if all are long."
        )
        export.table.refuse(np.asarray(words.isin(_YES)) & unsigned, column, problem)
    elif not (unsigned and words.nunique() == 2 and words.str.fullmatch(r"\D+").all()):
        return None
    return "the sign of positions: columns.side names the column of sides"


def _size(export: Export, column: str, words: pd.Series, positions: pd.DataFrame) -> str | None:
    if _MULTIPLIER.search(keyword(column)):
        unsized = (
            positions["multiplier"].isna() & words.str.contains(r"\d") & ~words.isin(["1", "1.0"])
        )
        if "multiplier" not in export.given:
            problem = f"may be the multiplier. {_settle('multiplier', column)}"
            export.table.refuse(np.asarray(unsized), column, problem)
    elif not _SIZE.search(keyword(column)):
        return None
    return "the size of positions: see columns.quantity and columns.multiplier"


def _currency(export: Export, column: str, words: pd.Series, positions: pd.DataFrame) -> str | None:
    found = words[words != ""]
    if found.empty or not found.str.fullmatch(_CURRENCY_CODE).all():
        is_named = _CURRENCY.search(keyword(column)) and found.nunique() > 1
        return "the currency of positions: see columns.currency" if is_named else None
    if found.nunique() == 1:
        return None
    if "currency" not in export.given and "currency" not in export.columns:
        problem = f"is a second currency. {_settle('currency', column)}"
        export.table.refuse(np.asarray((words != "") & (words != found.iloc[0])), column, problem)
    return "the currency of positions: see columns.currency"


def _date(export: Export, column: str, words: pd.Series, positions: pd.DataFrame) -> str | None:
    cells = export.table.cells[column][np.asarray(words != "")].drop_duplicates().head(100)
    if len(cells) < 2 or "date" in export.columns:
        return None
    # An amount can pass for a spreadsheet's serial, so a number must be written as 20200102.
    texts = cells.astype("str")
    numeric = texts.str.fullmatch(r"[\d.,]+") & ~texts.str.fullmatch(r"(19|20)\d{6}|\d+\.\d+\.\d+")
    if numeric.any() and not re.search("date|day|asof", keyword(column)):
        return None
    days = {parse_date(cell, True) or parse_date(cell, False) for cell in cells}
    if None in days or len(days) < 2:
        return None
    contract = [positions[name] for name in ("portfolio", "underlying", "type", "expiry", "strike")]
    again = words.groupby(contract, dropna=False).transform("nunique") > 1
    # Lots opened on different days are rightly added.
    if "date" not in export.given and not _OPENED.search(keyword(column)):
        problem = (
            f"is one of several dates on which the position is listed. {_settle('date', column)}"
        )
        export.table.refuse(np.asarray(again), column, problem)
    return "the date of positions, of which all are added: see columns.date"


def _status(export: Export, column: str, words: pd.Series, positions: pd.DataFrame) -> str | None:
    return "which positions are held, yet all are counted" if words.isin(_STATUS).any() else None


_CHECKS = (_sign, _size, _currency, _date, _status)
