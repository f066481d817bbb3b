"""Finding the table among the rows of a text file or a worksheet."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.text import keyword, quoted, tidy, unguard_formula

Known = Callable[[str], bool]
"""A test of whether a header, as written, names a column that the caller can use."""

HEADER_SEARCH_ROWS = 100
"""So many rows are searched for the header at the top, and for totals and notes at the bottom."""
LEAST_KNOWN_NAMES = 2
"""A row with so many known names is recognised as a header."""

_UNIT = re.compile(r"-|%|[$€£¥]|days|years|points|pts|usd|eur|gbp|jpy|[(\[]\D*[)\]]", re.IGNORECASE)
_BLANKS = " \t\r\n\xa0\x00\x1a"
_TOTALS = ("total", "totals", "grandtotal", "sum")
_TOTAL_LABEL = re.compile(r"(^|[ _-])(sub-?)?totals?($|[ :(])|^sum$", re.IGNORECASE)


@dataclass(frozen=True)
class SectionHeading:
    """The title, which may be empty, and the header of one table among several in a file."""

    title: str
    header: list[str]

    @property
    def is_tagged(self) -> bool:
        """Whether each row starts with the title, which the statement's maker then chose."""
        return self.header[:2] == [self.title, "Header"]


@dataclass(frozen=True)
class WantedColumns:
    """What a caller looks for in a file.

    Attributes:
        known: tells the headers that the caller can use, by which the header row is found.
        all_columns: whether the columns that are not ``known`` are loaded too.
        rename: returns the header to use, from the file's header and the titles above it. It can
            tell apart columns of one name.
        sections: returns whether each section of a statement, or sheet of a workbook, is wanted.
            Without it, a file or sheet is one table.
        shared: tells the names whose value a row of JSON may take from an object that encloses
            it. By default these are all the ``known`` ones.
    """

    known: Known
    all_columns: bool = False
    rename: Callable[[list[str], Sequence[str]], list[str]] | None = None
    sections: Callable[[Sequence[SectionHeading]], list[bool]] | None = None
    shared: Known | None = None


@dataclass(frozen=True)
class HeaderRow:
    """A candidate for the header: its place from 0, and its counts of known and filled cells."""

    place: int
    known: int
    filled: int

    @property
    def is_recognised(self) -> bool:
        """Whether enough of its names are known for it to be a header for certain."""
        return self.known >= LEAST_KNOWN_NAMES

    @property
    def score(self) -> tuple[int, int]:
        """The key by which the headers of several sheets, or separators, are compared."""
        return self.known, self.filled


def titles_of(rows: Sequence[Sequence[object]]) -> tuple[str, ...]:
    """Return each row that is not blank as one line of text."""
    lines = []
    for row in rows:
        texts = [tidy(str(cell)) for cell in row]
        lines.append(", ".join(filter(None, texts)))
    return tuple(filter(None, lines))


def is_total_label(text: str) -> bool:
    """Return whether a cell is the likes of "Total", "Account Total" or "OVERALL TOTALS"."""
    return _TOTAL_LABEL.search(text) is not None


def find_header(rows: Sequence[Sequence[object]], known: Known) -> HeaderRow:
    """Return the first row with the most known names or, failing those, with the most cells."""
    rows = rows[:HEADER_SEARCH_ROWS]
    unbeatable = max([LEAST_KNOWN_NAMES, *map(len, rows)])
    candidates = []
    for place, row in enumerate(rows):
        names = {keyword(cell) for cell in row if isinstance(cell, str) and known(cell)}
        filled = sum(bool(str(cell).strip()) for cell in row)
        candidates.append(HeaderRow(place, len(names), filled))
        if len(names) == unbeatable:
            break
    if not candidates:
        return HeaderRow(place=0, known=0, filled=0)
    best = max(candidates, key=lambda row: row.known)
    return best if best.is_recognised else max(candidates, key=lambda row: row.filled)


def name_columns(
    header: Sequence[object], wanted: WantedColumns, name: str, titles: Sequence[str] = ()
) -> list[str]:
    """Return distinct names for the columns of the file ``name``.

    Raises:
        InputError: if two columns have the same known name.
    """
    limits.check_columns(len(header), name)
    texts = [unguard_formula(tidy(str(cell))) for cell in header]
    if wanted.rename:
        texts = wanted.rename(texts, titles)
    names: dict[str, None] = {}
    known_keywords = set()
    for number, cell in enumerate(texts, 1):
        text = cell or f"column {number}"
        if wanted.known(text):
            if keyword(text) in known_keywords:
                raise InputError(f"{name} has two columns named {quoted(text)}. Remove one.")
            known_keywords.add(keyword(text))
        while text in names:
            text += f" ({number})"
        names[text] = None
    return list(names)


def is_remark(texts: Sequence[str], *, below: bool) -> bool:
    """Return whether a row's filled cells are a comment or, ``below`` the data, a line of prose."""
    if len(texts) > 1:
        return False
    text = texts[0]
    word = re.search(r"[^\W\d]{2}", text)
    has_words = word is not None and " " in text[word.end() :]
    is_rule = re.match(r"[-=*`]{3}", text) is not None
    return text.startswith("#") or (below and (has_words or is_rule))


def drop_non_data(
    cells: pd.DataFrame, *, top: bool = True, bottom: bool = True
) -> tuple[pd.DataFrame, list[str]]:
    """Drop blank rows, comments, repeated headers, units on top, and totals or notes below.

    Args:
        top, bottom: whether the cells begin their table, and whether they end it.

    Returns:
        The remaining cells, and a note on each dropped row that was not blank.
    """
    if cells.empty:
        return cells, []
    # The first column nearly ends each search, and often has few values, such as dates.
    codes, values = pd.factorize(cells.iloc[:, 0].astype("str"), use_na_sentinel=False)
    first = _stripped(pd.Series(values))
    blank_rows = _blank_rows(cells[(first == "").to_numpy()[codes]])
    is_suspect = first.str.startswith("#") | (first.str.lower() == cells.columns[0].lower())
    suspect_rows = cells.index[is_suspect.to_numpy()[codes]].difference(blank_rows)
    if len(blank_rows):
        cells = cells.drop(blank_rows)
    if cells.empty:
        return cells, []

    skipped = _headers_and_comments(cells, suspect_rows)
    if top and all(_UNIT.fullmatch(text) for text in _filled(cells, cells.index[0])):
        skipped[cells.index[0]] = "holds units"
    if bottom:
        skipped |= _totals_and_notes(cells)
    notes = [f"row {row} {what} and is skipped" for row, what in sorted(skipped.items())]
    return (cells.drop(list(skipped)) if skipped else cells), notes


def _headers_and_comments(cells: pd.DataFrame, rows: pd.Index) -> dict[int, str]:
    """Return what each of these rows is, if it repeats the header or is a comment."""
    header_start = [keyword(column) for column in cells.columns[:2]]
    found = {}
    for row in rows:
        if [keyword(str(cell)) for cell in cells.loc[row]][:2] == header_start:
            found[row] = "repeats the header"
        elif is_remark(_filled(cells, row), below=False):
            found[row] = "is a comment"
    return found


def _totals_and_notes(cells: pd.DataFrame) -> dict[int, str]:
    """Return what each row below the last row of data is."""
    found = {}
    for row in reversed(cells.index[-HEADER_SEARCH_ROWS:]):
        texts = _filled(cells, row)
        if _is_total(texts, len(cells.columns)):
            found[row] = "holds totals"
        elif is_remark(texts, below=True):
            found[row] = "is a note"
        else:
            break
    return found


def _filled(cells: pd.DataFrame, row: int) -> list[str]:
    texts = ("" if pd.isna(cell) else str(cell).strip(_BLANKS) for cell in cells.loc[row])
    return list(filter(None, texts))


def _blank_rows(cells: pd.DataFrame) -> pd.Index:
    """Return the blank rows. The cells are tested as one column, so a wide table is not slow."""
    if cells.empty:
        return cells.index
    is_blank = _stripped(pd.Series(cells.to_numpy(object).ravel(), dtype=object)) == ""
    return cells.index[is_blank.to_numpy().reshape(cells.shape).all(axis=1)]


def _is_total(texts: list[str], width: int) -> bool:
    """Return whether a row is a word for a total and some numbers, with other cells empty."""
    has_words_or_dates = any(re.search(r"[^\W\de]|\d[-/]\d", text) for text in texts[1:])
    return keyword(texts[0]) in _TOTALS and len(texts) < width and not has_words_or_dates


def _stripped(cells: pd.Series) -> pd.Series:
    return cells.astype("str").fillna("").str.strip(_BLANKS)
