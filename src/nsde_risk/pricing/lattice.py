"""The fixed grid of expiries and moneynesses on which surfaces live."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats, Ints

DAYS_PER_YEAR = 365.0

FAR_STRIKE = 0.5
"""A strike is far outside a smile beyond this share of its range from either end."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """A grid of N nodes, sorted by expiry and then by strike. Expiries may differ in strikes.

    Attributes:
        days: (N,) calendar days to expiry.
        m: (N,) log-moneyness ln(K / F).
        labels: the quoted point behind each node, such as ``25d`` or ``95%``.
    """

    days: Floats
    m: Floats
    labels: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.days.ndim != 1 or not len(self.days) == len(self.m) == len(self.labels) > 0:
            raise InputError("A lattice needs one expiry, moneyness and label for each node.")
        if not (np.isfinite(self.days).all() and np.isfinite(self.m).all() and self.days[0] > 0):
            raise InputError("A lattice needs finite moneynesses and positive days to expiry.")
        day_steps = np.diff(self.days)
        strike_steps = np.diff(self.m)
        if ((day_steps < 0) | ((day_steps == 0) & (strike_steps <= 0))).any():
            raise InputError("Lattice nodes must be distinct and sorted by expiry, then strike.")

    def __len__(self) -> int:
        return len(self.m)

    @cached_property
    def tau(self) -> Floats:
        """The (N,) years to expiry, Act/365."""
        return self.days / DAYS_PER_YEAR

    @cached_property
    def k(self) -> Floats:
        """The (N,) strikes over the forward."""
        return np.exp(self.m)

    @cached_property
    def starts(self) -> Ints:
        """The (E + 1,) edges of the E expiries: expiry e has nodes ``starts[e]:starts[e + 1]``."""
        _, first_nodes = np.unique(self.days, return_index=True)
        return np.append(first_nodes, len(self)).astype(np.int64)

    @cached_property
    def expiry_tau(self) -> Floats:
        """The (E,) years to each distinct expiry."""
        return self.tau[self.starts[:-1]]

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """The nodes of each expiry."""
        return tuple(slice(start, stop) for start, stop in pairwise(self.starts.tolist()))

    def only(self, nodes: Bools) -> "Lattice":
        """Return the lattice of the nodes that this (N,) mask picks."""
        return Lattice(self.days[nodes], self.m[nodes], tuple(compress(self.labels, nodes)))

    def beyond_strikes(self, tau: Floats, m: Floats, reach: float) -> Bools:
        """Say which points lie outside the strikes by more than ``reach`` times their range.

        Strikes are compared in ``m / sqrt(tau)``, and their range is interpolated between expiries.
        """
        x = self.m / np.sqrt(self.tau)
        low = np.interp(tau, self.expiry_tau, x[self.starts[:-1]])
        high = np.interp(tau, self.expiry_tau, x[self.starts[1:] - 1])
        distance = np.abs(m / np.sqrt(tau) - (low + high) / 2)
        return np.asarray(distance > (0.5 + reach) * (high - low) + 1e-12)

    def beyond_expiries(self, tau: Floats, factor: float) -> Bools:
        """Say which expiries lie before the first or after the last by more than this factor."""
        return np.asarray((tau * factor < self.tau[0]) | (tau > self.tau[-1] * factor))
