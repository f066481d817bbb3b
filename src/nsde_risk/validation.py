"""The one validator: config values, command-line words and API arguments, by type hints."""

import dataclasses
import difflib
import inspect
import json
import math
import pkgutil
import sys
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

_T = TypeVar("_T")
_EXPECTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text",
    "dict_type": "a mapping such as {name: value}",
    "list_type": "a list",
    "tuple_type": "a list",
}
_UNFIT = object()
_WORDS = {"null": None, "true": True, "false": False}


def build(target: Callable[..., _T], values: Mapping[str, Any], prefix: str = "") -> _T:
    """Call ``target`` with checked ``values``; ``prefix`` is their place in the config."""
    return target(**bind(target, values, prefix))


def build_each(
    targets: Sequence[Callable[..., Any]], values: Mapping[str, Any], prefix: str = ""
) -> list[Any]:
    """Several settings classes from one section of the config, each from its own keys."""
    keys = [parameters(target) for target in targets]
    refuse_unknown(values, (key for own in keys for key in own), prefix)
    return [
        build(target, {key: values[key] for key in own if key in values}, prefix)
        for target, own in zip(targets, keys, strict=True)
    ]


def bind(
    target: Callable[..., Any], values: Mapping[str, Any], prefix: str = "", partial: bool = False
) -> dict[str, Any]:
    """``values`` as keyword arguments of ``target``, converted to the types that it declares.

    With ``partial``, required arguments may be missing: the caller supplies them later.
    """
    named = parameters(target)
    if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(target).parameters.values()):
        refuse_unknown(values, named, prefix)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in values and not partial:
            raise InputError(f"{prefix}{name}=... is required.")
    hints = type_hints(target)
    return {name: convert(value, hints.get(name), prefix + name) for name, value in values.items()}


def parameters(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters of ``target`` that can be given by name."""
    return {
        name: parameter
        for name, parameter in inspect.signature(target).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def type_hints(target: Any) -> dict[str, Any]:
    if inspect.isclass(target) and not dataclasses.is_dataclass(target):
        target = target.__init__
    try:
        return typing.get_type_hints(target)
    except NameError:  # a hint that is imported for type checkers only; its values go unchecked
        return {}


def refuse_unknown(given: Iterable[str], known: Iterable[str], prefix: str = "") -> None:
    known = list(known)
    for name in given:
        if name not in known:
            close = closest(str(name), known)
            hint = f"Did you mean {prefix}{close}?" if close else f"Keys: {', '.join(known)}."
            raise InputError(f"{prefix}{name} is not a key. {hint}")


def closest(name: str, known: Sequence[str]) -> str | None:
    """The key that ``name`` most likely means: one that it abbreviates, as ``lr``, or misspells."""
    for key in known:
        section, dot, last = key.rpartition(".")
        if "_" in last and name == section + dot + "".join(word[:1] for word in last.split("_")):
            return key
    return next(iter(difflib.get_close_matches(name, known, n=1)), None)


def import_name(name: str, place: str, module_dirs: Sequence[Path] = ()) -> Any:
    """What a dotted name stands for, on Python's path or else in ``module_dirs``.

    Args:
        place: how an error shows the name in the config.
    """
    path = sys.path.copy()
    sys.path.extend(map(str, module_dirs))
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(f"{place} cannot be imported: {error}") from None
    finally:
        sys.path[:] = path


def import_class(target: Any, key: str, module_dirs: Sequence[Path] = ()) -> Any:
    """The class that ``key._target_`` names, on Python's path or else in ``module_dirs``."""
    found = target
    if not inspect.isclass(target):
        found = import_name(str(target), f"{key}._target_={target}", module_dirs)
    if not inspect.isclass(found):
        raise InputError(f"{key}._target_ must name a class, and {target} is not one.")
    return found


def convert(value: Any, hint: Any, key: str) -> Any:
    """``value`` as the type ``hint``: its first reading that pydantic's strict mode accepts.

    Strict, since the lax mode takes ``true`` for a count of 1, and 1 for ``true``.
    """
    if inspect.isclass(hint) and dataclasses.is_dataclass(hint):
        return value if isinstance(value, hint) else build(hint, as_mapping(value, key), f"{key}.")
    if not _is_plain(hint):  # it promises nothing, or names a class such as a data frame
        return str(value) if isinstance(value, Path) else value
    if (first := _as_it_stands(next(_readings(value)), hint)) is not _UNFIT:
        return first
    from pydantic import ValidationError

    adapter = _adapter(hint)
    errors: list[ErrorDetails] = []
    for reading in _readings(value):
        try:
            result = adapter.validate_json(json.dumps(reading), strict=True)
        except ValidationError as error:
            errors += error.errors()
        except TypeError:
            # A date or a data frame, where a config has text: the settings class judges it.
            if hint is str or str in typing.get_args(hint):
                return value
        else:
            return tuple(result) if typing.get_origin(hint) is Sequence else result
    depth = max((len(error["loc"]) for error in errors), default=0)
    expected = dict.fromkeys(_expected(error) for error in errors if len(error["loc"]) == depth)
    if not expected:
        raise InputError(f"{key} cannot be a {type(value).__name__}.")
    raise InputError(f"{key} must be {' or '.join(expected)}, not {value!r}.")


def as_mapping(value: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be {_EXPECTED['dict_type']}, not {value!r}.")
    return value


@cache
def _adapter(hint: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(hint)


def _as_it_stands(reading: Any, hint: Any) -> Any:
    """A value of the very type wanted. Most are, and pydantic is slow to load."""
    if typing.get_origin(hint) is tuple and hint.__args__[-1] is ... and type(reading) is list:
        items = tuple(_as_it_stands(item, hint.__args__[0]) for item in reading)
        return _UNFIT if _UNFIT in items else items
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    options, kind = typing.get_args(hint) if is_union else (hint,), type(reading)
    words = [w for each in options if typing.get_origin(each) is Literal for w in each.__args__]
    if kind in options or (kind is str and reading in words):
        return reading
    return float(reading) if kind is int and float in options and abs(reading) < 2**53 else _UNFIT


def _is_plain(hint: Any) -> bool:
    if typing.get_origin(hint) is Literal or hint in (bool, int, float, str, type(None), ...):
        return True
    arguments = typing.get_args(hint)
    return bool(arguments) and all(map(_is_plain, arguments))


def _readings(value: Any) -> Iterator[Any]:
    """What a value may stand for: the command line gives only text, and one item for a list."""
    for leaf in _parsed, lambda item: item, _as_text:
        reading = _map_leaves(value, leaf)
        yield reading
        if not isinstance(reading, list | dict | None):
            yield [reading]


def _map_leaves(value: Any, leaf: Callable[[Any], Any]) -> Any:
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _map_leaves(item, leaf) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_map_leaves(item, leaf) for item in value]
    if isinstance(value, Path) or (isinstance(value, float) and math.isnan(value)):
        value = str(value)  # NaN is no number, and as text no hint takes it for one
    return leaf(value)


def _parsed(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, str):
        return value
    for kind in int, float:
        with suppress(ValueError):
            if not math.isnan(number := kind(value)):
                return number
    return _WORDS.get(value if value.lower() == "null" else value.lower(), value)


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _expected(error: "ErrorDetails") -> str:
    if error["type"] == "literal_error":
        return "one of " + error["ctx"]["expected"].replace("'", "").replace(" or ", ", ")
    return _EXPECTED.get(error["type"], error["msg"].removeprefix("Input should be "))


def updated(settings: Sequence[Any], keys: Mapping[str, Any] | None, group: str) -> list[Any]:
    """Settings dataclasses, each with those of its fields replaced that ``keys`` names."""
    keys = {} if keys is None else as_mapping(keys, group)
    refuse_unknown(keys, (key for each in settings for key in parameters(type(each))), f"{group}.")
    own = [{k: v for k, v in keys.items() if k in parameters(type(each))} for each in settings]
    return [
        dataclasses.replace(each, **bind(type(each), values, f"{group}."))
        for each, values in zip(settings, own, strict=True)
    ]


def plain(value: Any) -> Any:
    """Settings as nested dicts and lists, fit for YAML and JSON."""
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value) if f.init}
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one mapping with dotted keys."""
    flat = {}
    for name, value in tree.items():
        if isinstance(value, Mapping) and value:
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat
