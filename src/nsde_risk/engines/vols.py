"""What the engines that move implied volatilities share."""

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
    """The share of nodes that have no volatility risk, since a log change cannot lift a zero."""
    return float(np.mean(vols < _NO_VOLATILITY))


def vol_changes(vols: Floats) -> Floats:
    """(T - 1, N) log changes. A node with none takes the mean change of that day's other nodes."""
    changes = np.diff(np.log(np.maximum(vols, _NO_VOLATILITY)), axis=0)
    alive = vols >= _NO_VOLATILITY
    if alive.all():
        return changes
    known = alive[1:] & alive[:-1]
    mean = (changes * known).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(known, changes, mean[:, None])


def market_changes(history: SurfaceHistory) -> Floats:
    """(T - 1, 1 + N) log changes of spot, and then of each node's volatility."""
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
