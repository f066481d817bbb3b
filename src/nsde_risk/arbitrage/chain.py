"""The least repair of a listed chain, by a sparse dual simplex method.

The method is that of ``simplex``, with three changes for chains of thousands of quotes. Rows come
from the hull as they fail. A move's cost has kinks at the bid, the price and the ask, so a node
is either held at one of these three *stops* or free on one of the four *pieces* around them. And
the inverse of the basis is sparse, since a repair is many small ones that seldom touch.

HiGHS needs as few steps, but starts each round of new rows with work on the whole chain.
"""

import logging
from functools import partial

import numpy as np

from nsde_risk.arbitrage.constraints import expiry_ranks
from nsde_risk.arbitrage.highs import MARGIN, Spreads, inner_costs, least_repair
from nsde_risk.arbitrage.hull import ROWS_A_QUOTE, failing_rows, hull_rows
from nsde_risk.arbitrage.simplex import DUAL_SLACK, MAX_GAP, MIN_PIVOT, ROUNDING
from nsde_risk.numerics.arrays import Floats, Ints, kernel

logger = logging.getLogger(__name__)

_STEPS_A_NODE, _ENTRIES_A_NODE = 50, 200
_ROW, _END = -1, -1


def repair_chain(tau: Floats, k: Floats, prices: Floats, spreads: Spreads | None = None) -> Floats:
    """(N,) the nearest arbitrage-free normalised calls, for quotes sorted by expiry and strike.

    A result counts only if its dual certifies it. Otherwise HiGHS repairs the chain.
    """
    expiry, k, prices = expiry_ranks(tau, k), np.array(k, float), np.array(prices, float)
    if prices.shape != k.shape:
        raise ValueError(f"Expected {len(k)} prices, got the shape {prices.shape}.")
    (down, up), (fall, rise) = inner_costs(len(k), spreads)
    # A side with no spread has one piece, which never ends.
    down, up, one = np.where(down > 0, down, np.inf), np.where(up > 0, up, np.inf), np.ones(len(k))
    stops = np.column_stack([prices - down, prices, prices + up])
    slopes, repaired = np.column_stack([-one, -fall, rise, one]), prices.copy()
    if np.isfinite(prices).all() and _solve(expiry, k, stops, slopes, repaired, _STEPS_A_NODE):
        return repaired
    logger.info("HiGHS took over the repair of a chain of %d quotes.", len(k))
    return least_repair(prices, partial(failing_rows, expiry, k), spreads)


@kernel
def _solve(expiry: Ints, k: Floats, stops: Floats, slopes: Floats, c: Floats, effort: int) -> bool:
    """Repair ``c`` in place, and say whether that is proved optimal.

    Args:
        stops, slopes: (N, 3) the prices at the kinks, and (N, 4) the cost of a unit around them.
        effort: the most steps for each node.
    """
    size = len(k)
    room = ROWS_A_QUOTE * size
    nodes, weights, bound = np.empty((room, 3), np.uint32), np.empty((room, 3)), np.empty(room)
    # By node: its piece or, if it is held, its stop.
    place, held = np.ones(size, np.int64), np.ones(size, np.bool_)
    # By slot: the node that it holds or else its row, and its multiplier with that one's bounds.
    holder, dual = np.arange(size), np.zeros(size)
    least, most = -slopes[:, 2], -slopes[:, 1]
    legs, shares, level = np.zeros((size, 3), np.uint32), np.zeros((size, 3)), np.zeros(size)
    # The entering constraint in terms of the basis, and the slots that it involves.
    alpha, involved, listed = np.zeros(size), np.empty(size, np.int64), np.zeros(size, np.bool_)
    updated = np.zeros(size, np.bool_)
    # The entries of the inverse [node, slot], each in a list for its node and one for its slot.
    capacity = _ENTRIES_A_NODE * size
    value, links = np.empty(capacity), np.empty((capacity, 4), np.int32)
    node_of, slot_of, across, below = 0, 1, 2, 3
    by_node, by_slot = np.full(size, _END), np.full(size, _END)
    # An entry that falls to zero leaves its node's list at once. It is spare for another use
    # once its slot's list has been walked.
    spare, entries = np.empty(capacity, np.int32), np.zeros(2, np.int64)  # used, and spare

    def insert(j: int, p: int, entry: float) -> None:
        if entries[1]:
            entries[1] -= 1
            e = np.int64(spare[entries[1]])
        else:
            e = entries[0]
            entries[0] += 1
        value[e], links[e, node_of], links[e, slot_of] = entry, j, p
        links[e, across], links[e, below] = by_node[j], by_slot[p]
        by_node[j], by_slot[p] = e, e

    def express(j: int, weight: float, count: int) -> int:
        """Add one leg to ``alpha``; returns the count of slots involved."""
        e = by_node[j] if weight != 0 else _END
        while e != _END:
            p = links[e, slot_of]
            if not listed[p]:
                involved[count], listed[p], alpha[p] = p, True, 0.0
                count += 1
            alpha[p] += weight * value[e]
            e = links[e, across]
        return count

    def reach(p: int, rate: float) -> float:
        """How far the multiplier of a slot can go, if it falls at this rate."""
        return float(max(dual[p] - least[p] if rate > 0 else most[p] - dual[p], 0.0))

    def ratio_test(sign: float, count: int) -> tuple[int, float]:
        """Harris's rule: of the slots that block the step almost first, the largest pivot."""
        limit = np.inf
        for n in range(count):
            rate = sign * alpha[involved[n]]
            if abs(rate) > MIN_PIVOT:
                limit = min(limit, (reach(involved[n], rate) + DUAL_SLACK) / abs(rate))
        slot, step, largest = -1, np.inf, MIN_PIVOT
        for n in range(count):
            rate = sign * alpha[involved[n]]
            if abs(rate) > largest:
                length = reach(involved[n], rate) / abs(rate)
                if length <= limit and length < np.inf:
                    slot, step, largest = involved[n], length, abs(rate)
        return slot, step

    def eliminate(j: int, slot: int, entry: float, count: int) -> None:
        """Take ``entry`` times ``alpha`` from a node's row of the inverse, but for one slot."""
        e, previous = by_node[j], _END
        while e != _END:
            p = links[e, slot_of]
            if listed[p]:
                value[e], updated[p] = entry if p == slot else value[e] - entry * alpha[p], True
            if abs(value[e]) > ROUNDING:
                previous = e
            elif previous == _END:
                value[e], by_node[j] = 0.0, links[e, across]
            else:
                value[e], links[previous, across] = 0.0, links[e, across]
            e = links[e, across]
        for n in range(count):
            p = involved[n]
            if not updated[p] and abs(entry * alpha[p]) > ROUNDING:
                insert(j, p, -entry * alpha[p])
            updated[p] = False

    def pivot(slot: int, shortfall: float, count: int) -> bool:
        """Relax a slot until the entering constraint is tight; False if the inverse is full."""
        e, by_slot[slot] = by_slot[slot], _END
        while e != _END and entries[0] + count <= capacity:
            following = links[e, below]
            if value[e] == 0:
                spare[entries[1]] = e
                entries[1] += 1
            else:
                links[e, below], by_slot[slot] = by_slot[slot], e
                entry = value[e] / alpha[slot]
                c[links[e, node_of]] += entry * shortfall
                eliminate(links[e, node_of], slot, entry, count)
            e = following
        return bool(e == _END)

    def slack(row: int) -> float:
        total = weights[row, 0] * c[nodes[row, 0]] + weights[row, 1] * c[nodes[row, 1]]
        return float(total + weights[row, 2] * c[nodes[row, 2]] - bound[row])

    def astray(j: int) -> float:
        """The move that takes a free node back to its piece, or zero."""
        low = stops[j, place[j] - 1] if place[j] > 0 else -np.inf
        high = stops[j, place[j]] if place[j] < 3 else np.inf
        move = 0.0 if held[j] else min(max(c[j], low), high) - c[j]
        return move if abs(move) > ROUNDING else 0.0

    def enter(row: int, j: int, shortfall: float) -> bool:
        """One step, for a violated row or else for node j; False if it cannot be taken."""
        count, sign = 0, 1.0 if shortfall > 0 else -1.0
        stop, span = 0, np.inf
        if j == _ROW:
            for leg in range(3):
                count = express(int(nodes[row, leg]), weights[row, leg], count)
        else:
            count, stop = express(j, 1.0, 0), place[j] - (sign > 0)
            span = slopes[j, stop + 1] - slopes[j, stop]
        slot, step = ratio_test(sign, count)
        taken = min(step, span) < np.inf
        for n in range(count if taken else 0):
            dual[involved[n]] -= sign * min(step, span) * alpha[involved[n]]
        if taken and step >= span:  # the node passes its stop
            place[j] -= np.int64(sign)
        elif taken:
            freed = holder[slot]
            if freed != _ROW:
                held[freed] = False
                place[freed] += sign * alpha[slot] > 0
            holder[slot] = j
            if j == _ROW:
                dual[slot], least[slot], most[slot], level[slot] = step, 0.0, np.inf, bound[row]
                for leg in range(3):
                    legs[slot, leg], shares[slot, leg] = nodes[row, leg], weights[row, leg]
            else:
                dual[slot] = sign * step - slopes[j, place[j]]
                least[slot], most[slot] = -slopes[j, stop + 1], -slopes[j, stop]
                place[j], held[j] = stop, True
            taken = pivot(slot, shortfall, count)
        for n in range(count):
            listed[involved[n]] = False
        return taken

    def cost(j: int, price: float) -> float:
        inner = min(max(price, stops[j, 0]), stops[j, 2])
        move = inner - stops[j, 1]
        return float(move * slopes[j, 2 if move > 0 else 1] + abs(price - inner))

    def certified() -> bool:
        """Whether the multipliers, checked against the rows themselves, prove the optimum."""
        pull, total, moved, gap, feasible = np.zeros(size), 0.0, 0.0, 0.0, True
        for p in range(size):
            if holder[p] == _ROW and dual[p] > 0:
                excess = -level[p]
                for leg in range(3):
                    pull[legs[p, leg]] += dual[p] * shares[p, leg]
                    excess += shares[p, leg] * c[legs[p, leg]]
                gap += dual[p] * excess
        for j in range(size):
            best = 0.0
            for side in range(0, 3, 2):
                edge = stops[j, side]
                if np.isfinite(edge):
                    best = min(best, cost(j, edge) - pull[j] * (edge - stops[j, 1]))
            feasible &= abs(pull[j]) <= 1.0 + MAX_GAP
            total, moved = total + cost(j, c[j]), moved + abs(c[j] - stops[j, 1])
            gap += cost(j, c[j]) - pull[j] * (c[j] - stops[j, 1]) - best
        return feasible and gap <= MAX_GAP * total + 10 * DUAL_SLACK * moved + ROUNDING

    for j in range(size):
        insert(j, j, 1.0)
    steps = 0
    while steps < effort * size:
        for j in range(size):  # a price that has not moved stays exactly as it was
            if (held[j] and place[j] == 1) or abs(c[j] - stops[j, 1]) <= ROUNDING:
                c[j] = stops[j, 1]
        before, failing = steps, hull_rows(expiry, k, c, nodes, weights, bound)
        worst = np.empty(failing)
        for row in range(failing):
            worst[row] = slack(row)
        order = np.argsort(worst, kind="mergesort")
        for turn in range(failing + size):
            row, j = (order[turn], _ROW) if turn < failing else (0, turn - failing)
            shortfall = -slack(row) if j == _ROW else astray(j)
            if shortfall > MARGIN / 2 if j == _ROW else shortfall != 0:
                steps += 1
                if not enter(row, j, shortfall):
                    return False
        if steps == before:
            return certified()
    return False
