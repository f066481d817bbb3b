"""The exact l1 repair of many surfaces, by a dual simplex method written for this one problem.

The problem is ``min |e|_1`` subject to ``A (c + e) >= b``. Its dual has a multiplier ``y >= 0``
for each row and ``-1 <= u <= 1`` for each node, with ``A' y + u = 0``. A basis holds N
constraints, each in a *slot*: "row i is tight" or "node j has not moved". A node outside the
basis has ``u = -1`` if it is to rise and ``u = 1`` if it is to fall. Each step brings in a violated
row, or a node that has moved the wrong way, and drops the slot whose multiplier first reaches a
bound.

The inverse of the basis is the identity on nodes that no entering row has touched. So nodes are
numbered as they are first touched, and a repair costs nothing for the rest of the lattice.
"""

import logging

import numpy as np
from numpy.typing import NDArray

from nsde_risk.arbitrage.constraints import BLOCK, Constraints, scan_block
from nsde_risk.arbitrage.highs import MARGIN, repair_with_highs
from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats, Ints, kernel

logger = logging.getLogger(__name__)

_CLEAN, _REPAIRED, _UNSOLVED = 0, 1, 2
_STEPS_A_NODE = 50
MIN_PIVOT = 1e-9
DUAL_SLACK = 1e-10  # Multipliers may pass their bounds by this much, to allow a larger pivot.
ROUNDING = 1e-14
MAX_GAP = 1e-8


def repair_surfaces(constraints: Constraints, prices: Floats) -> Bools:
    """Move each surface of ``prices[N, M]``, in place, to the nearest arbitrage-free one.

    A result counts only if its dual certifies it. Any other surface goes to HiGHS, and the log
    says how many did.

    Returns:
        (M,) which surfaces were repaired.
    """
    constraints.check_shape(prices)
    rows, work = constraints.essential, np.ascontiguousarray(prices, float)
    steps = _STEPS_A_NODE * constraints.size
    status = _repair_all(rows.nodes, rows.weights, rows.bound, work, steps)
    unsolved = np.flatnonzero(status == _UNSOLVED)
    if len(unsolved):
        if not np.isfinite(work[:, unsolved]).all():
            raise InputError("Prices that are not finite cannot be repaired.")
        logger.info("HiGHS took over the repair of %d of %d surfaces.", len(unsolved), len(status))
    for column in unsolved:
        work[:, column] = repair_with_highs(constraints, work[:, column])
    if work is not prices:
        prices[...] = work
    return np.asarray(status != _CLEAN)


@kernel
def _rows_by_node(nodes: NDArray[np.uint32], weights: Floats, size: int) -> tuple[Ints, Ints]:
    """Node j is a leg of the rows ``touching[starts[j]:starts[j + 1]]``."""
    starts = np.zeros(size + 2, np.int64)
    for i in range(len(nodes)):
        for leg in range(3):
            starts[nodes[i, leg] + 2] += weights[i, leg] != 0
    for j in range(size):
        starts[j + 2] += starts[j + 1]
    touching = np.empty(starts[size + 1], np.int64)
    for i in range(len(nodes)):
        for leg in range(3):
            if weights[i, leg] != 0:
                touching[starts[nodes[i, leg] + 1]] = i
                starts[nodes[i, leg] + 1] += 1
    return starts, touching


@kernel
def _repair_all(
    nodes: NDArray[np.uint32], weights: Floats, bound: Floats, prices: Floats, max_steps: int
) -> Ints:
    """Repair in place; returns the status of each surface. Unsolved ones are left unchanged.

    The steps are closures, which numba inlines: passing this many arrays to a function would
    cost more than a small repair does.
    """
    size, count = prices.shape
    status = np.zeros(count, np.int64)
    starts, touching = _rows_by_node(nodes, weights, size)
    block, masks = np.empty((size, BLOCK)), np.empty(len(bound), np.int64)
    failing = np.empty(len(bound), np.int64)  # rows that some surface of the block violates
    queue, queued = np.empty(len(bound), np.int64), np.zeros(len(bound), np.bool_)
    given, c = np.empty(size), np.empty(size)
    number = np.zeros(size, np.int64)  # by node: its number plus one, or 0 if untouched
    # By number:
    node_of, stale = np.empty(size, np.int64), np.empty(size, np.bool_)
    pull = np.empty(size)  # u of a node outside the basis, else 0
    residual = np.empty(size)
    # By slot:
    holder = np.empty(size, np.int64)  # a row, or -1 - number
    dual, alpha = np.empty(size), np.empty(size)
    inverse = np.empty((size, size))  # [number, slot]

    def slack(i: int) -> float:
        legs = weights[i, 0] * c[nodes[i, 0]] + weights[i, 1] * c[nodes[i, 1]]
        return legs + weights[i, 2] * c[nodes[i, 2]] - bound[i]

    def worst_row(waiting: int) -> tuple[int, float, int]:
        """The most violated row of the queue, its violation, and how many rows stay queued."""
        row, worst, kept = -1, 0.0, 0
        for place in range(waiting):
            i = queue[place]
            violation = -slack(i)
            queue[kept], queued[i] = i, violation > MARGIN
            kept += violation > MARGIN
            if violation > max(worst, MARGIN):
                row, worst = i, violation
        return row, worst, kept

    def refill(used: int) -> int:
        """Queue the violated rows of the nodes that have moved since their last scan."""
        waiting = 0
        for j in range(used):
            if stale[j]:
                stale[j] = False
                for place in range(starts[node_of[j]], starts[node_of[j] + 1]):
                    i = touching[place]
                    if slack(i) < -MARGIN and not queued[i]:
                        queue[waiting], queued[i] = i, True
                        waiting += 1
        return waiting

    def express(row: int, used: int) -> int:
        """Set ``alpha`` to the row in terms of the basis; returns the count of touched nodes."""
        for p in range(used):
            alpha[p] = 0.0
        for leg in range(3):
            node, weight = nodes[row, leg], weights[row, leg]
            if weight == 0:
                continue
            if number[node] == 0:
                for p in range(used):
                    inverse[used, p] = inverse[p, used] = 0.0
                inverse[used, used], alpha[used], dual[used], pull[used] = 1.0, 0.0, 0.0, 0.0
                node_of[used], holder[used], stale[used] = node, -1 - used, False
                used += 1
                number[node] = used
            j = number[node] - 1
            for p in range(used):
                alpha[p] += weight * inverse[j, p]
        return used

    def room(p: int, rate: float) -> float:
        """How far the multiplier of a slot can go, if it falls at this rate."""
        if holder[p] >= 0:
            return max(dual[p], 0.0) if rate > 0 else np.inf
        return max(1.0 + dual[p] if rate > 0 else 1.0 - dual[p], 0.0)

    def ratio_test(sign: float, used: int) -> tuple[int, float]:
        """Harris's rule: of the slots that block the step almost first, the largest pivot."""
        limit = np.inf
        for p in range(used):
            if abs(alpha[p]) > MIN_PIVOT:
                limit = min(limit, (room(p, sign * alpha[p]) + DUAL_SLACK) / abs(alpha[p]))
        slot, step, largest = -1, np.inf, MIN_PIVOT
        for p in range(used):
            if abs(alpha[p]) > largest:
                reach = room(p, sign * alpha[p]) / abs(alpha[p])
                if reach <= limit and reach < np.inf:
                    slot, step, largest = p, reach, abs(alpha[p])
        return slot, step

    def pivot(slot: int, shortfall: float, used: int) -> None:
        """Relax a slot until the entering constraint, now short by ``shortfall``, is tight."""
        scale = 1.0 / alpha[slot]
        for j in range(used):
            if abs(inverse[j, slot]) > ROUNDING:
                entry = inverse[j, slot] * scale
                for p in range(used):
                    inverse[j, p] -= entry * alpha[p]
                inverse[j, slot] = entry
                c[node_of[j]] += entry * shortfall
                stale[j] = True

    def certified(used: int) -> bool:
        """Whether the multipliers, checked against the rows themselves, prove the optimum."""
        cost, gap = 0.0, 0.0
        for j in range(used):
            residual[j] = 0.0
        for p in range(used):
            if holder[p] >= 0 and dual[p] > 0:
                gap += dual[p] * slack(holder[p])
                for leg in range(3):
                    if weights[holder[p], leg] != 0:
                        j = number[nodes[holder[p], leg]] - 1
                        residual[j] += dual[p] * weights[holder[p], leg]
        feasible = True
        for j in range(used):
            move = c[node_of[j]] - given[node_of[j]]
            feasible &= abs(residual[j]) <= 1.0 + MAX_GAP
            cost += abs(move)
            gap += abs(move) - residual[j] * move
        return feasible and gap <= MAX_GAP * cost + MARGIN

    def solve(waiting: int) -> tuple[bool, int]:
        """Repair ``c`` from its queued rows; returns success and the count of touched nodes."""
        used, solved = 0, False
        for _ in range(max_steps):
            row, worst, waiting = worst_row(waiting)
            wrong, worst = -1, max(worst, ROUNDING)
            for j in range(used):
                backwards = pull[j] * (c[node_of[j]] - given[node_of[j]])
                if backwards > worst:
                    wrong, worst = j, backwards
            if wrong >= 0:
                entering, sign, origin = -1 - wrong, -pull[wrong], pull[wrong]
                for p in range(used):
                    alpha[p] = inverse[wrong, p]
            elif row >= 0:
                entering, sign, origin = row, 1.0, 0.0
                used = express(row, used)
            else:
                waiting = refill(used)
                if waiting > 0:
                    continue
                solved = certified(used)
                break

            slot, step = ratio_test(sign, used)
            flips = wrong >= 0 and step >= 2.0
            if flips:
                step = 2.0
            elif slot < 0:
                break
            for p in range(used):
                dual[p] -= sign * step * alpha[p]
            if wrong >= 0:
                pull[wrong] = sign if flips else 0.0
            if not flips:
                if holder[slot] < 0:
                    pull[-1 - holder[slot]] = -1.0 if sign * alpha[slot] > 0 else 1.0
                holder[slot], dual[slot] = entering, origin + sign * step
                pivot(slot, sign * worst, used)
        for place in range(waiting):
            queued[queue[place]] = False
        return solved, used

    for start in range(0, count, BLOCK):
        union = scan_block(nodes, weights, bound, prices, start, block, masks)
        failures = 0
        for i in range(len(bound) if union else 0):
            failing[failures] = i
            failures += masks[i] != 0
        for lane in range(min(BLOCK, count - start)):
            if not (union >> lane) & 1:
                continue
            total, listed = 0.0, 0
            for node in range(size):
                given[node] = c[node] = block[node, lane]
                total += c[node]
            for place in range(failures):
                queue[listed] = failing[place]
                listed += (masks[failing[place]] >> lane) & 1
            success, touched = solve(listed)
            success &= abs(total) < np.inf
            status[start + lane] = _REPAIRED if success else _UNSOLVED
            for j in range(touched):
                number[node_of[j]] = 0
                if success and abs(c[node_of[j]] - given[node_of[j]]) > ROUNDING:
                    prices[node_of[j], start + lane] = c[node_of[j]]
    return status
