"""How much larger a move is when the market has been closed since the last close.

A move's variance, over that of a move from one working day to the next, is

    1 + weekend variance * closed weekend days + holiday variance * closed working days.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.activity import log_atm_volatility
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.numerics.ewma import exponential_average

WEEKEND_VARIANCE = 0.1
"""The default for a Saturday or a Sunday, on which there is little news."""
HOLIDAY_VARIANCE = 0.5
"""The default for a holiday, on which the rest of the world goes on trading."""
LONG_CLOSURE = 3
"""From this many working days on, a closure is too large to pass for an ordinary day."""

_WEEKEND_SPREAD = 0.1
"""The prior of a weekend day's variance is normal about its default, with this deviation."""
_HOLIDAY_LOG_SPREAD = 0.5
"""The prior of a holiday's variance is log-normal about its default, with this deviation."""

# The values that a market's own variances may take, and the log of their prior weights.
_WEEKEND_GRID = np.linspace(0.0, 1.0, 26)
_WEEKEND_PRIOR = -0.5 * ((_WEEKEND_GRID - WEEKEND_VARIANCE) / _WEEKEND_SPREAD) ** 2
_HOLIDAY_DEVIATIONS = np.linspace(-3.0, 3.0, 19)
_HOLIDAY_GRID = HOLIDAY_VARIANCE * np.exp(_HOLIDAY_LOG_SPREAD * _HOLIDAY_DEVIATIONS)
_HOLIDAY_PRIOR = -0.5 * _HOLIDAY_DEVIATIONS**2

_SIZE_DECAY = 0.97
"""The decay of the recent size of returns. Each is divided by it, so no crisis decides alone."""
_LARGEST_MOVE = 12.0
"""A move of more than this many times the recent size counts as this large."""
_LEAST_MOVES = 20
"""With fewer moves across no closed day, the defaults stand."""


@dataclass(frozen=True)
class ClosedDays:
    """The variance of a closed day, as a share of a trading day's."""

    weekend: float = WEEKEND_VARIANCE
    holiday: float = HOLIDAY_VARIANCE

    @classmethod
    def estimated(cls, history: SurfaceHistory) -> Self:
        """Estimate both variances from a history's returns, shrunk towards the defaults.

        The result is a posterior mean over a grid. Returns have fat tails, so their law is
        Laplace's: a move of absolute size x has the log likelihood ``-ln s - x / s``, where s is
        the root of this module's variance. Sizes are scaled so that their mean is one on ordinary
        days.
        """
        is_step = history.trading_steps == 1
        implied = np.exp(log_atm_volatility(history)[:-1])
        sizes = (np.abs(np.diff(np.log(history.spot))) / implied)[is_step]
        closed = closed_days(history.calendar, history.dates)[is_step]
        is_ordinary = ~closed.any(axis=1)
        if is_ordinary.sum() < _LEAST_MOVES or not sizes[is_ordinary].any():
            return cls()
        recent_size = exponential_average(sizes, _SIZE_DECAY, sizes.mean())[:-1]
        sizes = np.minimum(sizes / recent_size, _LARGEST_MOVE)
        sizes /= sizes[is_ordinary].mean()

        weekend = _WEEKEND_GRID[:, None]
        holiday = _HOLIDAY_GRID[None, :]
        log_weights = _WEEKEND_PRIOR[:, None] + _HOLIDAY_PRIOR[None, :]
        kinds_of_closure = {tuple(days) for days in closed[~is_ordinary].tolist()}
        for weekend_days, holidays in kinds_of_closure:
            sizes_of_kind = sizes[(closed[:, 0] == weekend_days) & (closed[:, 1] == holidays)]
            scale = np.sqrt(1 + weekend * weekend_days + holiday * holidays)
            log_weights -= len(sizes_of_kind) * np.log(scale)
            log_weights -= sizes_of_kind.sum() / scale
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        return cls(
            weekend=float((weights * weekend).sum()), holiday=float((weights * holiday).sum())
        )

    def variances(self, calendar: Calendar | None, dates: Dates) -> Floats:
        """Return the (T - 1,) variances of the moves between T trading days, in ordinary days."""
        return 1 + closed_days(calendar, dates) @ np.array([self.weekend, self.holiday])


def closed_days(calendar: Calendar | None, dates: Dates) -> np.ndarray:
    """Count the weekend days, and the working days, strictly between each two of T dates.

    Returns:
        (T - 1, 2) those two counts. Between consecutive trading days the second is of holidays.
    """
    week = (calendar or Calendar()).week
    between = np.diff(dates).astype(np.int64) - 1
    working_days = np.busday_count(dates[:-1] + 1, dates[1:], weekmask=week)
    return np.column_stack([between - working_days, working_days])
