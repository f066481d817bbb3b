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
"""The time value that every node keeps, as a share of the forward: above a repair's tolerance."""
_LOW_VOL_QUANTILE = 0.05
_LOW_VOL_SHARE = 0.5
"""A node's least price is that at this share of that quantile of its past volatilities."""
_TINY = 1e-300
"""Keeps a divisor above zero."""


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
    """Return the (P, D + 1, N) annualised implied volatilities of paths that follow ``history``.

    Raises:
        InputError: the paths do not fit the history's lattice.
        NumericalError: a path has diverged.
    """
    lattice = history.lattice
    if paths.spot.ndim != 2 or paths.prices.shape != (*paths.spot.shape, len(lattice)):
        raise InputError(
            f"Paths need spot as (paths, days + 1) and prices as (paths, days + 1, nodes), on "
            f"{len(lattice)} nodes, and not {paths.spot.shape} and {paths.prices.shape}."
        )
    has_spot = np.isfinite(paths.spot).all() and (paths.spot > 0).all()
    has_prices = np.isfinite(paths.prices).all() and (paths.prices < 1).all()
    if not (has_spot and has_prices):
        raise NumericalError(f"A path of {history.underlying} has diverged. Simulate fewer days.")
    prices = np.maximum(paths.prices, black.intrinsic(lattice.m)).reshape(-1, len(lattice))
    surfaces = Surfaces.from_prices(lattice, prices.T, history.vols[-1])
    vols = surfaces.vols.T.reshape(paths.prices.shape)
    vols[:, 0] = history.vols[-1]
    return vols


def tradable(history: SurfaceHistory, prices: Floats) -> dict[str, float]:
    """Repair (N, M) normalised calls in place, and leave every node some time value.

    A repair can put a node at intrinsic value, where it has no volatility. Such a surface is mixed
    with just enough of the history's mean one; a mix of two surfaces free of arbitrage is so too.

    Returns:
        The flags ``repaired`` and ``lifted``: the shares of surfaces that each step changed.
    """
    is_repaired = repair_surfaces(lattice_constraints(history.lattice), prices)
    mean_prices = history.prices.mean(axis=0)
    least_prices = _least_prices(history, mean_prices)[:, None]

    is_lifted = (prices < least_prices).any(axis=0)
    too_low = prices[:, is_lifted]
    to_mean = mean_prices[:, None] - too_low
    room = np.maximum(to_mean, _TINY)
    shortfall = np.minimum(least_prices - too_low, room)
    share_by_node = np.where(too_low < least_prices, shortfall / room, 0)
    prices[:, is_lifted] = too_low + share_by_node.max(axis=0) * to_mean
    return {"repaired": float(is_repaired.mean()), "lifted": float(is_lifted.mean())}


def _least_prices(history: SurfaceHistory, mean_prices: Floats) -> Floats:
    """Return the (N,) least call prices that a path may show.

    Each has at most half the time value of ``mean_prices``, so that a mix with those reaches it.
    """
    lattice = history.lattice
    intrinsic = black.intrinsic(lattice.m)
    low_vols = _LOW_VOL_SHARE * np.quantile(history.vols, _LOW_VOL_QUANTILE, axis=0)
    low_prices = black.call_price(lattice.m, low_vols * np.sqrt(lattice.tau))
    least = np.maximum(low_prices, intrinsic + _LEAST_TIME_VALUE)
    return np.asarray(np.minimum(least, (intrinsic + mean_prices) / 2))
