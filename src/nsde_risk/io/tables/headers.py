"""Finding the table among the rows of a text file or a worksheet."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.text import keyword, quoted, tidy, unguard_formula

Known = Callable[[str], bool]
"""Says whether a header, as written, names a column that the caller can use."""

HEADER_SEARCH_ROWS = 100
_UNIT = re.compile(r"-|%|[$€£¥]|days|years|points|pts|usd|eur|gbp|jpy|[(\[]\D*[)\]]", re.IGNORECASE)
_BLANKS = " \t\r\n\xa0\x00\x1a"
_TOTALS = ("total", "totals", "grandtotal", "sum")
_TOTAL_LABEL = re.compile(r"(^|[ _-])(sub-?)?totals?($|[ :(])|^sum$", re.IGNORECASE)


@dataclass(frozen=True)
class Heading:
    """The title, which may be empty, and the header of one table among several in a file."""

    title: str
    header: list[str]

    @property
    def is_tagged(self) -> bool:
        """Whether each row starts with the title, which the statement's maker then chose."""
        return self.header[:2] == [self.title, "Header"]


@dataclass(frozen=True)
class Wanted:
    """What a caller looks for in a file.

    Attributes:
        all_columns: load the columns that are not ``known`` too.
        rename: from a header and the titles above it, the header to use. It can tell apart
            columns of one name.
        sections: from the headings of a statement's sections, or of a workbook's sheets, whether
            each is wanted. Without it, a file or sheet is one table.
        shared: the names whose value a row of JSON may take from an object that encloses it. By
            default these are all the ``known`` ones.
    """

    known: Known
    all_columns: bool = False
    rename: Callable[[list[str], Sequence[str]], list[str]] | None = None
    sections: Callable[[Sequence[Heading]], list[bool]] | None = None
    shared: Known | None = None


def titles_of(rows: Sequence[Sequence[object]]) -> tuple[str, ...]:
    """Each row that is not blank, as one line of text."""
    lines = (", ".join(filter(None, (tidy(str(cell)) for cell in row))) for row in rows)
    return tuple(filter(None, lines))


def is_total_label(text: str) -> bool:
    """Whether a cell is the likes of "Total", "Account Total" or "OVERALL TOTALS"."""
    return _TOTAL_LABEL.search(text) is not None


def find_header(rows: Sequence[Sequence[object]], known: Known) -> tuple[int, tuple[int, int]]:
    """The place of the header among the first rows, and its (known, filled) cells.

    It is the first row with the most known names or, failing those, with the most cells.
    """
    scores, rows = list[tuple[int, int]](), rows[:HEADER_SEARCH_ROWS]
    unbeatable = max([2, *map(len, rows)])
    for row in rows:
        names = {keyword(cell) for cell in row if isinstance(cell, str) and known(cell)}
        scores.append((len(names), sum(bool(str(cell).strip()) for cell in row)))
        if len(names) == unbeatable:
            break
    if not scores:
        return 0, (0, 0)
    by = 0 if max(scores)[0] >= 2 else 1
    place = max(range(len(scores)), key=lambda row: scores[row][by])
    return place, scores[place]


def name_columns(
    header: Sequence[object], wanted: Wanted, name: str, titles: Sequence[str] = ()
) -> list[str]:
    """Distinct names for the columns. Two columns with one known name are refused."""
    limits.check_columns(len(header), name)
    names: dict[str, None] = {}
    seen = set()
    texts = [unguard_formula(tidy(str(cell))) for cell in header]
    for number, cell in enumerate(wanted.rename(texts, titles) if wanted.rename else texts, 1):
        text = cell or f"column {number}"
        if wanted.known(text):
            if keyword(text) in seen:
                raise InputError(f"{name} has two columns named {quoted(text)}. Remove one.")
            seen.add(keyword(text))
        while text in names:
            text += f" ({number})"
        names[text] = None
    return list(names)


def is_remark(texts: Sequence[str], *, below: bool) -> bool:
    """Whether a row's filled cells are a comment or, ``below`` the data, a line of prose."""
    if len(texts) > 1:
        return False
    word = re.search(r"[^\W\d]{2}", texts[0])
    has_words = word is not None and " " in texts[0][word.end() :]
    is_prose = has_words or re.match(r"[-=*`]{3}", texts[0]) is not None
    return texts[0].startswith("#") or (below and is_prose)


def drop_non_data(
    cells: pd.DataFrame, *, top: bool = True, bottom: bool = True
) -> tuple[pd.DataFrame, list[str]]:
    """Without blank rows, comments, repeated headers, units on top and totals or notes below.

    Returns the rest, and a note on each row dropped that was not blank. Cells from the middle of a
    file have no ``top`` and no ``bottom``.
    """
    if cells.empty:
        return cells, []
    # The first column nearly ends each search, and often has few values, such as dates.
    codes, values = pd.factorize(cells.iloc[:, 0].astype("str"), use_na_sentinel=False)
    first = _stripped(pd.Series(values))
    blank = _blank_rows(cells[(first == "").to_numpy()[codes]])
    suspects = first.str.startswith("#") | (first.str.lower() == cells.columns[0].lower())
    suspect_rows = cells.index[suspects.to_numpy()[codes]].difference(blank)
    cells = cells.drop(blank) if len(blank) else cells
    if cells.empty:
        return cells, []

    def filled(row: int) -> list[str]:
        texts = ("" if pd.isna(cell) else str(cell).strip(_BLANKS) for cell in cells.loc[row])
        return list(filter(None, texts))

    skipped: dict[int, str] = {}
    header = [keyword(column) for column in cells]
    for row in suspect_rows:
        if [keyword(str(cell)) for cell in cells.loc[row]][:2] == header[:2]:
            skipped[row] = "repeats the header"
        elif is_remark(filled(row), below=False):
            skipped[row] = "is a comment"
    if top and all(_UNIT.fullmatch(text) for text in filled(cells.index[0])):
        skipped[cells.index[0]] = "holds units"
    for row in cells.index[: -HEADER_SEARCH_ROWS - 1 : -1] if bottom else ():
        texts = filled(row)
        if _is_total(texts, len(header)):
            skipped[row] = "holds totals"
        elif is_remark(texts, below=True):
            skipped[row] = "is a note"
        else:
            break
    notes = [f"row {row} {what} and is skipped" for row, what in sorted(skipped.items())]
    return (cells.drop(list(skipped)) if skipped else cells), notes


def _blank_rows(cells: pd.DataFrame) -> pd.Index:
    """The cells are tested as one column, so that a wide table is no slower than a tall one."""
    if cells.empty:
        return cells.index
    is_blank = _stripped(pd.Series(cells.to_numpy(object).ravel(), dtype=object)) == ""
    return cells.index[is_blank.to_numpy().reshape(cells.shape).all(axis=1)]


def _is_total(texts: list[str], width: int) -> bool:
    numbers_only = not any(re.search(r"[^\W\de]|\d[-/]\d", text) for text in texts[1:])
    return keyword(texts[0]) in _TOTALS and len(texts) < width and numbers_only


def _stripped(cells: pd.Series) -> pd.Series:
    return cells.astype("str").fillna("").str.strip(_BLANKS)
