"""The one engine loader: from a name or a config's ``_target_`` to a checked ``EngineSpec``.

A saved model names only the package's own ``conf/engine`` files, so it cannot import code.
"""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from nsde_risk.data.synthetic import SyntheticSettings
from nsde_risk.dynamics.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.scenarios.adaptive import AdaptiveSde
from nsde_risk.scenarios.adaptive.parameters import AS_IN_FORMAT_1
from nsde_risk.scenarios.engine import Engine
from nsde_risk.validation import as_mapping, bind, import_class, type_hints

_NEEDS_TRUE_LAW = {"oracle.yaml"}


@dataclass(frozen=True, eq=False)
class EngineSpec:
    """How to make an engine; each underlying and each refit gets an instance of its own."""

    engine: type[Engine]
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def build(self) -> Engine:
        return self.engine(**self.arguments)

    def check(self, name: str, dynamics: DynamicsSettings) -> None:
        """Refuse bad arguments, and a model that would not serve the engine once trained."""
        try:
            if isinstance(engine := self.build(), AdaptiveSde):
                engine.check_ensemble(dynamics.ensemble)
        except ValueError as error:
            raise InputError(f"engine.{name}: {error}") from None
        if missing := [m for m in ("uses_model", "fit", "scenarios") if not hasattr(engine, m)]:
            raise InputError(
                f"{self.engine.__name__} is not an engine: it lacks {', '.join(missing)}."
            )

    @cached_property
    def uses_model(self) -> bool:
        return self.build().uses_model

    @property
    def all_arguments(self) -> dict[str, Any]:
        """With the defaults filled in, so that a later change of a default changes nothing."""
        declared = inspect.signature(self.engine).bind(**self.arguments)
        declared.apply_defaults()
        return dict(declared.arguments)


def load_engine(
    name: str,
    config: Mapping[str, Any],
    synthetic: SyntheticSettings | None = None,
    module_dirs: Sequence[Path] = (),
) -> EngineSpec:
    """The engine that ``config`` describes by its ``_target_`` and its arguments.

    Args:
        synthetic: the law behind the market, for an engine that asks for it.
        module_dirs: where else to look for the module of a user's engine.
    """
    engine = import_class(config["_target_"], f"engine.{name}", module_dirs)
    arguments = {key: value for key, value in config.items() if key != "_target_"}
    for key, hint in type_hints(engine).items():
        if hint is SyntheticSettings:
            if synthetic is None:
                raise InputError(
                    f"The engine {name} needs the synthetic market, not dataset=files."
                )
            arguments[key] = synthetic
    return EngineSpec(engine, bind(engine, arguments, f"engine.{name}."))


def built_in(name: str, overrides: Mapping[str, Any] | None = None) -> EngineSpec:
    """An engine that ships with the product, with ``overrides`` over its config's arguments."""
    if name not in engine_names():
        raise InputError(f"engine must be one of {', '.join(engine_names())}, not {name!r}.")
    if "_target_" in (overrides := as_mapping(overrides or {}, f"engine.{name}")):
        raise InputError(f"engine.{name}._target_ cannot be changed here.")
    return load_engine(name, {**_configs()[name], **overrides})


def as_stored(name: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A stored engine's arguments, with what it did for those that did not exist yet."""
    adaptive = name in engine_names() and built_in(name).engine is AdaptiveSde
    return (AS_IN_FORMAT_1 if adaptive else {}) | dict(arguments)


def engine_names() -> list[str]:
    """The engines that ship with the product, and work on any market."""
    return sorted(_configs())


@cache
def _configs() -> dict[str, dict[str, Any]]:
    return {
        file.name.removesuffix(".yaml"): yaml.safe_load(file.read_text(encoding="utf-8"))
        for file in (files("nsde_risk.conf") / "engine").iterdir()
        if file.name.endswith(".yaml") and file.name not in _NEEDS_TRUE_LAW
    }
