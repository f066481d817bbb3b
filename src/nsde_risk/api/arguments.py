"""Check what callers pass, so that a slip in a notebook gets the product's own error."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nsde_risk.data.cleaning import PrepareSettings
from nsde_risk.data.dates import day_first_proofs, is_ambiguous, parse_date
from nsde_risk.data.read_settings import ReadSettings
from nsde_risk.data.text import underlying_name
from nsde_risk.errors import InputError
from nsde_risk.scenarios.saved import SavedModel, load_model

Keys = Mapping[str, Any] | None
"""Config keys of one group without its prefix, such as ``{"day_first": True}``."""

_Settings = TypeVar("_Settings")


def with_keys(settings: _Settings, keys: Keys, group: str) -> _Settings:
    """A settings dataclass with some of its fields replaced."""
    _check_keys(keys, group, settings)
    plain = {key: _plain(value) for key, value in (keys or {}).items()}
    for key, value in plain.items():
        # The text "false" is true, and 2.5 epochs would fail only once training has begun.
        kind = type(getattr(type(settings), key, None))
        if kind in (bool, int) and type(value) is not kind:
            raise InputError(f"{group}.{key} must be of type {kind.__name__}, not {value!r}.")
    try:
        return replace(settings, **plain)  # type: ignore[type-var]
    except TypeError:
        raise InputError(f"{group}: a value in {plain} has the wrong type.") from None


def dataset_settings(
    keys: Keys, read: ReadSettings, prepare: PrepareSettings
) -> tuple[ReadSettings, PrepareSettings]:
    """Share ``dataset`` keys out between reading and preparation."""
    _check_keys(keys, "dataset", read, prepare)
    reading = {key: value for key, value in (keys or {}).items() if hasattr(read, key)}
    preparing = {key: value for key, value in (keys or {}).items() if key not in reading}
    return with_keys(read, reading, "dataset"), with_keys(prepare, preparing, "dataset")


def _check_keys(keys: Keys, group: str, *settings: Any) -> None:
    if keys is not None and not isinstance(keys, Mapping):
        raise InputError(f"{group} maps keys to values; it cannot be {keys!r}.")
    known = [field.name for each in settings for field in fields(each)]
    if unknown := [key for key in keys or {} if key not in known]:
        raise InputError(f"{group}.{unknown[0]} is not a key here. Use {', '.join(known)}.")


def _plain(value: Any) -> Any:
    """Settings are saved as JSON, which has no paths or NumPy scalars."""
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(map(_plain, value))
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, Path) else value


def whole(value: object, key: str, least: int, most: int | None = None) -> int:
    """An integer within bounds."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    bounds = f"of {least} or more" if most is None else f"from {least} to {most:,}"
    raise InputError(f"{key} must be a whole number {bounds}, not {value!r}.")


def day(value: object, key: str) -> np.datetime64:
    """A date, from text or from any of Python's, NumPy's and pandas' types."""
    order = False not in day_first_proofs([value])
    if is_ambiguous(value) or (date := parse_date(value, order)) is None:
        raise InputError(f"{key} must be a date like 2024-01-31, not {value!r}.")
    return np.datetime64(date, "D")


def underlying_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(underlying_name(str(n)) for n in ([names] if isinstance(names, str) else names))


def as_model(model: SavedModel | str | Path) -> SavedModel:
    if not isinstance(model, SavedModel | str | Path):
        raise InputError(f"model is a fitted model or its folder, not {type(model).__name__}.")
    return model if isinstance(model, SavedModel) else load_model(model)
