"""Factors that are decoded on the liquid nodes alone, and which the other nodes follow.

Prices are weighted by one over their vega, so a far wing can take every factor for itself.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing import black

_LEAST_STRIKES = 3
"""Each expiry keeps this many next to the forward, so that it has a level, a skew and a smile."""


def liquid_nodes(histories: Mapping[str, SurfaceHistory], least_delta: float) -> Bools:
    """Return which (N,) nodes are liquid.

    Those are the nodes whose out-of-the-money option has a mean delta of ``least_delta`` or more,
    and the few of each expiry that are nearest to the forward.
    """
    lattice = next(iter(histories.values())).lattice
    vols = np.vstack([history.vols for history in histories.values()])
    call_delta = black.call_delta(lattice.m, vols * np.sqrt(lattice.tau)).mean(axis=0)
    liquid = np.minimum(call_delta, 1 - call_delta) >= least_delta
    for expiry in lattice.slices:
        nearest = np.argsort(np.abs(lattice.m[expiry]))[:_LEAST_STRIKES]
        liquid[expiry.start + nearest] = True
    return np.asarray(liquid)


def on_nodes(
    histories: Mapping[str, SurfaceHistory], nodes: Bools | None
) -> Mapping[str, SurfaceHistory]:
    """Return the histories on only some nodes of their lattice.

    Args:
        nodes: (N,) which to keep, with at least one of every expiry. None keeps all.
    """
    if nodes is None:
        return histories
    lattice = next(iter(histories.values())).lattice.only(nodes)
    return {
        name: replace(
            history, lattice=lattice, prices=history.prices[:, nodes], vols=history.vols[:, nodes]
        )
        for name, history in histories.items()
    }


def extend_to_all_nodes(
    factors: FactorModel, histories: Mapping[str, SurfaceHistory], liquid: Bools, vega: Floats
) -> FactorModel:
    """Turn factors of the ``liquid`` nodes into a model of all N, which have this mean ``vega``.

    Each other node gets the regression of its daily moves on those of the factors. Levels would
    not do, since two slow series seem related even when they are not.
    """
    factor_moves = []
    price_moves = []
    for history in histories.values():
        scores = factors.encode(history.prices[:, liquid])
        factor_moves.append(np.diff(scores, axis=0)[history.is_move])
        price_moves.append(np.diff(history.prices, axis=0)[history.is_move])
    slopes = np.linalg.lstsq(np.vstack(factor_moves), np.vstack(price_moves))[0]
    basis = np.asarray(slopes / vega)
    basis[:, liquid] = factors.basis
    prices = np.vstack([history.prices for history in histories.values()])
    lattice = next(iter(histories.values())).lattice
    mean = prices.mean(axis=0) / vega
    return FactorModel(lattice, factors.kinds, vega, mean, basis, factors.polytope, liquid)
