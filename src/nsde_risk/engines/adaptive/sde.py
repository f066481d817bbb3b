"""The adaptive SDE as it stands on one day: its coefficients, its shocks and its daily step."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LARGEST_STANDARD_RETURN, Activity, atm_weights
from nsde_risk.engines.adaptive.coefficients import DRIFT, OUTPUTS, diffusion, standardised
from nsde_risk.engines.adaptive.ensemble import corrections
from nsde_risk.engines.adaptive.filters import Filtered
from nsde_risk.engines.adaptive.inputs import Inputs
from nsde_risk.engines.adaptive.parameters import Parameters
from nsde_risk.engines.adaptive.procyclicality import controlled_volatility
from nsde_risk.engines.bounds import SHORT_HORIZON
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.learning.network import Network
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.surface import LARGEST_VOL

_FADE = 0.8
"""The share of what is unusual in today's corrections that lasts another day."""
_SETTLE = 0.97
"""The same for today's covariance, beyond the short horizons."""


@dataclass(frozen=True, eq=False)
class State:
    """M paths after some days, or one that all still share.

    Attributes:
        relative: (M,) the scale of the next day's moves, if that is an ordinary day.
        scores: (M, n) the last day's.
    """

    activity: Activity
    relative: Floats
    scores: Floats


@dataclass(frozen=True, eq=False)
class Moved:
    """Sums over the days so far, before any scale of a path's own.

    Attributes:
        log_return: (M,).
        scores: (M, n), each day's times its relative volatility.
        remainder: (N, W) for a path from each day of the window, since nothing else affects it.
    """

    log_return: Floats
    scores: Floats
    remainder: Floats


@dataclass(frozen=True, eq=False)
class TodaysSde:
    """``scores = drift + diffusion @ shocks``, for the index and K factors of log volatility.

    A day's return is ``scores[0]`` times ``unit * relative * implied``, and its change of log
    volatility is ``relative * (scores @ loadings + remainder)`` and a pull to the average surface.

    Attributes:
        outputs: (W + 1, n, 15) of the networks, of which the share ``weight`` is taken.
        drift: (n,) for tomorrow.
        first: (W, n) past days' shocks.
        later: (W, n) the same with the networks' drift left in. Later days take these, since the
            date that follows then brings the market's own reaction to the one before.
        control: the multiple of every shock that the procyclicality controls ask for.
        sizes: what the calendar multiplies each day's ``relative`` by.
    """

    filtered: Filtered
    outputs: Floats
    weight: float
    drift: Floats
    first: Floats
    later: Floats
    control: float
    to_atm: Floats
    relative_of: Callable[[Activity], Floats] | None
    sizes: MoveSizes

    @classmethod
    def of(
        cls,
        history: SurfaceHistory,
        settings: AdaptiveSettings,
        networks: Sequence[Network],
        parameters: Parameters,
        sizes: MoveSizes,
    ) -> Self:
        """The filters on the last day of ``history``, as ``networks`` correct them."""

        def relative_of(state: Activity) -> Floats:
            return state.realised_ratio**parameters.response

        activity, z = Activity.of(history)
        relative = relative_of(activity) * sizes.until_tomorrow
        filtered = Filtered.of(history, activity, z, relative, parameters, settings)
        drift = np.zeros(filtered.reversal.shape)
        outputs = np.zeros((*drift.shape, OUTPUTS))
        if parameters.network_weight:
            inputs = Inputs.of(history, filtered, settings.inputs)
            outputs = corrections(networks, inputs)
            learnt = np.einsum("tik,tik->ti", outputs[..., DRIFT], inputs.terms)
            drift = parameters.network_weight * learnt
        return cls.corrected(
            history, activity, relative_of, filtered, outputs, drift, parameters, sizes
        )

    @classmethod
    def corrected(
        cls,
        history: SurfaceHistory,
        activity: Activity,
        relative_of: Callable[[Activity], Floats],
        filtered: Filtered,
        outputs: Floats,
        drift: Floats,
        parameters: Parameters,
        sizes: MoveSizes,
    ) -> Self:
        """From the filters, the networks' (W + 1, n, 15) outputs and their (W + 1, n) drift."""
        weight = parameters.network_weight
        leverage = filtered.factors.leverage_scores
        roots = diffusion(outputs, weight, filtered.covariances, filtered.mix, leverage)

        volatility = relative_of(activity) * activity.implied
        volatility[-len(roots) :] *= roots[:, 0, 0] / roots[:, 0, 0].mean()
        controls = parameters.floor, parameters.stress_weight, parameters.buffer
        return cls(
            filtered,
            outputs,
            weight,
            drift=filtered.drift[-1] + drift[-1],
            first=standardised(roots, filtered.errors - drift[:-1]),
            later=standardised(roots, filtered.errors),
            control=controlled_volatility(volatility, *controls) / volatility[-1],
            to_atm=filtered.factors.loadings @ atm_weights(history.lattice),
            relative_of=relative_of if parameters.feedback else None,
            sizes=sizes,
        )

    @property
    def start(self) -> State:
        filtered = self.filtered
        relative = filtered.relative[-1:] / self.sizes.on(1)
        return State(filtered.activity[-1:], relative, filtered.factors.scores[-1:])

    def walk(self, starts: Ints, days: int) -> Iterator[Moved]:
        """After each day, M paths that begin with the shocks of the window's days ``starts``."""
        filtered, state, window = self.filtered, self.start, len(self.first)
        moved = Moved(np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1)))
        for day in range(1, days + 1):
            # A path that reaches the window's last day goes on with its first.
            scores = self.scores(day, state, (starts + day - 1) % window)
            size = self.sizes.on(day)
            step = scores * (size * state.relative)[:, None]
            z = filtered.unit * step[:, 0]  # the return, in units of implied volatility
            moved = Moved(
                moved.log_return + z * state.activity.implied,
                moved.scores + step,
                moved.remainder + size * np.roll(filtered.remainder.T, 1 - day, axis=1),
            )
            yield moved
            if day < days:
                state = self.after(state, scores, z, step @ self.to_atm)

    def surface_change(self, moved: Moved, starts: Ints) -> Floats:
        """(N, M) the change of log volatility that the factors and the remainder give."""
        change = self.filtered.factors.loadings.T @ moved.scores.T
        change += (self.start.relative * moved.remainder).take(starts, axis=1)
        return change

    def scores(self, day: int, state: State, rows: Ints) -> Floats:
        """(M, n) on the ``day``-th day from now, from the shocks of the window's days ``rows``."""
        if day == 1:
            return self.drift + (self.first @ self._diffusion(day).T)[rows]
        shocks, root = self.later, self._diffusion(day).T
        errors = (shocks @ root)[rows] if len(rows) > len(shocks) else shocks[rows] @ root
        return np.asarray(self.filtered.reversal[-1] * state.scores + errors)

    def after(self, state: State, scores: Floats, z: Floats, vol_change: Floats) -> State:
        """The state after (M,) returns in units of implied volatility, and moves of its log."""
        if self.relative_of is None:
            return State(state.activity, state.relative, scores)
        room = np.minimum(math.log(LARGEST_VOL) - state.activity.log_atm, 1)
        activity = state.activity.after(
            np.clip(z, -LARGEST_STANDARD_RETURN, LARGEST_STANDARD_RETURN),
            np.clip(vol_change, -1, room),
        )
        return State(activity, self.relative_of(activity), scores)

    def _diffusion(self, day: int) -> Floats:
        """Today's, which fades into that of a usual day."""
        filtered, usual = self.filtered, self._usual
        outputs = usual + _FADE ** (day - 1) * (self.outputs[-1:] - usual)
        today, identity = filtered.covariances[-1:], filtered.covariances[-1:, :1]
        covariances = identity + _SETTLE ** max(day - SHORT_HORIZON, 0) * (today - identity)
        leverage = filtered.factors.leverage_scores
        return diffusion(outputs, self.weight, covariances, filtered.mix, leverage)[0]

    @cached_property
    def _usual(self) -> Floats:
        return np.asarray(self.outputs.mean(axis=0))
