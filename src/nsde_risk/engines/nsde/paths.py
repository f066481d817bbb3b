"""Long paths of the paper's model."""

import numpy as np

from nsde_risk.engines.nsde.euler import State, tamed_step
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.engines.paths import Paths, tradable
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory


def simulate_paths(
    model: MarketModel, history: SurfaceHistory, days: int, paths: int, seed: int
) -> Paths:
    """Simulate on from the last day of ``history``, each day drawing one training day's residuals.

    The draws depend on the dates and the seed alone, so histories on one calendar share them.
    """
    if days < 1 or paths < 1:
        raise InputError(f"days and paths must be at least 1, not {days} and {paths}.")
    pool = residuals(model, history.until(model.train_end))
    if not len(pool):
        raise InputError(f"The history of {history.underlying} holds none of the training days.")
    state = State.at_end_of(history, model)
    rng = np.random.default_rng(seed)
    log_return, factors = (
        np.zeros((paths, days + 1)),
        np.empty((paths, days + 1, pool.shape[1] - 1)),
    )
    factors[:, 0], reflections = state.factors, 0
    for day in range(1, days + 1):
        state = tamed_step(
            model, history.underlying, state, pool[rng.integers(len(pool), size=paths)]
        )
        log_return[:, day], factors[:, day] = state.log_return, state.factors
        reflections += int(state.reflected.sum())
        state.reflected[:] = False
    prices = np.ascontiguousarray(model.factors.decode(factors.reshape(-1, factors.shape[2])).T)
    flags = tradable(history, prices)
    return Paths(
        history.spot[-1] * np.exp(log_return),
        factors,
        prices.T.reshape(paths, days + 1, -1),
        {"reflected": reflections / (days * paths), **flags},
    )
