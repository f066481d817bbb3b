"""The linear factor representation of call prices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.arrays import Floats
from nsde_risk.factors.polytope import Polytope
from nsde_risk.pricing.lattice import Lattice


@dataclass(frozen=True, eq=False)
class FactorModel:
    """``c / vega = mean + factors @ basis``, with d primary factors and then q secondary ones.

    Attributes:
        kinds: how each primary factor was chosen.
        vega: (N,) mean training vega of each node.
        mean: (N,) mean vega-weighted price, the paper's G0.
        basis: (d + q, N) orthogonal rows, scaled to give each factor a training range of 0.1.
        polytope: where the primary factors alone give arbitrage-free prices.
    """

    lattice: Lattice
    kinds: tuple[str, ...]
    vega: Floats
    mean: Floats
    basis: Floats
    polytope: Polytope

    @property
    def primary(self) -> int:
        return len(self.kinds)

    @property
    def secondary(self) -> int:
        return len(self.basis) - self.primary

    @cached_property
    def loadings(self) -> Floats:
        """(d + q, N) the change of normalised prices for one unit of each factor."""
        return self.basis * self.vega

    def encode(self, prices: Floats) -> Floats:
        """(T, d + q) least-squares factors of (T, N) normalised prices."""
        return (prices / self.vega - self.mean) @ self.basis.T / np.sum(self.basis**2, axis=1)

    def decode(self, factors: Floats) -> Floats:
        """(T, N) normalised prices from the first j factors, given as (T, j)."""
        return self.mean * self.vega + factors @ self.loadings[: factors.shape[-1]]
