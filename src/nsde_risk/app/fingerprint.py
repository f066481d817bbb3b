"""Digests of values, files and code, from which cache keys are made."""

import dataclasses
import hashlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import nsde_risk
from nsde_risk.app.sources import own_modules

LAYERS = (
    "numerics",
    "pricing",
    "arbitrage",
    "io",
    "market",
    "learning",
    "engines",
    "store",
    "valuation",
    "risk",
    "backtest",
    "study",
)
"""The packages whose code decides results. Each imports only from those before it."""
# The libraries whose versions may change a result.
_LIBRARIES = (
    "exchange-calendars",
    "highspy",
    "nsde-risk",
    "numba",
    "numpy",
    "pandas",
    "pyarrow",
    "pytorch-lightning",
    "scipy",
    "statsmodels",
    "torch",
)
_FINGERPRINT_DIGITS = 32
_BATCH_BYTES = 2**20
"""Small chunks are digested together, since each update lets other threads take Python's lock."""


def fingerprint(value: object) -> str:
    """Return a hexadecimal digest of a value's content, which is the same in any process.

    MLflow records some fingerprints, and runs of all releases are compared by them. So the encoding
    of the values that are already supported must never change.
    """
    digest = hashlib.sha256()
    batch = bytearray()
    for chunk in _chunks(value):
        batch += len(chunk).to_bytes(8, "little")
        batch += chunk
        if len(batch) >= _BATCH_BYTES:
            digest.update(batch)
            batch.clear()
    digest.update(batch)
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]


def _chunks(value: Any) -> Iterator[bytes]:
    """Yield the bytes that encode a value's content, piece by piece."""
    if isinstance(value, np.ndarray):
        yield f"array {value.dtype} {value.shape}".encode()
        if value.dtype == object:
            yield from _chunks(value.tolist())
        else:
            yield value.tobytes()
    elif isinstance(value, bytes):
        yield from (b"bytes", value)
    elif isinstance(value, str | int | float | np.generic | range | Path | None):
        yield repr(value).encode()
    elif isinstance(value, Enum):
        yield from _chunks((type(value), value.name))
    elif isinstance(value, pd.DataFrame):
        rows = pd.util.hash_pandas_object(value).to_numpy()
        yield from _chunks(("frame", list(map(str, value.columns)), rows))
    elif isinstance(value, pa.Table):
        yield from (b"table", value.schema.serialize().to_pybytes())
        yield from (batch.serialize().to_pybytes() for batch in value.to_batches())
        for column in value.columns:  # a batch has only the codes of these
            if pa.types.is_dictionary(column.type):
                yield from _chunks([chunk.dictionary.to_pylist() for chunk in column.chunks])
    elif hasattr(value, "tocsr"):  # SciPy's sparse arrays, which are slow to import
        matrix = value.tocsr()
        yield from _chunks(("sparse", matrix.shape, matrix.indptr, matrix.indices, matrix.data))
    elif isinstance(value, Mapping):
        # In order: the order of underlyings, for one, decides the order of training rows.
        yield from _chunks(("mapping", *value.items()))
    elif isinstance(value, list | tuple):
        yield f"sequence {len(value)}".encode()
        for item in value:
            yield from _chunks(item)
    elif isinstance(value, type):
        yield from _chunks((value.__module__, value.__qualname__, _foreign_source(value)))
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        yield from _chunks((type(value), fields))
    else:
        raise TypeError(
            f"A cache key cannot hold a {type(value).__name__}; "
            "use arrays, data frames, dataclasses and plain values."
        )


@cache
def _foreign_source(cls: type) -> list[str]:
    """Return digests of the files outside the product that a class depends on.

    They are part of its fingerprint, so that editing an engine discards its cached forecasts.
    """
    paths = []
    for base in cls.__mro__:
        module = inspect.getmodule(base)
        if module is None or module.__name__.split(".")[0] == nsde_risk.__name__:
            continue
        file = getattr(module, "__file__", None)
        if file:
            paths.append(Path(file).resolve())
    paths += own_modules(cls).values()
    return [_file_digest(path) for path in dict.fromkeys(paths)]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_contents(files: Iterable[Path]) -> list[tuple[str, str]]:
    """Return each file's name and digest. A name matters, as it can replace a missing column."""
    return [(file.name, _file_digest(file)) for file in files]


def product_files(layer: str = LAYERS[-1]) -> list[Path]:
    """Return the product's top-level source files, and those of the layers up to ``layer``."""
    package = Path(nsde_risk.__file__).parent
    files = sorted(package.glob("*.py"))
    for name in LAYERS[: LAYERS.index(layer) + 1]:
        files += sorted((package / name).rglob("*.py"))
    return files


@cache
def code_version(layer: str = LAYERS[-1]) -> str:
    """Return a digest of the product's source up to ``layer``, and of the libraries' versions."""
    digests = [_file_digest(file) for file in product_files(layer)]
    versions = [version(library) for library in _LIBRARIES]
    return fingerprint((digests, versions))
