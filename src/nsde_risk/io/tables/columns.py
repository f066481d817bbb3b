"""A table from a user, and its columns as numbers, dates and names, with errors by row."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsde_risk.errors import InputError
from nsde_risk.io.tables.dates import day_first_proofs, is_ambiguous, parse_date, time_of_day
from nsde_risk.io.tables.numerals import decimal_marks, parse_number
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

_T = TypeVar("_T")
_MARKS = {"point": ".", "comma": ","}


class Doubt(InputError):
    """An error that the rest of a ``file`` may settle, where only some of its rows were read."""

    def __init__(self, message: str, file: str = "") -> None:
        super().__init__(message)
        self.file = file


@dataclass(frozen=True)
class ParseOptions:
    """What settles a file that can be read in two ways. None leaves it to the file.

    Attributes:
        day_first: whether 01/02/2024 is in February.
        decimal: ``point`` or ``comma``.
        encoding: of text that is not Unicode, such as ``gbk``.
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

    Attributes:
        name: the file, as messages name it.
        cells: indexed by row number: as a spreadsheet shows it for text files and workbooks,
            and from 1 for Parquet files and data frames.
        header: all column names, including those of columns that were not loaded.
        usual_mark: the decimal mark that the format implies where no cell proves one.
        likely_encoding: a guess to offer, if some bytes could not be decoded.
        notes: what was skipped or assumed while loading, for the caller to report.
        titles: the lines of text above the header, and a file's last line if it is prose.
        readings: what has been concluded from whole columns. Parts of one file that agree in
            these were read as the whole would be.
    """

    name: str
    cells: pd.DataFrame
    header: tuple[str, ...]
    parse_options: ParseOptions = field(default_factory=ParseOptions)
    usual_mark: str | None = "."
    likely_encoding: str | None = None
    notes: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    readings: dict[str, object] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def rows(self) -> Ints:
        return np.asarray(self.cells.index, dtype=np.int64)

    def only(self, rows: Bools) -> Table:
        """These rows, under their own numbers."""
        return self if rows.all() else replace(self, cells=self.cells[rows])

    def concluded(self, what: str, value: _T) -> _T:
        """Record one of the ``readings``."""
        self.readings[what] = value
        return value

    def find(self, *names: str) -> str | None:
        """The column with the first of ``names``, whatever its case, spacing and punctuation."""
        columns = self._by_keyword
        return next((columns[key] for key in map(keyword, names) if key in columns), None)

    @cached_property
    def _by_keyword(self) -> dict[str, str]:
        return {keyword(column): column for column in reversed(self.cells.columns)}

    def require(self, *names: str) -> str:
        """As ``find``, but an absent column is an error."""
        column = self.find(*names)
        if column is None:
            raise InputError(f"{self.name} has no column {names[0]!r}. {self.describe_header()}")
        return column

    def describe_header(self) -> str:
        shown = ", ".join(quoted(name) for name in self.header[:20])
        text = f"Its columns are {shown}{', ...' if len(self.header) > 20 else ''}."
        return f"{text} {self._encoding_advice()}" if "\ufffd" in shown else text

    def refuse(self, bad: Bools, column: str, problem: str, *, doubt: bool = False) -> None:
        """Raise for the first row where ``bad``; ``problem`` follows the cell's value."""
        if bad.any():
            self.fail(bad, column, problem, doubt=doubt)

    def numbers(
        self,
        column: str,
        *,
        required: bool | Bools = False,
        percent: bool = False,
        finite: bool = True,
    ) -> Floats:
        """Numbers, NaN where missing. ``required`` may be a mask of rows.

        With ``percent``, cells may end in a percent sign, and come back at their face value. An
        infinity is refused unless ``finite`` is false.
        """
        cells = self.cells[column]
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            values = self._parse_numbers(column, percent)
        self.refuse(np.isinf(values) & finite, column, "is not a finite number.")
        self.refuse(np.isnan(values) & required, column, "is missing; a number is needed.")
        return values

    def numbers_or(self, column: str, blank: float, *, percent: bool = False) -> Floats:
        """As ``numbers``, where an empty cell means ``blank``, and ``#REF!`` or ``n/a`` fails."""
        written = self.cells[column].astype("str").str.contains(r"\w").to_numpy(bool)
        values = self.numbers(column, required=written, percent=percent)
        return np.where(np.isnan(values), blank, values)

    def in_percent(self, column: str, *, header: bool = True) -> bool:
        """Whether the cells carry a percent sign, or the ``header`` says percent."""
        # Cells with and without the sign cannot mix, so one that is not zero speaks for all.
        texts = self._texts(column)
        for sample in (texts.head(256), texts):
            for text in sample[sample.str.contains("[1-9\uff11-\uff19]")].head(1):
                signed = self.concluded(f"the percent signs of {quoted(column)}", "%" in tidy(text))
                return signed or (header and says_percent(column))
        return header and says_percent(column)

    def dates(
        self, column: str, *, required: bool | Bools = True, day_first: bool | None = None
    ) -> Dates:
        """``datetime64[D]``, NaT where missing. ``day_first`` is the layout's habit, if any."""
        codes, values = self._distinct(column)
        order = self._day_first(column, codes, values, day_first)
        parsed = [parse_date(value, order) for value in values]
        wrong = [
            date is None and not is_missing(tidy(str(value)))
            for date, value in zip(parsed, values, strict=True)
        ]
        problem = "is not a date. Write it like 2024-01-31."
        if any(wrong) and day_first_proofs(values) - {order}:
            problem = f"is not a date with the {'day' if order else 'month'} first, as "
            set_by_key = self.parse_options.day_first is not None
            problem += (
                f"{self.parse_options.prefix}day_first says." if set_by_key else "others are."
            )
        self.refuse(np.array(wrong)[codes], column, problem)
        dates = np.array(parsed, dtype="datetime64[D]")[codes]
        self.refuse(np.isnat(dates) & required, column, "is missing; a date is needed.")
        return dates

    def any_dates(self, column: str, day_first: bool) -> Dates:
        """As ``dates``, but NaT for any cell that is no date."""
        codes, values = self._distinct(column)
        order = self._day_first(column, codes, values, day_first)
        return np.array([parse_date(value, order) for value in values], "datetime64[D]")[codes]

    def times(self, column: str) -> Floats:
        """Seconds since midnight, NaN where a cell has no time of day."""
        codes, values = self._distinct(column)
        return np.array([time_of_day(value) for value in values])[codes]

    def labels(
        self, column: str, *, required: bool = False, spell: Callable[[str], str] = tidy
    ) -> pd.api.extensions.ExtensionArray:
        """Free text as a string array, empty where missing. ``spell`` maps each distinct text."""
        codes, values = self._distinct(column)
        texts = [unguard_formula(_as_text(value)) for value in values]
        self._refuse_undecoded(column, codes, texts)
        texts = [spell(text) for text in texts]
        if required:
            self.refuse(np.array([not text for text in texts])[codes], column, "is missing.")
        return pd.array(texts, dtype="str").take(codes)

    def choices(self, column: str, meanings: Mapping[str, Any]) -> np.ndarray:
        """What ``meanings`` gives for each cell, whatever its case and punctuation."""
        codes, values = self._distinct(column)
        known = {keyword(word): meaning for word, meaning in meanings.items()}
        words = [keyword(_as_text(value)) for value in values]
        unknown = np.array([word not in known for word in words])
        self.refuse(unknown[codes], column, f"is not one of {', '.join(filter(None, meanings))}.")
        return np.array([known.get(word, next(iter(known.values()))) for word in words])[codes]

    def as_written(self) -> pd.DataFrame:
        """The cells, fit to be written out again by ``write_table``."""
        cells = self.cells.copy()
        for column in cells:
            texts = self._texts(column)
            if texts.str.contains("^'|\ufffd").any():
                codes, values = self._distinct(column)
                self._refuse_undecoded(column, codes, [str(value) for value in values])
                cells[column] = cells[column].astype(object)
                cells.loc[texts.index, column] = texts.map(unguard_formula)
        return cells

    def fail(self, bad: Bools, column: str, problem: str, *, doubt: bool = False) -> NoReturn:
        """As ``refuse``, where some row is known to be ``bad``; as a ``Doubt`` if ``doubt``."""
        first, others = int(bad.argmax()), int(bad.sum()) - 1
        value = self.cells[column].iloc[first]
        shown = "the value" if _as_text(value).strip() == "" else quoted(value)
        more = f" ({others:,} more like it.)" if others else ""
        where = f"{self.name}, row {self.cells.index[first]}, column {quoted(column)}"
        message = f"{where}: {shown} {problem}{more}"
        raise Doubt(message, self.name) if doubt else InputError(message)

    def _distinct(self, column: str) -> tuple[Ints, list[Any]]:
        """Each distinct cell once, so that it is parsed once, and every row's place among them."""
        cells = self.cells[column]
        try:
            codes, values = pd.factorize(cells)
        except (TypeError, NotImplementedError):  # lists or records in cells
            codes, values = pd.factorize(cells.map(str))
        return codes, [*values, ""]  # the code of a null is -1

    def _texts(self, column: str) -> pd.Series:
        """The cells of a column that are text, as opposed to typed numbers and dates."""
        cells = self.cells[column]
        if isinstance(cells.dtype, pd.StringDtype):
            return (cells.dropna() if cells.hasnans else cells).astype("str")
        if cells.dtype.kind in "iufbmM":
            return pd.Series([], dtype="str")
        return cells[np.array([isinstance(cell, str) for cell in cells])].astype("str")

    def _parse_numbers(self, column: str, percent: bool) -> Floats:
        texts = self._texts(column)
        mark = self._decimal_mark(column, texts)
        if isinstance(self.cells[column].dtype, pd.StringDtype):
            plain = _plain_numbers(self.cells[column], mark)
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
        signed = np.array(["%" in tidy(str(value)) for value in values])[codes]
        if not percent:
            self.refuse(signed, column, "is a percentage, which this column cannot be.")
        elif signed.any():
            bare = ~signed & (np.abs(numbers) > 0)
            self.refuse(bare, column, "has no percent sign, though other cells have.")
        return numbers

    def _decimal_mark(self, column: str, texts: pd.Series) -> str:
        """The mark that the column proves, else the table, else the format."""
        if self.parse_options.decimal is not None:
            return _MARKS[self.parse_options.decimal]
        marks, what = decimal_marks(texts), f"the decimal mark of {quoted(column)}"
        if len(marks) == 2:  # the rarer mark is the mistake, and is refused by row
            marks = {max(".,", key=lambda mark: texts.str.contains(mark, regex=False).sum())}
        if marks:
            return self.concluded(what, marks.pop())
        doubtful = texts[texts.str.contains(r"\d[.,]\d\d\d(?:\D|$)")]
        if doubtful.empty:
            return "."
        marks = set().union(*(decimal_marks(self._texts(other)) for other in self.cells))
        if len(marks) == 1:
            return self.concluded(what, marks.pop())
        if not marks and self.usual_mark and not doubtful.str.contains(",").any():
            return self.concluded(what, self.usual_mark)
        key = f"{self.parse_options.prefix}decimal"
        self.fail(
            self.cells.index.isin(doubtful.index),
            column,
            "may have a decimal mark or a thousands separator. "
            f"Set {key}=point if 1.5 is one and a half in this file, or {key}=comma if 1,5 is.",
            doubt=True,
        )

    def _day_first(self, column: str, codes: Ints, values: list[Any], habit: bool | None) -> bool:
        """The order that the column proves, else the table, else the layout."""
        if self.parse_options.day_first is not None:
            return self.parse_options.day_first
        texts = [value if isinstance(value, str) else "" for value in values]
        proofs, what = day_first_proofs(texts), f"the order of day and month in {quoted(column)}"
        if len(proofs) == 2:  # the first proof stands, and its opposite is refused by row
            proofs = {next(proof for text in texts for proof in day_first_proofs([text]))}
        doubtful = np.array([is_ambiguous(text) for text in texts])
        if not proofs and doubtful.any():
            for other in self.cells:
                cells = self._texts(other)
                proofs |= day_first_proofs(cells[cells.str.contains(r"\d[-/ ]\d+[-/ ]\d")].unique())
        if len(proofs) == 1:
            return self.concluded(what, proofs.pop())
        if not doubtful.any():  # dots mean day first, unless another part of the file denies it
            matters = any(parse_date(text, True) != parse_date(text, False) for text in texts)
            return self.concluded(what, True) if matters else True
        if habit is not None:
            return self.concluded(what, habit)
        key = f"{self.parse_options.prefix}day_first"
        self.fail(
            doubtful[codes],
            column,
            f"may have the day or the month first. Set {key}=true or {key}=false.",
            doubt=True,
        )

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


def _plain_numbers(cells: pd.Series, mark: str) -> Floats | None:
    """A whole column at once, if it holds only bare numbers and blanks."""
    texts = pc.ascii_trim_whitespace(pa.array(cells))
    if mark == ",":
        if pc.any(pc.match_substring(texts, ".")).as_py():
            return None
        texts = pc.replace_substring(texts, ",", ".")
    blank = pc.is_in(texts, pa.array(["", "NA", "N/A", "#N/A", "NULL", "null"], texts.type))
    try:
        numbers = pc.cast(pc.if_else(blank, None, texts), pa.float64())
    except pa.ArrowInvalid:
        return None
    return np.asarray(numbers.to_numpy(zero_copy_only=False))
