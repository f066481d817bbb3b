"""What the adaptive engine learns, and its learner."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Self

from nsde_risk.engines.adaptive.coefficients import OUTPUTS
from nsde_risk.engines.adaptive.ensemble import train_ensemble
from nsde_risk.engines.adaptive.inputs import INPUTS
from nsde_risk.engines.adaptive.parameters import AdaptiveParameters
from nsde_risk.engines.adaptive.sde import AdaptiveDynamics
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.learning.context import Context
from nsde_risk.learning.network import Network
from nsde_risk.learning.state import LearnedState
from nsde_risk.learning.training_setup import TrainingSetup
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.validation import build, plain_settings


@dataclass(frozen=True, eq=False)
class AdaptiveNetworks:
    """Networks that correct the filters. They have no units, and so serve any underlying."""

    settings: AdaptiveSettings
    members: tuple[Network, ...]

    def sde(
        self, history: SurfaceHistory, parameters: AdaptiveParameters, sizes: MoveSizes
    ) -> AdaptiveDynamics:
        """Estimate the SDE on the last day of ``history``, with these networks' corrections."""
        return AdaptiveDynamics.of(history, self.settings, self.members, parameters, sizes)

    def state(self) -> LearnedState:
        """Return the settings and each member's arrays, for the cache and the saved model."""
        members = [member.state() for member in self.members]
        return {"settings": plain_settings(self.settings), "members": members}


@dataclass(frozen=True)
class AdaptiveLearner:
    """The learner of the adaptive networks, which need neither the paper's factors nor its SDE.

    Attributes:
        members: how many networks to train.
        sparsity: the share of each layer's weights that pruning sets to zero.
    """

    settings: AdaptiveSettings
    members: int
    sparsity: float
    training_setup: TrainingSetup

    @classmethod
    def of(cls, settings: ModelSettings) -> Self:
        """Take the keys that this learner reads. ``dynamics.epochs`` caps its own epochs."""
        dynamics = settings.dynamics
        epochs = min(dynamics.epochs, dynamics.adaptive.epochs)
        return cls(
            settings=replace(dynamics.adaptive, epochs=epochs),
            members=dynamics.ensemble,
            sparsity=dynamics.sparsity,
            training_setup=settings.adaptive_training_setup,
        )

    def train(self, histories: Mapping[str, SurfaceHistory], context: Context) -> AdaptiveNetworks:
        """Train one ensemble on the days of all underlyings together."""
        network = self.settings.network(self.training_setup, self.sparsity)
        members = train_ensemble(histories, self.settings, self.members, network, context)
        return AdaptiveNetworks(self.settings, members)

    def restore(self, state: LearnedState) -> AdaptiveNetworks:
        """Rebuild the networks from their state, and refuse any that does not fit its settings."""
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
        """Put ``networks`` beside the fields of the paper's model, which are not copied."""
        parts = {field.name: vars(model)[field.name] for field in fields(MarketModel)}
        return cls(**parts, adaptive_networks=networks)

    @property
    def ensemble(self) -> tuple[Network, ...]:
        """The adaptive networks, or none if they were not trained."""
        return self.adaptive_networks.members if self.adaptive_networks else ()

    @property
    def adaptive(self) -> AdaptiveSettings | None:
        """The settings with which the adaptive networks were trained, if they were."""
        return self.adaptive_networks.settings if self.adaptive_networks else None
