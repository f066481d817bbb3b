"""Daily moves as training samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class TrainingMoves:
    """T one-day moves of n coordinates, on which a network trains and is validated.

    Attributes:
        points: (T, d) the primary factors before each move.
        inputs: (T, k) what the network reads then. In the paper it is the points.
        changes: (T, n) of ln S less its drift, of the primary factors, or of both in that order.
        held_out: (T,) which moves validate. The others train.
    """

    points: Floats
    inputs: Floats
    changes: Floats
    held_out: Bools

    @classmethod
    def pool(cls, parts: Sequence[Self]) -> Self:
        """Join the moves of several underlyings, end to end."""
        return cls(
            points=np.concatenate([part.points for part in parts]),
            inputs=np.concatenate([part.inputs for part in parts]),
            changes=np.concatenate([part.changes for part in parts]),
            held_out=np.concatenate([part.held_out for part in parts]),
        )

    def only(self, columns: slice) -> Self:
        """Return the same moves, with the changes of only some coordinates."""
        return replace(self, changes=self.changes[:, columns].copy())

    def constant_loss(self, drifts: int, likelihood: Likelihood) -> float:
        """Return the validation loss of constant coefficients, which a network should beat.

        Args:
            drifts: how many of the last coordinates have a drift.
        """
        mean, covariance = likelihood.fit(self.changes[~self.held_out], drifts)
        return likelihood.loss(self.changes[self.held_out] - mean, covariance)

    @property
    def volatility(self) -> Floats:
        """The (n,) standard deviations of the moves that train, for a year of model time."""
        return np.asarray(self.changes[~self.held_out].std(axis=0) / np.sqrt(STEP))
