"""The events and the closures between two dates, as a table for people."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from nsde_risk.engines.schedule.closures import LONG_CLOSURE, closed_days
from nsde_risk.engines.schedule.days import Closures
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory

COLUMNS = ["underlying", "date", "kind", "holidays", "detail"]


@runtime_checkable
class FollowsSchedule(Protocol):
    """An engine that allows for events, and for closures as far as ``closures`` says."""

    @property
    def closures(self) -> Closures:
        """Which moves the engine sizes by the days of closure."""


def calendar_table(
    history: SurfaceHistory, start: np.datetime64, end: np.datetime64
) -> pd.DataFrame:
    """List what lies between the closes of two days, in order. Plain weekends are left out.

    The ``date`` of a closure is that of the last close before it, and its ``holidays`` are the
    working days that it takes.
    """
    rows = [*_event_rows(history, start, end), *_closure_rows(history, start, end)]
    table = pd.DataFrame([(history.underlying, *row) for row in rows], columns=COLUMNS)
    table = table.astype({"date": "datetime64[s]", "holidays": np.int64})
    return table.sort_values("date", kind="stable", ignore_index=True)


def overlooked(table: pd.DataFrame, engine: object) -> str:
    """Say which events and long closures of a calendar table an engine takes for ordinary days.

    The text is empty if there are none.
    """
    knows_events = isinstance(engine, FollowsSchedule)
    knows_closures = isinstance(engine, FollowsSchedule) and engine.closures != "none"
    is_missed = (table["kind"] == "event") & (not knows_events)
    is_missed |= (table["holidays"] >= LONG_CLOSURE) & (not knows_closures)
    parts = []
    for (name, kind), rows in table[is_missed].groupby(["underlying", "kind"], sort=False):
        first = f"{rows['date'].iloc[0]:%Y-%m-%d}"
        what = "event of" if kind == "event" else "long closure after"
        more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        parts.append(f"{name}'s {what} {first}{more}")
    return ", ".join(parts)


class _CalendarRow(NamedTuple):
    """One row of the calendar table, without its underlying."""

    date: np.datetime64
    kind: str
    holidays: int
    detail: str


def _event_rows(
    history: SurfaceHistory, start: np.datetime64, end: np.datetime64
) -> Iterator[_CalendarRow]:
    """Yield a row for each event between the closes of two days."""
    events = history.events
    if events is None:
        return
    for event in np.flatnonzero(events.between(start, end)):
        time = "after the close" if events.after_close[event] else "before the open"
        scope = ", common to all" if events.common[event] else ""
        yield _CalendarRow(events.dates[event], "event", holidays=0, detail=time + scope)


def _closure_rows(
    history: SurfaceHistory, start: np.datetime64, end: np.datetime64
) -> Iterator[_CalendarRow]:
    """Yield a row for each closure between two days that takes at least one working day."""
    calendar = history.calendar or Calendar()
    sessions = int(calendar.count(start, end))
    dates = np.append(start, calendar.following(start, sessions))
    weekend_days, holidays = closed_days(calendar, dates).T
    for move in np.flatnonzero(holidays):
        length = weekend_days[move] + holidays[move]
        detail = f"closed for {length} day{'s' if length > 1 else ''}, until {dates[move + 1]}"
        yield _CalendarRow(dates[move], "closure", int(holidays[move]), detail)
