"""Batches of implied-variance surfaces: from lattice prices to the price of any call.

Each expiry has a natural cubic spline of variance in ``x = m / sqrt(tau)``, where ``m`` is
ln(K / F). Total variance is linear in tau between expiries at fixed x, and volatility is flat
beyond them. Outside its strikes a smile goes on with its last slope: a rising wing no faster than
in proportion to |x| or than Lee's moment bound, and a falling wing levelling off above zero.
``surface_kernels.plain_volatility`` states these rules in a few lines.

Arrays keep the scenario axis last, so that the kernels vectorise along it. They are quickest
when neighbouring scenarios have like returns, and so meet few pieces of a spline.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.errors import NumericalError
from nsde_risk.numerics.arrays import Floats, Ints, dense
from nsde_risk.pricing import black_kernels, surface_kernels
from nsde_risk.pricing.lattice import Lattice

LARGEST_VOL = 10.0
"""No scenario raises a volatility above this."""
WING_DROP = surface_kernels.WING_DROP
"""The share of its last variance that a falling wing can lose."""


@dataclass(frozen=True, eq=False)
class Surfaces:
    """A batch of M volatility surfaces on one lattice of N nodes.

    Attributes:
        lattice: the nodes that all the surfaces share.
        vols: (N, M) annualised implied volatilities, with one surface in each column.

    Example:
        >>> lattice = Lattice(np.array([365.0, 365.0]), np.array([-0.1, 0.1]), ("", ""))
        >>> flat = Surfaces(lattice, np.full((2, 1), 0.2))
        >>> flat.calls(tau=np.array([0.5]), m=np.zeros(1)).round(6).tolist()  # Black's formula
        [[0.056372]]
    """

    lattice: Lattice
    vols: Floats

    def __post_init__(self) -> None:
        if self.vols.ndim != 2 or len(self.vols) != len(self.lattice):
            raise ValueError(f"Expected ({len(self.lattice)}, M) vols, got {self.vols.shape}.")

    @classmethod
    def from_prices(cls, lattice: Lattice, prices: Floats, guess: Floats | None = None) -> Self:
        """Return the surfaces whose nodes have these (N, M) normalised calls.

        Args:
            guess: (N,) volatilities near the answer, which make the search quicker.

        Raises:
            NumericalError: if some price has no implied volatility.
        """
        if prices.ndim != 2 or len(prices) != len(lattice):
            raise ValueError(f"Expected ({len(lattice)}, M) prices, got {prices.shape}.")
        guess = np.zeros(len(lattice)) if guess is None else dense(guess)
        vols = np.empty(prices.shape)
        failures = black_kernels.fill_node_vols(
            dense(lattice.m), lattice.tau, dense(prices), guess, vols
        )
        if failures:
            raise NumericalError(
                f"{failures} call prices are below intrinsic value, above the forward or not "
                "numbers, so they have no implied volatility. Repair the surfaces first."
            )
        return cls(lattice, vols)

    def take(self, chosen: Ints) -> Self:
        """Return the surfaces in these columns, in the order given."""
        return type(self)(self.lattice, self.vols.take(chosen, axis=1))

    def prices(self) -> Floats:
        """Return (N, M) normalised calls at the nodes. This is the inverse of ``from_prices``."""
        lattice = self.lattice
        prices = np.empty(self.vols.shape)
        black_kernels.fill_node_prices(dense(lattice.m), lattice.tau, dense(self.vols), prices)
        return prices

    def calls(self, tau: Floats, m: Floats, shift: Floats | None = None) -> Floats:
        """Return (C, M) normalised calls: each of C contracts on each surface.

        Args:
            tau: (C,) years to expiry; zero or less gives intrinsic value.
            m: (C,) ln(K / F).
            shift: (M,) each scenario's log return, so that surface i is read at ``m - shift[i]``.
        """
        return self._evaluate(tau, m, shift, as_price=True, flat_wings=False)

    def volatility(
        self, tau: Floats, m: Floats, shift: Floats | None = None, *, flat_wings: bool = False
    ) -> Floats:
        """Return (C, M) annualised implied volatilities of the contracts that ``calls`` prices.

        With ``flat_wings`` each smile keeps its last volatility outside its strikes.
        """
        return self._evaluate(tau, m, shift, as_price=False, flat_wings=flat_wings)

    def _evaluate(
        self, tau: Floats, m: Floats, shift: Floats | None, *, as_price: bool, flat_wings: bool
    ) -> Floats:
        """Return (C, M) normalised calls if ``as_price``, and else their volatilities."""
        count = self.vols.shape[1]
        shift = np.zeros(count) if shift is None else dense(shift)
        if shift.shape != (count,) or np.ndim(m) != 1 or np.shape(tau) != np.shape(m):
            raise ValueError("Expected (C,) expiries and moneynesses, and (M,) shifts.")
        lattice = self.lattice
        starts = lattice.starts
        expiries = lattice.expiry_tau
        if count > 1 and len(tau):  # fit only the smiles that these calls lie between
            first, last = np.searchsorted(expiries, [np.min(tau), np.max(tau)])
            first = max(first - 1, 0)
            starts = starts[first : last + 2]
            expiries = expiries[first : last + 1]
        nodes = slice(starts[0], starts[-1])
        grid = surface_kernels.SplineGrid(
            knots=lattice.m[nodes] / np.sqrt(lattice.tau[nodes]),
            starts=starts - starts[0],
            expiries=expiries,
        )
        vols = dense(self.vols[nodes])
        values = np.empty((len(m), count))
        surface_kernels.fill_values(
            grid, vols, dense(tau), dense(m), shift, as_price, flat_wings, values
        )
        return values
