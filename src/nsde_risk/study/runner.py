"""The training stage: each learner is trained once, or its result is taken from the cache."""

import logging
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401 (threadpoolctl can limit only the BLAS libraries already loaded)

from nsde_risk.engines.learners import ADAPTIVE, STANDARD_LEARNERS, Learners, TrainedEngine
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.protocols import Learned, Learner
from nsde_risk.engines.registry import EngineSpec
from nsde_risk.learning.context import Context, TrainingRecord
from nsde_risk.learning.fitting import Epoch
from nsde_risk.learning.state import LearnedState, plain_state
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.parallel import one_blas_thread, ordered_map
from nsde_risk.workers import Workers, shared_workers

logger = logging.getLogger(__name__)

LEARNED_STAGE = "learned_"
"""A learner's result is cached under this prefix and the learner's name."""

Histories = Mapping[str, SurfaceHistory]
"""The history of each underlying, by its name."""
Progress = Callable[[str, int, int], None]
"""A function that is called, from any thread, with a task's name, steps done and steps in all."""
EpochListener = Callable[[Epoch], None]

_FEWEST_EPOCHS_FOR_WORKERS = 20
"""A shorter training is over before another process has imported torch."""
_MOST_WORKERS = 8
"""The default run has about this many networks, and each process holds about 0.6 GB."""


class Cache:
    """A cache that keeps nothing. A subclass reuses a stage's result while its key is the same."""

    def __call__(self, name: str, key: object, build: Callable[[], Any]) -> Any:
        """Return the result of the stage ``name``, which ``build`` computes from ``key`` alone."""
        return build()

    def checkpoints(self, name: str, key: object) -> Path | None:
        """Return a folder that outlives a killed stage, and goes once its result is stored."""
        return None

    def attachments(self, name: str, key: object) -> Path | None:
        """Return a folder for files that are part of the stage's result."""
        return None


@dataclass(frozen=True, eq=False)
class Trained:
    """What each learner has learned and has logged, by the learner's name."""

    learned: Mapping[str, Learned] = field(default_factory=dict)
    records: Mapping[str, TrainingRecord] = field(default_factory=dict)

    def engines(
        self, specs: Mapping[str, EngineSpec], learners: Learners
    ) -> dict[str, TrainedEngine]:
        """Give each engine what has been learned for it."""
        return {
            name: TrainedEngine.of(spec, self.learned, learners.of_engine.get(name))
            for name, spec in specs.items()
        }


@dataclass(frozen=True, eq=False)
class Runner:
    """The means with which a study is run, and the training of its learners.

    Attributes:
        settings: those of the learners, and the seed.
        cache: keeps the results of stages. No number depends on it.
        progress: hears how far each task has come.
        threads: how many cores may be busy at once. No number depends on it.
    """

    settings: ModelSettings = field(default_factory=ModelSettings)
    cache: Cache = field(default_factory=Cache)
    progress: Progress = lambda task, done, total: None
    threads: int = 1

    @property
    def workers(self) -> Workers:
        """The processes that train networks. There are none where they would not save time."""
        is_long = self.settings.dynamics.epochs >= _FEWEST_EPOCHS_FOR_WORKERS
        is_on_cpu = self.settings.training_setup.trainer.accelerator == "cpu"
        if self.threads > 1 and is_long and is_on_cpu:
            return shared_workers(min(self.threads, _MOST_WORKERS))
        return shared_workers(0)

    def train(
        self, learners: Learners, training: Histories, listen: EpochListener = lambda epoch: None
    ) -> Trained:
        """Train each learner on the ``training`` days.

        A learner that no engine needs is trained only to be saved. If it fails, it is left out
        with a warning.

        Args:
            listen: hears of each epoch that is trained now, and not of a cached one.
        """
        relay = _EpochRelay(listen, self.progress)

        def train_or_skip(name: str) -> tuple[Learned, TrainingRecord] | None:
            try:
                return self._train_learner(name, learners.by_name[name], training, relay.report)
            except Exception as error:
                if name in learners.needed or relay.is_closed:
                    raise
                logger.info("Training %s failed.", name, exc_info=True)
                warn_of_unsaved(name, error)
                return None

        # The adaptive networks are small and many, so they go last, and keep every worker busy.
        names = sorted(learners.by_name, key=lambda name: name == ADAPTIVE)
        try:
            with one_blas_thread():
                in_order = ordered_map(train_or_skip, names, self._learners_at_once(learners))
                results = dict(zip(names, in_order, strict=True))
        finally:
            relay.close()

        learned = {}
        records = {}
        for name in learners.by_name:
            result = results[name]
            if result is not None:
                learned[name], records[name] = result
        return Trained(learned, records)

    def _train_learner(
        self, name: str, learner: Learner, training: Histories, on_epoch: EpochListener
    ) -> tuple[Learned, TrainingRecord]:
        """Return what one learner learns and logs, from the cache if it is there.

        The result is always restored from its plain state. A fresh, a cached and a saved model
        are therefore the same.
        """
        seed = self.settings.seed
        stage = f"{LEARNED_STAGE}{name}"
        key = (learner, training, seed)
        # The standard learners' networks and metrics have names that no other learner can take.
        needs_prefix = name not in STANDARD_LEARNERS
        if needs_prefix:
            on_epoch = partial(_report_with_prefix, name, on_epoch)

        def train() -> tuple[LearnedState, TrainingRecord]:
            checkpoints = self.cache.checkpoints(stage, key)
            context = Context(seed, self.cache, checkpoints, on_epoch, self.workers)
            learned = learner.train(training, context)
            return plain_state(learned.state(), f"The state of {name}"), context.record()

        state, record = self.cache(stage, key, train)
        if needs_prefix:
            record = record.under(name)
        return learner.restore(state), record

    def _learners_at_once(self, learners: Learners) -> int:
        """Return how many learners may train side by side.

        Torch has one random state a process, so they may only if all their networks train in the
        workers. A user's learner, or a user's class in a training setup, trains in this process.
        """
        modules = [type(learner).__module__ for learner in learners.by_name.values()]
        are_built_in = all(module.startswith("nsde_risk.") for module in modules)
        setups = (self.settings.training_setup, self.settings.adaptive_training_setup)
        are_portable = all(setup.is_portable for setup in setups)
        return self.workers.count if are_built_in and are_portable else 1


class _EpochRelay:
    """A relay of the epochs of all networks, from any thread, to one listener at a time.

    Once it is closed, a report raises ``CancelledError``. That is how the other networks learn to
    stop after a failure or Ctrl-C.
    """

    def __init__(self, listen: EpochListener, progress: Progress) -> None:
        self._listen = listen
        self._progress = progress
        self._lock = threading.Lock()
        self.is_closed = False

    def report(self, epoch: Epoch) -> None:
        """Pass on an epoch's losses, and move its network's progress bar."""
        with self._lock:
            if self.is_closed:
                raise CancelledError
            self._listen(epoch)
            self._progress(f"network {epoch.network}", epoch.number + 1, epoch.total)

    def close(self) -> None:
        """Make every network that is still training stop at the end of its epoch."""
        self.is_closed = True


def _report_with_prefix(learner: str, on_epoch: EpochListener, epoch: Epoch) -> None:
    on_epoch(replace(epoch, network=f"{learner}/{epoch.network}"))


def warn_of_unsaved(learner: str, error: Exception) -> None:
    """Warn that a learner which no engine needs has failed, so that the saved model lacks it."""
    logger.warning(
        "The saved model will lack %s, which no engine of the job uses: %s. With train=needed it "
        "is not tried.",
        learner,
        str(error).rstrip("."),
    )
