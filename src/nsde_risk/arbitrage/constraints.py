"""The absence of static arbitrage, as linear constraints ``A c >= b`` on normalised calls.

Prices c and strikes k are shares of the forward, and each expiry has the extra point
``(k, c) = (0, 1)``. For a quote P, *Left* is its lower neighbour and the quotes of later expiries
whose strikes lie between the two. *Right* is the same on the other side; above the highest strike,
it is every later quote. P may be worth no more than:

- any point of Left (a vertical spread, or a calendar vertical);
- any later quote at its strike (a calendar spread);
- any chord from Left to Right (a butterfly, or a calendar butterfly).

Each expiry's first quote also lies between intrinsic value and the forward, and its last is not
negative.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nsde_risk.arbitrage.constraint_kernels import ConstraintArrays, fill_constraints, tally_rows
from nsde_risk.arbitrage.row_kernels import find_violated
from nsde_risk.arbitrage.rows import Rows, blank_rows
from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats, Ints, dense
from nsde_risk.pricing.lattice import Lattice


@dataclass(frozen=True, eq=False)
class Constraints(Rows):
    """All the R rows that rule out static arbitrage among N quotes.

    Attributes:
        family: (R,) each row's position in ``FAMILIES``.
        implied: (R,) whether a row is known to follow from the others.
        size: the number of quotes, N.
    """

    family: NDArray[np.int8]
    implied: Bools
    size: int

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The (R, N) matrix A."""
        return self.to_matrix(self.size)

    @cached_property
    def essential(self) -> Rows:
        """The rows that are not known to be implied, which admit the same prices as all do."""
        return self.take(~self.implied)

    def violated(self, prices: Floats) -> Bools:
        """Return (M,) whether each surface of (N, M) ``prices`` has an arbitrage, or a NaN."""
        self.check_shape(prices)
        return find_violated(self.essential.arrays, dense(prices))

    def check_shape(self, prices: Floats) -> None:
        """Refuse prices that are not (N, M), which compiled code would read out of bounds."""
        if prices.ndim != 2 or len(prices) != self.size:
            raise InputError(f"Expected prices of shape ({self.size}, M), got {prices.shape}.")


def expiry_ranks(tau: Floats, k: Floats) -> Ints:
    """Return (N,) the number of each quote's expiry, from zero, and refuse quotes out of order."""
    if tau.ndim != 1 or tau.shape != k.shape or not len(k):
        raise InputError("Arbitrage constraints need one expiry and one strike for each quote.")
    is_later = tau[1:] > tau[:-1]
    is_next_strike = (tau[1:] == tau[:-1]) & (k[1:] > k[:-1])
    if not ((is_later | is_next_strike).all() and k.min() > 0 and k.max() < np.inf):
        raise InputError("Quotes need positive, distinct strikes, sorted by expiry then strike.")
    ranks = np.zeros(len(k), np.int64)
    ranks[1:] = is_later.cumsum()
    return ranks


def count_violations(tau: Floats, k: Floats, prices: Floats) -> tuple[Ints, Ints]:
    """Count the rows of (N,) quotes, and those that the prices violate, without storing any.

    So this suits a listed chain too, whose rows run into millions.

    Returns:
        (6,) rows and (6,) violated rows, in the order of ``FAMILIES``.
    """
    if prices.shape != k.shape:
        raise InputError(f"Expected {len(k)} prices, got the shape {prices.shape}.")
    expiry = expiry_ranks(tau, k)
    rows, violated = tally_rows(expiry, dense(k), np.argsort(k, kind="stable"), dense(prices))
    return rows, violated


def build_constraints(tau: Floats, k: Floats) -> Constraints:
    """Return all rows for (N,) quotes at ``tau`` years and ``k = K / F``.

    The quotes must be sorted by expiry, and then by strike.
    """
    rows_by_family, _ = count_violations(tau, k, prices=np.zeros(np.shape(k)))
    rows = blank_rows(rows_by_family.sum())
    family = np.empty(len(rows), np.int8)
    implied = np.empty(len(rows), bool)
    fill_constraints(expiry_ranks(tau, k), dense(k), ConstraintArrays(rows.arrays, family, implied))
    return Constraints(rows.nodes, rows.weights, rows.bound, family, implied, size=len(k))


@lru_cache(maxsize=16)
def lattice_constraints(lattice: Lattice) -> Constraints:
    """Return the constraints on a lattice's nodes, which are built once and then shared."""
    return build_constraints(lattice.tau, lattice.k)
