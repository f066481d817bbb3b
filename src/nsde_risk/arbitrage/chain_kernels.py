"""The steps of the dual simplex method that repairs a listed chain.

The method and its words are those of ``simplex_kernels``, with two changes:

- The cost of a move has three *kinks*, at the bid, the quoted price and the ask. So a node is
  either *held* at a kink, in a slot of the basis, or free on one of the four *pieces* around them.
  Piece n lies just below kink n. The multiplier of a free node is minus the slope of its piece, and
  that of a held node lies between those of the two pieces beside it.
- The inverse of the basis is sparse (``inverse_kernels``), since a repair is many small ones that
  seldom touch.

The reference is ``highs.least_repair``, which solves the same linear programme.
"""

from typing import NamedTuple

import numpy as np

from nsde_risk.arbitrage.inverse_kernels import SparseInverse, add_to_alpha, clear_alpha, pivot
from nsde_risk.arbitrage.row_kernels import row_slack
from nsde_risk.arbitrage.rows import MARGIN, RowArrays, blank_rows
from nsde_risk.arbitrage.simplex_kernels import DUAL_SLACK, MIN_PIVOT, NONE, ROUNDING
from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline, kernel

_QUOTED = 1
"""The kink at the quoted price."""
_LAST_PIECE = 3


class MoveCosts(NamedTuple):
    """The convex, piecewise linear cost of moving each of N prices.

    Attributes:
        kinks: (N, 3) the bid, the quoted price and the ask. A side with no spread is infinite.
        slopes: (N, 4) the slope of the cost on each piece, from the lowest prices up.
    """

    kinks: Floats
    slopes: Floats


class ChainBasis(NamedTuple):
    """The basis for N nodes, which has as many slots.

    Attributes:
        is_held: (N,) by node, whether it is held at a kink.
        place: (N,) by node, that kink, or else its piece.
        slot_node: (N,) by slot, the node that it holds, or NONE if it holds a row.
        slot_rows: by slot, that row.
        dual, least_dual, largest_dual: (N,) by slot, its multiplier, and that one's bounds.
    """

    is_held: Bools
    place: Ints
    slot_node: Ints
    slot_rows: RowArrays
    dual: Floats
    least_dual: Floats
    largest_dual: Floats


def starting_basis(costs: MoveCosts) -> ChainBasis:
    """Return the basis that holds every node at its quoted price."""
    size = len(costs.kinks)
    return ChainBasis(
        is_held=np.ones(size, bool),
        place=np.full(size, _QUOTED, np.int64),
        slot_node=np.arange(size, dtype=np.int64),
        slot_rows=blank_rows(size).arrays,
        dual=np.zeros(size),
        least_dual=-costs.slopes[:, _QUOTED + 1],
        largest_dual=-costs.slopes[:, _QUOTED],
    )


@kernel
def take_steps(
    rows: RowArrays,
    order: Ints,
    costs: MoveCosts,
    basis: ChainBasis,
    inverse: SparseInverse,
    c: Floats,
) -> int:
    """Take a round of steps on the prices c, and count them, or return NONE if one fails.

    First each row in ``order`` enters, if it is still violated. Then each free node enters, if it
    has left its piece.
    """
    size = len(c)
    steps = 0
    for turn in range(len(order) + size):
        if turn < len(order):
            row = order[turn]
            node = NONE
            shortfall = -row_slack(rows, row, c)
            is_due = shortfall > MARGIN / 2
        else:
            row = NONE
            node = turn - len(order)
            shortfall = _move_back_to_piece(costs, basis, node, c[node])
            is_due = abs(shortfall) > ROUNDING
        if is_due:
            steps += 1
            if not _enter(rows, row, node, shortfall, costs, basis, inverse, c):
                return NONE
    for node in range(size):  # a price that has not moved stays exactly as it was
        quoted = costs.kinks[node, _QUOTED]
        is_held_there = basis.is_held[node] and basis.place[node] == _QUOTED
        if is_held_there or abs(c[node] - quoted) <= ROUNDING:
            c[node] = quoted
    return steps


@inline
def _move_back_to_piece(costs: MoveCosts, basis: ChainBasis, node: int, price: float) -> float:
    """Return the move that takes a free node back to its piece, which is zero if it is there."""
    if basis.is_held[node]:
        return 0.0
    piece = basis.place[node]
    low = costs.kinks[node, piece - 1] if piece > 0 else -np.inf
    high = costs.kinks[node, piece] if piece < _LAST_PIECE else np.inf
    return min(max(price, low), high) - price


@inline
def _enter(
    rows: RowArrays,
    row: int,
    node: int,
    shortfall: float,
    costs: MoveCosts,
    basis: ChainBasis,
    inverse: SparseInverse,
    c: Floats,
) -> bool:
    """Take one step, for a row or else for a node, and say whether it could be taken.

    ``shortfall`` is the row's violation, or the move that takes the node back to its piece.
    """
    sign = 1.0 if shortfall > 0 else -1.0
    alpha = inverse.alpha
    clear_alpha(inverse)
    kink = 0
    dual_range = np.inf  # how far the entering multiplier can go
    if row != NONE:
        for leg in range(3):
            add_to_alpha(inverse, rows.nodes[row, leg], rows.weights[row, leg])
    else:
        add_to_alpha(inverse, node, 1.0)
        kink = basis.place[node] - 1 if sign > 0 else basis.place[node]
        dual_range = costs.slopes[node, kink + 1] - costs.slopes[node, kink]
    slots = inverse.alpha_slots[: inverse.alpha_count[0]]
    leaving, step = _ratio_test(basis, alpha, slots, sign)
    if not min(step, dual_range) < np.inf:
        return False
    for i in range(len(slots)):
        basis.dual[slots[i]] -= sign * min(step, dual_range) * alpha[slots[i]]
    if step >= dual_range:  # the node passes its kink, and stays free on the next piece
        basis.place[node] += -1 if sign > 0 else 1
        return True

    freed = basis.slot_node[leaving]
    if freed != NONE:
        basis.is_held[freed] = False
        basis.place[freed] += sign * alpha[leaving] > 0  # the piece above its kink, or below it
    basis.slot_node[leaving] = node
    if row != NONE:
        basis.dual[leaving] = step
        basis.least_dual[leaving] = 0.0
        basis.largest_dual[leaving] = np.inf
        basis.slot_rows.bound[leaving] = rows.bound[row]
        for leg in range(3):
            basis.slot_rows.nodes[leaving, leg] = rows.nodes[row, leg]
            basis.slot_rows.weights[leaving, leg] = rows.weights[row, leg]
    else:
        basis.dual[leaving] = sign * step - costs.slopes[node, basis.place[node]]
        basis.least_dual[leaving] = -costs.slopes[node, kink + 1]
        basis.largest_dual[leaving] = -costs.slopes[node, kink]
        basis.place[node] = kink
        basis.is_held[node] = True
    return pivot(inverse, leaving, shortfall, c)


@inline
def _ratio_test(basis: ChainBasis, alpha: Floats, slots: Ints, sign: float) -> tuple[int, float]:
    """Return which of these slots leaves and the step to its bound, or NONE and infinity.

    By Harris's rule, it is the one with the largest pivot among those that block almost first.
    """
    limit = np.inf
    for i in range(len(slots)):
        rate = sign * alpha[slots[i]]
        if abs(rate) > MIN_PIVOT:
            limit = min(limit, (_dual_room(basis, slots[i], rate) + DUAL_SLACK) / abs(rate))
    leaving = NONE
    step = np.inf
    largest = MIN_PIVOT
    for i in range(len(slots)):
        rate = sign * alpha[slots[i]]
        if abs(rate) > largest:
            length = _dual_room(basis, slots[i], rate) / abs(rate)
            if length <= limit and length < np.inf:
                leaving = slots[i]
                step = length
                largest = abs(rate)
    return leaving, step


@inline
def _dual_room(basis: ChainBasis, slot: int, rate: float) -> float:
    """Return how far a slot's multiplier is from its bound, if it falls at this signed rate."""
    if rate > 0:
        return max(basis.dual[slot] - basis.least_dual[slot], 0.0)
    return max(basis.largest_dual[slot] - basis.dual[slot], 0.0)
