"""Linear conditions on call prices, each with at most three legs, and how closely they must hold.

A *row* says that a position is worth at least some bound. Its largest leg is one call, and prices
are shares of the forward, so one tolerance fits all rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nsde_risk.numerics.arrays import Bools, Floats, Ints

TOLERANCE = 1e-10
"""A row is violated if it fails by more than this share of the forward."""

MARGIN = TOLERANCE / 10
"""Repair goes on until rows hold this closely, so that its result passes any later check."""

HEADROOM = 1e-9
"""Calls stay this far below the forward, where the implied volatility is infinite."""

FAMILIES = (
    "outright",
    "vertical_spread",
    "butterfly",
    "calendar_spread",
    "calendar_vertical",
    "calendar_butterfly",
)
"""The kinds of static arbitrage. The constants below are their positions here."""
OUTRIGHT, VERTICAL, BUTTERFLY, CALENDAR, CALENDAR_VERTICAL, CALENDAR_BUTTERFLY = range(6)


class RowArrays(NamedTuple):
    """The fields of ``Rows``, in a form that a kernel can take."""

    nodes: NDArray[np.uint32]
    weights: Floats
    bound: Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """A set of R rows ``sum(weights * c[nodes]) >= bound`` on the prices c, or ``A c >= b``.

    Attributes:
        nodes: (R, 3) each leg's quote; unsigned, so that kernels need no test for negative indices.
        weights: (R, 3) the units of each leg. A leg that a row lacks has weight zero.
        bound: (R,) the least that each position may be worth.
    """

    nodes: NDArray[np.uint32]
    weights: Floats
    bound: Floats

    def __len__(self) -> int:
        return len(self.bound)

    @property
    def arrays(self) -> RowArrays:
        """The same arrays, for a kernel."""
        return RowArrays(self.nodes, self.weights, self.bound)

    def take(self, chosen: Bools | Ints) -> "Rows":
        """Return the rows that a mask or an array of positions picks."""
        index = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Rows(self.nodes.take(index, 0), self.weights.take(index, 0), self.bound[index])

    def slack(self, prices: Floats) -> Floats:
        """Return (R,) ``A c - b`` for (N,) prices c, which is negative where a row fails."""
        return np.asarray(np.einsum("rj,rj->r", self.weights, prices[self.nodes]) - self.bound)

    def to_matrix(self, size: int) -> sparse.csr_array:
        """Return the (R, size) matrix A."""
        row, leg = np.nonzero(self.weights)
        column = self.nodes[row, leg].astype(np.int64)
        return sparse.csr_array((self.weights[row, leg], (row, column)), shape=(len(self), size))


def blank_rows(count: int) -> Rows:
    """Return room for this many rows, which a kernel is to fill."""
    return Rows(np.empty((count, 3), np.uint32), np.empty((count, 3)), np.empty(count))
