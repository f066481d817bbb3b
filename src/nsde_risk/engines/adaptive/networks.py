"""What the adaptive engine learns, and its learner."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

from nsde_risk.engines.adaptive.coefficients import OUTPUTS
from nsde_risk.engines.adaptive.ensemble import train_ensemble
from nsde_risk.engines.adaptive.inputs import INPUTS
from nsde_risk.engines.adaptive.parameters import Parameters
from nsde_risk.engines.adaptive.sde import TodaysSde
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.learning.context import Context
from nsde_risk.learning.network import Network
from nsde_risk.learning.state import LearnedState
from nsde_risk.learning.training_setup import TrainingSetup
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.validation import build, plain


@dataclass(frozen=True, eq=False)
class AdaptiveNetworks:
    """Networks that correct the filters. They have no units, and so serve any underlying."""

    settings: AdaptiveSettings
    members: tuple[Network, ...]

    def sde(self, history: SurfaceHistory, parameters: Parameters, sizes: MoveSizes) -> TodaysSde:
        """The SDE on the last day of ``history``."""
        return TodaysSde.of(history, self.settings, self.members, parameters, sizes)

    def state(self) -> LearnedState:
        members = [member.state() for member in self.members]
        return {"settings": plain(self.settings), "members": members}


@dataclass(frozen=True)
class AdaptiveLearner:
    """Trains ``members`` small networks, which need neither the paper's factors nor its SDE."""

    settings: AdaptiveSettings
    members: int
    sparsity: float
    training_setup: TrainingSetup

    @classmethod
    def of(cls, settings: ModelSettings) -> Self:
        dynamics = settings.dynamics
        epochs = min(dynamics.epochs, dynamics.adaptive.epochs)
        adaptive = replace(dynamics.adaptive, epochs=epochs)
        return cls(adaptive, dynamics.ensemble, dynamics.sparsity, settings.adaptive_training_setup)

    def train(self, histories: Mapping[str, SurfaceHistory], context: Context) -> AdaptiveNetworks:
        network = self.settings.network(self.training_setup, self.sparsity)
        members = train_ensemble(histories, self.settings, self.members, network, context)
        return AdaptiveNetworks(self.settings, members)

    def restore(self, state: LearnedState) -> AdaptiveNetworks:
        settings = build(AdaptiveSettings, state["settings"], "adaptive.")
        members = tuple(Network.from_state(member) for member in state["members"])
        inputs = sum(INPUTS[group] for group in settings.inputs)
        if any(member.sizes != (inputs, OUTPUTS, 0) for member in members):
            raise ValueError("an adaptive network has the wrong number of inputs or outputs")
        return AdaptiveNetworks(settings, members)


@dataclass(frozen=True, eq=False)
class CombinedModel(MarketModel):
    """The paper's model with the adaptive networks beside it.

    It is ``Training.model`` and ``SavedModel.model``, from which either engine can be fitted.
    """

    adaptive_networks: AdaptiveNetworks | None = None

    @classmethod
    def of(cls, model: MarketModel, networks: AdaptiveNetworks | None) -> Self:
        parts = {each.name: vars(model)[each.name] for each in fields(MarketModel)}
        return cls(**parts, adaptive_networks=networks)

    @property
    def ensemble(self) -> tuple[Network, ...]:
        return self.adaptive_networks.members if self.adaptive_networks else ()

    @property
    def adaptive(self) -> AdaptiveSettings | None:
        return self.adaptive_networks.settings if self.adaptive_networks else None
