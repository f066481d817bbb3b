"""From the prices that factors give to the surfaces of scenarios."""

import numpy as np

from nsde_risk.arbitrage.constraints import HEADROOM, lattice_constraints
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.engines.bounds import Bounds
from nsde_risk.engines.vols import repair_vols
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import Surfaces


def scenario_vols(
    bounds: Bounds, horizon: int, prices: Floats, repair: bool = True
) -> tuple[Floats, Bools, Bools]:
    """The bounded volatilities of (N, M) simulated prices, which are overwritten.

    Returns:
        The (N, M) volatilities; the (M,) scenarios that held static arbitrage, which ``repair``
        removes; and the (M,) scenarios whose volatilities were capped.
    """
    lattice = bounds.history.lattice
    today = bounds.history.vols[-1]
    constraints = lattice_constraints(lattice)
    if repair:
        had_arbitrage = repair_surfaces(constraints, prices)
    else:
        had_arbitrage = constraints.violated(prices)
        # Outside these bounds a price has no volatility, and so could not be interpolated.
        np.clip(prices, black.intrinsic(lattice.m)[:, None], 1 - HEADROOM, out=prices)
    vols = Surfaces.from_prices(lattice, prices, today).vols
    capped = bounds.cap(horizon, vols)
    if repair and capped.any():
        lowered = vols[:, capped]
        repair_vols(lattice, lowered, today)
        vols[:, capped] = lowered
    return vols, had_arbitrage, capped
