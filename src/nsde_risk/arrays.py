"""Array aliases, and the decorators that every compiled kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Dates = NDArray[np.datetime64]

_F = TypeVar("_F", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken, so NaN and infinity keep their meaning.
# NumPy's error model drops the zero-division branch that would stop loops from vectorising.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: _F) -> _F:
    """Compile on first use, cache the machine code on disk, and release the GIL."""
    return cast(_F, numba.njit(cache=True, **_OPTIONS)(function))


def inline(function: _F) -> _F:
    """Compile a scalar helper into its callers, so that their loops can vectorise."""
    return cast(_F, numba.njit(forceinline=True, **_OPTIONS)(function))
