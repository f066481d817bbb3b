"""Daily moves as training samples."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class Moves:
    """T one-day moves of an n-dimensional state.

    Attributes:
        points: (T, d) the network's inputs, usually the primary factors, before each move.
        changes: (T, n) of ln S less its drift, of the primary factors, or of both in that order.
        held_out: (T,) which moves validate.
    """

    points: Floats
    changes: Floats
    held_out: Bools

    @classmethod
    def pool(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def only(self, columns: slice) -> Self:
        """The same moves of some coordinates."""
        return replace(self, changes=self.changes[:, columns].copy())

    def constant_loss(self, drifts: int) -> float:
        """Validation loss of constant coefficients; the last ``drifts`` columns have a drift."""
        train, size = self.changes[~self.held_out], self.changes.shape[1]
        mean = np.where(np.arange(size) >= size - drifts, train.mean(axis=0), 0.0)
        covariance = (train - mean).T @ (train - mean) / len(train)
        errors = self.changes[self.held_out] - mean
        distance = np.mean(np.sum(errors * np.linalg.solve(covariance, errors.T).T, axis=1))
        return 0.5 * float(distance + np.linalg.slogdet(2 * np.pi * covariance)[1])

    @property
    def volatility(self) -> Floats:
        """(n,) of the moves that train, for a year of model time."""
        return np.asarray(self.changes[~self.held_out].std(axis=0) / np.sqrt(STEP))
