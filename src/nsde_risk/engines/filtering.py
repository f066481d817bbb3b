"""Exponentially weighted volatility, and the filtered historical simulation built on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.market.history import MIN_HISTORY_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints, kernel

START_UP = 30
"""How many of the first changes set the starting variance."""
DECAYS = tuple(thousandths / 1000 for thousandths in range(800, 1000, 5))
"""Those that ``wasserstein_decay`` tries."""

_FLOOR = 0.1
"""A filter's volatility is at least this share of the root mean square of earlier changes."""
_LARGEST_SHOCK = 25.0
"""In standard deviations: beyond the crash of 1987, so only faults in the data reach it."""


def check_decay(decay: object, key: str) -> None:
    """Refuse an EWMA decay outside (0, 1), naming the argument."""
    if not (isinstance(decay, int | float) and 0 < decay < 1):
        raise InputError(f"{key} must lie strictly between 0 and 1, such as 0.95, not {decay!r}.")


def ewma_volatility(changes: Floats, decay: float) -> Floats:
    """(T + 1, K) RiskMetrics volatilities of (T, K) changes, with the mean taken as zero.

    Row t is known before change t, so the last row is today's forecast. The exception is the
    start: row 0 is the root mean square of the first ``START_UP`` changes.
    """
    check_decay(decay, "The EWMA decay")
    if changes.ndim != 2 or not len(changes) or not np.isfinite(changes).all():
        raise InputError("An EWMA volatility needs a (T, K) array of finite changes, with T > 0.")
    return _filter(np.require(changes, np.float64, ["C", "W"]), decay, 0.0)


@kernel
def _filter(changes: Floats, decay: float, floor: float) -> Floats:
    """``exponential_average`` of the squares, fused with its floor since it runs every day."""
    count, width = changes.shape
    out, variance = np.empty((count + 1, width)), np.zeros(width)
    first = min(START_UP, count)
    for t in range(first):
        for k in range(width):
            variance[k] += changes[t, k] ** 2 / first
    average = variance.copy()
    for t in range(count + 1):
        for k in range(width):
            out[t, k] = np.sqrt(max(variance[k], floor * floor * average[k]))
        if t < count:
            weight = 1 / (t + 1) if t >= first else 0.0
            for k in range(width):
                square = changes[t, k] ** 2
                variance[k] += (1 - decay) * (square - variance[k])
                average[k] += weight * (square - average[k])
    return out


def wasserstein_decay(returns: Floats, volatility: Floats) -> float:
    """The decay whose EWMA of (T,) returns is distributed most like (T,) daily volatilities.

    Between two samples of one size, the Wasserstein distance is the mean gap between their sorted
    values.
    """
    if volatility.shape != returns.shape or not np.isfinite(volatility).all():
        raise InputError("Choosing an EWMA decay needs one finite volatility for each return.")
    target = np.sort(volatility)

    def distance(decay: float) -> float:
        ewma = ewma_volatility(returns[:, None], decay)[:-1, 0]
        return float(np.abs(np.sort(ewma) - target).mean())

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
        shocks: (W, K).
        volatility: (W + 1, K) a day; the last row is today's forecast. All ones if unfiltered.
    """

    day: Ints
    shocks: Floats
    volatility: Floats

    @classmethod
    def of(cls, history: SurfaceHistory, changes: Floats, window: int, decay: float | None) -> Self:
        """From (T - 1, K) changes between the days of ``history``; no decay means no filter."""
        day = np.flatnonzero(history.is_move) + 1
        if not len(day):
            raise InputError(f"{history.underlying} has no daily moves: its dates are too sparse.")
        moves = np.ascontiguousarray(changes[day - 1])
        day = day[-window:]
        if decay is None:
            return cls(day, moves[-window:], np.ones((len(day) + 1, moves.shape[1])))
        # After stale quotes a plain EWMA is near zero, and the next move would become a shock
        # of hundreds of standard deviations. Hence the floor.
        volatility = _filter(moves, decay, _FLOOR)[-len(day) - 1 :]
        # A factor that has never moved has no volatility: its first move counts as one unit.
        known, moves = volatility[:-1], moves[-window:]
        shocks = np.divide(moves, known, out=np.sign(moves), where=known > 1e-10)
        return cls(day, np.clip(shocks, -_LARGEST_SHOCK, _LARGEST_SHOCK), volatility)

    def moves(self, horizons: Sequence[int]) -> dict[int, Floats]:
        """(K, M) sums of consecutive shocks at today's volatility, for each horizon in days.

        There are M = W - horizon + 1 scenarios. A sum passes over a gap in the history.
        """
        count, width = self.shocks.shape
        if not all(1 <= horizon <= count for horizon in horizons):
            raise InputError(
                f"Horizons must lie between 1 and the {count} daily moves that are known, "
                f"not {list(horizons)}."
            )
        total = np.zeros((width, count + 1))
        np.cumsum((self.shocks * self.volatility[-1]).T, axis=1, out=total[:, 1:])
        return {horizon: total[:, horizon:] - total[:, :-horizon] for horizon in horizons}
