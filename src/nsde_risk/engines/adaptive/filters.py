"""The adaptive engine's coefficients as filters give them, before any network corrects them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, Activity
from nsde_risk.engines.adaptive.factors import VolFactors
from nsde_risk.engines.adaptive.parameters import Parameters
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.engines.vols import vol_changes
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.ewma import exponential_average

_MEAN_DECAY = 0.99
"""Of the average surface to which volatilities revert."""
_REVERSAL_DECAY = 0.99
_MAX_REVERSAL = 0.6
_OTHER_DECAYS = (0.8, 0.985)
"""Of the covariances that only the networks mix in."""
COVARIANCES = 2 + len(_OTHER_DECAYS)


@dataclass(frozen=True, eq=False)
class Filtered:
    """The last W daily moves of a history, in n = 1 + K coordinates, and what was known of each.

    An array of W + 1 rows holds what was known before each move, and last what is known today.

    Attributes:
        days: (W + 1,) those days, as rows of the history.
        activity: on those days.
        relative: (W + 1,) the index's volatility over the implied one; it divides every move.
        unit: of the index's score, in which a return is ``unit * relative * implied * score``.
        gaps: (W + 1, N) the recent average of log volatility, less the day's.
        reversal: (W + 1, n) the share of its last move that each score is expected to add.
        errors: (W, n) scores less that drift.
        covariances: (W + 1, 4, n, n) of the errors: the identity, and three exponential averages.
        mix: (4,) the filter's weights on those.
        remainder: (W, N) moved from its day's volatility to today's.
    """

    days: Ints
    activity: Activity
    relative: Floats
    unit: float
    gaps: Floats
    factors: VolFactors
    reversal: Floats
    errors: Floats
    covariances: Floats
    mix: Floats
    remainder: Floats

    @classmethod
    def of(
        cls,
        history: SurfaceHistory,
        activity: Activity,
        z: Floats,
        relative: Floats,
        parameters: Parameters,
        structure: AdaptiveSettings,
    ) -> Self:
        """From ``Activity.of(history)``, and the relative volatility on each of its days."""
        starts = np.flatnonzero(history.is_move)[-parameters.window :]
        days = np.append(starts, len(history) - 1)
        relative = relative[-len(days) :]
        index = z[len(z) - len(starts) :] / relative[:-1]
        if not index.any():
            raise InputError(f"The spot of {history.underlying} has no daily moves to learn from.")
        unit, vols = float(np.sqrt(np.mean(index**2))), history.vols[days[0] :]
        log_vols = np.log(np.maximum(vols, LEAST_VOL))
        gaps = exponential_average(log_vols, _MEAN_DECAY, log_vols[0])[1:] - log_vols
        gaps = gaps[days - days[0]]
        moves = vol_changes(vols)[starts - days[0]] - parameters.reversion * gaps[:-1]

        count = structure.factors if parameters.components is None else parameters.components
        factors = VolFactors.of(
            index / unit,
            moves / relative[:-1, None],
            count,
            structure.joint,
            parameters.standardise,
        )
        weight, decay = parameters.covariance_weight, parameters.covariance_decay
        reversal = reversal_slopes(factors.scores, decay) * parameters.reversal
        errors = factors.scores - (reversal * lagged(factors.scores))[:-1]
        return cls(
            days,
            activity[-len(days) :],
            relative,
            unit,
            gaps,
            factors,
            reversal,
            errors,
            recent_covariances(errors, decay, structure.joint),
            np.array([1 - weight, weight, *np.zeros(len(_OTHER_DECAYS))]),
            _remainder(factors, weight, decay, parameters.standardise),
        )

    @property
    def drift(self) -> Floats:
        """(W + 1, n) of the scores."""
        return self.reversal * lagged(self.factors.scores)


def lagged(moves: Floats) -> Floats:
    """(W + 1, ...) the move before each of (W, ...) moves, and before today's."""
    return np.concatenate([np.zeros_like(moves[:1]), moves])


def reversal_slopes(scores: Floats, decay: float) -> Floats:
    """First-order autoregression, weighted to recent days and by precision, and at most zero."""
    before = lagged(scores)[:-1]
    weighted = before / (exponential_average(scores**2, decay, 1.0)[:-1] + 0.01)
    products, squares = (
        exponential_average(weighted * other, _REVERSAL_DECAY, 0.0) for other in (scores, before)
    )
    slopes = np.clip(products / (squares + 1 - _REVERSAL_DECAY), -_MAX_REVERSAL, 0)
    slopes[:, 0] = 0  # the index has no quote noise to take back
    return np.asarray(slopes)


def recent_covariances(errors: Floats, decay: float, joint: bool) -> Floats:
    identity = np.eye(errors.shape[1])
    products = np.empty((len(errors), COVARIANCES, *identity.shape))
    np.multiply(errors[:, None, :, None], errors[:, None, None, :], out=products[:, 1:2])
    if not joint:
        products[:, 1, 0, 1:] = products[:, 1, 1:, 0] = 0
    products[:, 0], products[:, 2:] = identity, products[:, 1:2]
    decays = np.array([1.0, decay, *_OTHER_DECAYS])[:, None, None]
    return exponential_average(products, decays, identity)


def _remainder(factors: VolFactors, weight: float, decay: float, by_node: bool) -> Floats:
    """Filtered by the size of all nodes' remainders, and then by each node's own."""

    def to_today(squares: Floats) -> Floats:
        squares += 1e-30
        recent = exponential_average(squares / squares.mean(axis=0), decay, 1.0)
        variance = 1 - weight + weight * recent
        return np.asarray(np.sqrt(variance[-1] / variance[:-1]))

    remainder = factors.remainder
    remainder = remainder * to_today(np.mean((remainder * factors.weights) ** 2, axis=1))[:, None]
    return remainder * to_today(remainder**2) if by_node else remainder
