"""One engine's forecasts beside what followed: all that a backtest metric is computed from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nsde_risk.backtest import scores
from nsde_risk.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class TrackRecord:
    """T forecast days of P portfolios, at one level and horizon.

    Amounts are index points, or money for a book.

    Attributes:
        pnl: (T, P) what followed each forecast; a loss is negative.
        var: (T, P) the forecasts; a loss is positive.
        es: (T, P) the same for expected shortfall. It is None in the tests of VaR.
        horizon: in trading days.
        baseline: the same record of ``fhs_iv``, if that was tested.
        oracle: the same record of the oracle, if that was tested and this is another engine's.
    """

    pnl: Floats
    var: Floats
    es: Floats | None
    level: float
    horizon: int
    baseline: Self | None = None
    oracle: Self | None = None

    @property
    def days(self) -> int:
        return len(self.pnl)

    @property
    def risk(self) -> Floats:
        """(T, P) the measure under test: ES if there is one, and otherwise VaR."""
        return self.var if self.es is None else self.es

    @cached_property
    def breaches(self) -> Bools:
        """(T, P) whether the loss was larger than VaR."""
        return self.pnl < -self.var

    @cached_property
    def breach_count(self) -> Ints:
        """(P,)."""
        return np.asarray(self.breaches.sum(axis=0))

    @cached_property
    def pinball_loss(self) -> Floats:
        """(T, P) of VaR."""
        # A speck of loss for all makes the ratio of two perfect forecasts 1, and not 0 / 0.
        speck = 1e-12 * scores.typical_size(self.pnl)
        return scores.pinball_loss(self.pnl, self.var, self.level) + speck

    @cached_property
    def fissler_ziegel_loss(self) -> Floats:
        """(T, P) of VaR and ES together."""
        return scores.fissler_ziegel_loss(self.pnl, self.var, self.risk, self.level)

    def on(self, days: slice) -> Self:
        """The record of some of the days."""
        return replace(
            self,
            pnl=self.pnl[days],
            var=self.var[days],
            es=None if self.es is None else self.es[days],
            baseline=self.baseline and self.baseline.on(days),
            oracle=self.oracle and self.oracle.on(days),
        )
