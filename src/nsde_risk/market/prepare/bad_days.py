"""Checks along time: stale days, gaps, spikes that revert, splits and restated contracts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from nsde_risk.market.history import BREAK, MAX_GAP_DAYS, SurfaceHistory
from nsde_risk.market.prepare.corporate_actions import corporate_action
from nsde_risk.market.prepare.day import RepairedDay
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.jumps import JumpDetector, SuspectMove
from nsde_risk.market.prepare.settings import PrepareSettings

_BEYOND_NEWS = 0.6
"""A log return beyond this may be a split even on the day of an event."""


def without_stale(
    days: Iterable[RepairedDay], settings: PrepareSettings, findings: Findings
) -> Iterator[RepairedDay]:
    """Drop days that repeat the day before, as vendors' files do on holidays."""
    last = None
    for day in days:
        if last is not None and day.quotes_digest == last.quotes_digest:
            if day.spot == last.spot:
                action = "day dropped" if settings.drop_stale else "kept"
                detail = "spot and quotes repeat the day before"
                findings.add(day.date, "stale_day", action, 1, detail)
                if settings.drop_stale:
                    continue
            else:
                findings.add(day.date, "stale_quotes", "kept", 1, "spot moved, but no quote did")
        last = day
        yield day


def note_gaps(history: SurfaceHistory, findings: Findings) -> None:
    """Record the transitions that are too long to be daily moves."""
    steps = history.steps
    is_long = np.diff(history.dates).astype(int) > MAX_GAP_DAYS
    is_closure = is_long & (history.trading_steps == 1)
    skips_days = (steps > 1) & (steps < BREAK)
    for day in np.flatnonzero(is_long | skips_days):
        length = f"more than {MAX_GAP_DAYS} days" if is_long[day] else f"{steps[day]} trading days"
        detail = f"{length} since {history.dates[day]}"
        if is_closure[day]:
            detail += ", a closure that is tested but not replayed"
        findings.add(history.dates[day + 1], "gap", "not a daily move", 1, detail)


def screen(
    history: SurfaceHistory,
    known_days: int,
    settings: PrepareSettings,
    findings: Findings,
    first: int = 1,
) -> SurfaceHistory:
    """Return the history with its false days left out or marked, and a break at each split.

    A spike is a jump in volatility that spot does not explain, or one in spot that volatility
    ignores, that is soon taken back. A crash moves both, so it is neither. Nor is a jump that a
    scheduled event brings or takes back.

    Args:
        known_days: only a later day can show a spike. If that day is among so many first ones, the
            spike is dropped. Otherwise it stays, and is ``refuted`` from that day on.
        first: the first day to judge.
    """
    screening = _Screening(history, known_days, settings, findings)
    last_good = first - 1
    day = first
    while day < len(history):
        false_days = screening.check(last_good, day)
        if false_days:
            day += false_days
        else:
            last_good = day
            day += 1
    return screening.screened_history()


class _Screening:
    """The decisions on a history's days, as ``screen`` takes them one by one."""

    def __init__(
        self,
        history: SurfaceHistory,
        known_days: int,
        settings: PrepareSettings,
        findings: Findings,
    ) -> None:
        self._history = history
        self._known_days = known_days
        self._drop_spikes = settings.drop_spikes
        self._findings = findings
        self._detector = JumpDetector(history, settings.spike_size)
        self._has_event = history.has_event
        self._is_kept = np.ones(len(history), bool)
        self._follows_break = np.zeros(len(history), bool)
        self._refuted = np.full(len(history), "NaT", "datetime64[D]")

    def check(self, before: int, day: int) -> int:
        """Compare a day with the last good one, and return how many days from it on are false."""
        if before == day - 1 and self._detector.is_quiet[before]:
            return 0
        move = self._detector.suspect_move(before, day)
        if move and move.false_days and not self._has_event[before : day + move.false_days].any():
            self._record_spike(before, day, move)
            return move.false_days
        self._record_true_day(before, day, move)
        return 0

    def _record_spike(self, before: int, day: int, move: SuspectMove) -> None:
        """Drop a spike's days or, if that would use hindsight, mark when they were refuted."""
        dates = self._history.dates
        day_of_return = day + move.false_days
        if self._drop_spikes and day_of_return < self._known_days:
            self._is_kept[day:day_of_return] = False
            detail = f"{move.detail}, and back"
            for date in dates[day:day_of_return]:
                self._findings.add(date, "spike", "day dropped", move.undone, detail)
            return

        self._findings.add(dates[day], "jump", "kept", move.count, move.detail)
        action = "left out from here on" if self._drop_spikes else "kept"
        detail = f"the jump of {dates[day]} reverted"
        self._findings.add(dates[day_of_return], "spike", action, move.undone, detail)
        if self._drop_spikes:
            self._refuted[day:day_of_return] = dates[day_of_return]
        # Until then it counts as it looked on the day, which may be as a split.
        self._follows_break[day] = corporate_action(self._detector, before, day) is not None

    def _record_true_day(self, before: int, day: int, move: SuspectMove | None) -> None:
        """Record the split or restated strikes of a day that is no spike, or else its jump."""
        date = self._history.dates[day]
        is_event = self._has_event[before:day].any()
        may_be_split = not is_event or abs(self._detector.log_return(before, day)) > _BEYOND_NEWS
        action = corporate_action(self._detector, before, day) if may_be_split else None
        if action is not None:
            self._follows_break[day] = True
            self._findings.add(date, action.check, "not a daily move", 1, action.detail)
        elif move is not None:
            cause = self._detector.cause(before, day)
            self._findings.add(date, cause, "kept", move.count, move.detail)

    def screened_history(self) -> SurfaceHistory:
        """Return the history with all the decisions applied."""
        sessions = self._history.session_numbers + BREAK * np.cumsum(self._follows_break)
        return replace(self._history, sessions=sessions, refuted=self._refuted)[self._is_kept]
