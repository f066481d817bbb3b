"""The stages that fit a model, through a cache."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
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
from nsde_risk.scenarios.adaptive.ensemble import adaptive_metrics, member_settings, train_ensemble

Histories = Mapping[str, SurfaceHistory]
Progress = Callable[[str, int, int], None]
"""Called, from any thread, with a task's name, its steps done and its steps in all."""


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

        def on_epoch(epoch: Epoch) -> None:
            listen(epoch)
            self.progress(f"network {epoch.network}", epoch.number + 1, epoch.total)

        def build() -> Trained:
            folder = self.cache.checkpoints("dynamics", key)
            return train_dynamics(
                factors,
                training,
                paper,
                seed,
                recipe=recipe,
                checkpoint_dir=folder,
                on_epoch=on_epoch,
            )

        def build_ensemble() -> tuple[dict[str, Fitted], dict[str, float]]:
            folder = self.cache.checkpoints("ensemble", small_key)
            members = train_ensemble(training, small, seed, trainer, folder, on_epoch)
            return members, adaptive_metrics(training, small.adaptive)

        with one_blas_thread():
            trained = self.cache("dynamics", key, build)
            members, metrics = self.cache("ensemble", small_key, build_ensemble)
        return with_ensemble(trained, members, dynamics.adaptive, metrics)

    def fit(self, training: Histories) -> Trained:
        """Decode and train."""
        return self.train(self.decode(training)[0], training)


def one_blas_thread() -> Any:
    """A context in which matrix products do not depend on the number of cores."""
    return threadpool_limits(1, user_api="blas")
