"""The one way in for tables: files, folders, patterns and data frames."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits, records, workbooks
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.delimited import read_delimited
from nsde_risk.io.tables.files import list_files, read_bytes
from nsde_risk.io.tables.headers import Known, WantedColumns, name_columns
from nsde_risk.io.tables.text import keyword

Source: TypeAlias = str | Path | pd.DataFrame | Sequence[str | Path | pd.DataFrame]
"""A file, a folder, a pattern with ``*``, a data frame, or a list of these."""

SourcePart: TypeAlias = Path | tuple[str, pd.DataFrame]
"""One file, or one data frame after the name that messages give it."""

PARQUET = b"PAR1"
"""The first bytes of a Parquet file."""


def read_tables(
    source: Source,
    columns: Collection[str] | WantedColumns,
    parse_options: ParseOptions | None = None,
    *,
    all_columns: bool = False,
) -> list[Table]:
    """Return every table in ``source``. The format is told from the content, not from the name.

    Args:
        columns: the names that the caller can use. They locate the header and the separator,
            and other columns are left out unless ``all_columns``. A ``WantedColumns`` says
            all this, and more.

    Example:
        >>> frame = pd.DataFrame({"Strike ": ["4,500.50"], "TYPE": ["C"]})
        >>> (table,) = read_tables(frame, ["strike", "type"])
        >>> table.numbers(table.require("strike"))
        array([4500.5])
    """
    parse_options = parse_options or ParseOptions()
    wanted = (
        columns
        if isinstance(columns, WantedColumns)
        else WantedColumns(is_one_of(columns), all_columns)
    )
    tables: list[Table] = []
    for part in list_source(source):
        tables += read_part(part, wanted, parse_options)
        limits.check_rows(sum(map(len, tables)), "The input")
    refuse_empty(tables)
    return tables


def refuse_empty(tables: Sequence[Table]) -> None:
    """Raise an ``InputError`` if none of the tables has a row."""
    if not any(map(len, tables)):
        raise InputError(f"{tables[0].name} has no rows of data. {tables[0].describe_header()}")


def list_source(source: Source) -> Iterator[SourcePart]:
    """Yield each file once, and each data frame with the name that messages give it."""
    parts = source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    if not parts:
        raise InputError("No file was given.")
    seen: set[Path] = set()
    for number, part in enumerate(parts, 1):
        if isinstance(part, pd.DataFrame):
            yield "data frame" if len(parts) == 1 else f"data frame {number}", part
        elif isinstance(part, str | Path):
            for path in list_files(part):
                resolved = path.resolve()
                if resolved not in seen:
                    seen.add(resolved)
                    yield path
        else:
            raise InputError(f"A table is a path or a data frame, not {type(part).__name__}.")


def read_part(part: SourcePart, wanted: WantedColumns, parse_options: ParseOptions) -> list[Table]:
    """Return the tables of one file or data frame."""
    if isinstance(part, Path):
        return read_content(read_bytes(part), str(part), wanted, parse_options)
    name, frame = part
    return [_from_frame(frame, name, wanted, parse_options)]


def is_one_of(names: Collection[str]) -> Known:
    """Return a test for headers with one of these names, in any case, spacing and punctuation."""
    keys = {keyword(name) for name in names}
    return lambda header: keyword(header) in keys


def read_content(
    data: bytes, name: str, wanted: WantedColumns, parse_options: ParseOptions
) -> list[Table]:
    """Return the tables in a file's decompressed bytes."""
    if data.startswith(PARQUET):
        with opened_parquet(pa.BufferReader(data), name) as file:
            table = file.read()
            table.validate(full=True)
        return from_arrow(table, name, wanted, parse_options)
    if data.startswith(workbooks.SIGNATURES):
        return workbooks.read_workbook(data, name, wanted, parse_options)
    if records.is_json(data):
        frame, notes = records.read_json(data, name, wanted, parse_options)
        table = _from_frame(frame, name, wanted, parse_options)
        return [replace(table, notes=notes)]
    return read_delimited(data, name, wanted, parse_options)


@contextmanager
def opened_parquet(stream: Any, name: str) -> Iterator[Any]:
    """Open a ``ParquetFile`` within the limits. Damage found meanwhile is an ``InputError``."""
    from pyarrow import parquet

    with _parquet_errors(name):
        file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
        limits.check_rows(rows, name)
        size = sum(group.total_byte_size for group in groups)
        limits.check_bytes(size, f"{name}, once decompressed,")
        yield file


@contextmanager
def _parquet_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{name} is a damaged or incomplete Parquet file: {error}") from None


def from_arrow(
    table: pa.Table,
    name: str,
    wanted: WantedColumns,
    parse_options: ParseOptions,
    first_row: int = 1,
) -> list[Table]:
    """Return the table of a Parquet file's rows, which are numbered from ``first_row``."""
    with _parquet_errors(name):
        # Without pandas' metadata, a stored index comes back as an ordinary column.
        frame = table.replace_schema_metadata().to_pandas(date_as_object=False)
    frame = frame.drop(columns="__index_level_0__", errors="ignore")
    return [_from_frame(frame, name, wanted, parse_options, first_row)]


def _from_frame(
    frame: pd.DataFrame,
    name: str,
    wanted: WantedColumns,
    parse_options: ParseOptions,
    first_row: int = 1,
) -> Table:
    """Return a frame as a table. Named levels of its index become columns."""
    limits.check_rows(len(frame), name)
    named_levels = [level for level in frame.index.names if level is not None]
    levels = [level for level in named_levels if level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    names = name_columns(list(frame.columns), wanted, name)
    cells = frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(len(frame)) + first_row)
    if names and cells.iloc[:, 0].hasnans:
        cells = cells.dropna(how="all")
    for column in filter(wanted.known, names):
        if cells[column].dtype.kind == "m":  # as from expiry - date
            cells[column] = cells[column] / pd.Timedelta(days=1)
        elif cells[column].dtype == object:  # some Parquet writers store text as bytes
            cells[column] = pd.Series(map(_decoded, cells[column]), cells.index, dtype=object)
    return Table(name, cells, tuple(names), parse_options)


def _decoded(cell: object) -> object:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell
