"""The filtered SDE as it stands on one day, and its daily steps from there."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LARGEST_STANDARD_RETURN, Activity
from nsde_risk.engines.filtered.parameters import Parameters
from nsde_risk.engines.filtered.past import PastResiduals
from nsde_risk.engines.filtered.residuals import ResidualFilter
from nsde_risk.engines.nsde.euler import State, tamed_step
from nsde_risk.engines.nsde.model import MarketModel, required
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.ewma import exponential_average

_MEAN_DECAY = 0.99
"""Of the average to which the factors revert."""
_SHAPE_REVERSION = 0.05
"""Of the secondary factors on long paths. Each new run of days leaves quote noise to wear off."""


@dataclass(frozen=True, eq=False)
class TodaysSde:
    """The model's Euler steps, on filtered residuals that are scaled by each path's activity.

    Attributes:
        start, activity: today's.
        average: (d + q,) where the factors revert to.
        reversion: (d + q,) the share of the gap to it that closes in a day.
        sizes: what the calendar multiplies each day's shocks by.
    """

    model: MarketModel
    underlying: str
    start: State
    activity: Activity
    response: float
    residuals: ResidualFilter
    average: Floats
    reversion: Floats
    sizes: MoveSizes

    @classmethod
    def of(
        cls,
        model: MarketModel,
        past: PastResiduals,
        history: SurfaceHistory,
        window: int,
        parameters: Parameters,
        sizes: MoveSizes,
    ) -> Self:
        """On the last day of ``history``, with the residuals of its last ``window`` daily moves."""
        activity, _ = Activity.of(history)
        scale = activity.realised_ratio[-window - 1 : -1] ** parameters.response
        scale *= sizes.past[-window:]
        conditions = model.conditions(history)
        residuals = past.latest(history, conditions, window) / scale[:, None]

        today = conditions[-1:]
        start = State.start(model, history.prices[-1], today)
        factors = model.factors.encode(history.prices)
        gap = exponential_average(factors, _MEAN_DECAY, factors[0])[-1] - factors[-1]
        return cls(
            model=model.seen_from(history.underlying, today),
            underlying=history.underlying,
            start=start,
            activity=activity[-1:],
            response=parameters.response,
            residuals=ResidualFilter.of(residuals, parameters),
            average=start.factors[0] + gap,
            reversion=np.full(len(gap), parameters.reversion),
            sizes=sizes,
        )

    def for_long_paths(self) -> Self:
        """The same without the window's own trend, which over years would swamp all else."""
        shocks = self.residuals.shocks
        centred = replace(self.residuals, shocks=shocks - shocks.mean(axis=0))
        reversion = self.reversion.copy()
        secondary = slice(self.model.factors.primary, None)
        reversion[secondary] = np.maximum(reversion[secondary], _SHAPE_REVERSION)
        return replace(self, residuals=centred, reversion=reversion)

    def walk(self, rows_by_day: Iterable[Ints]) -> Iterator[State]:
        """M paths after each day, on which they replay the (M,) rows of the window."""
        state = self.start
        activity = self.activity
        scores = self.residuals.last_scores
        for day, rows in enumerate(rows_by_day, start=1):
            scores = self.residuals.scores(day, rows, scores)
            scale = activity.realised_ratio**self.response * self.sizes.on(day)
            shocks = scale[:, None] * (scores @ self.residuals.to_residuals.T)
            pull = self.reversion * (self.average - state.factors)
            state = tamed_step(self.model, self.underlying, state, shocks, pull)
            yield state

            moved = required(state.conditions).day
            largest = LARGEST_STANDARD_RETURN
            standard_return = np.clip(moved.standard_return[:, 0], -largest, largest)
            activity = activity.after(standard_return, moved.volatility_change[:, 0])
