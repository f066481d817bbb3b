"""What a table's cells prove about the way in which it writes numbers and dates.

A cell such as 1.500 or 01/02/2024 can be read in two ways, but 1,5 or 31/01/2024 in only one. Such
a cell is a *proof*, and settles how the rest of its column is read, or else the rest of its table.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nsde_risk.io.tables.dates import day_first_proofs
from nsde_risk.io.tables.numerals import MARKS, decimal_marks, first_proof
from nsde_risk.io.tables.text import tidy

_NONZERO_DIGIT = "[1-9\uff11-\uff19]"
_YEAR_LAST_DATE = re.compile(r"(?<![\d/.-])\d\d?([-/. ]) ?\d\d?\1")
_HEAD_CELLS = 256
"""These are searched first, which usually spares a pass over a long column."""


@dataclass(frozen=True)
class Notation:
    """The proofs of a whole file, with which any part of it is read as the whole would be.

    Attributes:
        column_marks: the decimal mark of each column that proves one.
        table_marks: the marks that any column proves.
        column_orders: whether the day comes first, for each column of dates that proves it.
        table_orders: the orders that any column proves.
        percent_signs: whether the amounts carry a percent sign, for each column that has any.
    """

    column_marks: Mapping[str, str] = field(default_factory=dict)
    table_marks: tuple[str, ...] = ()
    column_orders: Mapping[str, bool] = field(default_factory=dict)
    table_orders: tuple[bool, ...] = ()
    percent_signs: Mapping[str, bool] = field(default_factory=dict)


def infer_notation(cells: pd.DataFrame, date_columns: Collection[str]) -> Notation:
    """Return all that these cells prove."""
    marks = {}
    orders = {}
    signs = {}
    for column in cells:
        texts = text_cells(cells[column])
        marks[column] = column_mark(texts)
        signs[column] = has_percent_sign(texts)
        if column in date_columns:
            orders[column] = column_order(texts.unique())
    return Notation(
        column_marks={column: mark for column, mark in marks.items() if mark is not None},
        table_marks=tuple(sorted(table_marks(cells))),
        column_orders={column: order for column, order in orders.items() if order is not None},
        table_orders=tuple(sorted(table_orders(cells))),
        percent_signs={column: sign for column, sign in signs.items() if sign is not None},
    )


def proving_rows(cells: pd.DataFrame) -> list[int]:
    """Return the rows of each column's first amount, and of its first proofs."""
    rows = []
    for column in cells:
        texts = text_cells(cells[column])
        rows += [first_proof(texts, mark) for mark in MARKS]
        for row, text in first_amount(texts).items():
            rows.append(row)
            if _YEAR_LAST_DATE.search(text):
                rows.append(_first_order_proof(texts))
    return [row for row in rows if row is not None]


def _first_order_proof(texts: pd.Series) -> int | None:
    distinct = texts.drop_duplicates()
    return next((row for row, text in distinct.items() if day_first_proofs([text])), None)


def text_cells(cells: pd.Series) -> pd.Series:
    """Return the cells of a column that are text, as opposed to typed numbers and dates."""
    if isinstance(cells.dtype, pd.StringDtype):
        return (cells.dropna() if cells.hasnans else cells).astype("str")
    if cells.dtype.kind in "iufbmM":
        return pd.Series([], dtype="str")
    is_text = np.array([isinstance(cell, str) for cell in cells], bool)
    return cells[is_text].astype("str")


def column_mark(texts: pd.Series) -> str | None:
    """Return the decimal mark that a column proves. Of two, the rarer is taken for a mistake."""
    marks = decimal_marks(texts)
    if len(marks) == 2:
        return max(MARKS, key=lambda mark: texts.str.contains(mark, regex=False).sum())
    return marks.pop() if marks else None


def table_marks(cells: pd.DataFrame) -> set[str]:
    """Return the decimal marks that any column proves."""
    return {mark for column in cells for mark in decimal_marks(text_cells(cells[column]))}


def column_order(texts: Iterable[str]) -> bool | None:
    """Return whether the day comes first, by the first of these dates that proves an order."""
    for text in texts:
        proofs = day_first_proofs([text])
        if proofs:
            return proofs.pop()
    return None


def table_orders(cells: pd.DataFrame) -> set[bool]:
    """Return the orders of day and month that any column proves. Dates with dots do not count."""
    proofs = set()
    for column in cells:
        texts = text_cells(cells[column])
        dates = texts[texts.str.contains(r"\d[-/ ]\d+[-/ ]\d")]
        proofs |= day_first_proofs(dates.unique())
    return proofs


def first_amount(texts: pd.Series) -> pd.Series:
    """Return the first cell with a digit other than zero, as a series of one cell or none."""
    head = texts.head(_HEAD_CELLS)
    amounts = head[head.str.contains(_NONZERO_DIGIT)]
    if amounts.empty:
        amounts = texts[texts.str.contains(_NONZERO_DIGIT)]
    return amounts.head(1)


def has_percent_sign(texts: pd.Series) -> bool | None:
    """Return whether a column's amounts carry a percent sign, or None if it has no amounts.

    Amounts with and without the sign may not mix, so the first speaks for all.
    """
    amount = first_amount(texts)
    return None if amount.empty else "%" in tidy(amount.iloc[0])
