"""The adaptive SDE as it stands on one day: its coefficients, its shocks and its daily step.

With S for the index and v for the log implied volatilities at the lattice's N nodes, a day is::

    x              = drift + L @ shocks
    change of ln S = c * r * sigma * x[0]
    change of v    = r * (x @ loadings + remainder) + the pull to the average surface

The scores x are those of n coordinates: the index, and then the factors of the surface. The shocks
and the remainder are those of one of the W past days in the window. L is the diffusion, sigma one
day's at-the-money implied volatility, r the relative volatility, and c the usual ratio of a return
to ``r * sigma``. The pull is added by the callers, since scenarios and long paths differ in it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LARGEST_STANDARD_RETURN, Activity, atm_weights
from nsde_risk.engines.adaptive.coefficients import DRIFT, OUTPUTS, diffusion, standardised
from nsde_risk.engines.adaptive.ensemble import corrections
from nsde_risk.engines.adaptive.filters import AdaptiveFilters
from nsde_risk.engines.adaptive.inputs import AdaptiveInputs
from nsde_risk.engines.adaptive.parameters import AdaptiveParameters
from nsde_risk.engines.adaptive.procyclicality import controlled_volatility
from nsde_risk.engines.bounds import SHORT_HORIZON
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.learning.network import Network
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.surface import LARGEST_VOL

_CORRECTION_PERSISTENCE = 0.8
"""The share of what is unusual in today's corrections that lasts another day."""
_COVARIANCE_PERSISTENCE = 0.97
"""The same share for today's covariance, on each day beyond ``SHORT_HORIZON``."""
_LARGEST_ATM_CHANGE = 1
"""A path's activity sees no larger daily change of log at-the-money volatility than this."""


@dataclass(frozen=True, eq=False)
class AdaptiveState:
    """All that the next step of M paths depends on. At the start they share one row.

    Attributes:
        activity: each path's implied volatility, and the averages of its recent moves.
        relative_vol: (M,) the scale r of the next day's moves, if that is an ordinary day.
        last_scores: (M, n) the scores of the last day, of which a part is expected to reverse.
    """

    activity: Activity
    relative_vol: Floats
    last_scores: Floats


@dataclass(frozen=True, eq=False)
class AdaptiveSums:
    """The moves of M paths, summed over the days so far, before any scale of a path's own.

    Attributes:
        log_return: (M,) the change of ln S.
        scores: (M, n) the sum of each day's scores times its relative volatility.
        remainder: (N, W) the summed remainders of a path from each day of the window, before
            today's relative volatility. Paths that start on the same day share them.
    """

    log_return: Floats
    scores: Floats
    remainder: Floats


@dataclass(frozen=True, eq=False)
class AdaptiveDynamics:
    """The SDE of this module, as estimated on one forecast date.

    Attributes:
        filtered: the window's moves, and the coefficients that the filters give.
        outputs: (W + 1, n, 15) the networks' corrections before each past move, and today.
        network_weight: the share of those corrections that is taken.
        drift: (n,) tomorrow's expected scores, by the filters and the networks together.
        first_day_shocks: (W, n) the past days' shocks, which a path's first day replays.
        later_day_shocks: (W, n) the same with the networks' drift left in. Later days take these,
            since the date that follows then brings the market's own reaction to the one before.
        control: the multiple of every shock that the controls of procyclicality ask for.
        atm_loadings: (n,) what a unit of each score adds to log at-the-money volatility.
        feedback: gives the relative volatility of a path from its activity. If it is None, both
            stay as they are today.
        sizes: what the calendar multiplies each day's relative volatility by.
    """

    filtered: AdaptiveFilters
    outputs: Floats
    network_weight: float
    drift: Floats
    first_day_shocks: Floats
    later_day_shocks: Floats
    control: float
    atm_loadings: Floats
    feedback: Callable[[Activity], Floats] | None
    sizes: MoveSizes

    @classmethod
    def of(
        cls,
        history: SurfaceHistory,
        settings: AdaptiveSettings,
        networks: Sequence[Network],
        parameters: AdaptiveParameters,
        sizes: MoveSizes,
    ) -> Self:
        """Run the filters up to the last day of ``history``, and let ``networks`` correct them."""

        def to_relative_vol(activity: Activity) -> Floats:
            return activity.realised_ratio**parameters.response

        activity, standard_returns = Activity.of(history)
        relative_vol = to_relative_vol(activity) * sizes.until_tomorrow
        filtered = AdaptiveFilters.of(
            history, activity, standard_returns, relative_vol, parameters, settings
        )
        if parameters.network_weight:
            inputs = AdaptiveInputs.of(history, filtered, settings.inputs)
            outputs = corrections(networks, inputs)
            full_drift = np.einsum("tik,tik->ti", outputs[..., DRIFT], inputs.terms)
            learnt_drift = parameters.network_weight * full_drift
        else:
            outputs = np.zeros((*filtered.reversal.shape, OUTPUTS))
            learnt_drift = np.zeros(filtered.reversal.shape)
        return cls.corrected(
            history, activity, to_relative_vol, filtered, outputs, learnt_drift, parameters, sizes
        )

    @classmethod
    def corrected(
        cls,
        history: SurfaceHistory,
        activity: Activity,
        to_relative_vol: Callable[[Activity], Floats],
        filtered: AdaptiveFilters,
        outputs: Floats,
        learnt_drift: Floats,
        parameters: AdaptiveParameters,
        sizes: MoveSizes,
    ) -> Self:
        """Combine the filters with given corrections, and standardise the window's moves by both.

        Args:
            activity: over the whole history, which the controls of procyclicality look back on.
            to_relative_vol: gives an ordinary day's relative volatility from its activity.
            outputs: (W + 1, n, 15) the networks' corrections.
            learnt_drift: (W + 1, n) what the networks add to the filters' drift.
        """
        weight = parameters.network_weight
        leverage = filtered.factors.leverage_scores
        roots = diffusion(outputs, weight, filtered.covariances, filtered.mix, leverage)

        # The networks' scale of the index is known in the window only, so it enters with mean one.
        index_scale = roots[:, 0, 0]
        index_vol = to_relative_vol(activity) * activity.implied
        index_vol[-len(roots) :] *= index_scale / index_scale.mean()
        controlled_vol = controlled_volatility(
            index_vol, parameters.floor, parameters.stress_weight, parameters.buffer
        )
        return cls(
            filtered=filtered,
            outputs=outputs,
            network_weight=weight,
            drift=filtered.drift[-1] + learnt_drift[-1],
            first_day_shocks=standardised(roots, filtered.errors - learnt_drift[:-1]),
            later_day_shocks=standardised(roots, filtered.errors),
            control=controlled_vol / index_vol[-1],
            atm_loadings=filtered.factors.loadings @ atm_weights(history.lattice),
            feedback=to_relative_vol if parameters.feedback else None,
            sizes=sizes,
        )

    @property
    def start(self) -> AdaptiveState:
        """Today's state. The filters' relative volatility holds tomorrow's size, which it omits."""
        filtered = self.filtered
        return AdaptiveState(
            activity=filtered.activity[-1:],
            relative_vol=filtered.relative_vol[-1:] / self.sizes.on(1),
            last_scores=filtered.factors.scores[-1:],
        )

    def walk(self, starts: Ints, days: int) -> Iterator[AdaptiveSums]:
        """Yield the summed moves of M paths after each of ``days`` days.

        Args:
            starts: (M,) the day of the window whose shocks each path replays first. It goes on with
                the days that followed, and after the window's last day with its first.
        """
        filtered = self.filtered
        window = len(self.first_day_shocks)
        state = self.start
        sums = AdaptiveSums(np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1)))
        for day in range(1, days + 1):
            scores = self.scores(day, state, rows=(starts + day - 1) % window)
            size = self.sizes.on(day)
            scaled_scores = scores * (size * state.relative_vol)[:, None]
            standard_return = filtered.return_scale * scaled_scores[:, 0]
            remainder_by_start = np.roll(filtered.remainder.T, 1 - day, axis=1)
            sums = AdaptiveSums(
                log_return=sums.log_return + standard_return * state.activity.implied,
                scores=sums.scores + scaled_scores,
                remainder=sums.remainder + size * remainder_by_start,
            )
            yield sums
            if day < days:
                atm_change = scaled_scores @ self.atm_loadings
                state = self.after(state, scores, standard_return, atm_change)

    def log_vol_change(self, sums: AdaptiveSums, starts: Ints) -> Floats:
        """Return the (N, M) change of log volatility that the factors and the remainder give."""
        change = self.filtered.factors.loadings.T @ sums.scores.T
        change += (self.start.relative_vol * sums.remainder).take(starts, axis=1)
        return change

    def scores(self, day: int, state: AdaptiveState, rows: Ints) -> Floats:
        """Return the (M, n) scores ``drift + L @ shocks`` on the ``day``-th day from now.

        The networks' drift acts on the first day only. Later days have the filters' reversal.

        Args:
            rows: (M,) the day of the window whose shocks each path replays.
        """
        root = self._diffusion(day)
        if day == 1:
            return self.drift + (self.first_day_shocks @ root.T)[rows]
        shocks = self.later_day_shocks
        # The product is taken over the window or over the paths, whichever has fewer rows.
        errors = (shocks @ root.T)[rows] if len(rows) > len(shocks) else shocks[rows] @ root.T
        return np.asarray(self.filtered.reversal[-1] * state.last_scores + errors)

    def after(
        self, state: AdaptiveState, scores: Floats, standard_return: Floats, atm_change: Floats
    ) -> AdaptiveState:
        """Return the state of M paths after a day with these (M, n) scores.

        Args:
            standard_return: (M,) the day's return, in units of implied volatility.
            atm_change: (M,) the day's change of log at-the-money volatility.
        """
        if self.feedback is None:
            return AdaptiveState(state.activity, state.relative_vol, scores)
        room = math.log(LARGEST_VOL) - state.activity.log_atm
        activity = state.activity.after(
            np.clip(standard_return, -LARGEST_STANDARD_RETURN, LARGEST_STANDARD_RETURN),
            np.clip(atm_change, -_LARGEST_ATM_CHANGE, np.minimum(room, _LARGEST_ATM_CHANGE)),
        )
        return AdaptiveState(activity, self.feedback(activity), scores)

    def _diffusion(self, day: int) -> Floats:
        """Return the (n, n) diffusion of the ``day``-th day from now.

        Today's corrections fade to their mean over the window, and today's covariances to the
        identity.
        """
        filtered = self.filtered
        correction_share = _CORRECTION_PERSISTENCE ** (day - 1)
        outputs = self._mean_outputs + correction_share * (self.outputs[-1:] - self._mean_outputs)

        covariance_share = _COVARIANCE_PERSISTENCE ** max(day - SHORT_HORIZON, 0)
        identity = np.eye(len(self.drift))
        covariances = identity + covariance_share * (filtered.covariances[-1:] - identity)
        leverage = filtered.factors.leverage_scores
        return diffusion(outputs, self.network_weight, covariances, filtered.mix, leverage)[0]

    @cached_property
    def _mean_outputs(self) -> Floats:
        """The (n, 15) corrections of a usual day."""
        return np.asarray(self.outputs.mean(axis=0))
