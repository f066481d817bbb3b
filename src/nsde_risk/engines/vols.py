"""The daily changes of implied volatilities, and the repair of moved ones."""

import numpy as np

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces

_NO_VOLATILITY = 1e-3
"""Below this a node sits at intrinsic value, and its volatility carries no information."""


def zero_volatility(vols: Floats) -> float:
    """Return the share of nodes with no volatility risk, since a log change cannot lift a zero."""
    return float(np.mean(vols < _NO_VOLATILITY))


def vol_changes(vols: Floats) -> Floats:
    """Return the (T - 1, N) log changes of (T, N) volatilities.

    A node that has no volatility on one of the two days takes the mean change of the other nodes.
    """
    changes = np.diff(np.log(np.maximum(vols, _NO_VOLATILITY)), axis=0)
    has_volatility = vols >= _NO_VOLATILITY
    if has_volatility.all():
        return changes
    is_known = has_volatility[1:] & has_volatility[:-1]
    mean_change = (changes * is_known).sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)
    return np.where(is_known, changes, mean_change[:, None])


def market_changes(history: SurfaceHistory) -> Floats:
    """Return the (T - 1, 1 + N) log changes of spot, and then of each node's volatility."""
    return np.column_stack([np.diff(np.log(history.spot)), vol_changes(history.vols)])


def repair_vols(lattice: Lattice, vols: Floats, guess: Floats) -> float:
    """Remove static arbitrage from (N, M) volatilities in place, and return the share repaired.

    ``guess`` is (N,) volatilities from which to start inverting the repaired prices.
    """
    prices = Surfaces(lattice, vols).prices()
    repaired = repair_surfaces(lattice_constraints(lattice), prices)
    if repaired.any():
        vols[:, repaired] = Surfaces.from_prices(lattice, prices[:, repaired], guess).vols
    return float(repaired.mean())
