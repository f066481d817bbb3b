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
_ROWS, _FEW_ROWS = 50_000, 10_000
"""The most that are turned into text at once, and the most that one thread takes alone."""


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
    with (
        path.open("wb") as file,
        # No name or time in the gzip header, so that equal tables give equal files.
        gzip.GzipFile("", "wb", 5, file, mtime=0) if compress else nullcontext(file) as stream,
    ):
        # A lone CR would end the row in a spreadsheet, which expects one only under CRLF line ends.
        texts = (_distinct(cells) for _, cells in frame.items() if _is_text(cells))
        has_cr = any(cells.str.contains("\r", regex=False).any() for cells in texts)
        end = "\r\n" if has_cr else "\n"
        stream.write(frame[:0].to_csv(sep=separator, index=False, lineterminator=end).encode())
        # How a time is written depends on its whole column, so that is settled first.
        columns = [c if c.dtype.kind in "iufb" else c.astype("str") for _, c in frame.items()]
        for first in range(0, len(frame) if columns else 0, _ROWS):
            part = [column.iloc[first : first + _ROWS] for column in columns]
            threads = usable_cores() if len(part[0]) > _FEW_ROWS else 1
            cells = list(ordered_map(lambda column: _cells(column, separator), part, threads))
            lines = pc.binary_join_element_wise(*cells, separator)
            if len(cells) == 1:  # an empty line is no row
                lines = pc.if_else(pc.equal(lines, ""), '""', lines)
            stream.write((end.join(lines.to_pylist()) + end).encode())


def _cells(column: pd.Series, separator: str) -> pa.Array:
    """As pandas would write them, but several times as fast. Arrow's writer quotes all text."""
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
    def guard(cell: object) -> object:
        return guard_formula(cell) if isinstance(cell, str) else cell

    frame = frame.rename(columns=guard)
    for place, (_, cells) in enumerate(list(frame.items())):
        if _is_text(cells) and _distinct(cells).str.match(r"[\s'=+\-@]|[^ -~]").any():
            frame.isetitem(place, cells.astype(object).map(guard))
    return frame


def _uniform(frame: pd.DataFrame) -> pd.DataFrame:
    """A Parquet column has one type, so a column that mixes text and numbers becomes text."""
    mixed = [c for c, cells in frame.items() if pd.api.types.infer_dtype(cells).startswith("mixed")]
    return frame.astype(dict.fromkeys(mixed, "str"))
