"""From paths to bytes, and from bytes to UTF-8 text."""

import codecs
import glob
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from nsde_risk.errors import InputError
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.columns import ParseOptions

logger = logging.getLogger(__name__)

GZIP = b"\x1f\x8b"
"""The first bytes of a gzip file."""
HEAD_BYTES = 4096
"""So much of a file's start is examined to tell its kind."""

_MOST_GZIP_RATIO = 1032
"""Deflate shrinks data at most so many times."""
_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".ods")
_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Western text has an accent here and there; other scripts, read as Windows-1252, have runs.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{3}|[\x81-\x90\x98-\x9f\xa1\xa2\xa4\xa6-\xaf\xb1-\xbf]")


def list_files(path: str | Path) -> list[Path]:
    """Return a file itself, the tables in a folder, or a pattern's matches, in order of name."""
    if not str(path).strip():
        raise InputError("An empty path was given in place of a file.")
    try:
        path = Path(path).expanduser()
        if path.is_dir():
            return _tables_in_folder(path)
        if path.exists():
            return [path]
        matches = sorted(glob.glob(str(path)))  # noqa: PTH207 (Path.glob takes no absolute pattern)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if not matches:
        where = "" if path.is_absolute() else f" (relative to {Path.cwd()})"
        raise InputError(f"{path}: no such file or folder{where}.")
    return [Path(match) for match in matches]


def _tables_in_folder(path: Path) -> list[Path]:
    """Return a folder's tables in order of name, and warn of its other entries."""
    # Names that begin so are lock files and the like.
    hidden = (".", "~$", "_")
    entries = [entry for entry in sorted(path.iterdir()) if not entry.name.startswith(hidden)]
    # Beside other tables, a JSON file is more likely to describe them than to be one.
    files = _ending_in(entries, _SUFFIXES) or _ending_in(entries, _JSON_SUFFIXES)
    for entry in sorted(set(entries) - set(files)):
        logger.warning("%s is not a table, and is not read.", entry)
    if not files:
        suffixes = ", ".join(_SUFFIXES + _JSON_SUFFIXES)
        raise InputError(f"{path} holds no tables: no file ends in {suffixes}.")
    return files


def _ending_in(entries: list[Path], suffixes: tuple[str, ...]) -> list[Path]:
    files = [entry for entry in entries if entry.is_file()]
    tables = [file for file in files if file.name.lower().endswith(suffixes)]
    return [file for file in tables if not file.name.lower().startswith("readme")]


@contextmanager
def file_errors(path: Path) -> Iterator[None]:
    """Turn what goes wrong in reading and decompressing a file into an ``InputError``."""
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or incomplete gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, decompressed if it is gzip, whatever its name says."""
    with file_errors(path):
        limits.check_bytes(path.stat().st_size, str(path))
        with path.open("rb") as stream:
            # A pipe or a device has no size to check beforehand.
            data = stream.read() if path.is_file() else _drain(stream, str(path))
    return unzipped(data, path)


def unzipped(data: bytes, path: Path) -> bytes:
    """Return the bytes of a file, decompressed if they are gzip."""
    if not data.startswith(GZIP):
        return data
    with file_errors(path):
        # Where the content could pass the limit, a first pass counts without keeping anything,
        # so that a refusal costs no memory.
        if len(data) * _MOST_GZIP_RATIO > limits.MAX_FILE_BYTES:
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as unpacked:
                size = unpacked.seek(limits.MAX_FILE_BYTES + 1)
            limits.check_bytes(size, f"{path}, once decompressed,")
        return gzip.decompress(data)


def _drain(stream: io.BufferedReader, name: str) -> bytes:
    """Read a pipe to its end, but refuse it as soon as it passes the limit for a file."""
    buffer = io.BytesIO()
    for block in iter(lambda: stream.read(2**24), b""):
        buffer.write(block)
        limits.check_bytes(buffer.tell(), name)
    return buffer.getvalue()


@dataclass(frozen=True)
class DecodedText:
    """Text in UTF-8. Bytes of an unknown code page are U+FFFD, and matter only in cells in use.

    Attributes:
        notes: what was assumed, for the caller to report.
        likely_encoding: a guess at that code page, which is offered in messages but never used.
    """

    data: bytes
    notes: tuple[str, ...] = ()
    likely_encoding: str | None = None


def decode(data: bytes, name: str, parse_options: ParseOptions) -> DecodedText:
    """Decode by the byte-order mark, else as UTF-8, else by the setting, else as Windows-1252."""
    marked = next((encoding for bom, encoding in _BOMS if data.startswith(bom)), None)
    encoding = marked or _unmarked_utf16(data)
    if encoding:
        return DecodedText(_recode(data, encoding, name).replace(codecs.BOM_UTF8, b""))
    if data.isascii():
        return DecodedText(data)
    text = data.decode("utf-8", errors="replace")
    if "\ufffd" not in text:
        return DecodedText(data)
    if parse_options.encoding is not None:
        return DecodedText(_recode(data, parse_options.encoding, name))
    if not _NOT_WESTERN.search(data) and text.replace("\ufffd", "").isascii():
        note = f"not UTF-8, so read as Windows-1252; {parse_options.prefix}encoding names another"
        return DecodedText(_recode(data, "cp1252", name), notes=(note,))

    from charset_normalizer import from_bytes

    lines = [line for line in data[: 2**20].splitlines() if not line.isascii()]
    guess = from_bytes(b"\n".join(lines[:50])).best()
    return DecodedText(text.encode(), likely_encoding=guess.encoding if guess else None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Return the kind of UTF-16 if every other byte tends to be zero, as in Latin text."""
    head = data[:HEAD_BYTES]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > max(len(head) // 4, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _recode(data: bytes, encoding: str, name: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding} text: {error}") from None
