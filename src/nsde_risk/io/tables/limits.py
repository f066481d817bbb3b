"""Limits on the size of files, far above real use, so that a mistake is refused at once."""

from nsde_risk.errors import InputError

MAX_FILE_BYTES = 4 * 2**30
"""One file, on disk and again after decompression."""
MAX_ROWS = 50_000_000
"""Rows of one table, and of all the tables read together."""
MAX_COLUMNS = 20_000
MAX_SHEET_CELLS = 50_000_000
"""The rectangle that a worksheet spans, which is held in memory with its empty cells."""


def check_bytes(size: int, what: str) -> None:
    """Refuse a file of this many bytes, if that is too many. The message begins with ``what``."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{what} is larger than the limit of {MAX_FILE_BYTES / 2**30:g} GiB for one file. "
            "Split it, for example by year, and give the folder."
        )


def check_rows(count: int, what: str) -> None:
    """Refuse a table, or an input of several, that has too many rows."""
    check_count(count, MAX_ROWS, what, "rows", "Use fewer dates or underlyings.")


def check_columns(count: int, what: str) -> None:
    """Refuse a table that has too many columns."""
    check_count(count, MAX_COLUMNS, what, "columns", "Write one quote a row.")


def check_sheet(cells: int, what: str) -> None:
    """Refuse a worksheet that spans too many cells."""
    remedy = "Delete stray cells far from the table, or save it as CSV."
    check_count(cells, MAX_SHEET_CELLS, what, "cells", remedy)


def check_count(count: int, limit: int, what: str, unit: str, remedy: str) -> None:
    """Raise an ``InputError`` if ``what`` has more than ``limit`` of a ``unit``, such as rows."""
    if count > limit:
        raise InputError(f"{what} has {count:,} {unit}, above the limit of {limit:,}. {remedy}")
