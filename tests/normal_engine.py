"""A user's trainable engine that is simple enough to check by hand."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from nsde_risk.engines.protocols import SurfaceScenarios
from nsde_risk.pricing.surface import Surfaces


@dataclass(frozen=True)
class Deviations:
    by_underlying: dict

    @property
    def underlyings(self):
        return tuple(self.by_underlying)

    def state(self):
        return self.by_underlying


@dataclass(frozen=True)
class DeviationLearner:
    multiple: float
    seen = []  # noqa: RUF012 (the last day of each training)

    def train(self, histories, context):
        self.seen.append(histories["SYN1"].dates[-1])
        daily = {name: np.diff(np.log(history.spot)).std() for name, history in histories.items()}
        return Deviations({name: self.multiple * size for name, size in daily.items()})

    def restore(self, state):
        return Deviations(state)


@dataclass
class Normal:
    """Normal returns, whose VaR is known in closed form."""

    multiple: float = 1.0
    count: int = 2000
    uses_model = False

    def learner(self, settings):
        return DeviationLearner(self.multiple)

    def fit(self, training):
        self.deviation = training.learned.by_underlying[training.history.underlying]

    def scenarios(self, history, horizons):
        returns = self.deviation * norm.ppf((np.arange(self.count) + 0.5) / self.count)
        surfaces = Surfaces(history.lattice, np.repeat(history.vols[-1][:, None], self.count, 1))
        return {days: SurfaceScenarios(days**0.5 * returns, surfaces) for days in horizons}
