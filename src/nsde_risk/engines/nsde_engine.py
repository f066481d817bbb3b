"""The paper's engine: the neural SDE, driven by the residuals of its training days."""

from collections.abc import Sequence

import numpy as np

from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.euler import SdeState, tamed_step
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.paths import simulate_paths
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.engines.nsde.surfaces import scenario_vols
from nsde_risk.engines.nsde_learner import PaperLearner
from nsde_risk.engines.paths import Paths
from nsde_risk.engines.protocols import OUTSIDE_TRAINING, Scenarios, SurfaceScenarios, Training
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.surface import Surfaces


class NeuralSde:
    """Tamed Euler steps on joint historical residuals, with the same draws on every date.

    As in the paper's section 4.2, it decodes today's factors, steps them and the index to the
    horizon, and rebuilds prices as ``G_0 + G.T xi``.

    Args:
        anchor: add today's reconstruction error to each scenario, so that no move is no P&L.
        repair: remove the static arbitrage that secondary factors and anchoring can bring.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> engine, history = NeuralSde(), model.histories["SYN1"]
        >>> engine.fit(Training(history, model.model, scenarios=1000, seed=0))
        >>> week = engine.scenarios(history, horizons=[5])[5]
        >>> week.calls(tau=np.array([0.25, 0.5]), m=np.zeros(2)).shape  # two calls at the money
        (2, 1000)
    """

    uses_model = True

    def __init__(self, anchor: bool = True, repair: bool = True) -> None:
        self.anchor = anchor
        self.repair = repair

    def learner(self, settings: ModelSettings) -> PaperLearner:
        """Return the learner of the paper's model, which the engine's arguments do not affect."""
        return PaperLearner.of(settings)

    def fit(self, training: Training) -> None:
        """Work out the training days' residuals, and draw the days that each scenario replays."""
        learned = training.learned
        self._model = learned if isinstance(learned, MarketModel) else training.require_model()
        history = training.history
        self._first_training_day = history.dates[0]
        self._residual_pool = residuals(self._model, history)

        training_factors = self._primary_factors(history.prices)
        self._lowest_factors = training_factors.min(axis=0)
        self._highest_factors = training_factors.max(axis=0)

        starts = draw_starts(len(self._residual_pool), training.scenarios, training.seed)
        move_dates = history.dates[:-1][history.is_move]
        self._scenario_dates = move_dates[starts]
        # Draws of the same date give the same path, which is simulated once.
        self._distinct_starts, self._path_of_scenario = np.unique(starts, return_inverse=True)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Simulate from the last day of ``history``, and return the scenarios of each horizon."""
        state = SdeState.at_end_of(history, self._model)
        observed_primary = self._primary_factors(history.prices[-1:])
        start_moved = (state.primary != observed_primary).any()
        is_outside_training = self._is_outside_training(observed_primary)
        base_prices = self._base_prices(history, state)
        bounds = MoveBounds(history)

        by_horizon: dict[int, Scenarios] = {}
        for day in range(1, max(horizons) + 1):
            rows = self._distinct_starts + day - 1
            shocks = self._residual_pool.take(rows, axis=0, mode="wrap")
            state = tamed_step(self._model, history.underlying, state, shocks)
            if day not in horizons:
                continue
            prices = self._model.factors.loadings.T @ state.factors.T
            prices += base_prices[:, None]
            flags = {
                "start_moved": float(start_moved),
                "reflected": self._share_of_scenarios(state.reflected),
                OUTSIDE_TRAINING: float(is_outside_training),
            }
            by_horizon[day] = self._paths_to_scenarios(bounds, day, state.log_return, prices, flags)
        return by_horizon

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Simulate every day of ``count`` long paths, which are always anchored and repaired."""
        since_training_began = history[history.dates >= self._first_training_day]
        return simulate_paths(self._model, since_training_began, days, count, seed)

    def _primary_factors(self, prices: Floats) -> Floats:
        factors = self._model.factors
        return factors.encode(prices)[:, : factors.primary]

    def _is_outside_training(self, primary: Floats) -> bool:
        """Say whether (1, d) factors lie beyond their range in training, or beyond the polytope."""
        beyond_range = (primary < self._lowest_factors) | (primary > self._highest_factors)
        beyond_polytope = self._model.factors.polytope.depth(primary) < 0
        return bool(beyond_range.any() or beyond_polytope.any())

    def _base_prices(self, history: SurfaceHistory, start: SdeState) -> Floats:
        """Return the (N,) normalised calls at factors of zero.

        They are the paper's G_0 or, if anchored, those from which ``start`` gives today's prices.
        """
        factors = self._model.factors
        if self.anchor:
            return np.asarray(history.prices[-1] - start.factors[0] @ factors.loadings)
        return factors.mean * factors.vega

    def _paths_to_scenarios(
        self,
        bounds: MoveBounds,
        day: int,
        log_return: Floats,
        prices: Floats,
        flags: dict[str, float],
    ) -> SurfaceScenarios:
        """Turn the distinct paths into bounded surfaces, and copy each to its scenarios.

        Args:
            log_return: (paths,).
            prices: (N, paths) normalised calls, which are overwritten.
            flags: those known so far.
        """
        vols, had_arbitrage, capped = scenario_vols(bounds, day, prices, self.repair)
        arbitrage_flag = "repaired" if self.repair else "arbitrage"
        flags = flags | {arbitrage_flag: self._share_of_scenarios(had_arbitrage)}

        path = self._path_of_scenario
        log_return, bound_flags = bounds.apply(day, log_return[path], capped=capped[path])
        surfaces = Surfaces(bounds.history.lattice, vols.take(path, axis=1))
        return SurfaceScenarios(
            log_return, surfaces, flags | bound_flags, dates=self._scenario_dates
        )

    def _share_of_scenarios(self, is_marked_path: Bools) -> float:
        return float(is_marked_path[self._path_of_scenario].mean())


def draw_starts(pool: int, count: int, seed: int) -> Ints:
    """Draw the first days of ``count`` scenarios, as rows among ``pool`` days of residuals.

    Each date is drawn once before any is drawn again, which removes most Monte Carlo noise.
    A scenario goes on with the following rows, and wraps round at the end of the pool, so that
    one horizon's risk does not depend on which others are asked for.
    """
    return np.resize(np.random.default_rng(seed).permutation(pool), count)
