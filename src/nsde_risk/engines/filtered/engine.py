"""``nsde_filtered``: the paper's factors and networks, on residuals that follow the market."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nsde_risk.engines.bounds import Bounds
from nsde_risk.engines.draws import runs_of_days, smoothed_draws
from nsde_risk.engines.filtered.learner import LevelLearner
from nsde_risk.engines.filtered.model import LevelModel
from nsde_risk.engines.filtered.parameters import Parameters
from nsde_risk.engines.filtered.past import PastResiduals
from nsde_risk.engines.filtered.sde import TodaysSde
from nsde_risk.engines.filtering import check_history
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.surfaces import scenario_vols
from nsde_risk.engines.nsde_learner import PaperLearner
from nsde_risk.engines.paths import Paths, tradable
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.schedule.jumps import scheduled_scenarios
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates
from nsde_risk.pricing.surface import Surfaces


@dataclass
class FilteredSde(Parameters):
    """The paper's model with the steps that ``Parameters`` describes.

    Scenarios are always anchored to today's prices, and repaired.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> few = {"epochs": 2}  # too few for real use
        >>> model = nr.fit(market, dynamics=few, engines=["nsde_filtered"], train="needed")
        >>> history, learned = model.histories["SYN1"], model.learned["nsde_filtered"]
        >>> engine = FilteredSde()
        >>> engine.fit(Training(history, None, scenarios=1000, seed=0, learned=learned))
        >>> by_horizon = engine.scenarios(history, horizons=[1, 10])
        >>> bool(by_horizon[10].log_return.std() > 2 * by_horizon[1].log_return.std())
        True
    """

    uses_model = False

    def learner(self, settings: ModelSettings) -> PaperLearner | LevelLearner:
        paper = PaperLearner.of(settings)
        if self.bound is None:
            return paper
        return LevelLearner(paper, self.bound, self.response, self.shrinkage)

    def fit(self, training: Training) -> None:
        model = training.learned
        if not isinstance(model, MarketModel):
            raise InputError("The filtered engine needs its learner's result, as Training.learned.")
        if isinstance(model, LevelModel):
            model = replace(model, network_weight=self.network_weight)
        if not self.secondary_drift:
            model = replace(model, secondary=model.secondary.without_drift())
        self._model = model
        self._past = PastResiduals(model)
        self._first_training_day = training.history.dates[0]
        self._last_training_day = training.history.dates[-1]
        self._count = training.scenarios
        self._seed = training.seed

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Simulate ordinary days, and allow for the closures and the events ahead."""
        check_history(history)
        return scheduled_scenarios(self._ordinary, history, horizons, self.closures, self._seed)

    def _ordinary(
        self, history: SurfaceHistory, horizons: Sequence[int], sizes: MoveSizes
    ) -> dict[int, SurfaceScenarios]:
        """Each scenario replays consecutive past days, and gives their sum a scale of its own."""
        sde, dates = self._todays_sde(history, sizes)
        starts, scales = smoothed_draws(dates, self._count, self._seed, self.smoothing, self.moment)
        # Scenarios that start on one date share a path, which is simulated once.
        distinct_starts, path_of = np.unique(starts, return_inverse=True)
        rows_by_day = ((distinct_starts + day) % len(dates) for day in range(max(horizons)))
        bounds = Bounds(history)

        result: dict[int, SurfaceScenarios] = {}
        for day, state in enumerate(sde.walk(rows_by_day), start=1):
            if day not in horizons:
                continue
            changes = (state.factors - sde.start.factors)[path_of] * scales[:, None]
            prices = self._model.factors.loadings.T @ changes.T
            prices += history.prices[-1][:, None]
            vols, repaired, capped = scenario_vols(bounds, day, prices)
            log_return = scales * state.log_return[path_of]
            log_return, bounded = bounds.apply(day, log_return, capped=capped)
            flags = {
                "reflected": float(state.reflected[path_of].mean()),
                "repaired": float(repaired.mean()),
                **bounded,
            }
            surfaces = Surfaces(history.lattice, vols)
            result[day] = SurfaceScenarios(log_return, surfaces, flags, starts, dates[starts])
        return result

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Every day of ``count`` long paths from today's own prices."""
        check_history(history)
        sde, dates = self._todays_sde(history, MoveSizes.ordinary(history))
        rows_by_day = runs_of_days(len(dates), days, count, seed)
        log_return = np.zeros((count, days + 1))
        factors = np.tile(sde.start.factors, (count, days + 1, 1))
        reflections = 0
        for day, state in enumerate(sde.for_long_paths().walk(rows_by_day), start=1):
            log_return[:, day] = state.log_return
            factors[:, day] = state.factors
            reflections += int(state.reflected.sum())
            state.reflected[:] = False

        changes = (factors - sde.start.factors).reshape(count * (days + 1), -1)
        prices = self._model.factors.loadings.T @ changes.T
        prices += history.prices[-1][:, None]
        flags = {"reflected": reflections / (days * count), **tradable(history, prices)}
        spot = history.spot[-1] * np.exp(log_return)
        return Paths(spot, factors, prices.T.reshape(count, days + 1, -1), flags)

    def _todays_sde(self, history: SurfaceHistory, sizes: MoveSizes) -> tuple[TodaysSde, Dates]:
        """The SDE, and the days on which the moves that it may replay began, oldest first."""
        move_dates = history.dates[:-1][history.is_move]
        if self.window is None:
            # The filter still runs up to today, though only training days are replayed.
            window = move_dates[move_dates >= self._first_training_day]
            replayed = window[window < self._last_training_day]
        else:
            window = move_dates[-self.window :]
            replayed = window
        if not len(replayed):
            raise InputError(f"The history of {history.underlying} has no daily moves to replay.")
        return TodaysSde.of(self._model, self._past, history, len(window), self, sizes), replayed
