"""The events and the closures between two dates, as a table for people."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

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
    def closures(self) -> Closures: ...


def calendar_table(
    history: SurfaceHistory, start: np.datetime64, end: np.datetime64
) -> pd.DataFrame:
    """List what lies between the closes of two days, in order. Plain weekends are left out.

    The ``date`` of a closure is that of the last close before it, and its ``holidays`` are the
    working days that it takes.
    """
    rows = [*_events(history, start, end), *_closures(history, start, end)]
    table = pd.DataFrame([(history.underlying, *row) for row in rows], columns=COLUMNS)
    table = table.astype({"date": "datetime64[s]", "holidays": np.int64})
    return table.sort_values("date", kind="stable", ignore_index=True)


def overlooked(table: pd.DataFrame, engine: object) -> str:
    """Say which of a calendar table's rows an engine takes for ordinary days, if any."""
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


_Row = tuple[np.datetime64, str, int, str]


def _events(history: SurfaceHistory, start: np.datetime64, end: np.datetime64) -> Iterator[_Row]:
    events = history.events
    if events is None:
        return
    for event in np.flatnonzero(events.between(start, end)):
        time = "after the close" if events.after_close[event] else "before the open"
        scope = ", common to all" if events.common[event] else ""
        yield events.dates[event], "event", 0, time + scope


def _closures(history: SurfaceHistory, start: np.datetime64, end: np.datetime64) -> Iterator[_Row]:
    calendar = history.calendar or Calendar()
    dates = np.append(start, calendar.following(start, int(calendar.count(start, end))))
    closed = closed_days(calendar, dates)
    for move in np.flatnonzero(closed[:, 1]):
        length = closed[move].sum()
        detail = f"closed for {length} day{'s' if length > 1 else ''}, until {dates[move + 1]}"
        yield dates[move], "closure", int(closed[move, 1]), detail
