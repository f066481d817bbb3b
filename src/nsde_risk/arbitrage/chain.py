"""The least repair of static arbitrage in a listed chain, which may have thousands of quotes.

The rows of such a chain are too many to store, so the repair works in rounds. Each finds some rows
that the prices fail, and mends them by steps of a dual simplex method (``chain_kernels``). HiGHS
needs as few steps, but starts each round with work on the whole chain, so it is only the fallback.
"""

import logging
from functools import partial

import numpy as np

from nsde_risk.arbitrage.chain_kernels import ChainBasis, MoveCosts, starting_basis, take_steps
from nsde_risk.arbitrage.constraints import expiry_ranks
from nsde_risk.arbitrage.highs import Spreads, inner_costs, least_repair
from nsde_risk.arbitrage.hull_kernels import ROWS_A_QUOTE, find_failing_rows
from nsde_risk.arbitrage.inverse_kernels import identity_inverse
from nsde_risk.arbitrage.rows import Rows, blank_rows
from nsde_risk.arbitrage.simplex_kernels import DUAL_SLACK, MAX_GAP, NONE, ROUNDING
from nsde_risk.numerics.arrays import Floats, Ints

logger = logging.getLogger(__name__)

_STEPS_A_NODE = 50
"""A chain that needs more simplex steps than this for each quote is left to HiGHS."""


def repair_chain(tau: Floats, k: Floats, prices: Floats, spreads: Spreads | None = None) -> Floats:
    """Return the (N,) arbitrage-free normalised calls that are nearest to ``prices``.

    A result of the simplex method counts only if its dual proves it optimal. Otherwise HiGHS
    repairs the chain.

    Args:
        tau, k: (N,) years to expiry and K / F, sorted by expiry and then by strike.
        spreads: makes moves within the bids and asks cheap; without it, the cost is the total
            absolute change.
    """
    expiry = expiry_ranks(tau, k)
    k = np.array(k, float)
    prices = np.array(prices, float)
    if prices.shape != k.shape:
        raise ValueError(f"Expected {len(k)} prices, got the shape {prices.shape}.")
    if np.isfinite(prices).all():
        repaired = _repair_by_simplex(expiry, k, prices, _move_costs(prices, spreads))
        if repaired is not None:
            return repaired
    logger.info("HiGHS took over the repair of a chain of %d quotes.", len(k))
    return least_repair(prices, partial(failing_rows, expiry, k), spreads)


def failing_rows(expiry: Ints, k: Floats, prices: Floats) -> Rows:
    """Return rows that (N,) prices fail by more than ``MARGIN``: at least one, if there is any."""
    rows = blank_rows(ROWS_A_QUOTE * len(k))
    slacks = find_failing_rows(expiry, k, prices, rows.arrays)
    return rows.take(np.arange(len(slacks)))


def _move_costs(prices: Floats, spreads: Spreads | None) -> MoveCosts:
    """Return the cost of moving each price, as a function with three kinks."""
    room, inner_cost = inner_costs(len(prices), spreads)
    # A side with no spread has one piece, which never ends.
    to_bid, to_ask = np.where(room > 0, room, np.inf)
    fall_cost, rise_cost = inner_cost
    outer_cost = np.ones(len(prices))
    return MoveCosts(
        kinks=np.column_stack([prices - to_bid, prices, prices + to_ask]),
        slopes=np.column_stack([-outer_cost, -fall_cost, rise_cost, outer_cost]),
    )


def _repair_by_simplex(expiry: Ints, k: Floats, prices: Floats, costs: MoveCosts) -> Floats | None:
    """Return the repaired prices, or None if the method fails or cannot prove them optimal."""
    size = len(k)
    repaired = prices.copy()
    basis = starting_basis(costs)
    inverse = identity_inverse(size)
    rows = blank_rows(ROWS_A_QUOTE * size).arrays
    total_steps = 0
    while total_steps < _STEPS_A_NODE * size:
        slacks = find_failing_rows(expiry, k, repaired, rows)
        worst_first = np.argsort(slacks, kind="stable")
        steps = take_steps(rows, worst_first, costs, basis, inverse, repaired)
        if steps == NONE:
            return None
        if steps == 0:
            return repaired if _is_optimal(costs, basis, repaired) else None
        total_steps += steps
    return None


def _is_optimal(costs: MoveCosts, basis: ChainBasis, repaired: Floats) -> bool:
    """Say whether the rows' multipliers y prove that no repair costs less than this one.

    With the *pressure* ``p = A' y`` on each price, they do if ``|p| <= 1`` and if the duality gap
    vanishes. That gap is y times the rows' slack, plus how far each price is from minimising its
    cost less p times its move. Both are worked out from the rows themselves, so that no error in
    the inverse can pass.
    """
    is_binding = (basis.slot_node == NONE) & (basis.dual > 0)
    rows = Rows(*basis.slot_rows).take(is_binding)
    duals = basis.dual[is_binding]
    leg_pressures = duals[:, None] * rows.weights
    pressure = np.bincount(rows.nodes.ravel(), leg_pressures.ravel(), minlength=len(repaired))

    bid, quoted, ask = costs.kinks.T
    moves = repaired - quoted
    cost = _cost(costs, repaired)
    least_net_cost = np.zeros(len(repaired))  # the minimum lies at a kink
    for kink in bid, ask:
        edge = np.where(np.isfinite(kink), kink, quoted)
        least_net_cost = np.minimum(least_net_cost, _cost(costs, edge) - pressure * (edge - quoted))
    gap = duals @ rows.slack(repaired) + (cost - pressure * moves - least_net_cost).sum()
    allowed_gap = MAX_GAP * cost.sum() + 10 * DUAL_SLACK * np.abs(moves).sum() + ROUNDING
    return bool(np.abs(pressure).max() <= 1.0 + MAX_GAP and gap <= allowed_gap)


def _cost(costs: MoveCosts, prices: Floats) -> Floats:
    """Return (N,) the cost of moving each quote to these prices."""
    bid, quoted, ask = costs.kinks.T
    _, slope_below, slope_above, _ = costs.slopes.T
    within_spread = np.minimum(np.maximum(prices, bid), ask)
    inner_move = within_spread - quoted
    inner_slope = np.where(inner_move > 0, slope_above, slope_below)
    return np.asarray(inner_move * inner_slope + np.abs(prices - within_spread))
