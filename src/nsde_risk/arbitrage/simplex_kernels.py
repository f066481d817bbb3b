"""A dual simplex method, written for the least repair of a surface of N prices c.

The problem is ``min |e|_1`` subject to ``A (c + e) >= b``. Its dual has a multiplier ``y >= 0``
for each row and ``-1 <= u <= 1`` for each node, with ``A' y + u = 0``.

A *basis* is N equations that fix the prices, each in a *slot*: "row i is tight", or "node j has not
moved". A node outside the basis is *free*, with ``u = -1`` if it is to rise and ``u = 1`` if it is
to fall. The method starts with no node moved, and keeps the multipliers feasible. In each step:

1. The worst fault is chosen to enter: a violated row, or a free node that has moved the wrong way.
2. Its equation is expressed as a combination ``alpha`` of those of the basis.
3. Its multiplier grows, and the others change along ``alpha``, until one reaches a bound. That slot
   leaves (the *ratio test*).
4. The prices move until the entering equation holds, and the basis's inverse is updated (the
   *pivot*).

When no fault is left, the prices are optimal. The inverse is the identity on nodes that no entering
row has touched. So nodes get an *index* as they are first touched, and a repair costs nothing for
the rest of the lattice.

The references are SciPy's ``linprog`` on all rows, and ``highs.repair_with_highs``.
"""

from typing import NamedTuple

import numpy as np

from nsde_risk.arbitrage.row_kernels import BLOCK, row_slack, scan_block
from nsde_risk.arbitrage.rows import MARGIN, RowArrays
from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline, kernel

CLEAN, REPAIRED, UNSOLVED = range(3)
"""What became of a surface."""

NONE = -1
"""Stands for no row, node or slot."""
MIN_PIVOT = 1e-9
"""A smaller entry of ``alpha`` is never divided by."""
DUAL_SLACK = 1e-10
"""Multipliers may pass their bounds by this much, to allow a larger pivot."""
ROUNDING = 1e-14
"""A move, or an entry of the inverse, that is no larger than this is rounding error."""
MAX_GAP = 1e-8
"""A repair is proved optimal if its cost is within this share of the dual's lower bound."""


class _DenseBasis(NamedTuple):
    """The basis, on the T nodes that have been touched. It has as many slots.

    Attributes:
        touched: (1,) that count, T.
        node_index: (N,) by node, its index, or NONE.
        node: by index, its node.
        free_dual: by index, the multiplier u of a free node, and else zero.
        has_moved: by index, whether the node has moved since its rows were last checked.
        slot_row, slot_index: by slot, the row or the node's index that it holds, and else NONE.
        dual: by slot, its multiplier.
        alpha: by slot, its weight in the entering equation.
        inverse: by index and slot, how the node's price responds as the slot's equation is eased.
    """

    touched: Ints
    node_index: Ints
    node: Ints
    free_dual: Floats
    has_moved: Bools
    slot_row: Ints
    slot_index: Ints
    dual: Floats
    alpha: Floats
    inverse: Floats


class _RowQueue(NamedTuple):
    """The rows that may be violated, so that a step need not check them all.

    Attributes:
        rows: (R,) the queue, whose length is kept apart.
        is_queued: (R,) by row.
        starts, by_node: node j is a leg of the rows ``by_node[starts[j]:starts[j + 1]]``.
    """

    rows: Ints
    is_queued: Bools
    starts: Ints
    by_node: Ints


@kernel
def repair_in_place(rows: RowArrays, prices: Floats, max_steps: int) -> Ints:
    """Repair (N, M) prices, and return (M,) CLEAN, REPAIRED or UNSOLVED.

    An unsolved surface, which includes any that is not finite, is left unchanged.
    """
    size, count = prices.shape
    row_count = len(rows.bound)
    basis = _DenseBasis(
        touched=np.empty(1, np.int64),
        node_index=np.full(size, NONE, np.int64),
        node=np.empty(size, np.int64),
        free_dual=np.empty(size),
        has_moved=np.empty(size, np.bool_),
        slot_row=np.empty(size, np.int64),
        slot_index=np.empty(size, np.int64),
        dual=np.empty(size),
        alpha=np.empty(size),
        inverse=np.empty((size, size)),
    )
    queue = _RowQueue(
        rows=np.empty(row_count, np.int64),
        is_queued=np.zeros(row_count, np.bool_),
        starts=np.zeros(size + 1, np.int64),
        by_node=np.empty(3 * row_count, np.int64),
    )
    _list_rows_by_node(rows, queue.starts, queue.by_node)
    block = np.empty((size, BLOCK))
    masks = np.empty(row_count, np.int64)
    failing = np.empty(row_count, np.int64)
    original = np.empty(size)
    c = np.empty(size)  # the surface under repair
    status = np.zeros(count, np.int64)  # CLEAN
    for start in range(0, count, BLOCK):
        union = scan_block(rows, prices, start, block, masks)
        failures = _list_failing(masks, failing) if union else 0
        for lane in range(min(BLOCK, count - start)):
            if not (union >> lane) & 1:
                continue
            total = 0.0
            for node in range(size):
                original[node] = c[node] = block[node, lane]
                total += c[node]
            queued = 0
            for i in range(failures):
                queue.rows[queued] = failing[i]
                queued += (masks[failing[i]] >> lane) & 1
            is_solved = _solve(rows, basis, queue, queued, original, c, max_steps)
            is_solved &= np.isfinite(total)
            status[start + lane] = REPAIRED if is_solved else UNSOLVED
            _hand_back(basis, original, c, is_solved, prices[:, start + lane])
    return status


@inline
def _list_rows_by_node(rows: RowArrays, starts: Ints, by_node: Ints) -> None:
    """Fill the last two arrays of a ``_RowQueue``, by counting sort. ``starts`` comes as zeros."""
    nodes, weights, _ = rows
    for i in range(len(nodes)):
        for leg in range(3):
            starts[nodes[i, leg]] += weights[i, leg] != 0
    for j in range(1, len(starts)):
        starts[j] += starts[j - 1]
    # Each entry is now where its node's rows end, and filling them backwards makes it their start.
    for i in range(len(nodes) - 1, -1, -1):
        for leg in range(3):
            if weights[i, leg] != 0:
                starts[nodes[i, leg]] -= 1
                by_node[starts[nodes[i, leg]]] = i


@inline
def _list_failing(masks: Ints, failing: Ints) -> int:
    """List the rows that some surface of a block violates, and count them."""
    count = 0
    for row in range(len(masks)):
        failing[count] = row
        count += masks[row] != 0
    return count


@inline
def _hand_back(
    basis: _DenseBasis, original: Floats, c: Floats, is_solved: bool, surface: Floats
) -> None:
    """Copy a solved repair's moved prices into the surface, and clear the nodes' indices."""
    for j in range(basis.touched[0]):
        node = basis.node[j]
        basis.node_index[node] = NONE
        if is_solved and abs(c[node] - original[node]) > ROUNDING:
            surface[node] = c[node]


@inline
def _solve(
    rows: RowArrays,
    basis: _DenseBasis,
    queue: _RowQueue,
    queued: int,
    original: Floats,
    c: Floats,
    max_steps: int,
) -> bool:
    """Repair c, whose violated rows are the ``queued`` first, and say whether that is optimal."""
    basis.touched[0] = 0
    is_solved = False
    for _ in range(max_steps):
        row, shortfall, queued = _worst_row(rows, queue, queued, c)
        index = NONE
        shortfall = max(shortfall, ROUNDING)
        for j in range(basis.touched[0]):
            wrong_way = basis.free_dual[j] * (c[basis.node[j]] - original[basis.node[j]])
            if wrong_way > shortfall:
                row = NONE
                index = j
                shortfall = wrong_way
        if row == NONE and index == NONE:
            queued = _refill_queue(rows, basis, queue, c)
            if queued == 0:
                is_solved = _is_optimal(rows, basis, original, c)
                break
        elif not _enter(rows, basis, row, index, shortfall, c):
            break
    for i in range(queued):
        queue.is_queued[queue.rows[i]] = False
    return is_solved


@inline
def _worst_row(rows: RowArrays, queue: _RowQueue, queued: int, c: Floats) -> tuple[int, float, int]:
    """Drop the rows that hold from the queue, and find the most violated.

    Returns:
        That row or NONE, its violation, and the new length of the queue.
    """
    worst_row = NONE
    worst = 0.0
    kept = 0
    for i in range(queued):
        row = queue.rows[i]
        violation = -row_slack(rows, row, c)
        queue.rows[kept] = row
        queue.is_queued[row] = violation > MARGIN
        kept += violation > MARGIN
        if violation > max(worst, MARGIN):
            worst_row = row
            worst = violation
    return worst_row, worst, kept


@inline
def _refill_queue(rows: RowArrays, basis: _DenseBasis, queue: _RowQueue, c: Floats) -> int:
    """Fill the empty queue with the violated rows of nodes that have moved, and count them."""
    queued = 0
    for j in range(basis.touched[0]):
        if not basis.has_moved[j]:
            continue
        basis.has_moved[j] = False
        node = basis.node[j]
        for i in range(queue.starts[node], queue.starts[node + 1]):
            row = queue.by_node[i]
            if row_slack(rows, row, c) < -MARGIN and not queue.is_queued[row]:
                queue.rows[queued] = row
                queue.is_queued[row] = True
                queued += 1
    return queued


@inline
def _enter(
    rows: RowArrays, basis: _DenseBasis, row: int, index: int, shortfall: float, c: Floats
) -> bool:
    """Take one step, for a row or else for a node's index, and say whether it could be taken.

    ``shortfall`` is the row's violation, or how far the node has moved the wrong way.
    """
    alpha = basis.alpha
    if row != NONE:
        _express_row(rows, basis, row)
        start = 0.0  # where the entering multiplier starts
        sign = 1.0  # and which way it goes
    else:
        for slot in range(basis.touched[0]):
            alpha[slot] = basis.inverse[index, slot]
        start = basis.free_dual[index]
        sign = -start
    leaving, step = _ratio_test(basis, sign)
    # A node's multiplier may cross from -1 to 1, or back, before any slot blocks it. The node then
    # stays free, and the way that it has moved becomes the right one.
    turns_round = row == NONE and step >= 2.0
    if turns_round:
        step = 2.0
    elif leaving == NONE:
        return False
    for slot in range(basis.touched[0]):
        basis.dual[slot] -= sign * step * alpha[slot]
    if row == NONE:
        basis.free_dual[index] = sign if turns_round else 0.0
    if not turns_round:
        if basis.slot_row[leaving] == NONE:
            basis.free_dual[basis.slot_index[leaving]] = -1.0 if sign * alpha[leaving] > 0 else 1.0
        basis.slot_row[leaving] = row
        basis.slot_index[leaving] = index
        basis.dual[leaving] = start + sign * step
        _pivot(basis, leaving, sign * shortfall, c)
    return True


@inline
def _express_row(rows: RowArrays, basis: _DenseBasis, row: int) -> None:
    """Set ``alpha`` to a row in terms of the basis, and give its untouched nodes their slots."""
    alpha = basis.alpha
    inverse = basis.inverse
    touched = basis.touched[0]
    for slot in range(touched):
        alpha[slot] = 0.0
    for leg in range(3):
        node = rows.nodes[row, leg]
        weight = rows.weights[row, leg]
        if weight == 0:
            continue
        if basis.node_index[node] == NONE:
            new = touched
            touched += 1
            for other in range(new):
                inverse[new, other] = inverse[other, new] = 0.0
            inverse[new, new] = 1.0
            alpha[new] = basis.dual[new] = basis.free_dual[new] = 0.0
            basis.node_index[node] = basis.slot_index[new] = new
            basis.node[new] = node
            basis.slot_row[new] = NONE
            basis.has_moved[new] = False
        responses = inverse[basis.node_index[node]]
        for slot in range(touched):
            alpha[slot] += weight * responses[slot]
    basis.touched[0] = touched


@inline
def _ratio_test(basis: _DenseBasis, sign: float) -> tuple[int, float]:
    """Return the slot that leaves and the step to its bound, or NONE and infinity.

    By Harris's rule, it is the one with the largest pivot among those that block almost first.
    """
    alpha = basis.alpha
    limit = np.inf
    for slot in range(basis.touched[0]):
        if abs(alpha[slot]) > MIN_PIVOT:
            room = _dual_room(basis, slot, sign * alpha[slot])
            limit = min(limit, (room + DUAL_SLACK) / abs(alpha[slot]))
    leaving = NONE
    step = np.inf
    largest = MIN_PIVOT
    for slot in range(basis.touched[0]):
        if abs(alpha[slot]) > largest:
            length = _dual_room(basis, slot, sign * alpha[slot]) / abs(alpha[slot])
            if length <= limit and length < np.inf:
                leaving = slot
                step = length
                largest = abs(alpha[slot])
    return leaving, step


@inline
def _dual_room(basis: _DenseBasis, slot: int, rate: float) -> float:
    """Return how far a slot's multiplier is from its bound, if it falls at this signed rate."""
    dual = basis.dual[slot]
    if basis.slot_row[slot] != NONE:
        return max(dual, 0.0) if rate > 0 else np.inf
    return max(1.0 + dual if rate > 0 else 1.0 - dual, 0.0)


@inline
def _pivot(basis: _DenseBasis, leaving: int, shortfall: float, c: Floats) -> None:
    """Ease a slot until the entering equation, short by ``shortfall``, holds and replaces it."""
    alpha = basis.alpha
    inverse = basis.inverse
    touched = basis.touched[0]
    scale = 1.0 / alpha[leaving]
    for j in range(touched):
        if abs(inverse[j, leaving]) > ROUNDING:
            response = inverse[j, leaving] * scale
            for slot in range(touched):
                inverse[j, slot] -= response * alpha[slot]
            inverse[j, leaving] = response
            c[basis.node[j]] += response * shortfall
            basis.has_moved[j] = True


@inline
def _is_optimal(rows: RowArrays, basis: _DenseBasis, original: Floats, c: Floats) -> bool:
    """Say whether the rows' multipliers y prove that no repair costs less than c does.

    They do if ``|A' y| <= 1``, and if the duality gap vanishes. Both are worked out from the rows
    themselves, so that no error in the inverse can pass.
    """
    touched = basis.touched[0]
    pressure = basis.alpha  # by index, A' y; no step is left that needs alpha
    for j in range(touched):
        pressure[j] = 0.0
    gap = 0.0
    for slot in range(touched):
        row = basis.slot_row[slot]
        if row != NONE and basis.dual[slot] > 0:
            gap += basis.dual[slot] * row_slack(rows, row, c)
            for leg in range(3):
                if rows.weights[row, leg] != 0:
                    j = basis.node_index[rows.nodes[row, leg]]
                    pressure[j] += basis.dual[slot] * rows.weights[row, leg]
    cost = 0.0
    is_feasible = True
    for j in range(touched):
        move = c[basis.node[j]] - original[basis.node[j]]
        is_feasible &= abs(pressure[j]) <= 1.0 + MAX_GAP
        cost += abs(move)
        gap += abs(move) - pressure[j] * move
    return is_feasible and gap <= MAX_GAP * cost + MARGIN
