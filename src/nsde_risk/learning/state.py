"""What training gives, as plain values and arrays, and the checks with which it is read back.

Compiled kernels trust the shapes of their arrays, so each is checked as it leaves a file.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nsde_risk.errors import InputError

LearnedState = Mapping[str, Any]
"""Nested dictionaries and lists of numbers, text, booleans, None and numeric arrays."""


def plain_state(value: Any, place: str) -> Any:
    """Copy ``value`` as it would come back from a saved model, where tuples are lists.

    Args:
        place: what errors call the value.
    """
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return np.array(value, order="C")
    if isinstance(value, list | tuple):
        return [plain_state(item, f"{place}[{i}]") for i, item in enumerate(value)]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: plain_state(item, f"{place}[{key!r}]") for key, item in value.items()}
    raise InputError(
        f"{place} is a {type(value).__name__} that a saved model cannot hold. Use numbers, text, "
        "numeric NumPy arrays, lists, and dictionaries whose keys are text."
    )


def finite_array(
    state: LearnedState, key: str, *shape: int | None, dtype: type = np.float64
) -> np.ndarray:
    """Return a copy of the array ``state[key]``, after the checks of ``checked_array``."""
    return checked_array(state[key], key, *shape, dtype=dtype)


def checked_array(
    array: Any, name: str, *shape: int | None, dtype: type = np.float64
) -> np.ndarray:
    """Return a copy of a finite array of this shape and type, or else raise ``ValueError``.

    Args:
        name: what the error calls the array.
        shape: the length of each axis. None allows any length but zero.
    """
    is_array = isinstance(array, np.ndarray) and array.dtype == dtype and array.ndim == len(shape)
    has_shape = is_array and all(
        size > 0 if wanted is None else size == wanted
        for size, wanted in zip(array.shape, shape, strict=True)
    )
    if not has_shape or not np.isfinite(array).all():
        raise ValueError(f"{name} has the wrong shape or type, or is not finite")
    return np.array(array)


def finite_number(value: Any) -> float:
    """Return a saved number as a float, or raise ``ValueError``. A boolean is no number."""
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)


def names(values: Any) -> tuple[str, ...]:
    """Return a saved list of one or more names as a tuple, or raise ``ValueError``."""
    is_text = isinstance(values, list) and all(isinstance(value, str) for value in values)
    if not is_text or not values:
        raise ValueError("a list of names is empty, or holds something else")
    return tuple(values)
