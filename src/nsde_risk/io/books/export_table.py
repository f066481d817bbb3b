"""One table of a book or a broker's export, whose columns are read by their roles.

A *role* is what a column means, such as ``quantity`` or ``strike``. ``layouts.ROLES`` lists them.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.books import layouts
from nsde_risk.io.contracts.currencies import currency_code
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.text import is_missing, keyword, tidy
from nsde_risk.numerics.arrays import Bools, Floats

KIND_ROLES = ("type", "asset_class")
"""The roles that say whether a row holds a call, a put, a future or the underlying."""

_LARGEST_NUMBER = 1e15
_PLAIN_NUMBER = r"(-?[0-9]+(\.[0-9]+)?)?"
"""A bare number, or an empty cell. Such cells are many, and need no tidying."""
_REMARK = re.compile(r" (- |\()?(held|carried|custodied) .*", re.IGNORECASE)
"""What may follow an asset class, as in "Stocks - Held with another broker"."""
_MOST_ROWS_NAMED = 10


@dataclass(eq=False)
class ExportTable:
    """A table of n positions, with the column of each role. Reading updates it in place.

    Its methods return one value for each row of ``table``. Series are indexed from zero.

    Attributes:
        user_columns: the user's setting ``columns``. An empty name hides the column of that role.
        columns: the column of each role that has one.
        warnings: what was assumed or skipped.
    """

    table: Table
    user_columns: Mapping[str, str | None]
    columns: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _cache: dict[object, pd.Series] = field(default_factory=dict, init=False, repr=False)

    def warn(self, text: str) -> None:
        """Record a warning under the table's name. It is logged once the whole book is read."""
        self.warnings.append(f"{self.table.name}: {text}")

    def skip(self, rows: Bools | pd.Series, what: str) -> None:
        """Remove rows from the table, with a warning that starts like "totals are"."""
        rows = np.asarray(rows)
        if rows.any():
            self.warn(f"{what} skipped: {listed_rows(self.table.rows[rows])}.")
            self.table = self.table.only(~rows)
            self._cache.clear()

    # Columns

    def require(self, role: str) -> str:
        """Return the column of a role, or refuse the table if it has none."""
        if role not in self.columns:
            raise InputError(
                f"{self.table.name} has no column {role!r}. {self.table.describe_header()} "
                f"If one of them holds it, set columns.{role} to its name."
            )
        return self.columns[role]

    def is_decided(self, role: str) -> bool:
        """Tell whether a role has its column, or the user has said that it has none."""
        return role in self.columns or role in self.user_columns

    def header(self, role: str) -> str:
        """Return the header of a role's column as a ``keyword``; empty if it has no column."""
        return keyword(self.columns.get(role, ""))

    @cached_property
    def kind_columns(self) -> list[str]:
        """The columns that say what a row holds. Brokers spread that over two or three.

        The list is first made from the headers, and ``roles`` then corrects it by the cells.
        """
        found = []
        for role in KIND_ROLES:
            names = layouts.ROLES[role]
            if role in self.user_columns:
                names = (self.user_columns[role] or "",)
            found += [self.table.find(str(name)) for name in names if name]
        taken = {column for role, column in self.columns.items() if role not in KIND_ROLES}
        return [column for column in dict.fromkeys(found) if column and column not in taken]

    @property
    def unused(self) -> list[str]:
        """The columns that have no role."""
        used = {*self.columns.values(), *self.kind_columns}
        return [column for column in self.table.cells if column not in used]

    # Cells, by role

    def text(self, role: str) -> pd.Series:
        """Return a role's cells as tidy text: empty where missing, or if it has no column."""
        return self._cached(("text", role, self.columns.get(role)), lambda: self._read_text(role))

    def has_strike(self) -> pd.Series:
        """Tell which rows have a strike. Brokers write a zero for those that have none."""
        return self.text("strike").str.contains("[1-9]")

    def currencies(self) -> pd.Series:
        """Return each row's currency code, which is empty where it has none."""
        texts = self.text("currency")
        return texts.map({text: currency_code(text) for text in texts.unique()})

    def numbers(
        self, role: str, *, required: bool | Bools = False, positive: bool | Bools = False
    ) -> Floats:
        """Return a role's cells as numbers, NaN where missing. A demand may be a mask of rows."""
        column = self.require(role)
        values = self.table.numbers(column, required=required)
        self.table.refuse((values <= 0) & positive, column, "must be above zero.")
        problem = f"is above the limit of {_LARGEST_NUMBER:g}."
        self.table.refuse(np.abs(values) > _LARGEST_NUMBER, column, problem)
        return values

    # Cells, by column

    def words(self, column: str) -> pd.Series:
        """Return a column's cells as keywords, whatever their encoding; empty where missing.

        Plain numbers stay as they are written.
        """
        return self._cached(("words", column), lambda: self._read_words(column))

    def vocabulary(self, column: str) -> set[str]:
        """Return the distinct ``words`` of a column, without the empty one."""
        return set(self.words(column).unique()) - {""}

    def kinds(self, column: str) -> pd.Series:
        """Return each cell's meaning in ``layouts.KINDS``, which is missing for any other word."""
        cells = self._cells(column)
        without_remark = {text: keyword(_REMARK.sub("", text)) for text in cells.unique()}
        kinds = self.words(column).map(layouts.KINDS).astype(object)
        return kinds.fillna(cells.map(without_remark).map(layouts.KINDS))

    def sides(self, column: str) -> pd.Series:
        """Return ``long``, ``short`` or missing for each cell, from words or signs such as -1."""
        cells = self._cells(column).str.strip()
        signs = cells.str.removesuffix(".0").map(layouts.SIGNS)
        return self.words(column).map(layouts.SIDES).astype(object).fillna(signs)

    def _cached(self, key: object, read: Callable[[], pd.Series]) -> pd.Series:
        """Call ``read`` only once for each key, since many checks read the same columns."""
        if key not in self._cache:
            self._cache[key] = read()
        return self._cache[key].copy(deep=False)

    def _cells(self, column: str) -> pd.Series:
        return self.table.cells[column].astype("str").fillna("").reset_index(drop=True)

    def _read_text(self, role: str) -> pd.Series:
        """Read a role's ``text``. Most roles take a mark such as "N/A" for an empty cell."""
        if role not in self.columns:
            return pd.Series("", range(len(self.table)), dtype="str")
        column = self.columns[role]
        if role in ("underlying", "portfolio"):  # NA is a ticker, and North America
            return pd.Series(self.table.labels(column))
        if role in ("description", "account"):  # never shown, so any encoding will do
            codes, texts = pd.factorize(self._cells(column))
            tidied = pd.array([_tidy_or_empty(text) for text in texts], dtype="str")
            return pd.Series(tidied.take(codes))
        if role == "strike":
            cells = self._cells(column)
            if cells.str.fullmatch(_PLAIN_NUMBER).all():
                return cells
        return pd.Series(self.table.labels(column, spell=_tidy_or_empty))

    def _read_words(self, column: str) -> pd.Series:
        cells = self._cells(column)
        is_plain = cells.str.fullmatch(_PLAIN_NUMBER)
        codes, texts = pd.factorize(cells.mask(is_plain, ""))
        words = pd.array([keyword(_tidy_or_empty(text)) for text in texts], dtype="str")
        return pd.Series(words.take(codes)).mask(is_plain, cells)


def listed_rows(rows: np.ndarray) -> str:
    """Return text such as "row 4" or "rows 4, 7", which names the first few and counts the rest."""
    noun = "rows" if len(rows) > 1 else "row"
    numbers = ", ".join(str(row) for row in rows[:_MOST_ROWS_NAMED])
    others = len(rows) - _MOST_ROWS_NAMED
    return f"{noun} {numbers} and {others:,} more" if others > 0 else f"{noun} {numbers}"


def _tidy_or_empty(text: str) -> str:
    text = tidy(text)
    return "" if is_missing(text) else text
