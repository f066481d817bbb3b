"""The level, skew and term slope of surfaces, and the nodes that outline a lattice."""

import numpy as np

from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.lattice import Lattice

RETURN = "return"
LEVEL = "level"
SKEW = "skew"
TERM_SLOPE = "term_slope"
SERIES = (RETURN, LEVEL, SKEW, TERM_SLOPE)


def at_the_money(lattice: Lattice, expiry: int = 0) -> int:
    """Return the node of an expiry whose strike is nearest the forward."""
    nodes = lattice.slices[expiry]
    return int(nodes.start + np.abs(lattice.m[nodes]).argmin())


def surface_shape(lattice: Lattice, vols: Floats) -> dict[str, Floats]:
    """Return the level, skew and term slope of (..., N) volatilities, if the lattice has them.

    The level is the shortest expiry's volatility at the money. The skew is that expiry's
    volatility at its lowest strike less that at its highest. The term slope is the longest
    expiry's volatility at the money less the level.
    """
    shortest = vols[..., lattice.slices[0]]
    level = vols[..., at_the_money(lattice)]
    shape = {LEVEL: level}
    if shortest.shape[-1] > 1:
        shape[SKEW] = shortest[..., 0] - shortest[..., -1]
    if len(lattice.slices) > 1:
        shape[TERM_SLOPE] = vols[..., at_the_money(lattice, -1)] - level
    return shape


def outline(lattice: Lattice) -> Ints:
    """Return up to nine nodes: both wings and the money, on the first, middle and last expiries."""
    expiries = len(lattice.slices)
    chosen: list[int] = []
    for expiry in 0, expiries // 2, expiries - 1:
        nodes = lattice.slices[expiry]
        chosen += [nodes.start, at_the_money(lattice, expiry), nodes.stop - 1]
    return np.unique(chosen)
