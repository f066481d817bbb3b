"""The linear factor representation of call prices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import Lattice


@dataclass(frozen=True, eq=False)
class FactorModel:
    """A price basis, with which ``c / vega = mean + factors @ basis``.

    ``c`` is the (N,) normalised calls on the lattice. There are d primary factors, which follow the
    neural SDE, and then q secondary ones. See the paper's sections 2.1 and 3.2.

    Attributes:
        kinds: how each primary factor was chosen.
        vega: (N,) mean training vega of each node.
        mean: (N,) mean vega-weighted price, the paper's G0.
        basis: (d + q, N) the paper's G. Its rows are orthogonal, and scaled to give each factor a
            training range of 0.1.
        polytope: where the primary factors alone give arbitrage-free prices.
        liquid: (N,) the nodes from which factors are decoded, if not all. What is said of the basis
            and the polytope then holds on these, and the other nodes only follow.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> factors, prices = model.model.factors, model.histories["SYN1"].prices
        >>> factors.encode(prices[-5:]).shape  # five days, and 2 + 13 factors
        (5, 15)
        >>> bool(abs(factors.decode(factors.encode(prices)) - prices).max() < 1e-3)
        True
    """

    lattice: Lattice
    kinds: tuple[str, ...]
    vega: Floats
    mean: Floats
    basis: Floats
    polytope: Polytope
    liquid: Bools | None = None

    @property
    def primary(self) -> int:
        """The number d of primary factors."""
        return len(self.kinds)

    @property
    def secondary(self) -> int:
        """The number q of secondary factors."""
        return len(self.basis) - self.primary

    @cached_property
    def loadings(self) -> Floats:
        """The (d + q, N) change of normalised prices for one unit of each factor."""
        return self.basis * self.vega

    @cached_property
    def on_liquid_nodes(self) -> "FactorModel":
        """The same factors, as a model of the nodes from which they are decoded."""
        if self.liquid is None:
            return self
        return FactorModel(
            lattice=self.lattice.only(self.liquid),
            kinds=self.kinds,
            vega=self.vega[self.liquid],
            mean=self.mean[self.liquid],
            basis=self.basis[:, self.liquid],
            polytope=self.polytope,
        )

    def encode(self, prices: Floats) -> Floats:
        """Return the (T, d + q) least-squares factors of (T, N) normalised calls.

        The rows of the basis are orthogonal, so each factor is a projection on its own row.
        """
        if self.liquid is not None:
            return self.on_liquid_nodes.encode(prices[:, self.liquid])
        centred = prices / self.vega
        centred -= self.mean
        return centred @ self.basis.T / np.sum(self.basis**2, axis=1)

    def decode(self, factors: Floats) -> Floats:
        """Return the (T, N) normalised calls that the first j factors give, from those (T, j)."""
        return self.mean * self.vega + factors @ self.loadings[: factors.shape[-1]]
