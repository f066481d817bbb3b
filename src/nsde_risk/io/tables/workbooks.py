"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from dataclasses import replace
from functools import reduce
from typing import Any

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.headers import (
    Heading,
    Wanted,
    drop_non_data,
    find_header,
    name_columns,
    titles_of,
)
from nsde_risk.io.tables.sections import Section, wanted_sections
from nsde_risk.io.tables.text import quoted

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(
    data: bytes, name: str, wanted: Wanted, parse_options: ParseOptions
) -> list[Table]:
    """The table, or the wanted sections, of each visible sheet that has known names."""
    sheets = _load(data, name, parse_options)
    headers = {sheet: find_header(rows, wanted.known) for sheet, rows in sheets.items()}
    chosen = [sheet for sheet, (_, (recognised, _)) in headers.items() if recognised >= 2]
    # With nothing recognised, the likeliest sheet goes on so that its columns can be reported.
    chosen = chosen or sorted(sheets, key=lambda sheet: headers[sheet][1])[-1:]
    if not chosen or not headers[chosen[0]][1][1]:
        raise InputError(f"{name} is empty.")

    unwanted = []
    if wanted.sections is not None:
        headings = [Heading(s, [str(cell) for cell in sheets[s][headers[s][0]]]) for s in chosen]
        is_wanted = wanted.sections(headings)
        if any(is_wanted):
            unwanted = [sheet for sheet, keep in zip(chosen, is_wanted, strict=True) if not keep]

    tables = []
    for sheet in chosen:
        label = name if len(sheets) == 1 else f"{name}[{sheet}]"
        rows, (place, (recognised, _)) = sheets[sheet], headers[sheet]
        sections, titles, notes = wanted_sections(rows, wanted, label)
        if not sections and sheet in unwanted:
            continue
        if not sections:
            last = [row for row in rows[-1:] if sum(cell != "" for cell in row) == 1]
            sections, titles = [Section("", place, len(rows))], titles_of(rows[:place] + last)
        for part in sections:
            names = name_columns(rows[part.header], wanted, label, titles)
            numbers = range(part.header + 2, part.end + 1)
            cells = pd.DataFrame(rows[part.header + 1 : part.end], numbers, names, dtype=object)
            if not wanted.all_columns and recognised >= 2:
                cells = cells[list(filter(wanted.known, names))]
            cells, skipped = drop_non_data(cells)
            cells = cells.mask(cells == "").infer_objects()
            said, notes = (*notes, *skipped), []
            tables.append(
                Table(label, cells, tuple(names), parse_options, None, None, said, titles)
            )
    unread = [
        f"sheet {quoted(sheet)} has no known columns and is skipped"
        for sheet, rows in sheets.items()
        if rows and sheet not in chosen
    ]
    read = {table.name for table in tables}
    unread += [
        f"sheet {quoted(sheet)} holds something else and is skipped"
        for sheet in unwanted
        if f"{name}[{sheet}]" not in read
    ]
    return [replace(tables[0], notes=(*tables[0].notes, *unread)), *tables[1:]]


def _load(data: bytes, name: str, parse_options: ParseOptions) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(SIGNATURES[0]):
            _check_size(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if parse_options.sheet is not None:
            sheets = [
                s for s in book.sheet_names if s.casefold() == str(parse_options.sheet).casefold()
            ]
            if not sheets:
                raise InputError(
                    f"{name} has no sheet {parse_options.sheet!r} ({parse_options.prefix}sheet). "
                    f"Its sheets are {', '.join(map(quoted, book.sheet_names))}."
                )
        return {s: book.get_sheet_by_name(s).to_python(skip_empty_area=False) for s in sheets}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the Rust parser is not an Exception
        raise InputError(
            f"{name} is not a readable workbook ({error}). If it is a zip archive, unpack it; "
            "if it has a password, remove that."
        ) from None


def _check_size(data: bytes, name: str) -> None:
    """Refuse before parsing, since the parser allocates every cell that a sheet spans."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        limits.check_bytes(sum(m.file_size for m in members), f"{name}, once decompressed,")
        for member in members:
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                xml = archive.read(member)
                letters = set(re.findall(rb' r="([A-Z]+)\d', xml))
                width = max(
                    (reduce(lambda n, c: 26 * n + c - 64, w, 0) for w in letters), default=0
                )
                height = max(map(int, re.findall(rb'row r="(\d+)"', xml)), default=0)
                limits.check_sheet(width * height, f"A sheet of {name}")
