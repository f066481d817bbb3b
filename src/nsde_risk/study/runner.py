"""The stages that fit a model, through a cache."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.linalg  # noqa: F401 (threadpoolctl can limit only the BLAS libraries already loaded)
from threadpoolctl import threadpool_limits

from nsde_risk.data.history import SurfaceHistory
from nsde_risk.dynamics.model import Trained
from nsde_risk.dynamics.recipe import Recipe, TrainerSettings
from nsde_risk.dynamics.settings import AdaptiveSettings, DynamicsSettings
from nsde_risk.dynamics.training import Epoch, Fitted, train_dynamics, with_ensemble
from nsde_risk.errors import InputError
from nsde_risk.factors.decode import FactorSettings, decode_factors
from nsde_risk.factors.metrics import factor_metrics
from nsde_risk.factors.model import FactorModel
from nsde_risk.parallel import Turns, ordered_map
from nsde_risk.scenarios.adaptive.ensemble import member_settings, train_ensemble
from nsde_risk.study.warm_up import compile_backtest, compile_preparation, import_lightning
from nsde_risk.workers import Workers, shared_workers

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


@dataclass(frozen=True)
class ModelSettings:
    """All that decides a trained model, apart from the data.

    Attributes:
        seed: of training and of scenario draws.
    """

    factors: FactorSettings = field(default_factory=FactorSettings)
    dynamics: DynamicsSettings = field(default_factory=DynamicsSettings)
    seed: int = 0
    recipe: Recipe = field(default_factory=Recipe)

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**32:
            raise InputError(f"seed must lie from 0 to {2**32 - 1}, not {self.seed}.")


@dataclass(frozen=True, eq=False)
class Runner:
    """The stages from histories to a model. No result depends on ``cache`` or ``threads``."""

    settings: ModelSettings = field(default_factory=ModelSettings)
    cache: Cache = field(default_factory=Cache)
    progress: Progress = lambda task, done, total: None
    threads: int = 1

    @cached_property
    def turns(self) -> Turns:
        """Networks and days of the backtest take these, so that ``threads`` cores are busy."""
        return Turns(self.threads)

    def decode(self, training: Histories) -> tuple[FactorModel, pd.DataFrame]:
        """The factors, and their metrics by number of secondary factors."""

        def build() -> tuple[FactorModel, pd.DataFrame]:
            factors = decode_factors(training, self.settings.factors)
            return factors, factor_metrics(factors, training)

        with one_blas_thread():
            return self.cache("factors", (training, self.settings.factors), build)

    def train(
        self,
        factors: FactorModel,
        training: Histories,
        listen: Callable[[Epoch], None] = lambda epoch: None,
    ) -> Trained:
        """``listen`` hears of each epoch that is trained now, and not of a cached one."""
        dynamics, seed, recipe = self.settings.dynamics, self.settings.seed, self.settings.recipe
        # Each kind of network is cached by its own settings, so a sweep of one keeps the other.
        paper = replace(dynamics, ensemble=0, adaptive=AdaptiveSettings())
        small, trainer = member_settings(dynamics), TrainerSettings(recipe.trainer.accelerator)
        key, small_key = (factors, training, paper, seed, recipe), (training, small, seed, trainer)

        workers, lock, over = self.workers.sharing(self.turns), threading.Lock(), threading.Event()
        own = workers if recipe.is_portable else Workers().sharing(self.turns)

        def on_epoch(epoch: Epoch) -> None:
            with lock:
                if over.is_set():
                    raise CancelledError
                listen(epoch)
                self.progress(f"network {epoch.network}", epoch.number + 1, epoch.total)

        def build() -> Trained:
            folder = self.cache.checkpoints("dynamics", key)
            return train_dynamics(
                *(factors, training, paper, seed),
                recipe=recipe,
                checkpoint_dir=folder,
                on_epoch=on_epoch,
                workers=own,
            )

        def build_ensemble() -> tuple[dict[str, Fitted], dict[str, float]]:
            folder = self.cache.checkpoints("ensemble", small_key)
            return train_ensemble(training, small, seed, trainer, folder, on_epoch, workers)

        stages = [("dynamics", key, build), ("ensemble", small_key, build_ensemble)]
        try:
            with one_blas_thread():
                trained, (members, metrics) = ordered_map(
                    lambda stage: self.cache(*stage), stages, own.count
                )
        finally:
            over.set()  # after a failure or Ctrl-C, the other networks stop at their next epoch
        return with_ensemble(trained, members, dynamics.adaptive, metrics)

    def warm_up(self, backtests: bool) -> None:
        """Have the workers get ready for each later stage, in the background."""
        training = [import_lightning] * self.workers.count
        self.workers.warm_up([compile_preparation, *training, *[compile_backtest] * backtests])

    @property
    def workers(self) -> Workers:
        """Other processes, if the training is long enough to pay for them."""
        settings = self.settings
        pays = self.threads > 1 and settings.dynamics.epochs >= _MANY_EPOCHS
        on_cpu = settings.recipe.trainer.accelerator == "cpu"
        return shared_workers(min(self.threads, _MOST_WORKERS) if pays and on_cpu else 0)

    def fit(self, training: Histories) -> Trained:
        """Decode and train."""
        return self.train(self.decode(training)[0], training)


def one_blas_thread() -> Any:
    """A context in which matrix products do not depend on the number of cores."""
    return threadpool_limits(1, user_api="blas")
