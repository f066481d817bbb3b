"""A saved model's history of one underlying: on a calendar, and continued by later quotes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.market.calendars import Calendar, choose_calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Ints
from nsde_risk.store.saved import SavedModel

_MAX_VOL_RATIO = 5.0
"""A volatility beyond the saved history's range by more than this factor is in the wrong unit."""
_LARGE_RETURN = 0.2
"""A larger return from the saved history to the new quotes may be a change of units."""
_FEW_LONG_STEPS = 0.1
"""Below this share of steps that skip a trading day, a history keeps its own count of days."""


def on_calendar(saved: SavedModel, name: str, calendar_name: str | None) -> SurfaceHistory:
    """Return the saved history on the named calendar, or else on its own."""
    history = saved.histories[name]
    if calendar_name is None and history.calendar is not None:
        return history
    calendar = choose_calendar(name, saved.training(history).dates, calendar_name)
    sessions = calendar.sessions(history.dates)
    # A model of format 1 was trained on every step as a daily move. A few longer ones do no harm.
    long_steps = (np.diff(sessions) > 1).sum()
    if calendar_name is None and long_steps < _FEW_LONG_STEPS * len(history):
        sessions = history.session_numbers
    return replace(history, calendar=calendar, sessions=sessions)


def continued(stored: SurfaceHistory, new: SurfaceHistory) -> SurfaceHistory:
    """Return the stored days before the first new one, followed by the new days."""
    _check_units(stored, new)
    kept = stored[stored.dates < new.dates[0]]
    arrays: dict[str, Any] = {
        field: np.concatenate([getattr(kept, field), getattr(new, field)])
        for field in ("dates", "spot", "prices", "vols", "carry", "rate")
    }
    calendar = stored.calendar or Calendar()
    kept_markets = np.full(len(kept), None) if kept.markets is None else kept.markets
    return replace(
        new,
        **arrays,
        calendar=calendar,
        rolls=None,
        sessions=np.append(kept.session_numbers, _sessions_after(kept, new.dates, calendar)),
        markets=np.append(kept_markets, np.asarray(new.markets)),
    )


def join_warnings(history: SurfaceHistory, kept_days: int) -> Iterator[str]:
    """Warn if spot jumps between the ``kept_days`` stored days of a history and the new ones."""
    last_kept = kept_days - 1
    first_new = kept_days
    if not kept_days or not history.is_move[last_kept]:
        return
    move = history.spot[first_new] / history.spot[last_kept] - 1
    if abs(move) > _LARGE_RETURN:
        yield (
            f"{history.underlying} moves {move:+.0%} from the saved {history.dates[last_kept]} to "
            f"the market's {history.dates[first_new]}, which counts as a real return unless it is "
            "a split. Check that both are in the same units."
        )


def _sessions_after(history: SurfaceHistory, dates: Dates, calendar: Calendar) -> Ints:
    """Number later dates in trading days, counting on from the history's last day."""
    if not len(history):
        return calendar.sessions(dates)
    days_since_last = calendar.sessions(np.append(history.dates[-1], dates))[1:]
    return np.asarray(history.session_numbers[-1] + days_since_last)


def _check_units(stored: SurfaceHistory, new: SurfaceHistory) -> None:
    """Refuse volatilities far from the stored ones, as when a saved ``iv_unit`` does not suit."""
    stored_levels = np.median(stored.vols, axis=1)
    lowest = stored_levels.min()
    highest = stored_levels.max()
    level = float(np.median(new.vols[-1]))
    if not lowest / _MAX_VOL_RATIO <= level <= highest * _MAX_VOL_RATIO:
        raise InputError(
            f"The market's volatility of {new.underlying} on {new.dates[-1]} is {level:.2%}, "
            f"but the saved history runs from {lowest:.1%} to {highest:.1%}. Check the "
            "quotes, and set dataset.iv_unit to percent or fraction."
        )
