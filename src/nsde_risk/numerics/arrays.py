"""Array aliases, and the decorators that every compiled kernel uses."""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Dates = NDArray[np.datetime64]

logger = logging.getLogger(__name__)

_F = TypeVar("_F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken, so NaN and infinity keep their meaning.
# NumPy's error model drops the zero-division branch that would stop loops from vectorising.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS["no_cfunc_wrapper"] = True  # nothing calls a kernel from C, and each wrapper takes time
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rf"^(?:from|import) {_PACKAGE.name}\b([\w.]*)(?: import (\([^)]*|.*))?", re.M)


def kernel(function: _F) -> _F:
    """Compile on first use, cache the machine code on disk, and release the GIL."""
    # Numba watches only the kernel's own file, yet compiles in the helpers and constants of
    # others. It names its cache files after the function, so the name carries those files' digest.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename))}"
    try:
        return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # there is no folder that numba can write to
        _warn_of_no_cache()
        return cast(_F, numba.njit(**_OPTIONS)(function))


def inline(function: _F) -> _F:
    """Compile a helper into its callers, so that their loops can vectorise. It cannot allocate."""
    # Without numba's runtime, an array that is passed in costs no atomic reference count.
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "_nrt": False}
    return cast(_F, numba.njit(**options)(function))


@cache
def _warn_of_no_cache() -> None:
    logger.warning(
        "No folder can hold the compiled kernels, so every process compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable one."
    )


@cache
def _source_digest(file: Path) -> str:
    """Of the package's files that ``file`` imports, directly or not."""
    found, waiting = set[Path](), set(_imported(file))
    while waiting:
        found |= waiting
        waiting = {other for each in waiting for other in _imported(each)} - found
    return hashlib.sha256(b"".join(each.read_bytes() for each in sorted(found))).hexdigest()[:12]


@cache
def _imported(file: Path) -> set[Path]:
    source = file.read_text(encoding="utf-8") if file.is_file() else ""
    stems = []
    for module, names in _IMPORT.findall(source):
        stem = _PACKAGE.joinpath(*module.split("."))
        stems += [stem, *(stem / name for name in re.findall(r"\w+", names))]
    files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return {file for file in files if file.is_file()}
