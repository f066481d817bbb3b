"""The adaptive engine's arguments."""

from dataclasses import dataclass

from nsde_risk.engines.filtering import check_decay, check_window
from nsde_risk.engines.schedule.days import Closures, check_closures
from nsde_risk.errors import InputError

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
    "moment": 6,
}
"""The largest value that each numeric argument may take. The least is zero."""


@dataclass
class AdaptiveParameters:
    """The arguments of the adaptive engine. Zero or false switches a part off.

    Attributes:
        window: how many of the latest daily moves supply the shocks.
        response: the power of recent realised over implied volatility.
        network_weight: how much of the networks' corrections to take; zero leaves the filters.
        covariance_weight: the share of recent days in the covariance of volatility shocks.
        covariance_decay: of the exponential average over those days.
        components: how many principal components of the surface that covariance covers; None
            takes the model's ``dynamics.adaptive.factors``.
        reversal: expect the part of a move that is quote noise to be undone the next day.
        reversion: the share of the gap to the recent average surface that closes in a day.
        feedback: let volatility react to the moves of its own path.
        smoothing: the spread of a log-normal scale on each path, which fills in the tails.
        floor, stress_weight, buffer: controls of procyclicality, which raise a calm volatility.
        standardise: measure each node in units of its own volatility.
        moment: the moment of the shocks that smoothing keeps. Two keeps their variance and widens
            their tails; their tail index, of about three, keeps those.
        closures: ``all`` sizes every move, past or coming, by the days for which the market is
            closed. ``long`` enlarges only a coming move across three holidays or more.
    """

    window: int = 1000
    response: float = 0.4
    network_weight: float = 1.0
    covariance_weight: float = 0.6
    covariance_decay: float = 0.93
    components: int | None = None
    reversal: bool = True
    reversion: float = 0.01
    feedback: bool = True
    smoothing: float = 0.2
    floor: float = 0.0
    stress_weight: float = 0.0
    buffer: float = 0.0
    standardise: bool = True
    moment: float = 3.0
    closures: Closures = "all"

    def __post_init__(self) -> None:
        check_closures(self.closures)
        check_window(self.window, "window")
        check_decay(self.covariance_decay, "covariance_decay")
        for name, most in _UPPER_BOUNDS.items():
            value = getattr(self, name)
            if not 0 <= (value or 0) <= most:  # components may be None
                raise InputError(f"{name} must lie from 0 to {most}, not {value}.")
