"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.headers import (
    HeaderRow,
    SectionHeading,
    WantedColumns,
    drop_non_data,
    find_header,
    name_columns,
    titles_of,
)
from nsde_risk.io.tables.sections import StatementSection, wanted_sections
from nsde_risk.io.tables.text import quoted

_ZIP = b"PK\x03\x04"
SIGNATURES = (_ZIP, b"\xd0\xcf\x11\xe0")
"""The first bytes of a workbook: a zip archive, or the container of old Excel files."""


@dataclass(frozen=True, eq=False)
class _Worksheet:
    """A sheet's rows and its likeliest header. Messages call it by its ``label``."""

    title: str
    label: str
    rows: list[list[Any]]
    header: HeaderRow


def read_workbook(
    data: bytes, name: str, wanted: WantedColumns, parse_options: ParseOptions
) -> list[Table]:
    """Return the table, or the wanted sections, of each visible sheet that has known names."""
    loaded = _load(data, name, parse_options)
    sheets = []
    for title, rows in loaded.items():
        label = name if len(loaded) == 1 else f"{name}[{title}]"
        sheets.append(_Worksheet(title, label, rows, find_header(rows, wanted.known)))
    chosen = [sheet for sheet in sheets if sheet.header.is_recognised]
    # With nothing recognised, the likeliest sheet goes on so that its columns can be reported.
    chosen = chosen or sorted(sheets, key=lambda sheet: sheet.header.score)[-1:]
    if not chosen or not chosen[0].header.filled:
        raise InputError(f"{name} is empty.")

    notes = [
        f"sheet {quoted(sheet.title)} has no known columns and is skipped"
        for sheet in sheets
        if sheet.rows and sheet not in chosen
    ]
    tables = []
    for sheet, is_wanted in zip(chosen, _are_wanted(chosen, wanted), strict=True):
        found = _read_sheet(sheet, wanted, parse_options, is_wanted=is_wanted)
        if not found:
            notes.append(f"sheet {quoted(sheet.title)} holds something else and is skipped")
        tables += found
    return [replace(tables[0], notes=(*tables[0].notes, *notes)), *tables[1:]]


def _are_wanted(sheets: list[_Worksheet], wanted: WantedColumns) -> list[bool]:
    """Return whether the caller wants each sheet. If it wants none, it gets them all."""
    if wanted.sections is not None:
        headings = [
            SectionHeading(sheet.title, list(map(str, sheet.rows[sheet.header.place])))
            for sheet in sheets
        ]
        are_wanted = wanted.sections(headings)
        if any(are_wanted):
            return are_wanted
    return [True for _ in sheets]


def _read_sheet(
    sheet: _Worksheet, wanted: WantedColumns, parse_options: ParseOptions, *, is_wanted: bool
) -> list[Table]:
    """Return a sheet's wanted sections, or else the sheet as one table if it ``is_wanted``."""
    rows = sheet.rows
    sections, titles, section_notes = wanted_sections(rows, wanted, sheet.label)
    if is_wanted and not sections:
        sections = [StatementSection("", sheet.header.place, len(rows))]
        last_remark = [row for row in rows[-1:] if sum(cell != "" for cell in row) == 1]
        titles = titles_of(rows[: sheet.header.place] + last_remark)

    tables: list[Table] = []
    for section in sections:
        names = name_columns(rows[section.header], wanted, sheet.label, titles)
        numbers = range(section.header + 2, section.end + 1)
        cells = pd.DataFrame(rows[section.header + 1 : section.end], numbers, names, dtype=object)
        if not wanted.all_columns and sheet.header.is_recognised:
            cells = cells[list(filter(wanted.known, names))]
        cells, skipped = drop_non_data(cells)
        table = Table(
            sheet.label,
            cells.mask(cells == "").infer_objects(),
            tuple(names),
            parse_options,
            usual_mark=None,
            notes=tuple(skipped if tables else section_notes + skipped),
            titles=titles,
        )
        tables.append(table)
    return tables


def _load(data: bytes, name: str, parse_options: ParseOptions) -> dict[str, list[list[Any]]]:
    """Return the rows of each visible sheet, or of the one that the options name."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(_ZIP):
            _check_size(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = SheetVisibleEnum.Visible
        titles = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
        if parse_options.sheet is not None:
            requested = str(parse_options.sheet).casefold()
            titles = [title for title in book.sheet_names if title.casefold() == requested]
            if not titles:
                raise InputError(
                    f"{name} has no sheet {parse_options.sheet!r} ({parse_options.prefix}sheet). "
                    f"Its sheets are {', '.join(map(quoted, book.sheet_names))}."
                )
        return {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in titles
        }
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the Rust parser is not an Exception
        raise InputError(
            f"{name} is not a readable workbook ({error}). If it is a zip archive, unpack it; "
            "if it has a password, remove that."
        ) from None


def _check_size(data: bytes, name: str) -> None:
    """Refuse a huge sheet before parsing, since the parser allocates every cell that it spans."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        size = sum(member.file_size for member in members)
        limits.check_bytes(size, f"{name}, once decompressed,")
        for member in members:
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
                xml = archive.read(member)
                columns = set(re.findall(rb' r="([A-Z]+)\d', xml))
                width = max(map(_column_number, columns), default=0)
                height = max(map(int, re.findall(rb'row r="(\d+)"', xml)), default=0)
                limits.check_sheet(width * height, f"A sheet of {name}")


def _column_number(letters: bytes) -> int:
    """Return 1 for the column A, and 27 for AA."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
