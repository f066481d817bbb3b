"""What a history holds beyond its lattice: its calendars, its kind of options, and its quotes.

Every field is named here, so that renaming one in the code cannot change the format.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nsde_risk.io.contracts.listings import Style
from nsde_risk.io.limits import MAX_QUOTES
from nsde_risk.market.calendars import MONDAY_TO_FRIDAY, Calendar
from nsde_risk.market.day_chain import DayChain, PackedChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.store.format_2_chains import Format2Chain, Format2PackedChain
from nsde_risk.validation import build

Arrays = dict[str, np.ndarray]

_CURVES = ("days", "carry", "rate")
_OPTIONS: dict[str, type] = {
    "expiry": np.int32,
    "strike": np.float64,
    "is_call": np.bool_,
    "price": np.float64,
}
_KINDS: dict[str, tuple[type[DayMarket], dict[str, type]]] = {
    "surfaces": (DaySurface, dict.fromkeys(("point_days", "point_m", "vols"), np.float64)),
    "quotes": (DayChain, _OPTIONS | {"bid": np.float64, "ask": np.float64}),
    "packed_quotes": (PackedChain, {"data": np.uint8}),
    "chains": (Format2Chain, _OPTIONS | {"firm": np.bool_}),
    "packed_chains": (Format2PackedChain, {"data": np.uint8}),
}


def pack_days(histories: Mapping[str, SurfaceHistory]) -> tuple[dict[str, Any], Arrays]:
    """The manifest's entries, and the arrays, in which the days lie end to end."""
    arrays, calendars = Arrays(), []
    for i, history in enumerate(histories.values()):
        calendar = history.calendar
        calendars.append(
            calendar
            and {"name": calendar.name, "closed": list(calendar.closed), "week": calendar.week}
        )
        arrays[f"histories.{i}.sessions"] = np.array(history.session_numbers, np.int64)
        if history.events is not None:
            arrays[f"histories.{i}.events.dates"] = history.events.dates.astype(np.int64)
            arrays[f"histories.{i}.events.after_close"] = history.events.after_close
            arrays[f"histories.{i}.events.common"] = history.events.common
        markets = [] if history.markets is None else history.markets.tolist()
        for name, (kind, columns) in _KINDS.items():
            days = {t: market for t, market in enumerate(markets) if type(market) is kind}
            if not days:
                continue
            key, first = f"histories.{i}.{name}", next(iter(columns))
            rows = [(t, len(day.days), len(getattr(day, first))) for t, day in days.items()]
            arrays[f"{key}.index"] = np.array(rows, np.int64)
            for column, dtype in (dict.fromkeys(_CURVES, np.float64) | columns).items():
                parts = [_array(getattr(day, column)) for day in days.values()]
                arrays[f"{key}.{column}"] = np.concatenate(parts).astype(dtype, copy=False)
            if issubclass(kind, PackedChain):
                arrays[f"{key}.size"] = np.array([vars(d)["size"] for d in days.values()], np.int64)
    styles = [
        {"american": style.american, "on_futures": style.on_futures, "delivered": style.delivered}
        for style in (history.style for history in histories.values())
    ]
    return {"calendars": calendars, "styles": styles}, arrays


def _array(column: np.ndarray | bytes) -> np.ndarray:
    return np.frombuffer(column, np.uint8) if isinstance(column, bytes) else column


def unpack_days(
    manifest: Mapping[str, Any], arrays: Arrays, histories: Mapping[str, SurfaceHistory]
) -> dict[str, SurfaceHistory]:
    """The inverse of ``pack_days``, onto the histories as format 1 has them.

    Raises:
        KeyError, TypeError, ValueError: a part is missing, or does not fit the others.
    """
    result = {}
    for i, (calendar, style, history) in enumerate(
        zip(manifest["calendars"], manifest["styles"], histories.values(), strict=True)
    ):
        sessions = _take(arrays, f"histories.{i}.sessions", len(history), np.int64)
        if (np.diff(sessions) < 1).any():
            raise ValueError(f"histories.{i}.sessions must increase")
        markets = np.full(len(history), None, object)
        for name in _KINDS:
            if f"histories.{i}.{name}.index" in arrays:
                for t, market in _days(arrays, f"histories.{i}.{name}", history).items():
                    markets[t] = market
        result[history.underlying] = replace(
            history,
            calendar=calendar and _calendar(calendar),
            sessions=sessions,
            markets=markets,
            events=_events(arrays, f"histories.{i}.events"),
        ).styled(build(Style, style, "styles."))
    return result


def _events(arrays: Arrays, key: str) -> Events | None:
    if f"{key}.dates" not in arrays:
        return None
    count = arrays[f"{key}.dates"].size
    events = Events(
        dates=_take(arrays, f"{key}.dates", count, np.int64).astype("datetime64[D]"),
        after_close=_take(arrays, f"{key}.after_close", count, np.bool_),
        common=_take(arrays, f"{key}.common", count, np.bool_),
    )
    if not count or (events.first_close[1:] < events.first_close[:-1]).any():
        raise ValueError(f"{key} is empty, or out of order")
    return events


def _calendar(entry: Mapping[str, Any]) -> Calendar:
    week = str(entry.get("week", MONDAY_TO_FRIDAY))  # format 2 knew no other
    np.busdaycalendar(week)  # raises ValueError if it is not a week
    return Calendar(str(entry["name"]), tuple(map(int, entry["closed"])), week)


def _days(arrays: Arrays, key: str, history: SurfaceHistory) -> dict[int, DayMarket]:
    kind, columns = _KINDS[key.rpartition(".")[2]]
    day, expiries, quotes = arrays[f"{key}.index"].astype(np.int64, casting="no").T
    if day.min() < 0 or day.max() >= len(history) or min(expiries.min(), quotes.min()) < 1:
        raise ValueError(f"{key}.index does not fit the history")
    parts: dict[str, list] = {}
    for names, sizes in (dict.fromkeys(_CURVES, np.float64), expiries), (columns, quotes):
        for name, dtype in names.items():
            values = _take(arrays, f"{key}.{name}", int(sizes.sum()), dtype)
            if name == "expiry" and ((values < 0) | (values >= np.repeat(expiries, quotes))).any():
                raise ValueError(f"{key}.expiry names an expiry that its day lacks")
            wide = values.astype(np.int64) if name == "expiry" else values
            parts[name] = np.split(wide, np.cumsum(sizes)[:-1])
    if issubclass(kind, PackedChain):
        counts = _take(arrays, f"{key}.size", len(day), np.int64)
        if not 0 < counts.min() <= counts.max() <= MAX_QUOTES:
            raise ValueError(f"{key}.size is out of range")
        parts |= {"size": counts.tolist(), "data": [part.tobytes() for part in parts["data"]]}
    return {
        t: kind(float(history.spot[t]), **{name: part[row] for name, part in parts.items()})
        for row, t in enumerate(day.tolist())
    }


def _take(arrays: Arrays, key: str, size: int, dtype: type) -> np.ndarray:
    array = arrays[key]
    if array.shape != (size,) or array.dtype != dtype or not np.isfinite(array).all():
        raise ValueError(f"{key} has the wrong shape or type, or is not finite")
    return np.array(array)
