"""The sparse inverse of the basis, for the dual simplex method of ``chain_kernels``.

The entry for a node and a slot says how the node's price responds as the slot's equation is eased.
``simplex_kernels`` does the same on a dense matrix, in ``_express_row`` and ``_pivot``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsde_risk.arbitrage.simplex_kernels import ROUNDING
from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline

_ENTRIES_A_NODE = 200
"""The room for entries. A repair that fills it fails, and is left to HiGHS."""
_END = -1
"""Ends a linked list."""
# The columns of an entry's links.
_NODE, _SLOT, _NEXT_OF_NODE, _NEXT_OF_SLOT = range(4)
# The two counts of entries.
_USED, _SPARE = range(2)


class SparseInverse(NamedTuple):
    """An (N, N) matrix whose entries are each in two linked lists: their node's and their slot's.

    An entry that falls to zero leaves its node's list at once. It becomes spare, for another use,
    once its slot's list is next walked.

    Attributes:
        values: by entry, its value.
        links: by entry, its node, its slot, and the next entry in each of their lists.
        node_heads, slot_heads: (N,) the first entry of each list.
        spare: a stack of the spare entries.
        counts: (2,) how many entries have ever been used, and how many of them are spare.
        alpha: (N,) by slot, its weight in the entering equation. Only listed slots have one.
        alpha_slots, alpha_count: (N,) the list of those slots, and (1,) its length.
        is_listed: (N,) by slot, whether it is in that list.
        is_updated: (N,) by slot, working space of the pivot.
    """

    values: Floats
    links: NDArray[np.int32]
    node_heads: Ints
    slot_heads: Ints
    spare: NDArray[np.int32]
    counts: Ints
    alpha: Floats
    alpha_slots: Ints
    alpha_count: Ints
    is_listed: Bools
    is_updated: Bools


def identity_inverse(size: int) -> SparseInverse:
    """Return the inverse of the basis in which slot j holds node j."""
    capacity = _ENTRIES_A_NODE * size
    diagonal = np.arange(size, dtype=np.int64)
    values = np.empty(capacity)
    values[:size] = 1.0
    links = np.empty((capacity, 4), np.int32)
    links[:size, _NODE] = links[:size, _SLOT] = diagonal
    links[:size, _NEXT_OF_NODE] = links[:size, _NEXT_OF_SLOT] = _END
    return SparseInverse(
        values=values,
        links=links,
        node_heads=diagonal.copy(),
        slot_heads=diagonal.copy(),
        spare=np.empty(capacity, np.int32),
        counts=np.array([size, 0], np.int64),
        alpha=np.zeros(size),
        alpha_slots=np.empty(size, np.int64),
        alpha_count=np.zeros(1, np.int64),
        is_listed=np.zeros(size, bool),
        is_updated=np.zeros(size, bool),
    )


@inline
def clear_alpha(inverse: SparseInverse) -> None:
    """Empty ``alpha``, for the next entering equation."""
    for i in range(inverse.alpha_count[0]):
        inverse.is_listed[inverse.alpha_slots[i]] = False
    inverse.alpha_count[0] = 0


@inline
def add_to_alpha(inverse: SparseInverse, node: int, weight: float) -> None:
    """Add one leg of the entering equation to ``alpha``: ``weight`` times the node's entries."""
    entry = inverse.node_heads[node] if weight != 0 else _END
    while entry != _END:
        slot = inverse.links[entry, _SLOT]
        if not inverse.is_listed[slot]:
            inverse.is_listed[slot] = True
            inverse.alpha[slot] = 0.0
            inverse.alpha_slots[inverse.alpha_count[0]] = slot
            inverse.alpha_count[0] += 1
        inverse.alpha[slot] += weight * inverse.values[entry]
        entry = inverse.links[entry, _NEXT_OF_NODE]


@inline
def pivot(inverse: SparseInverse, leaving: int, shortfall: float, c: Floats) -> bool:
    """Ease a slot until the entering equation, short by ``shortfall``, holds and replaces it.

    This moves the prices c. It returns False if the room for entries runs out.
    """
    values = inverse.values
    links = inverse.links
    counts = inverse.counts
    # The slot's list is built anew as it is walked, without its zeros.
    entry = inverse.slot_heads[leaving]
    inverse.slot_heads[leaving] = _END
    while entry != _END:
        if counts[_USED] + inverse.alpha_count[0] > len(values):
            return False
        following = links[entry, _NEXT_OF_SLOT]
        if values[entry] == 0:
            inverse.spare[counts[_SPARE]] = entry
            counts[_SPARE] += 1
        else:
            links[entry, _NEXT_OF_SLOT] = inverse.slot_heads[leaving]
            inverse.slot_heads[leaving] = entry
            node = links[entry, _NODE]
            response = values[entry] / inverse.alpha[leaving]
            c[node] += response * shortfall
            _eliminate(inverse, node, leaving, response)
        entry = following
    return True


@inline
def _eliminate(inverse: SparseInverse, node: int, leaving: int, response: float) -> None:
    """Take ``response * alpha`` from a node's row, but give the leaving slot ``response``."""
    values = inverse.values
    links = inverse.links
    alpha = inverse.alpha
    previous = _END
    entry = inverse.node_heads[node]
    while entry != _END:
        slot = links[entry, _SLOT]
        following = links[entry, _NEXT_OF_NODE]
        if inverse.is_listed[slot]:
            values[entry] = response if slot == leaving else values[entry] - response * alpha[slot]
            inverse.is_updated[slot] = True
        if abs(values[entry]) > ROUNDING:
            previous = entry
        else:
            values[entry] = 0.0
            if previous == _END:
                inverse.node_heads[node] = following
            else:
                links[previous, _NEXT_OF_NODE] = following
        entry = following

    # Each slot of alpha for which the node had no entry gets a new one.
    for i in range(inverse.alpha_count[0]):
        slot = inverse.alpha_slots[i]
        if not inverse.is_updated[slot] and abs(response * alpha[slot]) > ROUNDING:
            if inverse.counts[_SPARE] > 0:
                inverse.counts[_SPARE] -= 1
                entry = inverse.spare[inverse.counts[_SPARE]]
            else:
                entry = inverse.counts[_USED]
                inverse.counts[_USED] += 1
            values[entry] = -response * alpha[slot]
            links[entry, _NODE] = node
            links[entry, _SLOT] = slot
            links[entry, _NEXT_OF_NODE] = inverse.node_heads[node]
            links[entry, _NEXT_OF_SLOT] = inverse.slot_heads[slot]
            inverse.node_heads[node] = inverse.slot_heads[slot] = entry
        inverse.is_updated[slot] = False
