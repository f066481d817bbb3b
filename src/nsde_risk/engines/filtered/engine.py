"""``nsde_filtered``: the paper's factors and networks, on residuals that follow the market.

``docs/method/filtered.md`` gives the method. This module draws the past days that scenarios replay
and turns simulated factors into surfaces; ``simulator`` steps the factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.draws import runs_of_days, smoothed_draws
from nsde_risk.engines.filtered.learner import LevelLearner
from nsde_risk.engines.filtered.model import LevelModel
from nsde_risk.engines.filtered.parameters import FilteredParameters
from nsde_risk.engines.filtered.past import PastResiduals
from nsde_risk.engines.filtered.simulator import FilteredSimulator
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
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing.surface import Surfaces


@dataclass
class FilteredSde(FilteredParameters):
    """The paper's model with the steps that ``FilteredParameters`` describes.

    A scenario replays consecutive recent days, each rescaled from the conditions of its own time
    to today's. Scenarios are always anchored to today's prices, and repaired.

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
        """Return the learner of bounded networks, or the paper's own if ``bound`` is None."""
        paper = PaperLearner.of(settings)
        if self.bound is None:
            return paper
        return LevelLearner(
            paper=paper, bound=self.bound, response=self.response, shrinkage=self.shrinkage
        )

    def fit(self, training: Training) -> None:
        """Take the trained model, and apply to it the arguments that need no new training."""
        model = training.learned
        if not isinstance(model, MarketModel):
            raise InputError("The filtered engine needs its learner's result, as Training.learned.")
        if isinstance(model, LevelModel):
            model = replace(model, network_weight=self.network_weight)
        if not self.secondary_drift:
            model = replace(model, secondary=model.secondary.without_drift())
        self._model = model
        self._past_residuals = PastResiduals(model)
        self._first_training_day = training.history.dates[0]
        self._last_training_day = training.history.dates[-1]
        self._scenario_count = training.scenarios
        self._seed = training.seed

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Simulate ordinary days, and allow for the closures and the events ahead."""
        check_history(history)
        return scheduled_scenarios(
            self._ordinary_scenarios, history, horizons, self.closures, self._seed
        )

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Simulate every day of ``count`` long paths, which start from today's own prices."""
        check_history(history)
        simulator, pool_dates = self._simulator(history, MoveSizes.ordinary(history))
        rows_by_day = runs_of_days(len(pool_dates), days, count, seed)
        todays_factors = simulator.start.factors

        log_return = np.zeros((count, days + 1))
        factors = np.tile(todays_factors, (count, days + 1, 1))
        reflections = 0
        for day, state in enumerate(simulator.for_long_paths().walk(rows_by_day), start=1):
            log_return[:, day] = state.log_return
            factors[:, day] = state.factors
            reflections += int(state.reflected.sum())
            # The mark would stay on a path for good, and here it is days that are counted.
            state.reflected[:] = False

        factor_changes = (factors - todays_factors).reshape(count * (days + 1), -1)
        prices = self._anchored_prices(history, factor_changes)
        repair_flags = tradable(history, prices)
        return Paths(
            spot=history.spot[-1] * np.exp(log_return),
            factors=factors,
            prices=prices.T.reshape(count, days + 1, -1),
            flags={"reflected": reflections / (days * count), **repair_flags},
        )

    def _ordinary_scenarios(
        self, history: SurfaceHistory, horizons: Sequence[int], sizes: MoveSizes
    ) -> dict[int, SurfaceScenarios]:
        """Return the scenarios of each horizon, for days on which no event falls.

        Each scenario replays consecutive past days, and multiplies the whole move by a random
        scale of its own, which fills in the tails between the few largest past moves.
        """
        simulator, pool_dates = self._simulator(history, sizes)
        starts, scales = smoothed_draws(
            pool_dates, self._scenario_count, self._seed, self.smoothing, self.moment
        )
        # Scenarios that start on one date share a path, which is simulated once.
        distinct_starts, path_of_scenario = np.unique(starts, return_inverse=True)
        rows_by_day = [(distinct_starts + day) % len(pool_dates) for day in range(max(horizons))]
        bounds = MoveBounds(history)

        by_horizon: dict[int, SurfaceScenarios] = {}
        for day, state in enumerate(simulator.walk(rows_by_day), start=1):
            if day not in horizons:
                continue
            path_changes = state.factors - simulator.start.factors
            factor_changes = path_changes[path_of_scenario] * scales[:, None]
            prices = self._anchored_prices(history, factor_changes)
            vols, repaired, capped = scenario_vols(bounds, day, prices)
            log_return = scales * state.log_return[path_of_scenario]
            log_return, bound_flags = bounds.apply(day, log_return, capped=capped)
            flags = {
                "reflected": float(state.reflected[path_of_scenario].mean()),
                "repaired": float(repaired.mean()),
                **bound_flags,
            }
            surfaces = Surfaces(history.lattice, vols)
            by_horizon[day] = SurfaceScenarios(
                log_return, surfaces, flags, origins=starts, dates=pool_dates[starts]
            )
        return by_horizon

    def _anchored_prices(self, history: SurfaceHistory, factor_changes: Floats) -> Floats:
        """Return the (N, M) normalised calls that (M, d + q) changes of factors make of today's."""
        prices = self._model.factors.loadings.T @ factor_changes.T
        prices += history.prices[-1][:, None]
        return prices

    def _simulator(
        self, history: SurfaceHistory, sizes: MoveSizes
    ) -> tuple[FilteredSimulator, Dates]:
        """Return today's simulator, and the first days of the moves that it may replay.

        The dates are oldest first, and the i-th belongs to row i of the simulator's window.
        """
        move_dates = history.dates[:-1][history.is_move]
        if self.window is None:
            # The filter still runs up to today, though only training days are replayed.
            window_dates = move_dates[move_dates >= self._first_training_day]
            pool_dates = window_dates[window_dates < self._last_training_day]
        else:
            window_dates = move_dates[-self.window :]
            pool_dates = window_dates
        if not len(pool_dates):
            raise InputError(f"The history of {history.underlying} has no daily moves to replay.")
        simulator = FilteredSimulator.at_end_of(
            history,
            model=self._model,
            past_residuals=self._past_residuals,
            window=len(window_dates),
            parameters=self,
            sizes=sizes,
        )
        return simulator, pool_dates
