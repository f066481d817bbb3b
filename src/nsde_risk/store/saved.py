"""A saved model in memory: the market that it knows, and whatever its engines have learned."""

import hashlib
import inspect
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np

from nsde_risk.engines.learners import PAPER, TrainedEngine, combined_model
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.protocols import Engine, Learned, Learner
from nsde_risk.engines.registry import EngineSpec, built_in, class_path, engine_names
from nsde_risk.errors import InputError
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.learning.state import LearnedState, plain_state
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.validation import bind, parameters

logger = logging.getLogger(__name__)

EngineChoice: TypeAlias = str | Engine | type[Engine]
"""An engine's name, an engine object, or the class of an engine that a model was saved with."""

_DEFAULT_SETTINGS = ModelSettings()
"""A saved model's keys of training are settled, so its learners are all compared under these. They
then differ only by their engines' own arguments."""


@dataclass(frozen=True, eq=False)
class Unrestored:
    """What a user's learner has learned, kept as its state until its engine is supplied."""

    saved_state: LearnedState

    def state(self) -> LearnedState:
        """Return the state as it was loaded, so that saving the model again loses nothing."""
        return self.saved_state


@dataclass(frozen=True, eq=False)
class OwnEngine:
    """An engine that the user has named, as a model keeps it.

    Attributes:
        target: the dotted path of its class, which loading never imports.
        arguments: those of its constructor.
        learner: the name under which the model keeps what it has learned, if it learns.
        source_sha256: of the file that held the class, if there was one.
        supplied: the class, once the caller has given it.
    """

    target: str
    arguments: Mapping[str, Any]
    learner: str | None = None
    source_sha256: str | None = None
    supplied: type[Engine] | None = None

    @classmethod
    def of(cls, spec: EngineSpec, learner: str | None = None) -> Self:
        """Record an engine, or refuse it if its arguments cannot build it again."""
        engine_class = spec.engine
        declared = parameters(engine_class)
        arguments = {}
        for key, value in spec.all_arguments.items():
            # A default such as a function cannot be saved, and need not be: it is in the source.
            is_default = key in declared and value is declared[key].default
            if not is_default or _can_be_saved(value):
                arguments[key] = value
        if spec.prototype is not None:
            rebuilt = EngineSpec.of(engine_class(**arguments))
            if not _same_arguments(rebuilt, spec):
                raise InputError(
                    f"{engine_class.__name__} must keep each argument of its constructor as it was "
                    "given, so that a saved model can build it again."
                )
        return cls(
            target=class_path(engine_class),
            arguments=arguments,
            learner=learner,
            source_sha256=None if spec.is_built_in else _source_digest(engine_class),
            supplied=engine_class,
        )

    def has_class(self, engine_class: type) -> bool:
        """Say whether this is the engine's class.

        Only the name counts, since a notebook's class may since have moved into a module.
        """
        return self.target.rpartition(".")[2] == engine_class.__name__

    def spec(self, name: str, engine_class: type[Engine]) -> EngineSpec:
        """Return the class with the saved arguments. Errors call the engine ``name``."""
        return EngineSpec(engine_class, bind(engine_class, self.arguments, f"engine.{name}."))


@dataclass(frozen=True, eq=False, repr=False)
class SavedModel:
    """The market that a model knows, what its engines have learned, and how to read more of it.

    With no arguments it is empty, and serves the engines that learn nothing.

    Attributes:
        histories: every prepared day, those after the end of training included.
        learned: by the learner's name, which is that of the first engine to use it.
        train_end, trained_on: the last day and the underlyings that the learners have seen.
        engines: constructor arguments of built-in engines, by name. Saving fills in the rest.
        own_engines: by name, the user's engines, and built-in ones under other names.
        scenarios, seed: the defaults of ``value_at_risk`` and ``simulate``.
        train_days: the length of the training window, if it was a rolling one.
        synthetic: whether the market is made up, which results then say.
        repairs: by underlying and ISO date, what the repair of arbitrage did to a day, if much.
    """

    histories: Mapping[str, SurfaceHistory] = field(default_factory=dict)
    learned: Mapping[str, Learned] = field(default_factory=dict)
    train_end: np.datetime64 | None = None
    trained_on: tuple[str, ...] = ()
    read_settings: ReadSettings = field(default_factory=ReadSettings)
    prepare_settings: PrepareSettings = field(default_factory=PrepareSettings)
    engines: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    own_engines: Mapping[str, OwnEngine] = field(default_factory=dict)
    scenarios: int = 5000
    seed: int = 0
    train_days: int | None = None
    synthetic: bool = False
    repairs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def __repr__(self) -> str:
        spans = [
            f"{name} {history.dates[0]} to {history.dates[-1]}"
            for name, history in self.histories.items()
        ]
        learners = ", ".join(self.learned) or "nothing"
        return f"<SavedModel: {', '.join(spans)}; {learners} trained to {self.train_end}>"

    @cached_property
    def model(self) -> MarketModel:
        """The paper's model. Asking for it raises ``InputError`` if it has not been trained."""
        model = combined_model(self.learned)
        if model is None:
            raise self._untrained_error(PAPER)
        return model

    def engine(self, name: str) -> Engine:
        """Return a new, unfitted engine with the arguments that this model holds for it."""
        return self._spec(name).build()

    def training(self, history: SurfaceHistory) -> SurfaceHistory:
        """Return the days of ``history`` that lie in the training window."""
        days = history if self.train_end is None else history.until(self.train_end)
        return days if self.train_days is None else days[-self.train_days :]

    def supplying(self, name: str, engine_class: type[Engine]) -> Self:
        """Return the same model, in which the user's engine ``name`` has its class."""
        own_engine = self.own_engines[name]
        if not own_engine.has_class(engine_class):
            raise InputError(
                f"The engine {name} was saved as {own_engine.target}, "
                f"not {class_path(engine_class)}."
            )
        supplied_engine = replace(own_engine, supplied=engine_class)
        return replace(self, own_engines={**self.own_engines, name: supplied_engine})

    def trained_engine(self, engine: EngineChoice) -> tuple[str, TrainedEngine]:
        """Return the engine's name in results, and the engine with what has been learned for it.

        Raises:
            InputError: the engine is unknown, or the model has not been trained for it.
        """
        if isinstance(engine, type):
            name = self._name_of_class(engine)
            return self.supplying(name, engine).trained_engine(name)
        if isinstance(engine, str):
            name = engine
            spec = self._spec(name)
        else:
            spec = EngineSpec.of(engine)
            name = self._name_of_object(spec)

        learned = dict(self.learned)
        if spec.needs_combined_model and PAPER not in learned:
            raise self._untrained_error(name)
        learner = spec.learner(_DEFAULT_SETTINGS)
        if learner is None:
            return name, TrainedEngine.of(spec, learned, None)
        learner_name = self._learner_name(name, spec, learner)
        if learner_name is None:
            raise self._untrained_error(name)
        if isinstance(learned[learner_name], Unrestored):
            learned[learner_name] = self._restore(learner_name, spec, learner)
        return name, TrainedEngine.of(spec, learned, learner_name)

    def usable_engines(self) -> dict[str, TrainedEngine]:
        """Return the built-in engines that this model is trained for, or that learn nothing."""
        usable = {}
        for name in engine_names():
            spec = built_in(name, self.engines.get(name))
            learner = spec.learner(_DEFAULT_SETTINGS)
            learner_name = None if learner is None else self._learner_name(name, spec, learner)
            is_ready = learner is None or learner_name is not None
            if is_ready and name not in self.own_engines:
                usable[name] = TrainedEngine.of(spec, self.learned, learner_name)
        return usable

    def _spec(self, name: str) -> EngineSpec:
        """Return the class and the arguments of the engine ``name``. A user's own comes first."""
        own_engine = self.own_engines.get(name)
        if own_engine is None:
            if name not in engine_names():
                known = ", ".join(dict.fromkeys([*engine_names(), *self.own_engines]))
                raise InputError(
                    f"engine must be one of {known}, not {name!r}. For an engine of your own, "
                    "add --config-dir, or in Python pass the object."
                )
            return built_in(name, self.engines.get(name))
        if own_engine.supplied is None:
            raise InputError(
                f"The engine {name} is {own_engine.target}, and a saved model holds no code. Add "
                "--config-dir with the folder that defines it, or in Python pass its class as "
                "engine=."
            )
        return own_engine.spec(name, own_engine.supplied)

    def _name_of_class(self, engine_class: type[Engine]) -> str:
        """Return the name of the user's one engine of this class; refuse none, or several."""
        names = [
            name
            for name, own_engine in self.own_engines.items()
            if own_engine.has_class(engine_class)
        ]
        if len(names) != 1:
            found = f"several: {', '.join(names)}" if names else "none"
            raise InputError(
                f"Of engines of the class {engine_class.__name__} the model holds {found}. Pass an "
                f"object, as in engine={engine_class.__name__}(...)."
            )
        return names[0]

    def _name_of_object(self, spec: EngineSpec) -> str:
        """Return the name of the engine with the same class and arguments, or else the class's."""
        for name, own_engine in self.own_engines.items():
            if not own_engine.has_class(spec.engine):
                continue
            if _same_arguments(own_engine.spec(name, spec.engine), spec):
                return name
        for name in engine_names():
            stored = built_in(name, self.engines.get(name))
            is_same = stored.engine is spec.engine and _same_arguments(stored, spec)
            if is_same and name not in self.own_engines:
                return name
        return spec.engine.__name__

    def _learner_name(self, name: str, spec: EngineSpec, learner: Learner) -> str | None:
        """Return the name under which the model keeps what ``learner`` learns, or None.

        If several equal learners have been trained, the one that the engine was saved with wins.
        """
        matches = [
            learner_name
            for learner_name, trained_spec in self._trained_specs(spec.engine)
            if trained_spec.learner(_DEFAULT_SETTINGS) == learner
        ]
        own_engine = self.own_engines.get(name)
        if own_engine is not None and own_engine.learner in matches:
            return own_engine.learner
        return matches[0] if matches else None

    def _trained_specs(self, engine_class: type[Engine]) -> Iterator[tuple[str, EngineSpec]]:
        """Yield each learner's name with an engine that uses it, built in or of this class."""
        for name in self.learned:
            if name in engine_names():
                yield name, built_in(name, self.engines.get(name))
        for name, own_engine in self.own_engines.items():
            if own_engine.learner is not None and own_engine.has_class(engine_class):
                yield own_engine.learner, own_engine.spec(name, engine_class)

    def _restore(self, name: str, spec: EngineSpec, learner: Learner) -> Learned:
        """Rebuild what a user's learner has learned, and warn if its source has changed since."""
        saved_digests = {
            own_engine.source_sha256
            for own_engine in self.own_engines.values()
            if own_engine.learner == name
        }
        has_saved_digest = any(digest is not None for digest in saved_digests)
        can_compare = has_saved_digest and not spec.is_built_in
        if can_compare and _source_digest(spec.engine) not in saved_digests:
            logger.warning(
                "The source of %s has changed since the model was trained, so its numbers may "
                "not be those that were tested.",
                spec.engine.__name__,
            )
        try:
            return learner.restore(self.learned[name].state())
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"{type(learner).__name__} cannot restore what the model has saved for {name} "
                f"({error!r}). Use the source that trained it, or train again."
            ) from error

    def _untrained_error(self, engine: str) -> InputError:
        """Return the error for an engine that lacks training, which names those that would work."""
        others = [name for name in self.own_engines if name != engine]
        choices = ", ".join([*self.usable_engines(), *others])
        if not self.histories:
            return InputError(
                f"The engine {engine} must be trained, so model=... is required. Or set engine to "
                f"one that learns nothing: {choices}."
            )
        return InputError(
            f"The model has not been trained for the engine {engine}, or not with these arguments. "
            f"Train it by listing it in engines, or set engine to one of {choices}."
        )


def _same_arguments(first: EngineSpec, second: EngineSpec) -> bool:
    """Say whether two engines have equal arguments, which may hold arrays."""
    try:
        np.testing.assert_equal(second.all_arguments, first.all_arguments)
    except (AssertionError, InputError):
        return False
    return True


def _can_be_saved(value: object) -> bool:
    try:
        plain_state(value, "")
    except InputError:
        return False
    return True


def _source_digest(engine_class: type) -> str | None:
    """Return the hash of the file that defines a class, or None if a notebook or a prompt did."""
    try:
        return hashlib.sha256(Path(inspect.getfile(engine_class)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return None
