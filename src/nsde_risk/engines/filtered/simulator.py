"""The filtered SDE as it stands on one day, and its daily steps from there."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LARGEST_STANDARD_RETURN, Activity
from nsde_risk.engines.filtered.parameters import FilteredParameters
from nsde_risk.engines.filtered.past import PastResiduals
from nsde_risk.engines.filtered.residuals import ResidualFilter
from nsde_risk.engines.nsde.conditions import require_conditions
from nsde_risk.engines.nsde.euler import SdeState, tamed_step
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.ewma import exponential_average

_TARGET_DECAY = 0.99
"""The daily decay of the exponential average of past factors, to which the factors revert."""
_LEAST_SECONDARY_REVERSION = 0.05
"""On long paths, the secondary factors close at least this share of their gap a day. Each new run
of replayed days leaves some quote noise behind, which has to wear off."""


@dataclass(frozen=True, eq=False)
class FilteredSimulator:
    """The model's Euler steps from one day, driven by filtered residuals.

    A path's shocks on a day are ``r * size * residual``. Here r is the path's own recent realised
    over implied volatility, to the power ``response``, and the size comes from the calendar.

    Attributes:
        model: the model as it is seen from today.
        start: today's state, from which all paths set out.
        activity: today's, which each path then carries forward.
        residual_filter: the window's residuals, and how to give them today's covariance.
        reversion_target: (d + q,) the values to which the primary and secondary factors revert.
        reversion: (d + q,) the share of the gap to those that closes in a day.
        sizes: what the calendar multiplies each day's shocks by.
    """

    model: MarketModel
    underlying: str
    start: SdeState
    activity: Activity
    response: float
    residual_filter: ResidualFilter
    reversion_target: Floats
    reversion: Floats
    sizes: MoveSizes

    @classmethod
    def at_end_of(
        cls,
        history: SurfaceHistory,
        model: MarketModel,
        past_residuals: PastResiduals,
        window: int,
        parameters: FilteredParameters,
        sizes: MoveSizes,
    ) -> Self:
        """Set out from the last day of ``history``, to replay its last ``window`` daily moves."""
        # Each past residual is divided by the scale of its own day, which ``walk`` puts back.
        activity, _ = Activity.of(history)
        past_scale = activity.realised_ratio[-window - 1 : -1] ** parameters.response
        past_scale *= sizes.past[-window:]
        conditions = model.conditions(history)
        residuals = past_residuals.latest(history, conditions, window) / past_scale[:, None]

        # The start may have been moved off a face, and the target moves with it.
        today = conditions[-1:]
        start = SdeState.start(model, history.prices[-1], today)
        factors = conditions.all_factors
        recent_average = exponential_average(factors, _TARGET_DECAY, start=factors[0])[-1]
        gap_to_average = recent_average - factors[-1]
        return cls(
            model=model.seen_from(history.underlying, today),
            underlying=history.underlying,
            start=start,
            activity=activity[-1:],
            response=parameters.response,
            residual_filter=ResidualFilter.fit(residuals, parameters),
            reversion_target=start.factors[0] + gap_to_average,
            reversion=np.full(len(gap_to_average), parameters.reversion),
            sizes=sizes,
        )

    def for_long_paths(self) -> Self:
        """Return the simulator without the window's own trend, which would swamp years of moves.

        Its secondary factors also revert by at least ``_LEAST_SECONDARY_REVERSION``.
        """
        shocks = self.residual_filter.shocks
        centred_filter = replace(self.residual_filter, shocks=shocks - shocks.mean(axis=0))
        reversion = self.reversion.copy()
        secondary = slice(self.model.factors.primary, None)
        reversion[secondary] = np.maximum(reversion[secondary], _LEAST_SECONDARY_REVERSION)
        return replace(self, residual_filter=centred_filter, reversion=reversion)

    def walk(self, rows_by_day: Iterable[Ints]) -> Iterator[SdeState]:
        """Yield the state of M paths after each day.

        Args:
            rows_by_day: for each day, the (M,) rows of the window that the paths replay.
        """
        state = self.start
        activity = self.activity
        scores = self.residual_filter.todays_scores
        for day, rows in enumerate(rows_by_day, start=1):
            scores = self.residual_filter.next_scores(day, rows, previous=scores)
            residuals = scores @ self.residual_filter.to_residuals.T
            scale = activity.realised_ratio**self.response * self.sizes.on(day)
            shocks = scale[:, None] * residuals
            pull = self.reversion * (self.reversion_target - state.factors)
            state = tamed_step(self.model, self.underlying, state, shocks, pull)
            yield state
            activity = _activity_after(activity, state)


def _activity_after(activity: Activity, state: SdeState) -> Activity:
    """Return the paths' activity, once they have made the move that led to ``state``."""
    day = require_conditions(state.conditions).day
    standard_return = np.clip(
        day.standard_return[:, 0], -LARGEST_STANDARD_RETURN, LARGEST_STANDARD_RETURN
    )
    return activity.after(standard_return, day.volatility_change[:, 0])
