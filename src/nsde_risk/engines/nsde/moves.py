"""Daily moves as training samples."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Moves:
    """T one-day moves of an n-dimensional state.

    Attributes:
        points: (T, d) the primary factors before each move.
        inputs: (T, k) what the network reads then. In the paper it is the points.
        changes: (T, n) of ln S less its drift, of the primary factors, or of both in that order.
        held_out: (T,) which moves validate.
    """

    points: Floats
    inputs: Floats
    changes: Floats
    held_out: Bools

    @classmethod
    def pool(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def only(self, columns: slice) -> Self:
        """The same moves of some coordinates."""
        return replace(self, changes=self.changes[:, columns].copy())

    def constant_loss(self, drifts: int, likelihood: Likelihood) -> float:
        """Validation loss of constant coefficients; the last ``drifts`` columns have a drift."""
        mean, covariance = likelihood.fit(self.changes[~self.held_out], drifts)
        return likelihood.loss(self.changes[self.held_out] - mean, covariance)

    @property
    def volatility(self) -> Floats:
        """(n,) of the moves that train, for a year of model time."""
        return np.asarray(self.changes[~self.held_out].std(axis=0) / np.sqrt(STEP))
