"""``nsde_adaptive``: an SDE for the index and log implied volatilities that follows the market.

One volatility scales every shock. It is the product of at-the-money implied volatility, a power
of recent realised over implied volatility, and the networks' reading of recent activity. All
three move on along each simulated path.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from nsde_risk.arrays import Dates, Floats, Ints
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.dynamics.ewma import exponential_average
from nsde_risk.errors import InputError
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.scenarios.adaptive.activity import LEAST_VOL, RESPONSE, Activity, atm_weights
from nsde_risk.scenarios.adaptive.ensemble import volatility_correction
from nsde_risk.scenarios.adaptive.procyclicality import controlled_volatility
from nsde_risk.scenarios.adaptive.vol_shocks import VolShocks
from nsde_risk.scenarios.engine import Scenarios, SurfaceScenarios, Training
from nsde_risk.scenarios.filtering import check_decay, check_history, check_window
from nsde_risk.scenarios.vols import repair_vols, vol_changes, zero_volatility

_MEAN_DECAY = 0.99
"""Of the average surface to which volatilities revert."""
_LARGEST_VOL = 10.0
_LARGEST_Z = 25.0
"""Bounds on a simulated volatility and on the return it reacts to, so that no path explodes."""
_UPPER_BOUNDS = {
    "response": 1,
    "network_weight": 1,
    "covariance_weight": 0.95,
    "components": 100,
    "reversion": 0.2,
    "smoothing": 1,
    "floor": 3,
    "stress_weight": 1,
    "buffer": 3,
}


@dataclass
class AdaptiveSde:
    """Zero or false switches a part off.

    Attributes:
        window: how many of the latest daily moves supply the shocks.
        response: the power of recent realised over implied volatility.
        network_weight: the power of the networks' correction; zero means constant coefficients.
        covariance_weight: the share of recent days in the covariance of volatility shocks.
        covariance_decay: of the exponential average over those days.
        components: how many principal components of the surface that covariance covers.
        reversal: expect the part of a move that is quote noise to be undone the next day.
        reversion: the share of the gap to the recent average surface that closes in a day.
        feedback: let volatility react to the moves of its own path.
        smoothing: the spread of a log-normal scale on each path, which fills in the tails.
        floor, stress_weight, buffer: the controls of ``controlled_volatility``.
    """

    window: int = 1000
    response: float = RESPONSE
    network_weight: float = 0.4
    covariance_weight: float = 0.6
    covariance_decay: float = 0.93
    components: int = 12
    reversal: bool = True
    reversion: float = 0.01
    feedback: bool = True
    smoothing: float = 0.15
    floor: float = 0.0
    stress_weight: float = 0.0
    buffer: float = 0.0

    uses_model = True

    def __post_init__(self) -> None:
        check_window(self.window, "window")
        check_decay(self.covariance_decay, "covariance_decay")
        for name, most in _UPPER_BOUNDS.items():
            if not 0 <= getattr(self, name) <= most:
                raise InputError(f"{name} must lie from 0 to {most}, not {getattr(self, name)}.")

    def check_ensemble(self, size: int) -> None:
        """Refuse a model with ``size`` ensemble members, trained or not, if that is too few."""
        if self.network_weight and not size:
            raise InputError(
                "With dynamics.ensemble=0 the model has no networks for the adaptive engine. "
                "Train some, or set that engine's network_weight=0."
            )

    def fit(self, training: Training) -> None:
        check_history(training.history)
        self._model = training.require_model()
        self._count, self._seed = training.scenarios, training.seed
        self.check_ensemble(len(self._model.ensemble))

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        check_history(history)
        activity, z = Activity.of(history)
        days = np.flatnonzero(history.is_move)[-self.window :]
        if not z[-len(days) :].any():
            raise InputError(f"The spot of {history.underlying} has no daily moves to learn from.")
        relative = self._relative_volatility(activity)
        before = relative[-len(days) - 1 : -1]
        moves, pull = self._vol_moves(history.vols[days[0] :])
        shocks = VolShocks.of(
            z[-len(days) :] / before,
            moves[days - days[0]] / before[:, None],
            self.components,
            self.covariance_weight,
            self.covariance_decay,
            self.reversal,
        )
        volatility = relative * activity.implied
        controlled = controlled_volatility(volatility, self.floor, self.stress_weight, self.buffer)
        starts, size = self._draws(history.dates[days])
        dates = history.dates[days][starts]
        size *= controlled / volatility[-1]

        to_atm = shocks.loadings @ atm_weights(history.lattice)
        state, scale, components = activity[-1:], relative[-1:], shocks.latest
        log_return, total = np.zeros(self._count), np.zeros((self._count, len(to_atm)))
        result: dict[int, Scenarios] = {}
        for day in range(1, max(horizons) + 1):
            rows = (starts + day - 1) % len(days)
            components = shocks.components[rows] + shocks.reversal * components
            step = np.column_stack([shocks.index[rows], components]) * scale[:, None]
            log_return = log_return + step[:, 0] * state.implied
            total += step
            if day in horizons:
                change = shocks.loadings.T @ total.T
                change += shocks.remainder_sums(day, relative[-1])[:, starts]
                change *= size
                change += (pull * (1 - (1 - self.reversion) ** day))[:, None]
                result[day] = _repaired(history, size * log_return, change, starts, dates)
            if self.feedback and day < max(horizons):
                room = math.log(_LARGEST_VOL) - state.log_atm
                state = state.after(
                    np.clip(step[:, 0], -_LARGEST_Z, _LARGEST_Z),
                    np.clip(step @ to_atm, -1, np.minimum(room, 1)),
                )
                scale = self._relative_volatility(state)
        return result

    def _relative_volatility(self, state: Activity) -> Floats:
        """The forecast of the index's volatility, over the implied one."""
        relative = state.realised_ratio**self.response
        if self.network_weight:
            relative *= volatility_correction(self._model.ensemble, state) ** self.network_weight
        return relative

    def _vol_moves(self, vols: Floats) -> tuple[Floats, Floats]:
        """(T - 1, N) log changes less their drift, and (N,) today's gap to the average surface."""
        log_vols = np.log(np.maximum(vols, LEAST_VOL))
        gaps = exponential_average(log_vols, _MEAN_DECAY, log_vols[0])[1:] - log_vols
        return vol_changes(vols) - self.reversion * gaps[:-1], gaps[-1]

    def _draws(self, dates: Dates) -> tuple[Ints, Floats]:
        """Each scenario's first day among ``dates``, and its scale.

        Each date is drawn once before any is drawn again, and its draws get evenly spaced
        quantiles of the scale. Its turn and its quantiles follow from the date itself, so that it
        keeps them as the window rolls on, and Monte Carlo noise does not pass for a change in risk.
        """
        days = dates.astype(np.int64)
        scale_shift, turn_shift = np.random.default_rng(self._seed).random(2)
        starts = np.resize(np.argsort((days * math.sqrt(2) + turn_shift) % 1), self._count)
        rounds = np.arange(self._count) // len(dates) / math.ceil(self._count / len(dates))
        uniform = (days[starts] * (math.sqrt(5) - 1) / 2 + rounds + scale_shift) % 1
        return starts, np.exp(self.smoothing * (ndtri(0.001 + 0.998 * uniform) - self.smoothing))


def _repaired(
    history: SurfaceHistory, log_return: Floats, change: Floats, origins: Ints, dates: Dates
) -> SurfaceScenarios:
    """Arbitrage-free scenarios from (N, M) changes of log volatility, which are overwritten."""
    lattice, today = history.lattice, history.vols[-1]
    room = np.log(_LARGEST_VOL / np.maximum(today, LEAST_VOL))
    vols = np.exp(np.minimum(change, room[:, None], out=change), out=change)
    vols *= today[:, None]
    repaired = repair_vols(lattice, vols, today)
    flags = {"repaired": repaired, "zero_volatility": zero_volatility(today)}
    return SurfaceScenarios(log_return, Surfaces(lattice, vols), flags, origins, dates)
