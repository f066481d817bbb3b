"""The one engine loader: from a name, a config's ``_target_`` or an object to an ``EngineSpec``."""

import copy
import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from functools import cache, cached_property
from importlib.resources import files
from pathlib import Path
from typing import Any, Self

import yaml

from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.protocols import Engine, Learner, Learns
from nsde_risk.errors import InputError
from nsde_risk.market.synthetic import SyntheticSettings
from nsde_risk.validation import as_mapping, bind, import_class, type_hints

_NEEDS_TRUE_LAW = {"oracle.yaml"}
"""The configs of the engines that work on the synthetic market only."""
_ENGINE_MEMBERS = ("uses_model", "fit", "scenarios")
_LEARNER_MEMBERS = ("train", "restore")


@dataclass(frozen=True, eq=False)
class EngineSpec:
    """How to make an engine; each underlying and each refit gets an instance of its own.

    Attributes:
        engine: its class.
        arguments: those with which the class is called.
        prototype: an object that the user gave, which is copied in place of calling the class.
    """

    engine: type[Engine]
    arguments: Mapping[str, Any] = field(default_factory=dict)
    prototype: Engine | None = None

    @classmethod
    def of(cls, engine: Engine) -> Self:
        """Make the spec of an engine that is given as an object, which is left as it is."""
        _require_members(engine, type(engine), _ENGINE_MEMBERS, role="an engine")
        return cls(type(engine), prototype=copy.deepcopy(engine))

    def build(self) -> Engine:
        """Return a new instance, which has yet to be fitted."""
        if self.prototype is not None:
            return copy.deepcopy(self.prototype)
        return self.engine(**self.arguments)

    def check(self, name: str, settings: ModelSettings) -> None:
        """Refuse bad arguments, and a learner that could not serve the engine."""
        try:
            _require_members(self.build(), self.engine, _ENGINE_MEMBERS, role="an engine")
            learner = self.learner(settings)
        except ValueError as error:
            raise InputError(f"engine.{name}: {error}") from None
        if learner is None:
            return
        _require_members(learner, type(learner), _LEARNER_MEMBERS, role="a learner")
        if not is_dataclass(learner) or learner != self.learner(settings):
            raise InputError(
                f"engine.{name}: {type(learner).__name__} must be a dataclass of its settings, "
                "which are equal each time that the engine names it."
            )

    def learner(self, settings: ModelSettings) -> Learner | None:
        """Return the engine's own learner under a job's keys of training, if it has one."""
        engine = self.build()
        # An engine written before there were learners may keep an estimator under that name.
        if isinstance(engine, Learns) and inspect.isroutine(engine.learner):
            return engine.learner(settings)
        return None

    @property
    def is_built_in(self) -> bool:
        """Whether the class is the product's own, whatever the engine's name."""
        return self.engine.__module__.startswith("nsde_risk.")

    @cached_property
    def needs_combined_model(self) -> bool:
        """Whether it is a user's engine that asks for ``Training.model``."""
        return not self.is_built_in and self.build().uses_model

    @cached_property
    def needs_training(self) -> bool:
        """Whether anything must be trained before the engine can be fitted."""
        return self.needs_combined_model or self.learner(ModelSettings()) is not None

    @cached_property
    def uses_seed(self) -> bool:
        """Whether forecasts may depend on the seed and on the number of scenarios."""
        # What a base class declares says nothing of the draws that its subclass adds.
        declared = vars(self.engine).get("uses_seed", not self.is_built_in)
        return self.needs_training or bool(declared)

    @property
    def all_arguments(self) -> dict[str, Any]:
        """The arguments with their defaults, so that a later change of a default changes nothing.

        Those of an object are read from its attributes of the same names, as scikit-learn does.
        """
        signature = inspect.signature(self.engine)
        if self.prototype is not None:
            return self._prototype_arguments(list(signature.parameters))
        bound = signature.bind(**self.arguments)
        bound.apply_defaults()
        arguments = dict(bound.arguments)
        for name, parameter in signature.parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                arguments |= arguments.pop(name)
            elif parameter.kind is parameter.VAR_POSITIONAL:
                del arguments[name]
        return arguments

    def _prototype_arguments(self, names: Sequence[str]) -> dict[str, Any]:
        """Read the constructor's arguments back from the attributes of the user's object."""
        methods = ("fit", "scenarios")  # an attribute of such a name is not the argument
        lacking = [name for name in names if not hasattr(self.prototype, name) or name in methods]
        if lacking:
            raise InputError(
                f"{self.engine.__name__} must keep each argument of its constructor as an "
                f"attribute of the same name, and lacks {', '.join(lacking)}."
            )
        return {name: getattr(self.prototype, name) for name in names}


def _require_members(item: object, kind: type, members: Sequence[str], role: str) -> None:
    """Refuse an object of the class ``kind`` that lacks some of the members of its role."""
    missing = [member for member in members if member not in dir(item)]
    if missing:
        raise InputError(f"{kind.__name__} is not {role}: it lacks {', '.join(missing)}.")


def load_engine(
    name: str,
    config: Mapping[str, Any],
    synthetic: SyntheticSettings | None = None,
    module_dirs: Sequence[Path] = (),
) -> EngineSpec:
    """Return the spec of the engine that ``config`` describes by its ``_target_`` and arguments.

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
    """Return the spec of an engine that ships with the product, with ``overrides`` applied."""
    if name not in engine_names():
        raise InputError(f"engine must be one of {', '.join(engine_names())}, not {name!r}.")
    overrides = as_mapping(overrides or {}, f"engine.{name}")
    if "_target_" in overrides:
        raise InputError(f"engine.{name}._target_ cannot be changed here.")
    return load_engine(name, {**_configs()[name], **overrides})


def check_engine_name(name: str) -> None:
    """Refuse a name that could not be part of the names of metrics and files."""
    if not re.fullmatch(r"[A-Za-z0-9_-]+", str(name)):
        raise InputError(f"An engine's name has letters, digits, _ and -, unlike {name!r}.")


def built_in_class(target: str) -> type[Engine] | None:
    """Return the product's engine class of this dotted path, if any. No other is imported."""
    if not target.startswith("nsde_risk."):
        return None
    for name in engine_names():
        engine = built_in(name).engine
        # The class's name alone decides, since a saved model outlives the layout of the package.
        if target.endswith(f".{engine.__name__}"):
            return engine
    return None


def class_path(kind: type) -> str:
    """Return the dotted path by which a class can be imported, as a ``_target_`` gives it."""
    return f"{kind.__module__}.{kind.__qualname__}"


def engine_names() -> list[str]:
    """Return the sorted names of the engines that ship with the product and work on any market."""
    return sorted(_configs())


@cache
def _configs() -> dict[str, dict[str, Any]]:
    """Read the config of each of those engines, by the engine's name."""
    return {
        file.name.removesuffix(".yaml"): yaml.safe_load(file.read_text(encoding="utf-8"))
        for file in (files("nsde_risk.conf") / "engine").iterdir()
        if file.name.endswith(".yaml") and file.name not in _NEEDS_TRUE_LAW
    }
