"""Array aliases, and the two decorators that compile loops with numba.

A *kernel* is a compiled function that Python calls. An *inline helper* is a step of a kernel, which
is compiled into it.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Dates = NDArray[np.datetime64]

logger = logging.getLogger(__name__)

_F = TypeVar("_F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken, so NaN and infinity keep their meaning.
# NumPy's error model drops the zero-division branch that would stop loops from vectorising.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rf"^(?:from|import) {_PACKAGE.name}\b([\w.]*)(?: import (\([^)]*|.*))?", re.M)
"""Matches an import from this package, and captures the module's path and the imported names."""


def kernel(function: _F) -> _F:
    """Compile a function on its first use, cache the machine code on disk, and release the GIL.

    Each new combination of argument types, which includes an array's layout and whether it is
    writable, is compiled again. So callers should pass arrays of one kind: see ``dense``.
    """
    # Numba watches only the kernel's own file, yet compiles in the helpers and constants of
    # others. It names its cache files after the function, so the name carries those files' digest.
    function.__qualname__ += f"_{_imports_digest(Path(function.__code__.co_filename))}"
    try:
        return cast(_F, numba.njit(cache=True, nogil=True, **_ARITHMETIC)(function))
    except RuntimeError:  # there is no folder that numba can write to
        _warn_of_no_cache()
        return cast(_F, numba.njit(nogil=True, **_ARITHMETIC)(function))


def inline(function: _F) -> _F:
    """Compile a helper into the kernels that call it. It cannot allocate arrays.

    Called from Python, the helper is an ordinary, slow function.
    """
    # A loop that still holds a call cannot vectorise, hence `forceinline`. Without numba's runtime
    # (`_nrt`), an array that is passed in or sliced costs no atomic reference count.
    return cast(_F, register_jitable(forceinline=True, _nrt=False, **_ARITHMETIC)(function))


def dense(values: ArrayLike) -> Floats:
    """Return values as a writable, C-ordered array of floats, which is a copy only if need be."""
    array = np.asarray(values, np.float64, order="C")
    return array if array.flags.writeable else array.copy()


@cache
def _warn_of_no_cache() -> None:
    logger.warning(
        "No folder can hold the compiled kernels, so every process compiles them again. "
        "Set NUMBA_CACHE_DIR to a writable one."
    )


@cache
def _imports_digest(file: Path) -> str:
    """Return a hash of the package's files that ``file`` imports, directly or through others."""
    found: set[Path] = set()
    unread = set(_imported_files(file))
    while unread:
        found |= unread
        unread = {imported for source in unread for imported in _imported_files(source)} - found
    contents = b"".join(source.read_bytes() for source in sorted(found))
    return hashlib.sha256(contents).hexdigest()[:12]


@cache
def _imported_files(file: Path) -> set[Path]:
    """Return the package's files that the unindented import statements of ``file`` name."""
    source = file.read_text(encoding="utf-8") if file.is_file() else ""
    stems = []
    for module, names in _IMPORT.findall(source):
        stem = _PACKAGE.joinpath(*module.split("."))
        stems.append(stem)
        # Any of the imported names may be a module too.
        stems.extend(stem / name for name in re.findall(r"\w+", names))
    modules = [stem.with_suffix(".py") for stem in stems]
    packages = [stem / "__init__.py" for stem in stems]
    return {candidate for candidate in modules + packages if candidate.is_file()}
