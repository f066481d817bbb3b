"""The one validator of config values, command-line words and API arguments.

Values are checked against the type hints of the function or settings class that takes them. A
wrong one raises an ``InputError`` that names its key. Here a ``prefix`` is the place of a section
in the config, such as ``"dataset."``, and serves only to give keys their full names in errors.
"""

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
# By the type of pydantic's error, the words that complete "KEY must be ...".
_EXPECTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "string_type": "text",
    "dict_type": "a mapping such as {name: value}",
    "list_type": "a list",
    "tuple_type": "a list",
}
_NEEDS_CONVERSION = object()
_KEYWORDS = {"null": None, "true": True, "false": False}
_EXACT_FLOAT_LIMIT = 2**53
"""A float holds every whole number below this exactly."""


def build(target: Callable[..., _T], values: Mapping[str, Any], prefix: str = "") -> _T:
    """Call ``target`` with ``values`` as its keyword arguments, checked and converted."""
    return target(**bind(target, values, prefix))


def build_each(
    targets: Sequence[Callable[..., Any]], values: Mapping[str, Any], prefix: str = ""
) -> list[Any]:
    """Build several settings classes from one section of the config, each from its own keys."""
    known_keys = [key for target in targets for key in parameters(target)]
    refuse_unknown(values, known_keys, prefix)
    instances = []
    for target in targets:
        arguments = {key: values[key] for key in parameters(target) if key in values}
        instances.append(build(target, arguments, prefix))
    return instances


def bind(
    target: Callable[..., Any], values: Mapping[str, Any], prefix: str = "", partial: bool = False
) -> dict[str, Any]:
    """Return ``values`` as keyword arguments of ``target``, in the types that it declares.

    Unknown keys are refused, unless ``target`` takes ``**kwargs``. With ``partial``, required
    arguments may be missing, for the caller to supply later.
    """
    named = parameters(target)
    declared = inspect.signature(target).parameters.values()
    takes_any_key = any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared)
    if not takes_any_key:
        refuse_unknown(values, named, prefix)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in values and not partial:
            raise InputError(f"{prefix}{name}=... is required.")
    hints = type_hints(target)
    return {name: convert(value, hints.get(name), prefix + name) for name, value in values.items()}


def parameters(target: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return the parameters of a function or class that can be given by name."""
    return {
        name: parameter
        for name, parameter in inspect.signature(target).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def type_hints(target: Any) -> dict[str, Any]:
    """Return the type hints of a function, of a dataclass, or of another class's ``__init__``."""
    if inspect.isclass(target) and not dataclasses.is_dataclass(target):
        target = target.__init__
    try:
        return typing.get_type_hints(target)
    except NameError:  # a hint that is imported for type checkers only; its values go unchecked
        return {}


def refuse_unknown(given: Iterable[str], known: Iterable[str], prefix: str = "") -> None:
    """Raise an ``InputError`` for the first key that is not ``known``, and suggest another."""
    known = list(known)
    for name in given:
        if name in known:
            continue
        likely = closest(str(name), known)
        hint = f"Did you mean {prefix}{likely}?" if likely else f"Keys: {', '.join(known)}."
        raise InputError(f"{prefix}{name} is not a key. {hint}")


def closest(name: str, known: Sequence[str]) -> str | None:
    """Return the known key that ``name`` abbreviates or misspells, or None if there is none.

    An abbreviation is made of initials, as ``lr`` is of ``learning_rate``.
    """
    for key in known:
        section, dot, last = key.rpartition(".")
        initials = "".join(word[:1] for word in last.split("_"))
        if "_" in last and name == section + dot + initials:
            return key
    matches = difflib.get_close_matches(name, known, n=1)
    return matches[0] if matches else None


def import_name(name: str, place: str, module_dirs: Sequence[Path] = ()) -> Any:
    """Import the object with a dotted name, from Python's path or else from ``module_dirs``.

    Args:
        place: the key and value in the config, as an error should show them.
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
    """Return the class that the config's ``key._target_`` names.

    Args:
        target: the class's dotted name, or the class itself.
        module_dirs: folders to search after Python's path.
    """
    found = target
    if not inspect.isclass(target):
        found = import_name(str(target), f"{key}._target_={target}", module_dirs)
    if not inspect.isclass(found):
        raise InputError(f"{key}._target_ must name a class, and {target} is not one.")
    return found


def convert(value: Any, hint: Any, key: str) -> Any:
    """Return ``value`` as the type ``hint``, or raise an ``InputError`` that names ``key``.

    A dataclass is built from a mapping of its fields. Numbers, text, booleans and containers of
    them are converted, so that ``"30"`` can become ``(30,)``. With no hint, or one of any other
    class such as a data frame, the value goes unchecked, though a path becomes text.
    """
    if inspect.isclass(hint) and dataclasses.is_dataclass(hint):
        if isinstance(value, hint):
            return value
        return build(hint, as_mapping(value, key), f"{key}.")
    if not _is_plain(hint):
        return str(value) if isinstance(value, Path) else value
    first_reading = next(_readings(value))
    result = _without_conversion(first_reading, hint)
    if result is _NEEDS_CONVERSION:
        return _convert_with_pydantic(value, hint, key)
    return result


def _convert_with_pydantic(value: Any, hint: Any, key: str) -> Any:
    """Return the first reading of ``value`` that pydantic's strict mode accepts as ``hint``.

    The lax mode would take ``true`` for a count of 1, and 1 for ``true``.
    """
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
    if not errors:
        raise InputError(f"{key} cannot be a {type(value).__name__}.")
    # The deepest errors say most: that an item is no number, and not that the value is no list.
    depth = max(len(error["loc"]) for error in errors)
    expected = dict.fromkeys(_expected(error) for error in errors if len(error["loc"]) == depth)
    raise InputError(f"{key} must be {' or '.join(expected)}, not {value!r}.")


def as_mapping(value: Any, key: str) -> Mapping[str, Any]:
    """Return ``value`` if it is a mapping, and otherwise refuse it under the name ``key``."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be {_EXPECTED['dict_type']}, not {value!r}.")
    return value


@cache
def _adapter(hint: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(hint)


def _without_conversion(reading: Any, hint: Any) -> Any:
    """Return a reading that plainly fits ``hint``, or else ``_NEEDS_CONVERSION``.

    Most values fit, and this spares them pydantic, which is slow to load. As in pydantic, a list
    becomes a tuple and a whole number a float, if the hint asks for one.
    """
    origin = typing.get_origin(hint)
    kind = type(reading)
    if origin is tuple and hint.__args__[-1] is ... and kind is list:
        items = tuple(_without_conversion(item, hint.__args__[0]) for item in reading)
        return _NEEDS_CONVERSION if _NEEDS_CONVERSION in items else items

    options = typing.get_args(hint) if origin in (typing.Union, types.UnionType) else (hint,)
    if kind in options:
        return reading
    literals = [option for option in options if typing.get_origin(option) is Literal]
    if kind is str and any(reading in literal.__args__ for literal in literals):
        return reading
    if kind is int and float in options and abs(reading) < _EXACT_FLOAT_LIMIT:
        return float(reading)
    return _NEEDS_CONVERSION


def _is_plain(hint: Any) -> bool:
    """Tell whether a hint allows only numbers, text, booleans, None and containers of these."""
    if typing.get_origin(hint) is Literal or hint in (bool, int, float, str, type(None), ...):
        return True
    arguments = typing.get_args(hint)
    return bool(arguments) and all(map(_is_plain, arguments))


def _readings(value: Any) -> Iterator[Any]:
    """Yield what a value may stand for, in order of preference.

    The command line gives only text, and a config may give a number where text is meant. So the
    value is read with its text parsed, then as it is, then with its numbers as text. A single item
    may also stand for a list of one.
    """
    for read_leaf in (_parse_leaf, lambda leaf: leaf, _number_as_text):
        reading = _map_leaves(value, read_leaf)
        yield reading
        if not isinstance(reading, list | dict | None):
            yield [reading]


def _map_leaves(value: Any, read_leaf: Callable[[Any], Any]) -> Any:
    """Return ``value`` as nested dicts and lists, with ``read_leaf`` applied to each item."""
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _map_leaves(item, read_leaf) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_map_leaves(item, read_leaf) for item in value]
    if isinstance(value, Path) or (isinstance(value, float) and math.isnan(value)):
        value = str(value)  # NaN is no number, and as text no hint takes it for one
    return read_leaf(value)


def _parse_leaf(value: Any) -> Any:
    """Return the number, boolean or None that a text spells, and a whole float as an int."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, str):
        return value
    for kind in (int, float):
        with suppress(ValueError):
            number = kind(value)
            if not math.isnan(number):
                return number
    # Booleans may be in any case, but only the lower-case null stands for None.
    word = value if value.lower() == "null" else value.lower()
    return _KEYWORDS.get(word, value)


def _number_as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _expected(error: "ErrorDetails") -> str:
    """Return what one of pydantic's errors asks for, in words that follow "must be"."""
    if error["type"] == "literal_error":
        return "one of " + error["ctx"]["expected"].replace("'", "").replace(" or ", ", ")
    return _EXPECTED.get(error["type"], error["msg"].removeprefix("Input should be "))


def with_keys(settings: Sequence[Any], keys: Mapping[str, Any] | None, group: str) -> list[Any]:
    """Return a copy of each settings dataclass, with new values for the fields in ``keys``.

    Args:
        keys: values by the name of a field. Each must belong to at least one of the dataclasses.
        group: the name under which the user gave ``keys``, for errors.
    """
    keys = {} if keys is None else as_mapping(keys, group)
    prefix = f"{group}."
    known_keys = [key for original in settings for key in parameters(type(original))]
    refuse_unknown(keys, known_keys, prefix)
    copies = []
    for original in settings:
        fields = parameters(type(original))
        changes = {key: value for key, value in keys.items() if key in fields}
        copies.append(dataclasses.replace(original, **bind(type(original), changes, prefix)))
    return copies


def plain_settings(value: Any) -> Any:
    """Return settings as nested dicts and lists for YAML or JSON. Other objects become text."""
    if dataclasses.is_dataclass(value):
        return {
            f.name: plain_settings(getattr(value, f.name))
            for f in dataclasses.fields(value)
            if f.init
        }
    if isinstance(value, Mapping):
        return {name: plain_settings(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_settings(item) for item in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested mappings as one mapping with dotted keys. An empty one stays a value."""
    flat = {}
    for name, value in tree.items():
        if isinstance(value, Mapping) and value:
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat
