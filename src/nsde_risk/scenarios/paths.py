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
from nsde_risk.pricing import black
from nsde_risk.scenarios.euler import State, tamed_step

_LEAST_TIME_VALUE = 1e-7
"""Of the forward: above the tolerance of a repair."""


@dataclass(frozen=True, eq=False)
class Paths:
    """P paths of D days, after a day zero that is the model's view of the starting market.

    Attributes:
        spot: (P, D + 1) index points.
        factors: (P, D + 1, d + q) the paper's, before any repair; none from another engine.
        prices: (P, D + 1, N) normalised calls, free of static arbitrage.
        flags: shares of days, such as those ``reflected`` at a face and ``repaired``.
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
    flags = tradable(history, prices)
    return Paths(
        history.spot[-1] * np.exp(log_return),
        factors,
        prices.T.reshape(paths, days + 1, -1),
        {"reflected": reflections / (days * paths), **flags},
    )


def tradable(history: SurfaceHistory, prices: Floats) -> dict[str, float]:
    """Repair (N, M) prices in place, and leave every node some time value.

    A repair can put a node at intrinsic value, where it has no volatility. Such a surface is mixed
    with just enough of the history's mean one; a mix of two surfaces free of arbitrage is so too.
    """
    lattice = history.lattice
    repaired = repair_surfaces(lattice_constraints(lattice), prices)
    intrinsic, mean = black.intrinsic(lattice.m), history.prices.mean(axis=0)
    low = 0.5 * np.quantile(history.vols, 0.05, axis=0) * np.sqrt(lattice.tau)
    least = np.maximum(black.call_price(lattice.m, low), intrinsic + _LEAST_TIME_VALUE)
    least = np.minimum(least, (intrinsic + mean) / 2)[:, None]
    lifted = (prices < least).any(axis=0)
    thin = prices[:, lifted]
    room = np.maximum(mean[:, None] - thin, 1e-300)
    share = np.where(thin < least, np.minimum((least - thin), room) / room, 0).max(axis=0)
    prices[:, lifted] = thin + share * (mean[:, None] - thin)
    return {"repaired": float(repaired.mean()), "lifted": float(lifted.mean())}
