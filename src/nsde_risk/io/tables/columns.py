"""A table from a user, and its columns as numbers, dates and names, with errors by row."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables.dates import day_first_proofs, is_ambiguous, parse_date, time_of_day
from nsde_risk.io.tables.notation import (
    Notation,
    column_mark,
    column_order,
    first_amount,
    has_percent_sign,
    table_marks,
    table_orders,
    text_cells,
)
from nsde_risk.io.tables.numerals import parse_number, parse_plain_numbers
from nsde_risk.io.tables.text import (
    is_missing,
    keyword,
    quoted,
    says_percent,
    tidy,
    unguard_formula,
)

if TYPE_CHECKING:  # the module loads numba, which reading does not need
    from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints

_MARKS = {"point": ".", "comma": ","}
_MOST_LISTED_COLUMNS = 20
_NO_PERCENT_SIGN = "has no percent sign, though other cells have."


@dataclass(frozen=True)
class ParseOptions:
    """The settings for a file that can be read in two ways. None leaves it to the file.

    Attributes:
        day_first: whether 01/02/2024 is in February.
        decimal: ``point`` or ``comma``.
        encoding: the encoding of text that is not Unicode, such as ``gbk``.
        sheet: the one worksheet to read.
        prefix: what messages put before these names to give the config key.
    """

    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    prefix: str = "dataset."

    def __post_init__(self) -> None:
        if self.day_first not in (None, True, False):
            raise InputError(f"{self.prefix}day_first is true or false, not {self.day_first!r}.")
        if self.decimal not in (None, *_MARKS):
            raise InputError(f"{self.prefix}decimal is point or comma, not {self.decimal!r}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                b"a".decode(self.encoding, errors="ignore")
            except (LookupError, ValueError):
                raise InputError(
                    f"{self.prefix}encoding: {self.encoding!r} is not a text encoding. "
                    "Examples are cp1252, cp1251, gbk and cp932."
                ) from None


@dataclass(frozen=True, eq=False)
class Table:
    """One table with its cells as written. Columns are named as in the header.

    The methods that parse a column return one value a row, and raise an ``InputError`` that names
    the first row that they cannot read.

    Attributes:
        name: the file, as messages name it.
        cells: indexed by row number: as a spreadsheet shows it for text files and workbooks,
            and from 1 for Parquet files and data frames.
        header: all column names, including those of columns that were not loaded.
        usual_mark: the decimal mark that the format implies where no cell proves one.
        likely_encoding: a guess to offer, if some bytes could not be decoded.
        notes: what was skipped or assumed while loading, for the caller to report.
        titles: the lines of text above the header, and a file's last line if it is prose.
        notation: what the whole file proves, if these are only some of its rows.
    """

    name: str
    cells: pd.DataFrame
    header: tuple[str, ...]
    parse_options: ParseOptions = field(default_factory=ParseOptions)
    usual_mark: str | None = "."
    likely_encoding: str | None = None
    notes: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    notation: Notation = field(default_factory=Notation)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def rows(self) -> Ints:
        """The number by which messages name each row."""
        return np.asarray(self.cells.index, dtype=np.int64)

    def only(self, rows: Bools) -> Table:
        """Return the table with just these rows, which keep their numbers."""
        return self if rows.all() else replace(self, cells=self.cells[rows])

    def find(self, *names: str) -> str | None:
        """Return the column with the first of ``names``, in any case, spacing and punctuation."""
        columns = self._by_keyword
        return next((columns[key] for key in map(keyword, names) if key in columns), None)

    @cached_property
    def _by_keyword(self) -> dict[str, str]:
        return {keyword(column): column for column in reversed(self.cells.columns)}

    def require(self, *names: str) -> str:
        """Return the column with the first of ``names``, and raise if there is none."""
        column = self.find(*names)
        if column is None:
            raise InputError(f"{self.name} has no column {names[0]!r}. {self.describe_header()}")
        return column

    def describe_header(self) -> str:
        """Return a sentence that lists the columns, for a message about one that is missing."""
        names = ", ".join(quoted(name) for name in self.header[:_MOST_LISTED_COLUMNS])
        more = ", ..." if len(self.header) > _MOST_LISTED_COLUMNS else ""
        text = f"Its columns are {names}{more}."
        return f"{text} {self._encoding_advice()}" if "\ufffd" in names else text

    def describe_fault(self, bad: Bools, column: str, problem: str) -> str:
        """Return a message that names the first ``bad`` row and its cell, and then ``problem``."""
        first = int(bad.argmax())
        others = int(bad.sum()) - 1
        value = self.cells[column].iloc[first]
        subject = "the value" if _as_text(value).strip() == "" else quoted(value)
        more = f" ({others:,} more like it.)" if others else ""
        where = f"{self.name}, row {self.cells.index[first]}, column {quoted(column)}"
        return f"{where}: {subject} {problem}{more}"

    def fail(self, bad: Bools, column: str, problem: str) -> NoReturn:
        """Raise an ``InputError`` for the first ``bad`` row, of which there must be one."""
        raise InputError(self.describe_fault(bad, column, problem))

    def refuse(self, bad: Bools, column: str, problem: str) -> None:
        """Raise an ``InputError`` if any row is ``bad``; ``problem`` follows the cell's value."""
        if bad.any():
            self.fail(bad, column, problem)

    def numbers(
        self,
        column: str,
        *,
        required: bool | Bools = False,
        percent: bool = False,
        finite: bool = True,
    ) -> Floats:
        """Return a column's numbers, with NaN where they are missing.

        Args:
            required: whether a missing number is refused; it may be a mask of rows.
            percent: whether cells may end in a percent sign. They keep their face value.
            finite: whether an infinity is refused.
        """
        cells = self.cells[column]
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            values = self._parse_numbers(column, percent)
        if percent and column in self.notation.percent_signs:
            self._check_percent_signs(column)
        self.refuse(np.isinf(values) & finite, column, "is not a finite number.")
        self.refuse(np.isnan(values) & required, column, "is missing; a number is needed.")
        return values

    def numbers_or(self, column: str, blank: float, *, percent: bool = False) -> Floats:
        """Return a column's numbers, with ``blank`` for an empty cell. ``n/a`` is refused."""
        is_written = self.cells[column].astype("str").str.contains(r"\w").to_numpy(bool)
        values = self.numbers(column, required=is_written, percent=percent)
        return np.where(np.isnan(values), blank, values)

    def in_percent(self, column: str, *, header: bool = True) -> bool:
        """Return whether the cells carry a percent sign or, with ``header``, the header does."""
        has_sign = has_percent_sign(text_cells(self.cells[column]))
        return bool(has_sign) or (header and says_percent(column))

    def dates(
        self, column: str, *, required: bool | Bools = True, day_first: bool | None = None
    ) -> Dates:
        """Return a column's dates as ``datetime64[D]``, with NaT where they are missing.

        Args:
            required: whether a missing date is refused; it may be a mask of rows.
            day_first: the order to assume if neither a setting nor the table settles it.
        """
        codes, values = self._distinct(column)
        order = self._day_first(column, codes, values, day_first)
        parsed = [parse_date(value, order) for value in values]
        is_wrong = [
            date is None and not is_missing(tidy(str(value)))
            for date, value in zip(parsed, values, strict=True)
        ]
        if any(is_wrong):
            self.refuse(np.array(is_wrong)[codes], column, self._date_problem(values, order))
        dates = np.array(parsed, dtype="datetime64[D]")[codes]
        self.refuse(np.isnat(dates) & required, column, "is missing; a date is needed.")
        return dates

    def is_day_first(self, column: str, default: bool | None) -> bool:
        """Return the order of day and month in which ``dates`` reads this column."""
        return self._day_first(column, *self._distinct(column), default)

    def dates_either_way(self, column: str) -> tuple[Dates, Dates]:
        """Return a column's dates with the day first, and with the month first.

        A cell that is a date in only one order gives it both times, and any other gives NaT.
        """
        codes, values = self._distinct(column)
        day_first = np.array([parse_date(value, True) for value in values], "datetime64[D]")
        month_first = np.array([parse_date(value, False) for value in values], "datetime64[D]")
        day_first = np.where(np.isnat(day_first), month_first, day_first)
        month_first = np.where(np.isnat(month_first), day_first, month_first)
        return day_first[codes], month_first[codes]

    def any_dates(self, column: str, day_first: bool) -> Dates:
        """Return a column's dates as ``dates`` does, but with NaT for any cell that is no date."""
        codes, values = self._distinct(column)
        order = self._day_first(column, codes, values, day_first)
        return np.array([parse_date(value, order) for value in values], "datetime64[D]")[codes]

    def times(self, column: str) -> Floats:
        """Return the seconds since midnight, with NaN where a cell has no time of day."""
        codes, values = self._distinct(column)
        return np.array([time_of_day(value) for value in values])[codes]

    def labels(
        self, column: str, *, required: bool = False, spell: Callable[[str], str] = tidy
    ) -> pd.api.extensions.ExtensionArray:
        """Return a column's texts as ``spell`` rewrites them; a missing one is empty."""
        codes, values = self._distinct(column)
        texts = [unguard_formula(_as_text(value)) for value in values]
        self._refuse_undecoded(column, codes, texts)
        texts = [spell(text) for text in texts]
        if required:
            self.refuse(np.array([not text for text in texts])[codes], column, "is missing.")
        return pd.array(texts, dtype="str").take(codes)

    def choices(self, column: str, meanings: Mapping[str, Any]) -> np.ndarray:
        """Return what ``meanings`` gives for each cell, whatever its case and punctuation."""
        codes, values = self._distinct(column)
        known = {keyword(word): meaning for word, meaning in meanings.items()}
        words = [keyword(_as_text(value)) for value in values]
        is_unknown = np.array([word not in known for word in words])
        problem = f"is not one of {', '.join(filter(None, meanings))}."
        self.refuse(is_unknown[codes], column, problem)
        filler = next(iter(known.values()))  # for the blank of ``_distinct``, which no row has
        return np.array([known.get(word, filler) for word in words])[codes]

    def as_written(self) -> pd.DataFrame:
        """Return a copy of the cells that is fit to be written out again by ``write_table``."""
        cells = self.cells.copy()
        for column in cells:
            texts = text_cells(self.cells[column])
            if texts.str.contains("^'|\ufffd").any():
                codes, values = self._distinct(column)
                self._refuse_undecoded(column, codes, [str(value) for value in values])
                cells[column] = cells[column].astype(object)
                cells.loc[texts.index, column] = texts.map(unguard_formula)
        return cells

    def _distinct(self, column: str) -> tuple[Ints, list[Any]]:
        """Return each row's place among the distinct cells, and those cells, to parse each once."""
        cells = self.cells[column]
        try:
            codes, values = pd.factorize(cells)
        except (TypeError, NotImplementedError):  # lists or records in cells
            codes, values = pd.factorize(cells.map(str))
        return codes, [*values, ""]  # the code of a null is -1

    def _parse_numbers(self, column: str, percent: bool) -> Floats:
        """Return the numbers of a column that holds text."""
        mark = self._decimal_mark(column)
        if isinstance(self.cells[column].dtype, pd.StringDtype):
            plain = parse_plain_numbers(self.cells[column], mark)
            if plain is not None:
                return plain
        codes, values = self._distinct(column)
        parsed = [
            parse_number(value, mark) if isinstance(value, str) else parse_number(str(value), ".")
            for value in values
        ]
        problem = "is not a number." if mark == "." else "is not a number with a decimal comma."
        self.refuse(np.array([number is None for number in parsed])[codes], column, problem)
        numbers = np.array(parsed, dtype=np.float64)[codes]
        has_sign = np.array(["%" in tidy(str(value)) for value in values])[codes]
        if not percent:
            self.refuse(has_sign, column, "is a percentage, which this column cannot be.")
        elif has_sign.any():
            self.refuse(~has_sign & (np.abs(numbers) > 0), column, _NO_PERCENT_SIGN)
        return numbers

    def _check_percent_signs(self, column: str) -> None:
        """Refuse amounts that differ from the rest of the file in having a percent sign."""
        amount = first_amount(text_cells(self.cells[column]))
        has_sign = has_percent_sign(amount)
        if has_sign not in (None, self.notation.percent_signs[column]):
            problem = "has a percent sign, unlike other cells." if has_sign else _NO_PERCENT_SIGN
            self.fail(self.cells.index.isin(amount.index), column, problem)

    def _decimal_mark(self, column: str) -> str:
        """Return the mark that is set, else that the column or the table proves, else the usual."""
        if self.parse_options.decimal is not None:
            return _MARKS[self.parse_options.decimal]
        texts = text_cells(self.cells[column])
        mark = self.notation.column_marks.get(column) or column_mark(texts)
        if mark is not None:
            return mark
        ambiguous = texts[texts.str.contains(r"\d[.,]\d\d\d(?:\D|$)")]
        if ambiguous.empty:
            return "."
        marks = {*self.notation.table_marks, *table_marks(self.cells)}
        if len(marks) == 1:
            return marks.pop()
        if not marks and self.usual_mark and not ambiguous.str.contains(",").any():
            return self.usual_mark
        key = f"{self.parse_options.prefix}decimal"
        self.fail(
            self.cells.index.isin(ambiguous.index),
            column,
            "may have a decimal mark or a thousands separator. "
            f"Set {key}=point if 1.5 is one and a half in this file, or {key}=comma if 1,5 is.",
        )

    def _day_first(self, column: str, codes: Ints, values: list[Any], default: bool | None) -> bool:
        """Return the order that is set, else that the column or table proves, else ``default``."""
        if self.parse_options.day_first is not None:
            return self.parse_options.day_first
        if column in self.notation.column_orders:
            return self.notation.column_orders[column]
        texts = [value if isinstance(value, str) else "" for value in values]
        order = column_order(texts)
        if order is not None:
            return order
        ambiguous = np.array([is_ambiguous(text) for text in texts])
        if not ambiguous.any():  # either the order does not matter, or dots mean day first
            return True
        orders = {*self.notation.table_orders, *table_orders(self.cells)}
        if len(orders) == 1:
            return orders.pop()
        if default is not None:
            return default
        key = f"{self.parse_options.prefix}day_first"
        problem = f"may have the day or the month first. Set {key}=true or {key}=false."
        self.fail(ambiguous[codes], column, problem)

    def _date_problem(self, values: list[Any], day_first: bool) -> str:
        """Return the problem of a column in which some of the ``values`` are no dates."""
        if not day_first_proofs(values) - {day_first}:
            return "is not a date. Write it like 2024-01-31."
        problem = f"is not a date with the {'day' if day_first else 'month'} first, as "
        if self.parse_options.day_first is None:
            return problem + "others are."
        return problem + f"{self.parse_options.prefix}day_first says."

    def _refuse_undecoded(self, column: str, codes: Ints, texts: list[str]) -> None:
        undecoded = np.array(["\ufffd" in text for text in texts])
        self.refuse(undecoded[codes], column, f"cannot be decoded. {self._encoding_advice()}")

    def _encoding_advice(self) -> str:
        guess = f" (it may be {self.likely_encoding})" if self.likely_encoding else ""
        return f"Save the file as UTF-8, or set {self.parse_options.prefix}encoding{guess}."


def _as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():  # a code that was stored as a number
        return str(int(value))
    return "" if pd.isna(value) is True else str(value)
