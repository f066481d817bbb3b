"""The engines that ship with the product, by name, for saved models and the Python API.

Only the package's own ``conf/engine`` files name classes, so a user's file cannot import code.
"""

import inspect
import pkgutil
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from nsde_risk.errors import InputError
from nsde_risk.scenarios.engine import Engine

_NEEDS_TRUE_LAW = {"oracle.yaml"}


@cache
def _configs() -> dict[str, dict[str, Any]]:
    return {
        file.name.removesuffix(".yaml"): yaml.safe_load(file.read_text(encoding="utf-8"))
        for file in (files("nsde_risk.conf") / "engine").iterdir()
        if file.name.endswith(".yaml") and file.name not in _NEEDS_TRUE_LAW
    }


def engine_names() -> list[str]:
    """The engines that work on any market."""
    return sorted(_configs())


def engine_class(name: str) -> type[Engine]:
    if name not in engine_names():
        raise InputError(f"engine must be one of {', '.join(engine_names())}, not {name!r}.")
    return pkgutil.resolve_name(_configs()[name]["_target_"])


def engine_arguments(name: str, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Every argument of an engine: ``overrides``, else its config's, else its default."""
    parameters = inspect.signature(engine_class(name)).parameters
    if unknown := [key for key in overrides or {} if key not in parameters]:
        raise InputError(
            f"The engine {name} has no argument {unknown[0]!r}; it takes {', '.join(parameters)}."
        )
    given = {**_configs()[name], **(overrides or {})}
    arguments = {key: given.get(key, parameter.default) for key, parameter in parameters.items()}
    return {key: tuple(v) if isinstance(v, list) else v for key, v in arguments.items()}
