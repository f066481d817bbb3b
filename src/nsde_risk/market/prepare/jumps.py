"""Find the jumps in a history: large moves of spot or volatility that the other does not bear out.

A crash moves both spot and the whole surface, while an error usually moves only one. Sizes of spot
moves are in *deviations*: the standard deviation that the surface implied for that step.
"""

from dataclasses import dataclass

import numpy as np

from nsde_risk.market.history import MAX_GAP_DAYS, SurfaceHistory
from nsde_risk.market.lumps import VarianceLumps
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.numerics.ewma import exponential_average

_TRADING_DAYS_PER_YEAR = 252
_LOW_VOL = 0.01
"""A lower volatility counts as this, so that relative changes stay finite."""

# Jumps in volatility
_LEVERAGE = 2.0
"""A spot return r explains a move in total volatility of up to this many times |r|."""
_BREADTH = 3.0
"""Spot explains at most this many times the median node's move: news moves the whole surface."""
_NOISE_MULTIPLE = 6.0
"""A jump is at least this many times the node's recent mean daily move."""
_NOISE_DECAY = 0.5 ** (1 / 60)
"""That mean has a half-life of 60 days."""
_NOISE_DAYS = 10
"""That mean counts once it has so many moves."""
_RESOLVED = 0.93
"""News that was awaited leaves the nearest expiry's volatility below this share of its eve's."""

# Jumps in spot
_JUMP_DEVIATIONS = 8.0
"""A spot move of this many deviations is a jump, if volatility ignores it."""
LARGE_DEVIATIONS = 5.0
"""A spot move of this many deviations is false if it soon leaves no trace in spot or volatility."""
_IGNORED_DEVIATIONS = 3.5
"""This many deviations are enough for that, if volatility ignored the move on the day."""
_LONGEST_ROUND_TRIP = 3
"""A false spot may last for so many days before it jumps back."""
_ROUND_TRIP_ERROR = 0.3
"""The jump back must undo the move to within this share of it."""
_PANIC = 0.6
"""A relative jump in volatility beyond what a wrong spot could make of a skew."""


@dataclass(frozen=True)
class SuspectMove:
    """A jump on one day, and how far the days after it take it back.

    Attributes:
        detail: what jumped, in words for the quality table.
        count: the number of nodes that jumped, or one for spot.
        false_days: for how many days the jump lasted before it was taken back; zero if it stayed.
        undone: how many of ``count`` were taken back.
    """

    detail: str
    count: int = 1
    false_days: int = 0
    undone: int = 0


class JumpDetector:
    """A comparison of each of T days with the last good day ``before`` it.

    Attributes:
        spike_size: the least relative change of volatility that counts as a jump.
        vols: (T, N) the history's volatilities, floored.
        has_next_day: (T,) whether another day follows each within ``MAX_GAP_DAYS``.
        is_quiet: (T - 1,) the transitions that need no closer look.
    """

    def __init__(self, history: SurfaceHistory, spike_size: float) -> None:
        self.history = history
        self.spike_size = spike_size
        self.vols = np.maximum(history.vols, _LOW_VOL)
        self._log_spot = np.log(history.spot)
        self._median_vol = _row_medians(self.vols)
        self._thresholds = np.maximum(spike_size, _NOISE_MULTIPLE * _recent_mean_moves(self.vols))

        calendar_days = np.diff(history.dates).astype(int)
        self._step_years = np.minimum(history.steps, calendar_days) / _TRADING_DAYS_PER_YEAR
        self.has_next_day = np.append(calendar_days <= MAX_GAP_DAYS, False)
        self.is_quiet = self._quiet_transitions()

    def _quiet_transitions(self) -> Bools:
        """Clear most days at once: no node jumps, spot is calm, and no strikes can be restated."""
        largest_change = self._thresholds[:-1] * np.minimum(self.vols[1:], self.vols[:-1])
        vols_are_calm = (np.abs(np.diff(self.vols, axis=0)) <= largest_change).all(axis=1)
        largest_move = _IGNORED_DEVIATIONS * self._median_vol[:-1] * np.sqrt(self._step_years)
        spot_is_calm = np.abs(np.diff(self._log_spot)) < largest_move
        return np.asarray(vols_are_calm & spot_is_calm & ~self.history.listed[1:])

    def log_return(self, before: int, day: int) -> float:
        """Return the change of ln(spot) between two days."""
        return float(self._log_spot[day] - self._log_spot[before])

    def deviation(self, before: int, day: int) -> float:
        """Return the deviation of the step into ``day``, at the median volatility of ``before``."""
        return float(self._median_vol[before] * np.sqrt(self._step_years[day - 1]))

    def level_change(self, before: int, day: int) -> float:
        """Return the size of the relative change of the median volatility between two days."""
        return float(abs(self._median_vol[day] / self._median_vol[before] - 1))

    def suspect_move(self, before: int, day: int) -> SuspectMove | None:
        """Return what jumped on ``day``, or None if nothing did or the day follows a long gap."""
        if not self.has_next_day[day - 1]:
            return None
        log_return = self.log_return(before, day)
        deviations = abs(log_return) / self.deviation(before, day)
        level_change = self.level_change(before, day)
        is_ignored = level_change < self.spike_size / 3
        spot_moved = f"spot moved {np.expm1(log_return):+.1%}"

        if deviations > (_IGNORED_DEVIATIONS if is_ignored else LARGE_DEVIATIONS):
            false_days = self._round_trip_days(before, day)
            if false_days:
                return SuspectMove(spot_moved, false_days=false_days, undone=1)

        if deviations > _JUMP_DEVIATIONS and is_ignored:
            detail = f"{spot_moved} and volatility did not"
            if self.has_next_day[day]:
                remaining = self.log_return(before, day + 1)
                if abs(remaining) < abs(log_return) / 2:
                    return SuspectMove(detail, false_days=1, undone=1)
            return SuspectMove(detail)

        volatility_jump = self._volatility_jump(before, day)
        if volatility_jump is not None:
            return volatility_jump
        if deviations > LARGE_DEVIATIONS and level_change < self.spike_size:
            return SuspectMove(f"{spot_moved} and volatility hardly did")
        return None

    def _round_trip_days(self, before: int, day: int) -> int:
        """Count the days for which spot stayed away before it jumped back; zero if it did not.

        A wrong spot can bend the surface too, by shifting every strike's moneyness. What tells it
        from a crash and a rally is that volatility does not stay high afterwards.
        """
        if self.level_change(before, day) > _PANIC:
            return 0
        move = self.log_return(before, day)
        for later in range(day + 1, day + 1 + _LONGEST_ROUND_TRIP):
            if not self.has_next_day[later - 1]:
                break
            share_undone = -self.log_return(later - 1, later) / move
            if abs(share_undone - 1) < _ROUND_TRIP_ERROR:
                return later - day if self.level_change(before, later) < self.spike_size else 0
        return 0

    def _volatility_jump(self, before: int, day: int) -> SuspectMove | None:
        """Return the jump of the nodes whose change is beyond both their noise and spot's move."""
        vols = self.vols
        lattice = self.history.lattice
        change = np.abs(vols[day] - vols[before])
        excess = change - self._thresholds[before] * np.minimum(vols[day], vols[before])
        if not (excess > 0).any():
            return None
        root_tau = np.sqrt(lattice.tau)
        explained = min(
            _LEVERAGE * abs(self.log_return(before, day)), _BREADTH * np.median(change * root_tau)
        )
        has_jumped = excess * root_tau > explained
        if not has_jumped.any():
            return None

        node = int(np.argmax(has_jumped * change))
        where = f"{lattice.days[node]:g} days, {lattice.labels[node]}"
        detail = f"volatility at {where} went {vols[before, node]:.1%} to {vols[day, node]:.1%}"
        undone = 0
        if self.has_next_day[day]:
            is_undone = np.abs(vols[day + 1] - vols[before]) < change / 2
            undone = int((has_jumped & is_undone).sum())
        false_days = 1 if undone else 0
        return SuspectMove(detail, int(has_jumped.sum()), false_days, undone)

    def cause(self, before: int, day: int) -> str:
        """Name a jump that stays: a listed ``event``, unlisted ``news``, or just a ``jump``."""
        history = self.history
        if history.has_event[before:day].any():
            return "event"
        # A wrong spot can move volatility too, by shifting every strike's moneyness.
        if abs(self.log_return(before, day)) > _JUMP_DEVIATIONS * self.deviation(before, day):
            return "jump"
        growth = self.vols[day] / self.vols[before]
        nearest_growth = np.median(growth[history.lattice.slices[0]])
        if nearest_growth < _RESOLVED:
            return "news"
        farthest_growth = np.median(growth[history.lattice.slices[-1]])
        if history.events is None or nearest_growth < 1 or farthest_growth > 1 + self.spike_size:
            return "jump"
        # The nearest maturity alone rises as a listed event comes within its reach.
        lumps = VarianceLumps(history.events.first_close, np.ones(len(history.events)))
        nearest_maturity = history.lattice.days[:1]
        old, new = lumps.at_maturities(history.dates[[before, day]], nearest_maturity)[:, 0]
        return "event" if new > old else "jump"


def _recent_mean_moves(vols: Floats) -> Floats:
    """Return (T, N) each node's recent mean absolute change of log volatility, up to each day."""
    moves = np.abs(np.diff(np.log(vols), axis=0))
    total_weight = 1 - _NOISE_DECAY ** np.arange(len(vols))
    total_weight[:_NOISE_DAYS] = np.inf  # which makes the mean zero
    return exponential_average(moves, _NOISE_DECAY, 0.0) / total_weight[:, None]


def _row_medians(values: Floats) -> Floats:
    """Return ``np.median(values, axis=1)``, by a sort, which is several times as fast."""
    count = values.shape[1]
    middle = [(count - 1) // 2, count // 2]
    return np.asarray(np.sort(values, axis=1)[:, middle].mean(axis=1))
