"""Long arbitrage-free market paths from a trained model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.arrays import Floats
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.dynamics.model import MarketModel
from nsde_risk.dynamics.residuals import residuals
from nsde_risk.errors import InputError
from nsde_risk.scenarios.euler import State, tamed_step


@dataclass(frozen=True, eq=False)
class Paths:
    """P paths of D days, after a day zero that is the model's view of the starting market.

    Attributes:
        spot: (P, D + 1) index points.
        factors: (P, D + 1, d + q) as simulated, before any repair.
        prices: (P, D + 1, N) normalised calls, free of static arbitrage.
        flags: the shares of days ``reflected`` at a face and ``repaired``.
    """

    spot: Floats
    factors: Floats
    prices: Floats
    flags: Mapping[str, float]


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
    state, rng = State.start(model, history.prices[-1]), np.random.default_rng(seed)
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
    repaired = repair_surfaces(lattice_constraints(history.lattice), prices)
    return Paths(
        history.spot[-1] * np.exp(log_return),
        factors,
        prices.T.reshape(paths, days + 1, -1),
        {"reflected": reflections / (days * paths), "repaired": float(repaired.mean())},
    )
