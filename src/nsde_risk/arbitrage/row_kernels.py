"""The four shapes of a row, and the scan of many surfaces, for the other kernels of this package.

Quotes are numbered in order of expiry and then of strike, and ``k`` holds their values of K / F.
The plain twin of ``row_slack``, and so of the scan, is ``Rows.slack``.
"""

from typing import NamedTuple

import numpy as np

from nsde_risk.arbitrage.rows import HEADROOM, TOLERANCE, RowArrays
from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline, kernel

ORIGIN = -1
"""Stands for the call with a strike of zero, which is worth one, where a quote is expected."""

BLOCK = 64
"""How many surfaces are scanned at once: they fit the cache, and their verdicts fit one word."""


class Row(NamedTuple):
    """One row, ``sum(weights * c[nodes]) >= bound``. Its middle leg is the quote in question."""

    nodes: tuple[int, int, int]
    weights: tuple[float, float, float]
    bound: float


@inline
def floor_row(quote: int, floor: float) -> Row:
    """Return the row which says that a quote is worth at least ``floor``."""
    return Row((quote, quote, quote), (0.0, 1.0, 0.0), floor)


@inline
def ceiling_row(k: Floats, quote: int) -> Row:
    """Return the row that keeps a quote below the forward, yet leaves room for intrinsic value."""
    return Row((quote, quote, quote), (0.0, -1.0, 0.0), min(HEADROOM, k[quote] / 2) - 1.0)


@inline
def spread_row(dearer: int, quote: int) -> Row:
    """Return the row which says that a quote is worth no more than the quote ``dearer``."""
    return Row((dearer, quote, quote), (1.0, -1.0, 0.0), 0.0)


@inline
def chord_row(k: Floats, left: int, quote: int, right: int) -> Row:
    """Return the row that keeps a quote under the chord from ``left``, or ORIGIN, to ``right``."""
    left_strike = 0.0 if left == ORIGIN else k[left]
    share = (k[quote] - left_strike) / (k[right] - left_strike)
    if left == ORIGIN:  # its price is known, so its leg moves into the bound
        return Row((quote, quote, right), (0.0, -1.0, share), share - 1.0)
    return Row((left, quote, right), (1.0 - share, -1.0, share), 0.0)


@inline
def write_row(rows: RowArrays, i: int, row: Row) -> None:
    """Store a row at the position i."""
    rows.nodes[i, 0], rows.nodes[i, 1], rows.nodes[i, 2] = row.nodes
    rows.weights[i, 0], rows.weights[i, 1], rows.weights[i, 2] = row.weights
    rows.bound[i] = row.bound


@inline
def row_slack(rows: RowArrays, i: int, prices: Floats) -> float:
    """Return by how much (N,) prices pass row i, which is negative if they fail it."""
    nodes, weights, bound = rows
    value = weights[i, 0] * prices[nodes[i, 0]] + weights[i, 1] * prices[nodes[i, 1]]
    return value + weights[i, 2] * prices[nodes[i, 2]] - bound[i]


@kernel
def scan_block(rows: RowArrays, prices: Floats, start: int, block: Floats, masks: Ints) -> int:
    """Check up to BLOCK surfaces of (N, M) ``prices``, from the column ``start``, against all rows.

    The surfaces are copied to (N, BLOCK) ``block``. Bit j of (R,) ``masks[i]`` is set if surface j
    violates row i, or gives it a NaN.

    Returns:
        The union of the masks, whose bit j says that surface j violates some row.
    """
    nodes, weights, bound = rows
    width = min(BLOCK, prices.shape[1] - start)
    for node in range(len(prices)):
        source = prices[node, start:]
        for j in range(width):
            block[node, j] = source[j]
    union = 0
    for i in range(len(bound)):
        left = block[nodes[i, 0]]
        middle = block[nodes[i, 1]]
        right = block[nodes[i, 2]]
        least = bound[i] - TOLERANCE
        mask = 0
        for j in range(width):
            value = weights[i, 0] * left[j] + weights[i, 1] * middle[j] + weights[i, 2] * right[j]
            mask |= (0 if value >= least else 1) << j
        masks[i] = mask
        union |= mask
    return union


@kernel
def find_violated(rows: RowArrays, prices: Floats) -> Bools:
    """Return (M,) whether each surface of (N, M) ``prices`` violates some row, or has a NaN."""
    count = prices.shape[1]
    is_violated = np.empty(count, np.bool_)
    block = np.empty((len(prices), BLOCK))
    masks = np.empty(len(rows.bound), np.int64)
    for start in range(0, count, BLOCK):
        union = scan_block(rows, prices, start, block, masks)
        for j in range(min(BLOCK, count - start)):
            is_violated[start + j] = (union >> j) & 1
    return is_violated
