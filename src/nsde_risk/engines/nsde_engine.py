"""The paper's engine: the neural SDE, driven by the residuals of its training days."""

from collections.abc import Sequence

import numpy as np

from nsde_risk.engines.bounds import Bounds
from nsde_risk.engines.model_settings import ModelSettings
from nsde_risk.engines.nsde.euler import State, tamed_step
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
        self.anchor, self.repair = anchor, repair

    def learner(self, settings: ModelSettings) -> PaperLearner:
        return PaperLearner.of(settings)

    def fit(self, training: Training) -> None:
        learned = training.learned
        self._model = learned if isinstance(learned, MarketModel) else training.require_model()
        self._since = training.history.dates[0]
        self._pool = residuals(self._model, training.history)
        factors = self._model.factors
        trained = factors.encode(training.history.prices)[:, : factors.primary]
        self._lowest, self._highest = trained.min(axis=0), trained.max(axis=0)
        starts = draw_starts(len(self._pool), training.scenarios, training.seed)
        self._dates = training.history.dates[:-1][training.history.is_move][starts]
        # Draws of the same date give the same path, which is simulated once.
        self._starts, self._copies = np.unique(starts, return_inverse=True)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        factors, today = self._model.factors, history.prices[-1]
        state = State.at_end_of(history, self._model)
        primary = factors.encode(today[None])[:, : factors.primary]
        moved = (state.primary != primary).any()
        beyond_range = ((primary < self._lowest) | (primary > self._highest)).any()
        outside = beyond_range or factors.polytope.distances(primary).min() < 0
        base = factors.mean * factors.vega
        if self.anchor:
            base = today - state.factors[0] @ factors.loadings
        result: dict[int, Scenarios] = {}
        bounds = Bounds(history)
        for day in range(1, max(horizons) + 1):
            shocks = self._pool.take(self._starts + day - 1, axis=0, mode="wrap")
            state = tamed_step(self._model, history.underlying, state, shocks)
            if day in horizons:
                prices = factors.loadings.T @ state.factors.T
                prices += base[:, None]
                flags = {"start_moved": float(moved), "reflected": self._share(state.reflected)}
                flags[OUTSIDE_TRAINING] = float(outside)
                result[day] = self._priced(bounds, day, state.log_return, prices, flags)
        return result

    def paths(self, history: SurfaceHistory, days: int, count: int, seed: int) -> Paths:
        """Every day of ``count`` long paths, which are always anchored and repaired."""
        return simulate_paths(self._model, history[history.dates >= self._since], days, count, seed)

    def _priced(
        self, bounds: Bounds, day: int, log_return: Floats, prices: Floats, flags: dict[str, float]
    ) -> SurfaceScenarios:
        """Scenarios from the (N, paths) simulated prices, which are repaired in place."""
        vols, had_arbitrage, capped = scenario_vols(bounds, day, prices, self.repair)
        flags["repaired" if self.repair else "arbitrage"] = self._share(had_arbitrage)
        log_return, cut = bounds.apply(day, log_return[self._copies], capped=capped[self._copies])
        surfaces = Surfaces(bounds.history.lattice, vols.take(self._copies, axis=1))
        return SurfaceScenarios(log_return, surfaces, flags | cut, dates=self._dates)

    def _share(self, paths: Bools) -> float:
        return float(paths[self._copies].mean())


def draw_starts(pool: int, count: int, seed: int) -> Ints:
    """(count,) first dates of scenarios, as rows of a pool of residuals.

    Each date is drawn once before any is drawn again, which removes most Monte Carlo noise.
    A scenario goes on with the following rows, and wraps round at the end of the pool, so that
    one horizon's risk does not depend on which others are asked for.
    """
    return np.resize(np.random.default_rng(seed).permutation(pool), count)
