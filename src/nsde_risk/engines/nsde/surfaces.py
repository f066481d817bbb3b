"""From the prices that factors give to the surfaces of scenarios."""

from typing import NamedTuple

import numpy as np

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.rows import HEADROOM
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.vols import repair_vols
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import Surfaces


class SimulatedVols(NamedTuple):
    """The implied volatilities of M scenarios, and what was found on the way to them.

    Attributes:
        vols: (N, M) annualised.
        had_arbitrage: (M,) the scenarios whose simulated prices held static arbitrage.
        capped: (M,) those in which a volatility was lowered to its bound.
    """

    vols: Floats
    had_arbitrage: Bools
    capped: Bools


def scenario_vols(
    bounds: MoveBounds, horizon: int, prices: Floats, repair: bool = True
) -> SimulatedVols:
    """Turn (N, M) simulated normalised calls, which are overwritten, into bounded volatilities.

    The polytope guards only the primary factors, so secondary factors and anchoring can still
    bring static arbitrage. ``repair`` removes it.
    """
    lattice = bounds.history.lattice
    todays_vols = bounds.history.vols[-1]
    constraints = lattice_constraints(lattice)
    if repair:
        had_arbitrage = repair_surfaces(constraints, prices)
    else:
        had_arbitrage = constraints.violated(prices)
        # Outside these bounds a price has no volatility, and so could not be interpolated.
        np.clip(prices, black.intrinsic(lattice.m)[:, None], 1 - HEADROOM, out=prices)

    vols = Surfaces.from_prices(lattice, prices, todays_vols).vols
    capped = bounds.cap(horizon, vols)
    if repair and capped.any():
        # Lowering some nodes and not their neighbours can bring arbitrage back.
        capped_vols = vols[:, capped]
        repair_vols(lattice, capped_vols, todays_vols)
        vols[:, capped] = capped_vols
    return SimulatedVols(vols, had_arbitrage, capped)
