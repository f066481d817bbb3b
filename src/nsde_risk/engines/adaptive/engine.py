"""``nsde_adaptive``: a neural SDE for the index and log implied volatilities.

Filters give its drift, scale and correlation from the latest days, and networks correct them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL
from nsde_risk.engines.adaptive.networks import AdaptiveLearner, AdaptiveNetworks, CombinedModel
from nsde_risk.engines.adaptive.parameters import Parameters
from nsde_risk.engines.adaptive.paths import adaptive_paths
from nsde_risk.engines.bounds import Bounds
from nsde_risk.engines.draws import smoothed_draws
from nsde_risk.engines.filtering import check_history
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.paths import Paths
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.schedule.jumps import scheduled_scenarios
from nsde_risk.engines.vols import repair_vols, zero_volatility
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces


@dataclass
class AdaptiveSde(Parameters):
    """The default engine for books. It is not in the paper.

    ``TodaysSde`` has its equations, and ``Parameters`` describes its arguments.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> engine, history = AdaptiveSde(), model.histories["SYN1"]
        >>> engine.fit(Training(history, model.model, scenarios=1000, seed=0))
        >>> by_horizon = engine.scenarios(history, horizons=[1, 10])
        >>> bool(by_horizon[10].log_return.std() > 2 * by_horizon[1].log_return.std())
        True
    """

    uses_model = True

    def learner(self, settings: ModelSettings) -> AdaptiveLearner:
        self._check_ensemble(settings.dynamics.ensemble)
        return AdaptiveLearner.of(settings)

    def fit(self, training: Training) -> None:
        check_history(training.history)
        networks = training.learned
        if not isinstance(networks, AdaptiveNetworks):
            model = training.require_model()
            networks = model.adaptive_networks if isinstance(model, CombinedModel) else None
        if networks is None:
            raise InputError("The model has no networks for the adaptive engine.")
        self._check_ensemble(len(networks.members))
        self._networks: AdaptiveNetworks = networks
        self._count = training.scenarios
        self._seed = training.seed

    def _check_ensemble(self, size: int) -> None:
        if self.network_weight and not size:
            raise InputError(
                "With dynamics.ensemble=0 the model has no networks for the adaptive engine. "
                "Train some, or set that engine's network_weight=0."
            )

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Simulate ordinary days, and allow for the closures and the events ahead."""
        check_history(history)
        return scheduled_scenarios(self._ordinary, history, horizons, self.closures, self._seed)

    def _ordinary(
        self, history: SurfaceHistory, horizons: Sequence[int], sizes: MoveSizes
    ) -> dict[int, SurfaceScenarios]:
        """Each path replays the shocks of consecutive past days, through today's coefficients.

        After h days, a path with the scale ``size`` has moved by::

            ln S:   size * (the sum of its daily returns)
            ln vol: size * (the sum of its factors' moves and remainders) + reversion
        """
        sde = self._networks.sde(history, self, sizes)
        bounds = Bounds(history)
        dates = history.dates[sde.filtered.days[:-1]]
        starts, size = smoothed_draws(dates, self._count, self._seed, self.smoothing, self.moment)
        size *= sde.control

        result: dict[int, SurfaceScenarios] = {}
        for day, moved in enumerate(sde.walk(starts, max(horizons)), start=1):
            if day not in horizons:
                continue
            change = sde.surface_change(moved, starts)
            change *= size
            change += (sde.filtered.gaps[-1] * (1 - (1 - self.reversion) ** day))[:, None]
            returns, bounded = bounds.apply(day, size * moved.log_return, change, sde.control)
            surfaces, repaired = _repaired(history, change)
            flags = repaired | bounded
            result[day] = SurfaceScenarios(returns, surfaces, flags, starts, dates[starts])
        return result

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Every day of ``count`` long paths."""
        check_history(history)
        sde = self._networks.sde(history, self, MoveSizes.ordinary(history))
        return adaptive_paths(sde, history, self.reversion, days, count, seed)


def _repaired(history: SurfaceHistory, change: Floats) -> tuple[Surfaces, dict[str, float]]:
    """Arbitrage-free surfaces from (N, M) changes of log volatility, which are overwritten."""
    lattice, today = history.lattice, history.vols[-1]
    room = np.log(LARGEST_VOL / np.maximum(today, LEAST_VOL))
    vols = np.exp(np.minimum(change, room[:, None], out=change), out=change)
    vols *= today[:, None]
    repaired = repair_vols(lattice, vols, today)
    return Surfaces(lattice, vols), {
        "repaired": repaired,
        "zero_volatility": zero_volatility(today),
    }
