"""The adaptive engine's coefficients as filters give them, before any network corrects them.

The filters strip each past day's move of the conditions of its time. With S for the index and v for
the log implied volatilities, the move of day t is written as::

    change of ln S = c * r[t] * sigma[t] * x[t, 0]
    change of v    = r[t] * (x[t] @ loadings + remainder[t]) + reversion * (average v - v)[t]
    x[t]           = reversal[t] * x[t - 1] + errors[t]

Here sigma is one day's at-the-money implied volatility, r the relative volatility, c the
``return_scale``, and x the scores of the index and of the factors.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, Activity
from nsde_risk.engines.adaptive.factors import VolFactors
from nsde_risk.engines.adaptive.parameters import AdaptiveParameters
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.engines.vols import vol_changes
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.numerics.ewma import exponential_average

_MEAN_DECAY = 0.99
"""The decay of the average surface to which volatilities revert."""
_REVERSAL_DECAY = 0.99
"""The decay of the regression of each score on its last value."""
_MAX_REVERSAL = 0.6
"""At most this share of a move is expected to be undone the next day."""
_LEAST_SCORE_VARIANCE = 0.01
"""Added to a score's recent variance, so that still days get no unbounded weight."""
_LEAST_SQUARE = 1e-30
"""Added to a squared remainder, so that one that is always zero can be divided by its mean."""
_OTHER_DECAYS = (0.8, 0.985)
"""The decays of the two covariances that only the networks mix in."""
COVARIANCES = 2 + len(_OTHER_DECAYS)
"""How many estimates of the covariance there are: the identity, the filter's own, and those."""


@dataclass(frozen=True, eq=False)
class AdaptiveFilters:
    """The last W daily moves of a history, in n = 1 + K coordinates, and what was known of each.

    An array of W + 1 rows holds what was known before each move, and last what is known today.
    The lattice has N nodes.

    Attributes:
        days: (W + 1,) those days, as rows of the history.
        activity: the market's on those days.
        relative_vol: (W + 1,) the index's volatility over the implied one. It divides every move.
        return_scale: the root mean square of returns over ``relative_vol * implied``.
        gap_to_average: (W + 1, N) the recent average of log volatility, less the day's.
        factors: the moves' scores, loadings and remainder.
        reversal: (W + 1, n) the multiple of its last move that each score is expected to make.
        errors: (W, n) the scores less that drift.
        covariances: (W + 1, 4, n, n) of the errors: the identity, and three exponential averages.
        mix: (4,) the filter's weights on those.
        remainder: (W, N) the factors' remainder, rescaled from its day's volatility to today's.
    """

    days: Ints
    activity: Activity
    relative_vol: Floats
    return_scale: float
    gap_to_average: Floats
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
        standard_returns: Floats,
        relative_vol: Floats,
        parameters: AdaptiveParameters,
        settings: AdaptiveSettings,
    ) -> Self:
        """Filter the latest ``parameters.window`` daily moves of a history.

        Args:
            activity, standard_returns: as ``Activity.of(history)`` gives them.
            relative_vol: on each of the days of ``activity``.
        """
        starts = np.flatnonzero(history.is_move)[-parameters.window :]
        days = np.append(starts, len(history) - 1)
        relative_vol = relative_vol[-len(days) :]
        index_moves = standard_returns[len(standard_returns) - len(starts) :] / relative_vol[:-1]
        if not index_moves.any():
            raise InputError(f"The spot of {history.underlying} has no daily moves to learn from.")
        return_scale = float(np.sqrt(np.mean(index_moves**2)))

        vols = history.vols[days[0] :]
        rows = days - days[0]
        gap_to_average = _gap_to_average(vols)[rows]
        vol_moves = vol_changes(vols)[rows[:-1]] - parameters.reversion * gap_to_average[:-1]
        factors = VolFactors.of(
            index_shocks=index_moves / return_scale,
            moves=vol_moves / relative_vol[:-1, None],
            most=settings.factors if parameters.components is None else parameters.components,
            joint=settings.joint,
            standardise=parameters.standardise,
        )

        decay = parameters.covariance_decay
        reversal = np.zeros((len(days), factors.scores.shape[1]))
        if parameters.reversal:
            reversal = reversal_slopes(factors.scores, decay)
        errors = factors.scores - (reversal * lagged(factors.scores))[:-1]
        mix = np.zeros(COVARIANCES)
        mix[0] = 1 - parameters.covariance_weight
        mix[1] = parameters.covariance_weight
        return cls(
            days=days,
            activity=activity[-len(days) :],
            relative_vol=relative_vol,
            return_scale=return_scale,
            gap_to_average=gap_to_average,
            factors=factors,
            reversal=reversal,
            errors=errors,
            covariances=recent_covariances(errors, decay, settings.joint),
            mix=mix,
            remainder=_rescaled_remainder(factors, parameters),
        )

    @property
    def drift(self) -> Floats:
        """The (W + 1, n) expected scores."""
        return self.reversal * lagged(self.factors.scores)


def lagged(moves: Floats) -> Floats:
    """Return the (W + 1, ...) move before each of W moves, and before today's. The first is 0."""
    return np.concatenate([np.zeros_like(moves[:1]), moves])


def reversal_slopes(scores: Floats, decay: float) -> Floats:
    """Return the (W + 1, n) slopes of (W, n) scores on their last values, as known on each day.

    A slope is ``average(w x[t - 1] x[t]) / average(w x[t - 1]^2)``, over exponential averages.
    The weight w is one over the score's recent variance, so that calm days count as much as wild
    ones. Only quote noise is expected to reverse, so a slope is never positive, and the index's is
    zero.

    Args:
        decay: of that recent variance.
    """
    previous = lagged(scores)[:-1]
    variance = exponential_average(scores**2, decay, 1.0)[:-1]
    weighted = previous / (variance + _LEAST_SCORE_VARIANCE)
    products = exponential_average(weighted * scores, _REVERSAL_DECAY, 0.0)
    squares = exponential_average(weighted * previous, _REVERSAL_DECAY, 0.0)
    # The denominator gains one day's weight, which shrinks the first slopes towards zero.
    slopes = np.clip(products / (squares + 1 - _REVERSAL_DECAY), -_MAX_REVERSAL, 0)
    slopes[:, 0] = 0
    return np.asarray(slopes)


def recent_covariances(errors: Floats, decay: float, joint: bool) -> Floats:
    """Return (W + 1, 4, n, n) estimates of the covariance of (W, n) errors, as known on each day.

    The first is the identity, which stands for the whole window. The others are exponential
    averages of the errors' products, with ``decay`` and then with ``_OTHER_DECAYS``.

    Args:
        joint: whether the index may be correlated with the factors.
    """
    identity = np.eye(errors.shape[1])
    products = errors[:, :, None] * errors[:, None, :]
    if not joint:
        products[:, 0, 1:] = 0
        products[:, 1:, 0] = 0
    for_each_decay = np.broadcast_to(products[:, None], (len(errors), COVARIANCES, *identity.shape))
    decays = np.array([1.0, decay, *_OTHER_DECAYS])
    covariances = exponential_average(for_each_decay, decays[:, None, None], identity)
    covariances[:, 0] = identity  # a decay of one keeps it only up to rounding
    return covariances


def _gap_to_average(vols: Floats) -> Floats:
    """Return the (T, N) average of log volatility up to and with each day, less the day's."""
    log_vols = np.log(np.maximum(vols, LEAST_VOL))
    return np.asarray(exponential_average(log_vols, _MEAN_DECAY, log_vols[0])[1:] - log_vols)


def _rescaled_remainder(factors: VolFactors, parameters: AdaptiveParameters) -> Floats:
    """Return the (W, N) remainder, moved from the volatility of its day to today's.

    It is rescaled by the size of all nodes' remainders together, and then, if nodes are
    standardised, by each node's own.
    """
    mean_squares = np.mean((factors.remainder * factors.weights) ** 2, axis=1)
    remainder = factors.remainder * _ratio_to_today(mean_squares, parameters)[:, None]
    if parameters.standardise:
        remainder *= _ratio_to_today(remainder**2, parameters)
    return remainder


def _ratio_to_today(squares: Floats, parameters: AdaptiveParameters) -> Floats:
    """Return today's volatility over that known before each of (W, ...) squared moves.

    As for the covariance, the variance blends the whole window's with an exponential average.
    """
    squares = squares + _LEAST_SQUARE
    recent = exponential_average(squares / squares.mean(axis=0), parameters.covariance_decay, 1.0)
    variance = 1 - parameters.covariance_weight + parameters.covariance_weight * recent
    return np.asarray(np.sqrt(variance[-1] / variance[:-1]))
