"""Static arbitrage as linear constraints ``A c >= b`` on normalised calls.

Each expiry has the extra point ``(k, c) = (0, 1)``. For a quote P, *Left* is its lower neighbour
and the later quotes between the two, and *Right* likewise; above the highest strike, Right is
every later quote. P is worth no more than any point of Left, any later quote at its strike, or
any chord from Left to Right.

A row is the price of a position whose largest leg is one call, so one tolerance fits all rows.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats, Ints, inline, kernel
from nsde_risk.pricing.lattice import Lattice

TOLERANCE = 1e-10
"""A row is violated if it fails by more than this share of the forward."""

FAMILIES = (
    "outright",
    "vertical_spread",
    "butterfly",
    "calendar_spread",
    "calendar_vertical",
    "calendar_butterfly",
)
OUTRIGHT, VERTICAL, BUTTERFLY, CALENDAR, CALENDAR_VERTICAL, CALENDAR_BUTTERFLY = range(6)

ORIGIN = -1
"""Stands for the point (0, 1) where a node is expected."""

HEADROOM = 1e-9
"""Calls stay this far below the forward, where the implied volatility is infinite."""

BLOCK = 64
"""Surfaces scanned at once: they fit the cache, and their verdicts on a row fit one word."""


@dataclass(frozen=True, eq=False)
class Rows:
    """R rows ``sum(weights * c[nodes]) >= bound``; a leg that a row lacks has weight zero.

    Attributes:
        nodes: (R, 3), unsigned so that kernels index without a test for negative values.
        weights: (R, 3).
        bound: (R,).
    """

    nodes: NDArray[np.uint32]
    weights: Floats
    bound: Floats

    def __len__(self) -> int:
        return len(self.bound)

    def take(self, chosen: Bools | Ints) -> "Rows":
        """Some of the rows."""
        index = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Rows(self.nodes.take(index, 0), self.weights.take(index, 0), self.bound[index])

    def slack(self, prices: Floats) -> Floats:
        """(R,) ``A c - b`` for one surface."""
        return np.asarray(np.einsum("rj,rj->r", self.weights, prices[self.nodes]) - self.bound)

    def to_matrix(self, size: int) -> sparse.csr_array:
        """A, with ``size`` columns."""
        row, leg = np.nonzero(self.weights)
        entries = (self.weights[row, leg], (row, self.nodes[row, leg].astype(np.int64)))
        return sparse.csr_array(entries, shape=(len(self), size))


@dataclass(frozen=True, eq=False)
class Constraints(Rows):
    """Every static-arbitrage row on ``size`` nodes.

    Attributes:
        family: (R,) indices into ``FAMILIES``.
        implied: (R,) rows that are known to follow from the others.
    """

    family: NDArray[np.int8]
    implied: Bools
    size: int

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """A, (R, N)."""
        return self.to_matrix(self.size)

    @cached_property
    def essential(self) -> Rows:
        """Fewer rows that admit the same prices."""
        return self.take(~self.implied)

    def violated(self, prices: Floats) -> Bools:
        """(M,) which of the surfaces ``prices[N, M]`` have an arbitrage, or a NaN."""
        self.check_shape(prices)
        rows = self.essential
        return _violated(rows.nodes, rows.weights, rows.bound, np.ascontiguousarray(prices, float))

    def check_shape(self, prices: Floats) -> None:
        """Refuse an array that compiled code would read out of bounds."""
        if prices.ndim != 2 or len(prices) != self.size:
            raise InputError(f"Expected prices of shape ({self.size}, M), got {prices.shape}.")


def expiry_ranks(tau: Floats, k: Floats) -> Ints:
    """(N,) the number of each quote's expiry, after checking that the quotes are in order."""
    if tau.ndim != 1 or tau.shape != k.shape or not len(k):
        raise InputError("Arbitrage constraints need one expiry and one strike for each quote.")
    ranks = _ranks(np.array(tau, float), np.array(k, float))
    if not len(ranks):
        raise InputError("Quotes need positive, distinct strikes, sorted by expiry then strike.")
    return ranks


@kernel
def _ranks(tau: Floats, k: Floats) -> Ints:
    """Empty if the quotes are out of order."""
    ranks = np.zeros(len(k), np.int64)
    for i in range(len(k)):
        follows = i == 0 or tau[i] > tau[i - 1] or (tau[i] == tau[i - 1] and k[i] > k[i - 1])
        if not (follows and 0 < k[i] < np.inf):
            return ranks[:0]
        ranks[i] = ranks[i - 1] + (tau[i] > tau[i - 1]) if i else 0
    return ranks


def _blank(rows: int) -> tuple[NDArray[np.uint32], Floats, Floats, NDArray[np.int8], Bools]:
    return (
        np.empty((rows, 3), np.uint32),
        np.empty((rows, 3)),
        np.empty(rows),
        np.empty(rows, np.int8),
        np.empty(rows, bool),
    )


def count_violations(tau: Floats, k: Floats, prices: Floats) -> tuple[Ints, Ints]:
    """(6,) rows and (6,) violated rows of each family, for chains too large to store them."""
    if prices.shape != k.shape:
        raise InputError(f"Expected {len(k)} prices, got the shape {prices.shape}.")
    expiry, k = expiry_ranks(tau, k), np.array(k, float)
    tally = _tally(expiry, k, np.argsort(k, kind="stable"), np.array(prices, float))
    return tally[0], tally[1]


def build_constraints(tau: Floats, k: Floats) -> Constraints:
    """All rows for quotes at ``tau`` years and ``k = K / F``, sorted by expiry, then strike."""
    arrays = _blank(count_violations(tau, k, np.zeros(np.shape(k)))[0].sum())
    _enumerate(expiry_ranks(tau, k), np.array(k, float), *arrays)
    return Constraints(*arrays, size=len(k))


@lru_cache(maxsize=16)
def lattice_constraints(lattice: Lattice) -> Constraints:
    """The constraints of a lattice, built once."""
    return build_constraints(lattice.tau, lattice.k)


@inline
def chord(k: Floats, left: int, p: int, right: int) -> tuple[int, float, float, float]:
    """The row "p lies below the chord": its left node, both wings' weights and its bound."""
    low = 0.0 if left == ORIGIN else k[left]
    share = (k[p] - low) / (k[right] - low)
    if left == ORIGIN:
        return p, 0.0, share, share - 1.0
    return left, 1.0 - share, share, 0.0


@kernel
def _tally(expiry: Ints, k: Floats, by_strike: Ints, c: Floats) -> Ints:
    """(2, 6) the rows of ``_enumerate`` and their violations, without forming any chord.

    A quote lies above a chord if the slope into it exceeds the slope out of it. So only the ends
    that overlap the other side's range of slopes need to be paired.
    """
    size = len(k)
    tally = np.zeros((2, 6), np.int64)
    into, out = np.empty(size + 1), np.empty(size + 1)
    # The quotes of later expiries, by strike.
    later, strike, price, count = by_strike.copy(), np.empty(size), np.empty(size), size

    def add(kind: int, value: float, low: float) -> None:
        tally[0, kind] += 1
        tally[1, kind] += value < low - TOLERANCE

    start = 0
    for p in range(size):
        first = p == 0 or expiry[p - 1] != expiry[p]
        last = p == size - 1 or expiry[p + 1] != expiry[p]
        if first:
            start, kept = 0, 0
            for q in later[:count]:
                if expiry[q] > expiry[p]:
                    later[kept], strike[kept], price[kept] = q, k[q], c[q]
                    kept += 1
            count = kept
            add(VERTICAL, c[p], 1.0 - k[p])
            add(VERTICAL, -c[p], min(HEADROOM, k[p] / 2) - 1.0)
        else:
            add(VERTICAL, c[p - 1] - c[p], 0.0)
        level, lefts, rights = c[p] - TOLERANCE, 1, 0
        into[0] = (level - 1.0) / k[p] if first else (level - c[p - 1]) / (k[p] - k[p - 1])
        if last:
            add(OUTRIGHT, c[p], 0.0)
        else:
            out[0], rights = (c[p + 1] - level) / (k[p + 1] - k[p]), 1
        while start < count and strike[start] < k[p]:
            add(CALENDAR_VERTICAL, price[start] - c[p], 0.0)
            into[lefts] = (level - price[start]) / (k[p] - strike[start])
            lefts, start = lefts + 1, start + 1
        while start < count and strike[start] == k[p]:
            add(CALENDAR, price[start] - c[p], 0.0)
            start += 1
        for i in range(start, count):
            if not last and strike[i] >= k[p + 1]:
                break
            out[rights] = (price[i] - level) / (strike[i] - k[p])
            rights += 1

        lowest, above = np.inf, 0
        for j in range(rights):
            lowest = min(lowest, out[j])
        for i in range(lefts):
            for j in range(rights if into[i] > lowest else 0):
                above += into[i] > out[j]
        own = np.int64(not last and into[0] > out[0])
        tally[0, BUTTERFLY] += not last
        tally[1, BUTTERFLY] += own
        tally[0, CALENDAR_BUTTERFLY] += lefts * rights - (not last)
        tally[1, CALENDAR_BUTTERFLY] += above - own
    return tally


@kernel
def _enumerate(
    expiry: Ints,
    k: Floats,
    nodes: NDArray[np.uint32],
    weights: Floats,
    bound: Floats,
    family: NDArray[np.int8],
    implied: Bools,
) -> None:
    """Write every row, into arrays of the length that ``_tally`` gives."""
    size, row = len(k), np.zeros(1, np.int64)
    left, right = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    inner = np.zeros(size + 1, np.int64)

    def emit(
        kind: int, a: int, wa: float, p: int, wp: float, b: int, wb: float, low: float, spare: bool
    ) -> None:
        i = row[0]
        nodes[i, 0], nodes[i, 1], nodes[i, 2] = a, p, b
        weights[i, 0], weights[i, 1], weights[i, 2] = wa, wp, wb
        bound[i], family[i], implied[i] = low, kind, spare
        row[0] = i + 1

    for p in range(size):
        first = p == 0 or expiry[p - 1] != expiry[p]
        last = p == size - 1 or expiry[p + 1] != expiry[p]
        below, above = 0.0 if first else k[p - 1], np.inf if last else k[p + 1]
        left[0], right[0] = ORIGIN if first else p - 1, p + 1
        lefts, rights, same = 1, 0 if last else 1, size
        if last:
            emit(OUTRIGHT, p, 0.0, p, 1.0, p, 0.0, 0.0, False)
        if first:
            emit(VERTICAL, p, 0.0, p, 1.0, p, 0.0, 1.0 - k[p], False)
            emit(VERTICAL, p, 0.0, p, -1.0, p, 0.0, min(HEADROOM, k[p] / 2) - 1.0, False)
        else:
            emit(VERTICAL, p - 1, 1.0, p, -1.0, p, 0.0, 0.0, False)
        for q in range(p + 1, size):
            if expiry[q] == expiry[p] or not below < k[q] < above:
                continue
            if k[q] == k[p]:
                emit(CALENDAR, q, 1.0, p, -1.0, p, 0.0, 0.0, same < size)
                same = min(same, expiry[q])
            elif k[q] < k[p]:
                # The chord from q to the next strike, which is no dearer than p, implies this.
                emit(CALENDAR_VERTICAL, q, 1.0, p, -1.0, p, 0.0, 0.0, not last)
                left[lefts] = q
                lefts += 1
            else:
                right[rights] = q
                rights += 1

        # A chord is implied if it spans another quote that expires no later than both its ends.
        # For each end, ``inner`` is the first later expiry with a strike between it and p.
        for j in range(rights):
            inner[j] = same
            for other in range(0 if last else 1, rights):
                if k[right[other]] < k[right[j]]:
                    inner[j] = min(same, expiry[right[other]])
                    break
        for i in range(lefts):
            spanned = same
            for other in range(1, lefts if i > 0 else 0):
                if k[left[other]] > k[left[i]]:
                    spanned = min(same, expiry[left[other]])
                    break
            for j in range(rights):
                b = right[j]
                a, wa, wb, low = chord(k, left[i], p, b)
                kind = BUTTERFLY if i == 0 and expiry[b] == expiry[p] else CALENDAR_BUTTERFLY
                spare = min(spanned, inner[j]) <= min(expiry[a], expiry[b])
                emit(kind, a, wa, p, -1.0, b, wb, low, spare)


@kernel
def scan_block(
    nodes: NDArray[np.uint32],
    weights: Floats,
    bound: Floats,
    prices: Floats,
    start: int,
    block: Floats,
    masks: Ints,
) -> int:
    """Check up to BLOCK surfaces from column ``start``, copying them to ``block[N, BLOCK]``.

    Bit j of ``masks[i]`` says that surface j violates row i. Returns the union of the masks.
    """
    width = min(BLOCK, prices.shape[1] - start)
    for node in range(len(prices)):
        source = prices[node, start:]
        for j in range(width):
            block[node, j] = source[j]
    union = 0
    for i in range(len(bound)):
        a, b, c = nodes[i, 0], nodes[i, 1], nodes[i, 2]
        wa, wb, wc, low = weights[i, 0], weights[i, 1], weights[i, 2], bound[i] - TOLERANCE
        mask = 0
        for j in range(width):
            holds = wa * block[a, j] + wb * block[b, j] + wc * block[c, j] >= low
            mask |= (0 if holds else 1) << j
        masks[i] = mask
        union |= mask
    return union


@kernel
def _violated(nodes: NDArray[np.uint32], weights: Floats, bound: Floats, prices: Floats) -> Bools:
    count = prices.shape[1]
    out = np.empty(count, np.bool_)
    block, masks = np.empty((len(prices), BLOCK)), np.empty(len(bound), np.int64)
    for start in range(0, count, BLOCK):
        union = scan_block(nodes, weights, bound, prices, start, block, masks)
        for j in range(min(BLOCK, count - start)):
            out[start + j] = (union >> j) & 1
    return out
