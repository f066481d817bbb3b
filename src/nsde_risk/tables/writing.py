"""The one way out for tables."""

import gzip
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.tables.staging import staged
from nsde_risk.tables.text import guard_formula

_OUTPUTS = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz", ".parquet")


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
        # A lone CR would end the row in a spreadsheet, and is quoted only under CRLF line ends.
        texts = (cells.astype("str") for _, cells in frame.items() if _is_text(cells))
        has_cr = any(cells.str.contains("\r", regex=False).any() for cells in texts)
        frame.to_csv(stream, sep=separator, index=False, lineterminator="\r\n" if has_cr else "\n")


def _is_text(cells: pd.Series) -> bool:
    return cells.dtype.kind not in "iufbmM"


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    def guard(cell: object) -> object:
        return guard_formula(cell) if isinstance(cell, str) else cell

    frame = frame.rename(columns=guard)
    for place, (_, cells) in enumerate(list(frame.items())):
        if _is_text(cells) and cells.astype("str").str.match(r"[\s'=+\-@]|[^ -~]").any():
            frame.isetitem(place, cells.astype(object).map(guard))
    return frame


def _uniform(frame: pd.DataFrame) -> pd.DataFrame:
    """A Parquet column has one type, so a column that mixes text and numbers becomes text."""
    mixed = [c for c, cells in frame.items() if pd.api.types.infer_dtype(cells).startswith("mixed")]
    return frame.astype(dict.fromkeys(mixed, "str"))
