"""CSV and its relatives: the separator and the header by inspection, the body by Arrow."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.files import HEAD_BYTES, decode
from nsde_risk.io.tables.headers import (
    HEADER_SEARCH_ROWS,
    HeaderRow,
    WantedColumns,
    drop_non_data,
    find_header,
    is_remark,
    is_total_label,
    name_columns,
    titles_of,
)
from nsde_risk.io.tables.sections import wanted_sections

_SEPARATORS = ",;\t|"
_HEADER_SEARCH_BYTES = 2**20
_TAIL_BYTES = 4096
"""So much of a file's end is searched for its last line."""
_LINE = re.compile(rb"[^\r\n]*(?:\r{0,4}\n|\r)|[^\r\n]+")


@dataclass(frozen=True)
class BlockPosition:
    """The place in their file of some lines that come under its header. By default it is all.

    Attributes:
        rows_above: the number of rows between the header and these.
        is_first, is_last: whether these begin the table, and whether they end it.
    """

    rows_above: int = 0
    is_first: bool = True
    is_last: bool = True


_WHOLE_FILE = BlockPosition()


@dataclass(frozen=True)
class _TableText:
    """The text of one table.

    Attributes:
        name: the file, as messages name it.
        header, body: the line with the names of the columns, and all the lines below it.
        first_row: the number of the body's first row.
    """

    name: str
    separator: str
    header: bytes
    body: bytes
    first_row: int
    position: BlockPosition


def read_delimited(
    data: bytes,
    name: str,
    wanted: WantedColumns,
    parse_options: ParseOptions,
    position: BlockPosition = _WHOLE_FILE,
) -> list[Table]:
    """Return the table in a text file, or the wanted sections if it is a statement."""
    decoded = decode(data, name, parse_options)
    data = decoded.data.replace(b"\r\r\n", b"\r\n").rstrip(b"\x00\x1a")
    limits.check_rows(data.count(b"\n") - HEADER_SEARCH_ROWS, name)
    lines = _first_lines(data)
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty.")
    separator, rows, header = _find_separator(lines, wanted)
    if not header.is_recognised and re.search(rb"[\x00-\x08]", data[:HEAD_BYTES]):
        raise InputError(f"{name} is not a table in CSV, TSV, JSON, gzip, Parquet or Excel form.")
    # With nothing recognised, every column is loaded so that it can be reported.
    loaded = wanted if header.is_recognised else replace(wanted, all_columns=True)

    if wanted.sections is not None and _may_have_sections(data, separator):
        lines = _LINE.findall(data)
        rows = _split_lines(lines, separator)
    sections, titles, section_notes = wanted_sections(rows, wanted, name)
    bodies = {part.header: b"".join(lines[part.header + 1 : part.end]) for part in sections}
    if not sections:
        bodies = {header.place: data[sum(map(len, lines[: header.place + 1])) :]}
        remark = _last_remark(data, separator) if position.is_last else []
        titles = titles_of(rows[: header.place] + remark)

    tables: list[Table] = []
    for place, body in bodies.items():
        first_row = place + 2 + position.rows_above
        text = _TableText(name, separator, lines[place], body, first_row, position)
        names, cells, notes = _read_table(text, loaded, titles)
        table = Table(
            name,
            cells,
            names,
            parse_options,
            usual_mark="." if separator == "," else None,
            likely_encoding=decoded.likely_encoding,
            notes=notes if tables else (*decoded.notes, *section_notes, *notes),
            titles=titles,
        )
        tables.append(table)
    return tables


def header_lines(data: bytes, wanted: WantedColumns) -> bytes:
    """Return the lines of UTF-8 text up to and including its header."""
    lines = _first_lines(data)
    _, _, header = _find_separator(lines, wanted)
    return b"".join(lines[: header.place + 1])


def _first_lines(data: bytes) -> list[bytes]:
    lines = _LINE.finditer(data, 0, _HEADER_SEARCH_BYTES)
    return [line[0] for line in islice(lines, HEADER_SEARCH_ROWS)]


def _find_separator(
    lines: list[bytes], wanted: WantedColumns
) -> tuple[str, list[list[str]], HeaderRow]:
    """Return the separator that gives the best header, the lines split by it, and that header."""
    text = b"".join(lines)
    candidates = [mark for mark in _SEPARATORS if mark == "," or mark.encode() in text]
    rows = {mark: _split_lines(lines, mark) for mark in candidates}
    headers = {mark: find_header(rows[mark], wanted.known) for mark in candidates}
    separator = max(candidates, key=lambda mark: headers[mark].score)
    return separator, rows[separator], headers[separator]


def _split_lines(lines: list[bytes], separator: str) -> list[list[str]]:
    """Split each line by itself, so that a stray quote in a title cannot swallow the header."""
    return [_split(line.decode(errors="replace"), separator) for line in lines]


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _may_have_sections(data: bytes, separator: str) -> bool:
    """Return whether two lines could be headers, which spares splitting a plain table's lines."""
    number = re.compile(rf"(?:^|[{separator}])-?[\d.]+(?:[{separator}]|\s*$)".encode())
    lines = (line for line in data.splitlines() if line.strip() and not number.search(line))
    return len(list(islice(lines, 2))) > 1


def _last_remark(data: bytes, separator: str) -> list[list[str]]:
    """Return the last row if it is a single cell, where some vendors date a file; else no rows."""
    for line in reversed(data[-_TAIL_BYTES:].decode(errors="replace").splitlines()):
        filled = list(filter(None, _split(line, separator)))
        if filled:
            return [filled] if len(filled) == 1 else []
    return []


def _read_table(
    text: _TableText, wanted: WantedColumns, titles: tuple[str, ...]
) -> tuple[tuple[str, ...], pd.DataFrame, tuple[str, ...]]:
    """Return the names in the header, the cells of the wanted columns, and what was skipped."""
    header = _split(text.header.decode(errors="replace"), text.separator)
    while header and not header[-1].strip():
        header.pop()
    names = name_columns(header, wanted, text.name, titles)
    separator = text.separator.encode()
    if separator + b" " in text.header:  # Arrow sees a quote only right after the separator
        text = replace(text, body=text.body.replace(separator + b' "', separator + b'"'))
    used = [place for place, name in enumerate(names) if wanted.all_columns or wanted.known(name)]

    cells, ragged = _read_body(text, used, named=len(names))
    cells, notes = _mend_ragged_rows(text, cells, ragged, used, named=len(names))
    cells = cells.set_axis([names[place] for place in used], axis=1)
    cells, skipped = drop_non_data(cells, top=text.position.is_first, bottom=text.position.is_last)
    return tuple(names), cells, (*notes, *skipped)


def _usual_width(text: _TableText, named: int) -> int:
    """Return how many cells the first rows have. Spare separators make it more than ``named``."""
    sizes = map(len, _split_lines(_first_lines(text.body), text.separator))
    widths = Counter(size for size in sizes if size >= named)
    return widths.most_common(1)[0][0] if widths else named


def _read_body(
    text: _TableText, used: list[int], named: int
) -> tuple[pd.DataFrame, dict[int, str]]:
    """Return the ``used`` columns as text, and by number the lines that have another width.

    Args:
        used: the places of the columns to load.
        named: how many columns have a name. Any further ones must be empty.
    """
    width = _usual_width(text, named)
    limits.check_columns(width, text.name)
    ragged: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[text.first_row + row.number - 1] = row.text
        return "skip"

    loaded = [str(place) for place in (*used, *range(named, width))]
    try:
        cells = arrow_csv.read_csv(
            pa.BufferReader(text.body or b"\n"),
            # One thread, or Arrow cannot number the rows that it sets aside.
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(width))), use_threads=False, block_size=2**24
            ),
            arrow_csv.ParseOptions(
                delimiter=text.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(loaded, pa.large_string()), include_columns=loaded
            ),
        ).to_pandas()
    except pa.ArrowException as error:
        raise InputError(
            f"{text.name} cannot be read as a table; is a quote unclosed? {error}"
        ) from None
    rows = np.arange(text.first_row, text.first_row + len(cells) + len(ragged))
    if b'"' in text.body and len(rows) < _count_lines(text.body):
        _check_quotes(text)
    cells.index = pd.Index(rows[~np.isin(rows, list(ragged))] if ragged else rows)

    for place in range(named, width):
        filled = cells.index[cells.pop(str(place)).str.strip() != ""]
        if len(filled):
            raise _ragged_error(text, filled[0], count=place + 1, named=named)
    return cells, ragged


def _count_lines(body: bytes) -> int:
    ends = max(body.count(b"\n"), body.count(b"\r"))
    return ends if body.endswith((b"\n", b"\r")) else ends + 1


def _mend_ragged_rows(
    text: _TableText, cells: pd.DataFrame, ragged: dict[int, str], used: list[int], named: int
) -> tuple[pd.DataFrame, list[str]]:
    """Return the cells with the ragged rows that are data, and a note on each that is not.

    A ragged row is data if it has all the named cells, and differs only in empty ones after them.
    """
    last_filled = text.first_row + len(cells) + len(ragged)
    if ragged and text.position.is_last:
        tail = cells.tail(HEADER_SEARCH_ROWS)
        last_filled = max(tail.index[(tail != "").any(axis=1)], default=0)
    notes = []
    mended = {}
    for row, line in ragged.items():
        values = _split(line, text.separator)
        filled = [value.strip() for value in values if value.strip()]
        if not filled:
            continue
        is_below = row > last_filled
        is_short = len(values) < named
        if line.startswith("# ") or is_remark(filled, below=is_below):
            notes.append(f"row {row} is a note and is skipped")
        elif is_short and is_below and is_total_label(filled[0]):
            notes.append(f"row {row} holds totals and is skipped")
        elif is_short or any(value.strip() for value in values[named:]):
            raise _ragged_error(text, row, count=len(values), named=named)
        else:
            mended[row] = [values[place] for place in used]
    if mended:
        extra = pd.DataFrame.from_dict(mended, orient="index", columns=cells.columns, dtype="str")
        cells = pd.concat([cells, extra]).sort_index()
    return cells, notes


def _check_quotes(text: _TableText) -> None:
    """Make sure that a cell of several lines is not an unclosed quote that swallows rows."""
    lines = io.StringIO(text.body.decode(), newline="")
    row = text.first_row
    try:
        for _ in csv.reader(lines, delimiter=text.separator, strict=True):
            row += 1
    except csv.Error:
        raise InputError(f"{text.name}, row {row}: a quotation mark is not closed.") from None


def _ragged_error(text: _TableText, row: int, count: int, named: int) -> InputError:
    if count > named:
        cause = f"A value that contains {text.separator!r} needs quotation marks."
    else:
        cause = "A cell is missing, or the file was cut short."
    return InputError(f"{text.name}, row {row}: {count} cells, but the header has {named}. {cause}")
