"""A large file in blocks of rows, so that it never lies in memory whole.

Blocks are cut at fixed distances from the start, so rows added at the end change only the last.
"""

import gzip
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nsde_risk.io.tables import limits, workbooks
from nsde_risk.io.tables.columns import Doubt, ParseOptions, Table
from nsde_risk.io.tables.delimited import Span, header_of, read_delimited
from nsde_risk.io.tables.files import GZIP, file_errors, unzipped
from nsde_risk.io.tables.headers import Wanted
from nsde_risk.io.tables.records import is_json
from nsde_risk.io.tables.sources import PARQUET, from_arrow, opened_parquet, read_content, read_part

BLOCK_BYTES, BLOCK_ROWS = 2**22, 2**16
"""The size of a block: bytes of text, and rows of Parquet."""
_PACKING = 8
"""Text shrinks about so many times, so a file this much under a block is one even if packed."""


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of a file, or all of them.

    Attributes:
        content: all that its tables depend on besides the file's name, for a cache's key.
        read: gives its tables. It raises ``Doubt`` if the file has to be read whole.
        rows: their numbers, if the file has other blocks.
    """

    content: object
    read: Callable[[], list[Table]]
    rows: range | None = None


def read_blocks(path: Path, wanted: Wanted, parse_options: ParseOptions) -> Iterator[Block]:
    """A small file is one block.

    Raises:
        Doubt: for a workbook, JSON, text that is not UTF-8, or a pipe, which is read only once.
    """
    if not path.is_file():
        raise Doubt(f"{path} is no plain file.", str(path))
    with file_errors(path), path.open("rb") as stream:
        limits.check_bytes(size := path.stat().st_size, str(path))
        start = stream.read(4096)
        stream.seek(0)
        if start.startswith(workbooks.SIGNATURES):
            raise Doubt(f"{path} is a workbook.", str(path))
        if size <= BLOCK_BYTES // _PACKING:
            data = stream.read()
            yield Block(
                data, lambda: read_content(unzipped(data, path), str(path), wanted, parse_options)
            )
        elif start.startswith(PARQUET):
            yield from _parquet_blocks(stream, str(path), wanted, parse_options)
        else:
            text = gzip.GzipFile(fileobj=stream) if start.startswith(GZIP) else stream
            yield from _text_blocks(text, str(path), wanted, parse_options)


def tables_with(
    rows: np.ndarray, path: Path, wanted: Wanted, parse_options: ParseOptions
) -> list[Table]:
    """A file's tables, with at least the rows of these numbers."""
    found = []
    try:
        for block in read_blocks(path, wanted, parse_options):
            if block.rows is None:
                return block.read()
            if block.rows.start > rows.max():
                break
            if ((rows >= block.rows.start) & (rows < block.rows.stop)).any():
                found += [table.only(np.isin(table.rows, rows)) for table in block.read()]
    except Doubt:
        return read_part(path, wanted, parse_options)
    return [replace(found[0], cells=pd.concat(table.cells for table in found))]


def _parquet_blocks(
    stream: IO[bytes], name: str, wanted: Wanted, parse_options: ParseOptions
) -> Iterator[Block]:
    with opened_parquet(stream, name) as file:
        first = 1
        for batch in file.iter_batches(BLOCK_ROWS, use_threads=False):
            batch.validate(full=True)
            rows = range(first, first := first + len(batch))
            table = pa.Table.from_batches([batch]).replace_schema_metadata()
            read = partial(from_arrow, table, name, wanted, parse_options, rows.start)
            yield Block((table, rows), read, rows)
        if first == 1:
            raise Doubt(f"{name} has no rows.", name)


def _text_blocks(
    stream: Any, name: str, wanted: Wanted, parse_options: ParseOptions
) -> Iterator[Block]:
    # The margin keeps totals and notes at the end of the file together in its last block.
    margin = BLOCK_BYTES // 64
    data, header, skipped = stream.read(BLOCK_BYTES + margin), b"", 0
    if len(data) < BLOCK_BYTES + margin:
        yield Block(data, partial(read_content, data, name, wanted, parse_options))
        return
    if b"\x00" in data[:4096] or data.startswith((PARQUET, *workbooks.SIGNATURES)):
        raise Doubt(f"{name} is not UTF-8 text.", name)
    if is_json(data):
        raise Doubt(f"{name} is JSON.", name)
    while data:
        last = len(data) < BLOCK_BYTES + margin
        cut = len(data) if last else data.rfind(b"\n", 0, BLOCK_BYTES) + 1
        if not cut:
            raise Doubt(f"{name} has no line feed in {BLOCK_BYTES:,} bytes.", name)
        text, span = header + data[:cut], Span(skipped, top=not header, bottom=last)
        header = header or header_of(text, wanted)
        above, lines = header.count(b"\n"), text.count(b"\n")
        rows = range(above + skipped + 1, lines + skipped + 1 + last)
        yield Block(
            (text, span), partial(read_delimited, text, name, wanted, parse_options, span), rows
        )
        skipped += lines - above
        data = b"" if last else data[cut:] + stream.read(cut)
        limits.check_bytes(stream.tell(), f"{name}, once decompressed,")
        limits.check_rows(skipped, name)
