"""Train learners, through a cache."""

import logging
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401 (threadpoolctl can limit only the BLAS libraries already loaded)

from nsde_risk.engines.learners import STANDARD_LEARNERS, Learners
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.protocols import Learned, Learner
from nsde_risk.learning.context import Context, TrainingRecord
from nsde_risk.learning.fitting import Epoch
from nsde_risk.learning.state import LearnedState, plain_state
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.parallel import Turns, one_blas_thread, ordered_map
from nsde_risk.study.warm_up import compile_backtest, compile_preparation, import_lightning
from nsde_risk.workers import Workers, shared_workers

logger = logging.getLogger(__name__)

LEARNED_STAGE = "learned_"
"""With a learner's name, the stage under which its result is cached."""

Histories = Mapping[str, SurfaceHistory]
Progress = Callable[[str, int, int], None]
"""Called, from any thread, with a task's name, its steps done and its steps in all."""

_MANY_EPOCHS = 20
"""Fewer are over before another process has imported torch."""
_MOST_WORKERS = 8
"""The default model has seven networks, and each process holds about 0.6 GB."""


class Cache:
    """Keeps nothing. A subclass can reuse a stage's result whenever its ``key`` is the same."""

    def __call__(self, name: str, key: object, build: Callable[[], Any]) -> Any:
        return build()

    def checkpoints(self, name: str, key: object) -> Path | None:
        """A folder that outlives a killed stage, and goes once the stage's result is stored."""
        return None

    def attachments(self, name: str, key: object) -> Path | None:
        """A folder for files that are part of the stage's result."""
        return None


@dataclass(frozen=True, eq=False)
class Trained:
    """What each learner has learned and has logged, by its name."""

    learned: Mapping[str, Learned] = field(default_factory=dict)
    records: Mapping[str, TrainingRecord] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Runner:
    """Trains learners. No result depends on ``cache`` or ``threads``."""

    settings: ModelSettings = field(default_factory=ModelSettings)
    cache: Cache = field(default_factory=Cache)
    progress: Progress = lambda task, done, total: None
    threads: int = 1

    @cached_property
    def turns(self) -> Turns:
        """Networks and days of the backtest take these, so that ``threads`` cores are busy."""
        return Turns(self.threads)

    def train(
        self,
        learners: Learners,
        training: Histories,
        listen: Callable[[Epoch], None] = lambda epoch: None,
    ) -> Trained:
        """Train each learner. One that no engine needs is left out, with a warning, if it fails.

        Args:
            listen: hears of each epoch that is trained now, and not of a cached one.
        """
        lock = threading.Lock()
        over = threading.Event()

        def on_epoch(epoch: Epoch) -> None:
            with lock:
                if over.is_set():
                    raise CancelledError
                listen(epoch)
                self.progress(f"network {epoch.network}", epoch.number + 1, epoch.total)

        def train_one(name: str) -> tuple[Learned, TrainingRecord] | None:
            try:
                return self._train(name, learners.by_name[name], training, on_epoch)
            except Exception as error:
                if name in learners.needed or over.is_set():
                    raise
                logger.info("Training %s failed.", name, exc_info=True)
                warn_of_unsaved(name, error)
                return None

        names = list(learners.by_name)
        try:
            with one_blas_thread():
                results = list(ordered_map(train_one, names, self._side_by_side(learners)))
        finally:
            over.set()  # after a failure or Ctrl-C, the other networks stop at their next epoch
        done = {name: result for name, result in zip(names, results, strict=True) if result}
        return Trained(
            {name: learned for name, (learned, _) in done.items()},
            {name: record for name, (_, record) in done.items()},
        )

    def _train(
        self, name: str, learner: Learner, training: Histories, on_epoch: Callable[[Epoch], None]
    ) -> tuple[Learned, TrainingRecord]:
        seed = self.settings.seed
        stage = f"{LEARNED_STAGE}{name}"
        key = (learner, training, seed)
        # The standard learners' networks and metrics have names of their own.
        is_standard = name in STANDARD_LEARNERS

        def named(epoch: Epoch) -> None:
            on_epoch(epoch if is_standard else replace(epoch, network=f"{name}/{epoch.network}"))

        def build() -> tuple[LearnedState, TrainingRecord]:
            checkpoints = self.cache.checkpoints(stage, key)
            workers = self.workers.sharing(self.turns)
            context = Context(seed, self.cache, checkpoints, named, workers)
            learned = learner.train(training, context)
            return plain_state(learned.state(), f"The state of {name}"), context.record()

        state, record = self.cache(stage, key, build)
        return learner.restore(state), record if is_standard else record.under(name)

    def _side_by_side(self, learners: Learners) -> int:
        """How many learners may train at once.

        Torch has one random state a process, so only those that train in the workers may.
        """
        kinds = [type(learner) for learner in learners.by_name.values()]
        built_in = all(kind.__module__.startswith("nsde_risk.") for kind in kinds)
        portable = (
            self.settings.training_setup.is_portable
            and self.settings.adaptive_training_setup.is_portable
        )
        return self.workers.count if built_in and portable else 1

    def warm_up(self, backtests: bool) -> None:
        """Have the workers get ready for each later stage, in the background."""
        training = [import_lightning] * self.workers.count
        self.workers.warm_up([compile_preparation, *training, *[compile_backtest] * backtests])

    @property
    def workers(self) -> Workers:
        """Other processes, if the training is long enough to pay for them."""
        settings = self.settings
        pays = self.threads > 1 and settings.dynamics.epochs >= _MANY_EPOCHS
        on_cpu = settings.training_setup.trainer.accelerator == "cpu"
        return shared_workers(min(self.threads, _MOST_WORKERS) if pays and on_cpu else 0)


def warn_of_unsaved(learner: str, error: Exception) -> None:
    logger.warning(
        "The saved model will lack %s, which no engine of the job uses: %s. With train=needed it "
        "is not tried.",
        learner,
        str(error).rstrip("."),
    )
