"""The learner of the paper's model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.factors.decode import decode_factors
from nsde_risk.engines.nsde.factors.metrics import factor_metrics
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.factors.settings import FactorSettings
from nsde_risk.engines.nsde.inputs import NetworkInputs
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.out_of_sample import mean_price_losses
from nsde_risk.engines.nsde.training import train_dynamics
from nsde_risk.engines.settings import AdaptiveSettings, DynamicsSettings
from nsde_risk.io.pieces import Cached
from nsde_risk.learning.context import Context
from nsde_risk.learning.state import LearnedState
from nsde_risk.learning.training_setup import TrainingSetup
from nsde_risk.market.history import SurfaceHistory


@dataclass(frozen=True)
class PaperLearner:
    """A learner that decodes the price factors, and trains their SDE and each index's."""

    factors: FactorSettings
    dynamics: DynamicsSettings
    training_setup: TrainingSetup
    inputs: NetworkInputs

    @classmethod
    def of(cls, settings: ModelSettings) -> Self:
        """Return the learner that a job's settings ask for.

        Keys that it does not read get fixed values, so that changing them leaves an equal learner,
        whose result is found in the cache.
        """
        dynamics = replace(settings.dynamics, ensemble=0, adaptive=AdaptiveSettings())
        if dynamics.joint:
            dynamics = replace(dynamics, index_width=DynamicsSettings.index_width)
        if dynamics.likelihood == "gaussian":
            dynamics = replace(dynamics, degrees=DynamicsSettings.degrees)
        return cls(settings.factors, dynamics, settings.training_setup, settings.inputs)

    def train(self, histories: Mapping[str, SurfaceHistory], context: Context) -> MarketModel:
        """Decode the factors of the training histories, and fit their dynamics."""
        factors, _ = cached_factors(histories, self.factors, context.cached)
        return train_dynamics(
            factors, histories, self.dynamics, self.training_setup, context, self.inputs
        )

    def restore(self, state: LearnedState) -> MarketModel:
        """Rebuild the model that ``train`` gave, from its saved state."""
        return MarketModel.from_state(state)

    def assess(
        self,
        learned: MarketModel,
        training: Mapping[str, SurfaceHistory],
        histories: Mapping[str, SurfaceHistory],
    ) -> dict[str, float]:
        """Score the model's law of the next day's prices, on the training and the test days."""
        return mean_price_losses(learned, training, histories)


def cached_factors(
    histories: Mapping[str, SurfaceHistory], settings: FactorSettings, cached: Cached
) -> tuple[FactorModel, pd.DataFrame]:
    """Return the factors, and their metrics by number of secondary factors.

    They are cached apart from the networks, so that all seeds and learners share them.
    """

    def build() -> tuple[FactorModel, pd.DataFrame]:
        factors = decode_factors(histories, settings)
        return factors, factor_metrics(factors, histories)

    return cached("factors", (histories, settings), build)
