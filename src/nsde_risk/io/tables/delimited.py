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
from nsde_risk.io.tables.columns import Doubt, ParseOptions, Table
from nsde_risk.io.tables.files import decode
from nsde_risk.io.tables.headers import (
    HEADER_SEARCH_ROWS,
    Wanted,
    drop_non_data,
    find_header,
    is_remark,
    is_total_label,
    name_columns,
    titles_of,
)
from nsde_risk.io.tables.sections import wanted_sections

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 2**20
_LINE = re.compile(rb"[^\r\n]*(?:\r{0,4}\n|\r)|[^\r\n]+")


@dataclass(frozen=True)
class Span:
    """Where some lines, given under their file's header, lie in it. By default they are all of it.

    Attributes:
        skipped: the rows between the header and these.
        top, bottom: whether these begin the table, and end it.
    """

    skipped: int = 0
    top: bool = True
    bottom: bool = True


_WHOLE = Span()


def _first_lines(data: bytes) -> list[bytes]:
    return [line[0] for line in islice(_LINE.finditer(data, 0, _HEAD_BYTES), HEADER_SEARCH_ROWS)]


def _locate(lines: list[bytes], wanted: Wanted) -> tuple[str, list[list[str]], int, int]:
    """The separator, the lines split by it, the header's place, and its count of known names."""
    # Line by line, so that a stray quote in a title cannot swallow the header.
    texts = [line.decode(errors="replace") for line in lines]
    marks = [mark for mark in _SEPARATORS if mark == "," or any(mark in text for text in texts)]
    grids = {mark: [_split(text, mark) for text in texts] for mark in marks}
    headers = {mark: find_header(grid, wanted.known) for mark, grid in grids.items()}
    separator = max(marks, key=lambda mark: headers[mark][1])
    place, (recognised, _) = headers[separator]
    return separator, grids[separator], place, recognised


def header_of(data: bytes, wanted: Wanted) -> bytes:
    """The lines of UTF-8 text up to and including its header."""
    lines = _first_lines(data)
    return b"".join(lines[: _locate(lines, wanted)[2] + 1])


def read_delimited(
    data: bytes, name: str, wanted: Wanted, parse_options: ParseOptions, span: Span = _WHOLE
) -> list[Table]:
    """The file's table, or the wanted sections of a statement.

    Raises:
        Doubt: if ``data`` is a ``span`` of a file that can only be read whole.
    """
    if span != _WHOLE:
        _check_separable(data, name)
    decoded = decode(data, name, parse_options)
    data = decoded.data.replace(b"\r\r\n", b"\r\n").rstrip(b"\x00\x1a")
    limits.check_rows(data.count(b"\n") - HEADER_SEARCH_ROWS, name)
    lines = _first_lines(data)
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty.")
    separator, rows, place, recognised = _locate(lines, wanted)
    if recognised < 2 and re.search(rb"[\x00-\x08]", data[:4096]):
        raise InputError(f"{name} is not a table in CSV, TSV, JSON, gzip, Parquet or Excel form.")

    def table(header: int, body: bytes, titles: tuple[str, ...]) -> Table:
        loaded = wanted if recognised >= 2 else replace(wanted, all_columns=True)
        names, cells, notes = _read_table(
            lines[header], body, separator, header + 2 + span.skipped, name, loaded, titles, span
        )
        mark = "." if separator == "," else None
        return Table(
            name, cells, names, parse_options, mark, decoded.likely_encoding, notes, titles
        )

    if wanted.sections is not None and _may_have_sections(data, separator):
        lines = _LINE.findall(data)
        rows = [_split(line.decode(errors="replace"), separator) for line in lines]
    sections, titles, notes = wanted_sections(rows, wanted, name)
    tables = [table(s.header, b"".join(lines[s.header + 1 : s.end]), titles) for s in sections]
    if not tables:
        body = data[sum(map(len, lines[: place + 1])) :]
        remark = _last_remark(data, separator) if span.bottom else []
        tables = [table(place, body, titles_of(rows[:place] + remark))]
    return [replace(tables[0], notes=(*decoded.notes, *notes, *tables[0].notes)), *tables[1:]]


def _check_separable(data: bytes, name: str) -> None:
    """A code page is told from a whole file, and a block's rows are numbered by its line feeds."""
    if not data.isascii() and "\ufffd" in data.decode(errors="replace"):
        raise Doubt(f"{name} is not UTF-8 text.", name)
    if b"\r" in data and re.search(rb"\r(?!\r?\n)", data):
        raise Doubt(f"{name} has lines that end without a line feed.", name)
    if b'"' in data:
        codes = np.frombuffer(data, np.uint8)
        before = np.searchsorted(np.flatnonzero(codes == ord('"')), np.flatnonzero(codes == 10))
        if (before % 2).any():
            raise Doubt(f"{name} has a quotation that spans lines.", name)


def _may_have_sections(data: bytes, separator: str) -> bool:
    """Whether two lines could be headers. It spares splitting every line of a plain table."""
    number = re.compile(rf"(?:^|[{separator}])-?[\d.]+(?:[{separator}]|\s*$)".encode())
    lines = (line for line in data.splitlines() if line.strip() and not number.search(line))
    return len(list(islice(lines, 2))) > 1


def _read_table(
    line: bytes,
    body: bytes,
    separator: str,
    first_row: int,
    name: str,
    wanted: Wanted,
    titles: tuple[str, ...],
    span: Span,
) -> tuple[tuple[str, ...], pd.DataFrame, tuple[str, ...]]:
    """The names in the header ``line``, the wanted cells of ``body``, and what was skipped."""
    header = _split(line.decode(errors="replace"), separator)
    while header and not header[-1].strip():
        header.pop()
    names = name_columns(header, wanted, name, titles)
    padded = f"{separator} ".encode()
    if padded in line:  # Arrow sees a quote only right after the separator
        body = body.replace(padded + b'"', separator.encode() + b'"')
    head = islice(_LINE.finditer(body, 0, _HEAD_BYTES), HEADER_SEARCH_ROWS)
    sizes = (len(_split(row[0].decode(errors="replace"), separator)) for row in head)
    widths = Counter(size for size in sizes if size >= len(names))
    width = widths.most_common(1)[0][0] if widths else len(names)
    limits.check_columns(width, name)
    used = [n for n, text in enumerate(names) if wanted.all_columns or wanted.known(text)]
    cells, notes = _read_body(body, separator, len(names), width, used, name, first_row, span)
    cells = cells.set_axis([names[n] for n in used], axis=1)
    cells, skipped = drop_non_data(cells, top=span.top, bottom=span.bottom)
    return tuple(names), cells, (*notes, *skipped)


def _last_remark(data: bytes, separator: str) -> list[list[str]]:
    """The last row, if it is one cell of text: some vendors date a file there."""
    lines = data[-4096:].decode(errors="replace").splitlines()
    rows = [texts for line in lines if (texts := list(filter(None, _split(line, separator))))]
    return [row for row in rows[-1:] if len(row) == 1]


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _read_body(
    body: bytes,
    separator: str,
    named: int,
    width: int,
    used: list[int],
    name: str,
    first_row: int,
    span: Span,
) -> tuple[pd.DataFrame, list[str]]:
    """The ``used`` columns as text, from rows of ``width`` cells of which ``named`` have a name."""
    ragged: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[first_row + row.number - 1] = row.text
        return "skip"

    loaded = [str(n) for n in (*used, *range(named, width))]
    try:
        cells = arrow_csv.read_csv(
            pa.BufferReader(body or b"\n"),
            # One thread, or Arrow cannot number the rows that it sets aside.
            arrow_csv.ReadOptions(
                column_names=[str(n) for n in range(width)], use_threads=False, block_size=2**24
            ),
            arrow_csv.ParseOptions(
                delimiter=separator,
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
            f"{name} cannot be read as a table; is a quote unclosed? {error}"
        ) from None
    rows = np.arange(first_row, first_row + len(cells) + len(ragged))
    if b'"' in body and len(rows) <= max(body.count(b"\n"), body.count(b"\r")) - body.endswith(
        (b"\n", b"\r")
    ):
        _check_quotes(body, separator, name, first_row)
    cells.index = pd.Index(rows[~np.isin(rows, list(ragged))] if ragged else rows)

    for column in loaded[len(used) :]:
        filled = cells.index[cells.pop(column).str.strip() != ""]
        if len(filled):
            raise _ragged_error(name, filled[0], int(column) + 1, named, separator)
    notes, mended = [], {}
    last_filled = first_row + len(rows)
    if ragged and span.bottom:
        tail = cells.tail(HEADER_SEARCH_ROWS)
        last_filled = max(tail.index[(tail != "").any(axis=1)], default=0)
    for row, line in ragged.items():
        values = _split(line, separator)
        if texts := [value.strip() for value in values if value.strip()]:
            if line.startswith("# ") or is_remark(texts, below=row > last_filled):
                notes.append(f"row {row} is a note and is skipped")
            elif len(values) < named and row > last_filled and is_total_label(texts[0]):
                notes.append(f"row {row} holds totals and is skipped")
            elif len(values) < named or any(value.strip() for value in values[named:]):
                raise _ragged_error(name, row, len(values), named, separator)
            else:
                mended[row] = [values[n] for n in used]
    if mended:
        extra = pd.DataFrame.from_dict(mended, orient="index", columns=cells.columns, dtype="str")
        cells = pd.concat([cells, extra]).sort_index()
    return cells, notes


def _check_quotes(body: bytes, separator: str, name: str, first_row: int) -> None:
    """Some cell spans lines: make sure that it is not an unclosed quote swallowing rows."""
    reader = csv.reader(io.StringIO(body.decode(), newline=""), delimiter=separator, strict=True)
    row = first_row
    try:
        for _ in reader:
            row += 1
    except csv.Error:
        raise InputError(f"{name}, row {row}: a quotation mark is not closed.") from None


def _ragged_error(name: str, row: int, count: int, named: int, separator: str) -> InputError:
    cause = (
        f"A value that contains {separator!r} needs quotation marks."
        if count > named
        else "A cell is missing, or the file was cut short."
    )
    return InputError(f"{name}, row {row}: {count} cells, but the header has {named}. {cause}")
