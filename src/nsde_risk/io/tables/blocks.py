"""A large file in blocks of rows, so that it never lies in memory whole.

Blocks are cut at fixed distances from the start, so rows added at the end change only the last.
"""

import gzip
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nsde_risk.io.tables import limits, workbooks
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.delimited import BlockPosition, header_lines, read_delimited
from nsde_risk.io.tables.files import GZIP, HEAD_BYTES, file_errors, unzipped
from nsde_risk.io.tables.headers import WantedColumns
from nsde_risk.io.tables.records import is_json
from nsde_risk.io.tables.sources import PARQUET, from_arrow, opened_parquet, read_content, read_part

BLOCK_BYTES = 2**22
"""The size of a block of text."""
BLOCK_ROWS = 2**16
"""The size of a block of Parquet."""
_GZIP_RATIO = 8
"""Text shrinks about so many times, so a file this much under a block is one even if zipped."""


class IndivisibleFileError(Exception):
    """A file cannot be cut into blocks, as a workbook cannot, and must be read whole."""


@dataclass(frozen=True, eq=False)
class FileBlock:
    """Some rows of a file, or all of them.

    Attributes:
        content: all that its tables depend on besides the file's name, for a cache's key.
        read: returns its tables, or raises ``IndivisibleFileError``.
        rows: the numbers of its rows, or None if it is the whole file.
    """

    content: object
    read: Callable[[], list[Table]]
    rows: range | None = None


def read_blocks(
    path: Path, wanted: WantedColumns, parse_options: ParseOptions
) -> Iterator[FileBlock]:
    """Yield a file's blocks in order. A small file is one block, which is parsed only once.

    Raises:
        IndivisibleFileError: for a workbook, a pipe, or a large file that is JSON or not UTF-8.
    """
    if not path.is_file():  # a pipe can be read only once
        raise IndivisibleFileError
    name = str(path)
    with file_errors(path), path.open("rb") as stream:
        size = path.stat().st_size
        limits.check_bytes(size, name)
        start = stream.read(HEAD_BYTES)
        stream.seek(0)
        if start.startswith(workbooks.SIGNATURES):
            raise IndivisibleFileError
        if size <= BLOCK_BYTES // _GZIP_RATIO:
            data = stream.read()
            read = cache(lambda: read_content(unzipped(data, path), name, wanted, parse_options))
            yield FileBlock(data, read)
        elif start.startswith(PARQUET):
            yield from _parquet_blocks(stream, name, wanted, parse_options)
        else:
            text = gzip.GzipFile(fileobj=stream) if start.startswith(GZIP) else stream
            yield from _text_blocks(text, name, wanted, parse_options)


def tables_with(
    rows: np.ndarray, path: Path, wanted: WantedColumns, parse_options: ParseOptions
) -> list[Table]:
    """Return a file's tables with at least the rows of these numbers, reading few others."""
    found = []
    try:
        for block in read_blocks(path, wanted, parse_options):
            if block.rows is None:
                return block.read()
            if block.rows.start > rows.max():
                break
            if ((rows >= block.rows.start) & (rows < block.rows.stop)).any():
                found += [table.only(np.isin(table.rows, rows)) for table in block.read()]
    except IndivisibleFileError:
        return read_part(path, wanted, parse_options)
    return [replace(found[0], cells=pd.concat(table.cells for table in found))]


def _parquet_blocks(
    stream: IO[bytes], name: str, wanted: WantedColumns, parse_options: ParseOptions
) -> Iterator[FileBlock]:
    """Yield a Parquet file's rows in batches."""
    with opened_parquet(stream, name) as file:
        rows = range(1, 1)
        for batch in file.iter_batches(BLOCK_ROWS, use_threads=False):
            batch.validate(full=True)
            rows = range(rows.stop, rows.stop + len(batch))
            table = pa.Table.from_batches([batch]).replace_schema_metadata()
            read = partial(from_arrow, table, name, wanted, parse_options, first_row=rows.start)
            yield FileBlock((table, rows), read, rows)
        if rows.stop == 1:  # there are no rows
            raise IndivisibleFileError


def _text_blocks(
    stream: Any, name: str, wanted: WantedColumns, parse_options: ParseOptions
) -> Iterator[FileBlock]:
    """Yield a text file's whole lines in blocks, each under a copy of the file's header."""
    # The margin keeps totals and notes at the end of the file together in its last block.
    window = BLOCK_BYTES + BLOCK_BYTES // 64
    data = stream.read(window)
    if len(data) < window:
        yield FileBlock(data, cache(partial(read_content, data, name, wanted, parse_options)))
        return
    is_binary = b"\x00" in data[:HEAD_BYTES] or data.startswith((PARQUET, *workbooks.SIGNATURES))
    if is_binary or is_json(data):
        raise IndivisibleFileError

    header = b""
    rows_above = 0
    while data:
        is_last = len(data) < window
        cut = len(data) if is_last else data.rfind(b"\n", 0, BLOCK_BYTES) + 1
        if not cut:
            raise IndivisibleFileError
        text = header + data[:cut]
        position = BlockPosition(rows_above, is_first=not header, is_last=is_last)
        header = header or header_lines(text, wanted)
        first_row = header.count(b"\n") + rows_above + 1
        count = text.count(b"\n") - header.count(b"\n")
        # The file's last line may lack its line feed.
        rows = range(first_row, first_row + count + int(is_last))
        read = partial(_read_lines, text, name, wanted, parse_options, position)
        yield FileBlock((text, position), read, rows)
        rows_above += count
        data = b"" if is_last else data[cut:] + stream.read(cut)
        limits.check_bytes(stream.tell(), f"{name}, once decompressed,")
        limits.check_rows(rows_above, name)


def _read_lines(
    text: bytes,
    name: str,
    wanted: WantedColumns,
    parse_options: ParseOptions,
    position: BlockPosition,
) -> list[Table]:
    """Return the table of a block, which must be UTF-8 with a line feed for each row.

    A code page is told from a whole file, and the rows of later blocks are numbered by line feeds.
    """
    is_utf8 = text.isascii() or "\ufffd" not in text.decode(errors="replace")
    has_lone_return = b"\r" in text and re.search(rb"\r(?!\r?\n)", text)
    if not is_utf8 or has_lone_return or _has_quoted_line_feed(text):
        raise IndivisibleFileError
    return read_delimited(text, name, wanted, parse_options, position)


def _has_quoted_line_feed(text: bytes) -> bool:
    if b'"' not in text:
        return False
    codes = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    quotes_before = np.searchsorted(quotes, np.flatnonzero(codes == ord("\n")))
    return bool((quotes_before % 2).any())
