"""Exponentially weighted volatility, and the filtered historical simulation built on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.filtering_kernels import floored_ewma
from nsde_risk.errors import InputError
from nsde_risk.market.history import MIN_HISTORY_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints

START_UP = 30
"""How many of the first changes set the starting variance."""
DECAYS = tuple(thousandths / 1000 for thousandths in range(800, 1000, 5))
"""The decays that ``wasserstein_decay`` tries: 0.8 to 0.995, in steps of 0.005."""

_VOLATILITY_FLOOR = 0.1
"""A filter's volatility is at least this share of the root mean square of earlier changes. After
stale quotes a plain EWMA is near zero, and the next move would be a shock of hundreds of standard
deviations."""
_LEAST_VOLATILITY = 1e-10
"""A risk factor with no more volatility than this has never moved."""
_LARGEST_SHOCK = 25.0
"""In standard deviations: beyond the crash of 1987, so only faults in the data reach it."""


def check_decay(decay: object, key: str) -> None:
    """Refuse an EWMA decay outside (0, 1), naming the argument."""
    if not (isinstance(decay, int | float) and 0 < decay < 1):
        raise InputError(f"{key} must lie strictly between 0 and 1, such as 0.95, not {decay!r}.")


def ewma_volatility(changes: Floats, decay: float) -> Floats:
    """Return the (T + 1, K) RiskMetrics volatilities of (T, K) changes, whose mean counts as zero.

    ``variance[t + 1] = decay * variance[t] + (1 - decay) * changes[t]**2``.

    Row t is known before change t, so the last row is today's forecast. The exception is the
    start: row 0 is the root mean square of the first ``START_UP`` changes.
    """
    check_decay(decay, "The EWMA decay")
    if changes.ndim != 2 or not len(changes) or not np.isfinite(changes).all():
        raise InputError("An EWMA volatility needs a (T, K) array of finite changes, with T > 0.")
    # One type of array means one compilation of the kernel.
    changes = np.require(changes, np.float64, ["C_CONTIGUOUS", "WRITEABLE"])
    return floored_ewma(changes, decay, floor=0.0, start_up=START_UP)


def wasserstein_decay(returns: Floats, volatility: Floats) -> float:
    """Return the decay whose EWMA of (T,) returns is distributed most like (T,) daily volatilities.

    Between two samples of one size, the Wasserstein distance is the mean gap between their sorted
    values.
    """
    if volatility.shape != returns.shape or not np.isfinite(volatility).all():
        raise InputError("Choosing an EWMA decay needs one finite volatility for each return.")
    sorted_volatility = np.sort(volatility)

    def distance(decay: float) -> float:
        ewma = ewma_volatility(returns[:, None], decay)[:-1, 0]
        return float(np.abs(np.sort(ewma) - sorted_volatility).mean())

    return min(DECAYS, key=distance)


def check_window(window: int, key: str) -> None:
    """Refuse a look-back too short for a 99% quantile, naming the argument."""
    if not (isinstance(window, int) and window >= MIN_TRAINING_DAYS):
        raise InputError(f"{key} must be {MIN_TRAINING_DAYS} days or more, not {window!r}.")


def check_history(history: SurfaceHistory) -> None:
    """Refuse a history too short to simulate from. Whether it suits a level is for the caller."""
    if len(history) < MIN_HISTORY_DAYS:
        raise InputError(
            f"Historical simulation needs {MIN_HISTORY_DAYS} days of history, but "
            f"{history.underlying} has {len(history)}."
        )


@dataclass(frozen=True, eq=False)
class HistoricalShocks:
    """The last W daily moves of K risk factors, each divided by the volatility known before it.

    Attributes:
        day: (W,) the row of the history on which each move ends.
        shocks: (W, K) the moves in units of that volatility, oldest first.
        volatility: (W + 1, K) the daily volatility before each move, and last today's forecast. It
            is all ones if there is no filter.
    """

    day: Ints
    shocks: Floats
    volatility: Floats

    @classmethod
    def of(cls, history: SurfaceHistory, changes: Floats, window: int, decay: float | None) -> Self:
        """Filter the last ``window`` daily moves of ``history``.

        Args:
            changes: (T - 1, K) from each of its days to the next. Those across a gap are left out.
            decay: of the EWMA, which runs over all the moves. None leaves the moves as they are.
        """
        all_end_days = np.flatnonzero(history.is_move) + 1
        if not len(all_end_days):
            raise InputError(f"{history.underlying} has no daily moves: its dates are too sparse.")
        all_moves = np.ascontiguousarray(changes[all_end_days - 1])
        end_days = all_end_days[-window:]
        moves = all_moves[-window:]
        if decay is None:
            return cls(end_days, moves, volatility=np.ones((len(moves) + 1, moves.shape[1])))

        all_volatility = floored_ewma(all_moves, decay, _VOLATILITY_FLOOR, START_UP)
        volatility = all_volatility[-len(moves) - 1 :]
        volatility_before = volatility[:-1]
        # A factor that has never moved has no volatility: its first move counts as one unit.
        has_moved = volatility_before > _LEAST_VOLATILITY
        shocks = np.divide(moves, volatility_before, out=np.sign(moves), where=has_moved)
        return cls(end_days, np.clip(shocks, -_LARGEST_SHOCK, _LARGEST_SHOCK), volatility)

    def moves(self, horizons: Sequence[int]) -> dict[int, Floats]:
        """Return, for each horizon in days, (K, M) sums of consecutive shocks at today's scale.

        There are M = W - horizon + 1 scenarios. A sum passes over a gap in the history.
        """
        count, width = self.shocks.shape
        if not all(1 <= horizon <= count for horizon in horizons):
            raise InputError(
                f"Horizons must lie between 1 and the {count} daily moves that are known, "
                f"not {list(horizons)}."
            )
        rescaled_moves = self.shocks * self.volatility[-1]
        running_total = np.zeros((width, count + 1))
        np.cumsum(rescaled_moves.T, axis=1, out=running_total[:, 1:])
        return {
            horizon: running_total[:, horizon:] - running_total[:, :-horizon]
            for horizon in horizons
        }
