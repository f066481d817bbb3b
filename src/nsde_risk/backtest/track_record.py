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
        """The number T of forecast days."""
        return len(self.pnl)

    @property
    def risk(self) -> Floats:
        """The (T, P) measure under test: ES if there is one, and otherwise VaR."""
        return self.var if self.es is None else self.es

    @cached_property
    def breaches(self) -> Bools:
        """Whether the loss was larger than the VaR, as (T, P)."""
        return self.pnl < -self.var

    @cached_property
    def breach_count(self) -> Ints:
        """The (P,) number of each portfolio's breaches."""
        return np.asarray(self.breaches.sum(axis=0))

    @cached_property
    def pinball_loss(self) -> Floats:
        """The (T, P) pinball loss of each day's VaR, which is never quite zero."""
        return scores.positive_pinball_loss(self.pnl, self.var, self.level)

    @cached_property
    def fissler_ziegel_loss(self) -> Floats:
        """The (T, P) joint loss of each day's VaR and ES."""
        return scores.fissler_ziegel_loss(self.pnl, self.var, self.risk, self.level)

    def on(self, days: slice) -> Self:
        """Return the record of some of the days, with its baseline and its oracle cut alike."""
        return replace(
            self,
            pnl=self.pnl[days],
            var=self.var[days],
            es=None if self.es is None else self.es[days],
            baseline=None if self.baseline is None else self.baseline.on(days),
            oracle=None if self.oracle is None else self.oracle.on(days),
        )
