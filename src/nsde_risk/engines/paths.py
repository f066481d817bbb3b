"""Long market paths, and how they are kept free of arbitrage."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import Surfaces

_LEAST_TIME_VALUE = 1e-7
"""Of the forward: above the tolerance of a repair."""


@dataclass(frozen=True, eq=False)
class Paths:
    """P paths of D days, after a day zero that is the starting market.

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


def path_vols(paths: Paths, history: SurfaceHistory) -> Floats:
    """(P, D + 1, N) the annualised implied volatilities of paths from the end of ``history``."""
    lattice = history.lattice
    if paths.spot.ndim != 2 or paths.prices.shape != (*paths.spot.shape, len(lattice)):
        raise InputError(
            f"Paths need spot as (paths, days + 1) and prices as (paths, days + 1, nodes), on "
            f"{len(lattice)} nodes, and not {paths.spot.shape} and {paths.prices.shape}."
        )
    has_spot = np.isfinite(paths.spot).all() and (paths.spot > 0).all()
    if not (has_spot and np.isfinite(paths.prices).all() and (paths.prices < 1).all()):
        raise NumericalError(f"A path of {history.underlying} has diverged. Simulate fewer days.")
    prices = np.maximum(paths.prices, black.intrinsic(lattice.m)).reshape(-1, len(lattice))
    surfaces = Surfaces.from_prices(lattice, prices.T, history.vols[-1])
    vols = surfaces.vols.T.reshape(paths.prices.shape)
    vols[:, 0] = history.vols[-1]
    return vols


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
