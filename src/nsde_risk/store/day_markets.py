"""How a history's calendar, events, kind of options and daily quotes are saved.

Every field is named here, so that renaming one in the code cannot change the format.

Days differ in their numbers of expiries and quotes. So each column of all days of one kind is saved
end to end, under ``histories.<i>.<kind>.<column>``. Beside them, ``index`` has a row for each such
day: its row in the history, its number of expiries, and the length of its other columns.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.limits import MAX_QUOTES
from nsde_risk.market.calendars import MONDAY_TO_FRIDAY, Calendar
from nsde_risk.market.day_chain import DayChain, PackedChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Ints
from nsde_risk.store.format_2_chains import Format2Chain, Format2PackedChain
from nsde_risk.validation import build

Arrays = dict[str, np.ndarray]
"""The content of a model's file of arrays, by key."""


class _DayLayout(NamedTuple):
    """How one kind of day is saved.

    Attributes:
        quote_columns: the saved type of each field that has a value for each quote, or for each
            byte of a packed chain.
    """

    day_class: type[DayMarket]
    quote_columns: dict[str, type]


_EXPIRY_COLUMNS: dict[str, type] = {"days": np.float64, "carry": np.float64, "rate": np.float64}
"""The fields that every kind of day has, with a value for each expiry."""
_SURFACE_COLUMNS: dict[str, type] = {
    "point_days": np.float64,
    "point_m": np.float64,
    "vols": np.float64,
}
_OPTION_COLUMNS: dict[str, type] = {
    "expiry": np.int32,
    "strike": np.float64,
    "is_call": np.bool_,
    "price": np.float64,
}
_LAYOUTS = {
    "surfaces": _DayLayout(DaySurface, _SURFACE_COLUMNS),
    "quotes": _DayLayout(DayChain, _OPTION_COLUMNS | {"bid": np.float64, "ask": np.float64}),
    "packed_quotes": _DayLayout(PackedChain, {"data": np.uint8}),
    "chains": _DayLayout(Format2Chain, _OPTION_COLUMNS | {"firm": np.bool_}),
    "packed_chains": _DayLayout(Format2PackedChain, {"data": np.uint8}),
}


def pack_days(histories: Mapping[str, SurfaceHistory]) -> tuple[dict[str, Any], Arrays]:
    """Return the manifest's entries and the arrays for what the histories hold beyond prices."""
    arrays = Arrays()
    for i, history in enumerate(histories.values()):
        key = f"histories.{i}"
        arrays[f"{key}.sessions"] = np.array(history.session_numbers, np.int64)
        if history.events is not None:
            arrays[f"{key}.events.dates"] = history.events.dates.astype(np.int64)
            arrays[f"{key}.events.after_close"] = history.events.after_close
            arrays[f"{key}.events.common"] = history.events.common
        markets = [] if history.markets is None else history.markets.tolist()
        for kind, layout in _LAYOUTS.items():
            # Not isinstance: the chains of format 2 are subclasses, with layouts of their own.
            days = {row: day for row, day in enumerate(markets) if type(day) is layout.day_class}
            if days:
                arrays |= _pack_markets(f"{key}.{kind}", layout, days)
    entries = {
        "calendars": [_calendar_entry(history.calendar) for history in histories.values()],
        "styles": [_style_entry(history.style) for history in histories.values()],
    }
    return entries, arrays


def unpack_days(
    manifest: Mapping[str, Any], arrays: Arrays, histories: Mapping[str, SurfaceHistory]
) -> dict[str, SurfaceHistory]:
    """Add what ``pack_days`` saved to the bare histories that ``unpack_histories`` gives.

    Raises:
        KeyError, TypeError, ValueError: a part is missing, or does not fit the others.
    """
    completed = {}
    entries = zip(manifest["calendars"], manifest["styles"], histories.values(), strict=True)
    for i, (calendar_entry, style_entry, bare_history) in enumerate(entries):
        key = f"histories.{i}"
        sessions = _checked_vector(arrays, f"{key}.sessions", len(bare_history), np.int64)
        if (np.diff(sessions) < 1).any():
            raise ValueError(f"histories.{i}.sessions must increase")
        markets = np.full(len(bare_history), None, object)
        for kind, layout in _LAYOUTS.items():
            if f"{key}.{kind}.index" in arrays:
                days = _unpack_markets(arrays, f"{key}.{kind}", layout, bare_history)
                for row, day in days.items():
                    markets[row] = day
        history = replace(
            bare_history,
            calendar=_unpack_calendar(calendar_entry),
            sessions=sessions,
            markets=markets,
            events=_unpack_events(arrays, f"{key}.events"),
        )
        completed[history.underlying] = history.styled(build(OptionStyle, style_entry, "styles."))
    return completed


def _style_entry(style: OptionStyle) -> dict[str, Any]:
    return {
        "american": style.american,
        "on_futures": style.on_futures,
        "delivered": style.delivered,
    }


def _calendar_entry(calendar: Calendar | None) -> dict[str, Any] | None:
    if calendar is None:
        return None
    return {"name": calendar.name, "closed": list(calendar.closed), "week": calendar.week}


def _unpack_calendar(entry: Mapping[str, Any] | None) -> Calendar | None:
    """Rebuild a calendar from its entry in the manifest, if the history has one."""
    if not entry:
        return None
    week = str(entry.get("week", MONDAY_TO_FRIDAY))  # format 2 knew no other
    np.busdaycalendar(week)  # raises ValueError if it is not a week
    return Calendar(str(entry["name"]), tuple(map(int, entry["closed"])), week)


def _unpack_events(arrays: Arrays, key: str) -> Events | None:
    """Rebuild the events that are saved under ``key``, if the history has any."""
    if f"{key}.dates" not in arrays:
        return None
    count = arrays[f"{key}.dates"].size
    events = Events(
        dates=_checked_vector(arrays, f"{key}.dates", count, np.int64).astype("datetime64[D]"),
        after_close=_checked_vector(arrays, f"{key}.after_close", count, np.bool_),
        common=_checked_vector(arrays, f"{key}.common", count, np.bool_),
    )
    if not count or (events.first_close[1:] < events.first_close[:-1]).any():
        raise ValueError(f"{key} is empty, or out of order")
    return events


def _pack_markets(key: str, layout: _DayLayout, days: Mapping[int, Any]) -> Arrays:
    """Lay the columns of some days of one kind end to end, given those days by their rows."""
    any_quote_column = next(iter(layout.quote_columns))
    index = [(row, len(day.days), len(getattr(day, any_quote_column))) for row, day in days.items()]
    arrays = {f"{key}.index": np.array(index, np.int64)}
    for column, dtype in (_EXPIRY_COLUMNS | layout.quote_columns).items():
        parts = [_as_array(getattr(day, column)) for day in days.values()]
        arrays[f"{key}.{column}"] = np.concatenate(parts).astype(dtype, copy=False)
    if issubclass(layout.day_class, PackedChain):
        arrays[f"{key}.size"] = np.array([day.size for day in days.values()], np.int64)
    return arrays


def _as_array(column: np.ndarray | bytes) -> np.ndarray:
    return np.frombuffer(column, np.uint8) if isinstance(column, bytes) else column


def _unpack_markets(
    arrays: Arrays, key: str, layout: _DayLayout, history: SurfaceHistory
) -> dict[int, DayMarket]:
    """Rebuild the days that ``_pack_markets`` saved under ``key``, by their rows in the history."""
    rows, expiry_counts, quote_counts = arrays[f"{key}.index"].astype(np.int64, casting="no").T
    rows_exist = rows.min() >= 0 and rows.max() < len(history)
    if not rows_exist or expiry_counts.min() < 1 or quote_counts.min() < 1:
        raise ValueError(f"{key}.index does not fit the history")

    # For each field of the class, its value on each day.
    fields: dict[str, list] = {}
    for column, dtype in _EXPIRY_COLUMNS.items():
        values = _checked_vector(arrays, f"{key}.{column}", int(expiry_counts.sum()), dtype)
        fields[column] = _split_by_day(values, expiry_counts)
    for column, dtype in layout.quote_columns.items():
        values = _checked_vector(arrays, f"{key}.{column}", int(quote_counts.sum()), dtype)
        if column == "expiry":
            expiries_of_its_day = np.repeat(expiry_counts, quote_counts)
            if ((values < 0) | (values >= expiries_of_its_day)).any():
                raise ValueError(f"{key}.expiry names an expiry that its day lacks")
            values = values.astype(np.int64)
        fields[column] = _split_by_day(values, quote_counts)
    if issubclass(layout.day_class, PackedChain):
        sizes = _checked_vector(arrays, f"{key}.size", len(rows), np.int64)
        if not 0 < sizes.min() <= sizes.max() <= MAX_QUOTES:
            raise ValueError(f"{key}.size is out of range")
        fields["size"] = sizes.tolist()
        fields["data"] = [data.tobytes() for data in fields["data"]]

    days = {}
    for position, row in enumerate(rows.tolist()):
        arguments = {name: by_day[position] for name, by_day in fields.items()}
        days[row] = layout.day_class(float(history.spot[row]), **arguments)
    return days


def _split_by_day(values: np.ndarray, counts: Ints) -> list[np.ndarray]:
    return np.split(values, np.cumsum(counts)[:-1])


def _checked_vector(arrays: Arrays, key: str, size: int, dtype: type) -> np.ndarray:
    """Return a copy of a saved array, which must be finite and of this length and type."""
    array = arrays[key]
    if array.shape != (size,) or array.dtype != dtype or not np.isfinite(array).all():
        raise ValueError(f"{key} has the wrong shape or type, or is not finite")
    return np.array(array)
