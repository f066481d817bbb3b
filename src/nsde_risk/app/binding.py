"""From config values and ``key=value`` words to typed arguments, by the target's own type hints."""

import collections.abc
import dataclasses
import difflib
import inspect
import math
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import yaml

from nsde_risk.errors import InputError

_T = TypeVar("_T")
_NOUNS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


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


def bind(target: Callable[..., Any], values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """``values`` as keyword arguments of ``target``, converted to the types that it declares."""
    named = parameters(target)
    if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(target).parameters.values()):
        refuse_unknown(values, named, prefix)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in values:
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
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {prefix}{close[0]}?" if close else f"Keys: {', '.join(known)}."
            raise InputError(f"{prefix}{name} is not a key. {hint}")


def convert(value: Any, hint: Any, key: str) -> Any:
    """``value`` as the type ``hint``. Text is parsed, since the command line gives nothing else."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return _convert_union(value, arguments, key)
    if origin is Literal:
        for choice in arguments:
            if str(value) == str(choice):
                return choice
        raise InputError(f"{key} must be one of {', '.join(map(str, arguments))}, not {value!r}.")
    if origin in (tuple, list, collections.abc.Sequence):
        if value is None:
            raise InputError(f"{key} must be a list, not null.")
        items = value if isinstance(value, list | tuple) else [value]
        items = [convert(item, arguments[0], key) for item in items]
        return items if origin is list else tuple(items)
    if origin in (dict, collections.abc.Mapping):
        pairs = _mapping(value, key).items()
        return {str(name): convert(item, arguments[1], f"{key}.{name}") for name, item in pairs}
    if inspect.isclass(hint) and dataclasses.is_dataclass(hint):
        return value if isinstance(value, hint) else build(hint, _mapping(value, key), f"{key}.")
    return _convert_scalar(value, hint, key) if hint in _NOUNS else value


def _convert_union(value: Any, options: Sequence[Any], key: str) -> Any:
    if type(None) in options and value in (None, "null"):
        return None
    *others, last = (option for option in options if option is not type(None))
    for option in others:
        try:
            return convert(value, option, key)
        except InputError:
            continue
    return convert(value, last, key)


def _convert_scalar(value: Any, kind: type, key: str) -> Any:
    if kind is bool:
        if str(value).lower() in ("true", "false"):
            return str(value).lower() == "true"
    elif isinstance(value, str | int | float) and not isinstance(value, bool):
        try:
            # Through text, so that 2.5 is refused as a whole number rather than cut to 2.
            converted = kind(str(value))
        except ValueError:
            pass
        else:
            if kind is not float or not math.isnan(converted):
                return converted
    raise InputError(f"{key} must be {_NOUNS[kind]}, not {value!r}.")


def _mapping(value: Any, key: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a mapping such as {{name: value}}, not {value!r}.")
    return value


def parse_words(words: Sequence[str]) -> dict[str, Any]:
    """``a.b=1 c=[x,y]`` as ``{"a": {"b": "1"}, "c": ["x", "y"]}``, without loading Hydra."""
    tree: dict[str, Any] = {}
    for word in words:
        key, equals, text = word.lstrip("+-").partition("=")
        if not (key and equals and text):
            raise InputError(f"Arguments have the form key=value, unlike {word!r}.")
        *parents, leaf = key.split(".")
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
            if not isinstance(node, dict):
                raise InputError(f"{parent} is given a value, so {key} cannot be given too.")
        node[leaf] = _parse_value(key, text)
    return tree


def _parse_value(key: str, text: str) -> Any:
    if text[0] not in "[{'\"":
        return text
    try:
        # The base loader keeps every scalar as text, so a run id such as 12e4 stays what it is.
        # YAML wants a space after a mapping's colon, where Hydra's grammar does not.
        return yaml.load(text.replace(":", ": ") if text[0] == "{" else text, yaml.BaseLoader)
    except yaml.YAMLError:
        raise InputError(f"The value of {key} has an unclosed bracket or quote: {text}") from None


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
