"""``nsde_adaptive``: a neural SDE for the index and log implied volatilities.

Filters give its drift, scale and correlation from the latest days, and networks correct them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from nsde_risk.engines.adaptive.networks import AdaptiveLearner, AdaptiveNetworks, CombinedModel
from nsde_risk.engines.adaptive.parameters import AdaptiveParameters
from nsde_risk.engines.adaptive.paths import adaptive_paths
from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.draws import smoothed_draws
from nsde_risk.engines.filtering import check_history
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.moved_surfaces import repaired_surfaces
from nsde_risk.engines.paths import Paths
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.schedule.jumps import scheduled_scenarios
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory


@dataclass
class AdaptiveSde(AdaptiveParameters):
    """The default engine for books. It is not in the paper.

    Each scenario replays the shocks of consecutive past days, through the drift and the diffusion
    of today. ``AdaptiveDynamics`` has the equations, and ``AdaptiveParameters`` the arguments.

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
        """Return the learner of the networks that correct this engine's filters."""
        self._check_ensemble(settings.dynamics.ensemble)
        return AdaptiveLearner.of(settings)

    def fit(self, training: Training) -> None:
        """Take the trained networks. All else is estimated afresh on each forecast date."""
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

    def _check_ensemble(self, members: int) -> None:
        """Refuse to take corrections from an ensemble that has no members."""
        if self.network_weight and not members:
            raise InputError(
                "With dynamics.ensemble=0 the model has no networks for the adaptive engine. "
                "Train some, or set that engine's network_weight=0."
            )

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Simulate ordinary days, and allow for the closures and the events ahead."""
        check_history(history)
        return scheduled_scenarios(
            self._ordinary_scenarios, history, horizons, self.closures, self._seed
        )

    def _ordinary_scenarios(
        self, history: SurfaceHistory, horizons: Sequence[int], sizes: MoveSizes
    ) -> dict[int, SurfaceScenarios]:
        """Return scenarios by horizon, from a history that holds no events.

        Each path has a scale of its own: a random one that fills in the tails, times what the
        controls of procyclicality ask for. After h days it has moved by::

            ln S:   scale * (the sum of its daily returns)
            ln vol: scale * (the sum of its factors' moves and remainders)
                    + (1 - (1 - reversion)^h) * (the recent average of ln vol - today's)

        Those moves are then bounded, and the surfaces repaired.
        """
        sde = self._networks.sde(history, self, sizes)
        bounds = MoveBounds(history)
        dates = history.dates[sde.filtered.days[:-1]]
        starts, scales = smoothed_draws(dates, self._count, self._seed, self.smoothing, self.moment)
        scales *= sde.control
        gap_to_average = sde.filtered.gap_to_average[-1]

        by_horizon: dict[int, SurfaceScenarios] = {}
        for day, sums in enumerate(sde.walk(starts, max(horizons)), start=1):
            if day not in horizons:
                continue
            closed_share = 1 - (1 - self.reversion) ** day
            log_vol_change = sde.log_vol_change(sums, starts)
            log_vol_change *= scales
            log_vol_change += (gap_to_average * closed_share)[:, None]
            log_return, bound_flags = bounds.apply(
                day, scales * sums.log_return, log_vol_change, scale=sde.control
            )
            surfaces, repair_flags = repaired_surfaces(history, log_vol_change)
            by_horizon[day] = SurfaceScenarios(
                log_return,
                surfaces,
                flags=repair_flags | bound_flags,
                origins=starts,
                dates=dates[starts],
            )
        return by_horizon

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Return every day of ``count`` long paths, which know no events and no closures."""
        check_history(history)
        sde = self._networks.sde(history, self, MoveSizes.ordinary(history))
        return adaptive_paths(sde, history, self.reversion, days, count, seed)
