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

_DEFAULT = ModelSettings()


@dataclass(frozen=True, eq=False)
class Unrestored:
    """What a user's learner has learned, kept as its state until its engine is supplied."""

    saved: LearnedState

    def state(self) -> LearnedState:
        return self.saved


@dataclass(frozen=True, eq=False)
class OwnEngine:
    """An engine that the user has named, as a model keeps it.

    Attributes:
        target: the dotted path of its class, which loading never imports.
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
        """From an engine that its arguments can build again; any other is refused."""
        kind = spec.engine
        declared = parameters(kind)
        # A default such as a function cannot be saved, and need not be: it is in the source.
        arguments = {
            key: value
            for key, value in spec.all_arguments.items()
            if key not in declared or value is not declared[key].default or _is_plain(value)
        }
        if spec.prototype is not None and not _same(EngineSpec.of(kind(**arguments)), spec):
            raise InputError(
                f"{kind.__name__} must keep each argument of its constructor as it was given, so "
                "that a saved model can build it again."
            )
        digest = None if spec.is_built_in else _source_digest(kind)
        return cls(class_path(kind), arguments, learner, digest, kind)

    def is_of(self, kind: type) -> bool:
        """By the class's name alone: a notebook's class may since have moved into a module."""
        return self.target.rpartition(".")[2] == kind.__name__

    def spec(self, name: str, kind: type[Engine]) -> EngineSpec:
        return EngineSpec(kind, bind(kind, self.arguments, f"engine.{name}."))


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
        spans = (f"{name} {h.dates[0]} to {h.dates[-1]}" for name, h in self.histories.items())
        learners = ", ".join(self.learned) or "nothing"
        return f"<SavedModel: {', '.join(spans)}; {learners} trained to {self.train_end}>"

    @cached_property
    def model(self) -> MarketModel:
        """The paper's model."""
        model = combined_model(self.learned)
        if model is None:
            raise self._untrained(PAPER)
        return model

    def engine(self, name: str) -> Engine:
        """A new, unfitted engine with the arguments that this model holds for it."""
        return self._spec(name).build()

    def training(self, history: SurfaceHistory) -> SurfaceHistory:
        """The days of ``history`` that lie in the training window."""
        days = history if self.train_end is None else history.until(self.train_end)
        return days if self.train_days is None else days[-self.train_days :]

    def supplying(self, name: str, kind: type[Engine]) -> Self:
        """The same model, in which the user's engine ``name`` has its class."""
        own = self.own_engines[name]
        if not own.is_of(kind):
            raise InputError(
                f"The engine {name} was saved as {own.target}, not {class_path(kind)}."
            )
        return replace(self, own_engines={**self.own_engines, name: replace(own, supplied=kind)})

    def trained_engine(self, engine: EngineChoice) -> tuple[str, TrainedEngine]:
        """The engine's name in results, and the engine with what has been learned for it."""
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
            raise self._untrained(name)
        learner = spec.learner(_DEFAULT)
        if learner is None:
            return name, TrainedEngine.of(spec, learned, None)
        own = self._learner_name(name, spec, learner)
        if own is None:
            raise self._untrained(name)
        if isinstance(learned[own], Unrestored):
            learned[own] = self._restored(own, spec, learner)
        return name, TrainedEngine.of(spec, learned, own)

    def usable_engines(self) -> dict[str, TrainedEngine]:
        """The built-in engines that this model has been trained for, or that learn nothing."""
        usable = {}
        for name in engine_names():
            spec = built_in(name, self.engines.get(name))
            learner = spec.learner(_DEFAULT)
            own = None if learner is None else self._learner_name(name, spec, learner)
            if name not in self.own_engines and (learner is None or own is not None):
                usable[name] = TrainedEngine.of(spec, self.learned, own)
        return usable

    def _spec(self, name: str) -> EngineSpec:
        own = self.own_engines.get(name)
        if own is None:
            if name not in engine_names():
                known = ", ".join(dict.fromkeys([*engine_names(), *self.own_engines]))
                raise InputError(
                    f"engine must be one of {known}, not {name!r}. For an engine of your own, "
                    "add --config-dir, or in Python pass the object."
                )
            return built_in(name, self.engines.get(name))
        if own.supplied is None:
            raise InputError(
                f"The engine {name} is {own.target}, and a saved model holds no code. Add "
                "--config-dir with the folder that defines it, or in Python pass its class as "
                "engine=."
            )
        return own.spec(name, own.supplied)

    def _name_of_class(self, kind: type[Engine]) -> str:
        names = [name for name, own in self.own_engines.items() if own.is_of(kind)]
        if len(names) != 1:
            held = f"several: {', '.join(names)}" if names else "none"
            raise InputError(
                f"Of engines of the class {kind.__name__} the model holds {held}. Pass an object, "
                f"as in engine={kind.__name__}(...)."
            )
        return names[0]

    def _name_of_object(self, spec: EngineSpec) -> str:
        """That of the saved engine with the same class and arguments, or else the class's."""
        for name, own in self.own_engines.items():
            if own.is_of(spec.engine) and _same(own.spec(name, spec.engine), spec):
                return name
        for name in engine_names():
            known = built_in(name, self.engines.get(name))
            if name not in self.own_engines and known.engine is spec.engine and _same(known, spec):
                return name
        return spec.engine.__name__

    def _learner_name(self, name: str, spec: EngineSpec, learner: Learner) -> str | None:
        """Under which the model keeps what ``learner`` learns, if it has been trained.

        The job's keys of training are settled, so learners are compared under the default ones:
        they then differ only by the engines' own arguments.
        """
        matches = [
            known
            for known, its_spec in self._trained_specs(spec.engine)
            if its_spec.learner(_DEFAULT) == learner
        ]
        own = self.own_engines.get(name)
        if own is not None and own.learner in matches:
            return own.learner
        return matches[0] if matches else None

    def _trained_specs(self, kind: type[Engine]) -> Iterator[tuple[str, EngineSpec]]:
        """Each learner's name with an engine that uses it, among built-in ones and ``kind``."""
        for name in self.learned:
            if name in engine_names():
                yield name, built_in(name, self.engines.get(name))
        for name, own in self.own_engines.items():
            if own.learner is not None and own.is_of(kind):
                yield own.learner, own.spec(name, kind)

    def _restored(self, name: str, spec: EngineSpec, learner: Learner) -> Learned:
        digests = {own.source_sha256 for own in self.own_engines.values() if own.learner == name}
        if not spec.is_built_in and digests - {None} and _source_digest(spec.engine) not in digests:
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

    def _untrained(self, engine: str) -> InputError:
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


def _same(saved: EngineSpec, given: EngineSpec) -> bool:
    try:
        np.testing.assert_equal(given.all_arguments, saved.all_arguments)
    except (AssertionError, InputError):
        return False
    return True


def _is_plain(value: object) -> bool:
    try:
        plain_state(value, "")
    except InputError:
        return False
    return True


def _source_digest(kind: type) -> str | None:
    """None for a class from a notebook or a prompt."""
    try:
        return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return None
