"""The one way out for tables."""

import gzip
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsde_risk.errors import InputError
from nsde_risk.io.tables.staging import staged
from nsde_risk.io.tables.text import guard_formula
from nsde_risk.parallel import ordered_map, usable_cores

_OUTPUTS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet")
_ROWS = 50_000
"""The most rows that are turned into text at once."""
_FEW_ROWS = 10_000
"""Up to so many rows are turned into text by one thread alone."""


def check_output(path: str | Path) -> Path:
    """Refuse a path that ``write_table`` cannot write, before the work that would fill it."""
    path = Path(path).expanduser()
    if not path.name.lower().endswith(_OUTPUTS) or path.is_dir():
        raise InputError(f"{path}: give a file name that ends in {', '.join(_OUTPUTS)}.")
    return path


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write ``frame`` without its index, in the format that the suffix names, whole or not at all.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a leading apostrophe,
    which the readers take off again.
    """
    path = check_output(path)
    name = path.name.lower()
    with staged(path.parent, last=path.name) as scratch:
        if name.endswith(".parquet"):
            _uniform(frame).to_parquet(scratch / path.name, index=False)
        else:
            separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
            _write_text(_guarded(frame), scratch / path.name, separator, name.endswith(".gz"))


def _write_text(frame: pd.DataFrame, path: Path, separator: str, compress: bool) -> None:
    """Write a frame as delimited text, some rows at a time."""
    line_end = _line_end(frame)
    header = frame[:0].to_csv(sep=separator, index=False, lineterminator=line_end)
    # How a time is written depends on its whole column, so that is settled first.
    columns = [
        cells if cells.dtype.kind in "iufb" else cells.astype("str") for _, cells in frame.items()
    ]
    with (
        path.open("wb") as file,
        # No name or time in the gzip header, so that equal tables give equal files.
        gzip.GzipFile("", "wb", 5, file, mtime=0) if compress else nullcontext(file) as stream,
    ):
        stream.write(header.encode())
        for first in range(0, len(frame) if columns else 0, _ROWS):
            lines = _lines([column.iloc[first : first + _ROWS] for column in columns], separator)
            stream.write((line_end.join(lines) + line_end).encode())


def _line_end(frame: pd.DataFrame) -> str:
    """Return CRLF if a cell has a CR, which under other line ends would end a spreadsheet's row."""
    texts = (_distinct(cells) for _, cells in frame.items() if _is_text(cells))
    has_return = any(cells.str.contains("\r", regex=False).any() for cells in texts)
    return "\r\n" if has_return else "\n"


def _lines(columns: list[pd.Series], separator: str) -> list[str]:
    """Return each row of these columns as a line of text."""
    threads = usable_cores() if len(columns[0]) > _FEW_ROWS else 1
    cells = ordered_map(lambda column: _cells(column, separator), columns, threads)
    lines = pc.binary_join_element_wise(*cells, separator)
    if len(columns) == 1:  # an empty line is no row
        lines = pc.if_else(pc.equal(lines, ""), '""', lines)
    return lines.to_pylist()


def _cells(column: pd.Series, separator: str) -> pa.Array:
    """Return cells as pandas writes them, but several times as fast. Arrow would quote all text."""
    texts = pc.cast(pa.array(column, from_pandas=True), pa.string())
    if column.dtype.kind == "f":  # so that a column of whole amounts is not read back as integers
        whole = pc.ascii_is_decimal(pc.ascii_ltrim(texts, "-"))
        texts = pc.if_else(whole, pc.binary_join_element_wise(texts, ".0", ""), texts)
    elif column.dtype.kind == "b":
        texts = pc.ascii_capitalize(texts)
    elif column.dtype.kind not in "iu":
        marks = f'["\\r\\n{separator}]'
        if pc.any(pc.match_substring_regex(pc.unique(texts), marks)).as_py():
            special = pc.match_substring_regex(texts, marks)
            doubled = pc.replace_substring(texts, '"', '""')
            texts = pc.if_else(special, pc.binary_join_element_wise('"', doubled, '"', ""), texts)
    return pc.fill_null(texts, "")


def _is_text(cells: pd.Series) -> bool:
    return cells.dtype.kind not in "iufbmM"


def _distinct(cells: pd.Series) -> pd.Series:
    return cells.astype("str").drop_duplicates()


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with an apostrophe before each header or cell that looks like a formula."""

    def guard(cell: object) -> object:
        return guard_formula(cell) if isinstance(cell, str) else cell

    frame = frame.rename(columns=guard)
    for place, (_, cells) in enumerate(list(frame.items())):
        if _is_text(cells) and _distinct(cells).str.match(r"[\s'=+\-@]|[^ -~]").any():
            frame.isetitem(place, cells.astype(object).map(guard))
    return frame


def _uniform(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with text for each column of mixed types, which Parquet cannot hold."""
    kinds = {column: pd.api.types.infer_dtype(cells) for column, cells in frame.items()}
    mixed = [column for column, kind in kinds.items() if kind.startswith("mixed")]
    return frame.astype(dict.fromkeys(mixed, "str"))
