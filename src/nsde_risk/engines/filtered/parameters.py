"""The filtered engine's arguments: one for each step from the published model."""

import math
from dataclasses import dataclass

from nsde_risk.engines.filtering import check_decay, check_window
from nsde_risk.engines.schedule.days import Closures, check_closures
from nsde_risk.errors import InputError

_UPPER_BOUNDS = {
    "covariance_weight": 0.95,
    "response": 1,
    "smoothing": 1,
    "reversion": 0.2,
    "network_weight": 1,
    "shrinkage": 10_000,
    "moment": 6,
}
"""The largest value that each of these arguments may take. The least is zero."""


@dataclass
class FilteredParameters:
    """The arguments of ``nsde_filtered``. With every step off, it is the engine ``nsde``.

    Attributes:
        window: how many of the latest daily moves supply the residuals; None takes the training
            days'.
        covariance_weight: the share of recent days in the covariance of the residuals.
        covariance_decay: of the exponential average over those days.
        secondary_drift: pull the secondary factors to their training mean, as the paper does.
        response: the power of recent realised over implied volatility that scales all shocks.
        smoothing: the spread of a log-normal scale on each path, which fills in the tails.
        bound: all noise is proportional to the at-the-money volatility, and the networks may
            multiply or divide it by at most this. None takes the networks of ``nsde``.
        reversal: expect the part of a move that is quote noise to be undone the next day.
        reversion: the share of the gap to the recent average factors that closes in a day.
        network_weight: how much of the bounded networks' outputs to take; zero leaves constants.
        shrinkage: the penalty on those outputs, over the number of training moves.
        moment: the moment of the shocks that smoothing keeps. Two keeps their variance.
        closures: ``all`` sizes every move, past or coming, by the days for which the market is
            closed. ``long`` enlarges only a coming move across three holidays or more.
    """

    window: int | None = 1000
    covariance_weight: float = 0.6
    covariance_decay: float = 0.93
    secondary_drift: bool = False
    response: float = 0.4
    smoothing: float = 0.2
    bound: float | None = 1.4
    reversal: bool = True
    reversion: float = 0.01
    network_weight: float = 1.0
    shrinkage: float = 200.0
    moment: float = 2.0
    closures: Closures = "all"

    def __post_init__(self) -> None:
        check_closures(self.closures)
        if self.window is not None:
            check_window(self.window, "window")
        check_decay(self.covariance_decay, "covariance_decay")
        for name, upper_bound in _UPPER_BOUNDS.items():
            value = getattr(self, name)
            if not 0 <= value <= upper_bound:
                raise InputError(f"{name} must lie from 0 to {upper_bound}, not {value}.")
        if self.bound is not None and not 1 < self.bound < math.inf:
            raise InputError(f"bound must be null or above 1, not {self.bound}.")
        if self.bound is None and self.network_weight != 1:
            raise InputError("network_weight acts on bounded networks, and bound is null.")
