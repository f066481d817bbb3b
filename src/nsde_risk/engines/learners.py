"""Which learners a job's engines need, and an engine together with what they have learned."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, cast

from nsde_risk.engines.adaptive.networks import AdaptiveLearner, AdaptiveNetworks, CombinedModel
from nsde_risk.engines.filtered.learner import LevelLearner
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde_learner import PaperLearner
from nsde_risk.engines.protocols import Engine, Learned, Learner, PerUnderlying, Training
from nsde_risk.engines.registry import EngineSpec, built_in, engine_names
from nsde_risk.io.pieces import Cached, uncached
from nsde_risk.market.history import SurfaceHistory

PAPER = "nsde"
ADAPTIVE = "nsde_adaptive"
STANDARD_LEARNERS = (PAPER, ADAPTIVE)
"""Those that a job saves by default. Like any learner, each has the name of its engine."""


@dataclass(frozen=True, eq=False)
class Learners:
    """The distinct learners of a job.

    Attributes:
        by_name: all that are to be trained.
        of_engine: the name of each engine's own learner, if it has one.
        needed: the names of those that some engine needs. The others are only saved.
    """

    by_name: Mapping[str, Learner]
    of_engine: Mapping[str, str]
    needed: frozenset[str]

    @classmethod
    def of(cls, engines: Mapping[str, EngineSpec], settings: ModelSettings) -> Self:
        """Collect the standard learners and those of ``engines``. Equal ones count as one."""
        by_name: dict[str, Learner] = {
            PAPER: PaperLearner.of(settings),
            ADAPTIVE: AdaptiveLearner.of(settings),
        }
        of_engine = {}
        for engine, spec in engines.items():
            learner = spec.learner(settings)
            if learner is None:
                continue
            equals = [name for name, known in by_name.items() if known == learner]
            if equals:
                name = equals[0]
            else:
                name = _free_name(engine, spec, by_name)
                by_name[name] = learner
            of_engine[engine] = name
        needed = set(of_engine.values())
        if any(spec.needs_combined_model for spec in engines.values()):
            needed.update(STANDARD_LEARNERS)
        return cls(by_name, of_engine, frozenset(needed))

    @property
    def need_factors(self) -> bool:
        """Whether some engine needs a model of the paper's factors."""
        needed = (self.by_name[name] for name in self.needed)
        return any(isinstance(learner, PaperLearner | LevelLearner) for learner in needed)

    def only_needed(self) -> Self:
        """Return these learners without those that would only be saved."""
        return self.without(*(self.by_name.keys() - self.needed))

    def without(self, *names: str) -> Self:
        """Return these learners with the named ones left out of training."""
        kept = {name: learner for name, learner in self.by_name.items() if name not in names}
        return replace(self, by_name=kept)


def _free_name(engine: str, spec: EngineSpec, taken: Mapping[str, Learner]) -> str:
    """Name a learner after its engine, and add ``_own`` until the name is free.

    A built-in engine's name is kept for that engine, which restores the learner on loading.
    """

    def is_reserved(name: str) -> bool:
        return name in engine_names() and built_in(name).engine is not spec.engine

    name = engine
    while name in taken or is_reserved(name):
        name += "_own"
    return name


def learners_behind(spec: EngineSpec, settings: ModelSettings) -> list[Learner | None]:
    """Return all that an engine's training depends on, apart from the data and the seed."""
    learners = [spec.learner(settings)]
    if spec.needs_combined_model:
        learners += [PaperLearner.of(settings), AdaptiveLearner.of(settings)]
    return learners


def combined_model(learned: Mapping[str, Learned]) -> CombinedModel | None:
    """Return the standard learners' results as one object, or None if the paper's is missing."""
    if PAPER not in learned:
        return None
    networks = cast(AdaptiveNetworks | None, learned.get(ADAPTIVE))
    return CombinedModel.of(cast(MarketModel, learned[PAPER]), networks)


@dataclass(frozen=True, eq=False)
class TrainedEngine:
    """An engine with all that has been learned for it, and nothing that it does not need.

    Attributes:
        learned: by the learner's name.
        learner_name: the name of the engine's own learner, if it has one.
    """

    spec: EngineSpec
    learned: Mapping[str, Learned]
    learner_name: str | None

    @classmethod
    def of(cls, spec: EngineSpec, learned: Mapping[str, Learned], learner_name: str | None) -> Self:
        """Pick, from all that a job has learned, the parts that this engine reads."""
        needed = [learner_name]
        if spec.needs_combined_model:
            needed += STANDARD_LEARNERS
        kept = {name: part for name, part in learned.items() if name in needed}
        return cls(spec, kept, learner_name)

    @property
    def underlyings(self) -> tuple[str, ...] | None:
        """The only underlyings that it can serve, or None if it serves any."""
        limits = [
            part.underlyings for part in self.learned.values() if isinstance(part, PerUnderlying)
        ]
        if not limits:
            return None
        return tuple(name for name in limits[0] if all(name in limit for limit in limits))

    @property
    def cache_key(self) -> object:
        """All that tells this engine from another: its spec, and what has been learned for it."""
        return self.spec, [(type(part), part.state()) for part in self.learned.values()]

    def fitted(
        self, history: SurfaceHistory, scenarios: int, seed: int, cached: Cached = uncached
    ) -> Engine:
        """Return a new instance of the engine, fitted to the training days of one underlying."""
        learned = None if self.learner_name is None else self.learned[self.learner_name]
        model = combined_model(self.learned)
        engine = self.spec.build()
        engine.fit(Training(history, model, scenarios, seed, cached, learned))
        return engine
