"""A saved model's history of one underlying: on a calendar, and continued by later quotes."""

from dataclasses import replace

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.market.calendars import Calendar, choose_calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.store.saved import SavedModel

_VOL_RANGE = 5.0
_LARGE_RETURN = 0.2
_SPARSE = 0.1


def on_calendar(saved: SavedModel, name: str, chosen: str | None) -> SurfaceHistory:
    """Return the saved history on the ``chosen`` calendar, or else on its own."""
    history = saved.histories[name]
    if chosen is None and history.calendar is not None:
        return history
    calendar = choose_calendar(name, saved.training(history).dates, chosen)
    sessions = calendar.sessions(history.dates)
    # A model of format 1 was trained on every step as a daily move. A few longer ones do no harm.
    if chosen is None and (np.diff(sessions) > 1).sum() < _SPARSE * len(history):
        sessions = history.session_numbers
    return replace(history, calendar=calendar, sessions=sessions)


def continued(stored: SurfaceHistory, given: SurfaceHistory, warnings: list[str]) -> SurfaceHistory:
    """The stored days before the first given one, and then the given ones."""
    name, first = given.underlying, given.dates[0]
    _check_units(stored, given)
    before = stored[stored.dates < first]
    arrays: dict = {
        key: np.concatenate([getattr(before, key), getattr(given, key)])
        for key in ("dates", "spot", "prices", "vols", "carry", "rate")
    }
    calendar, last = stored.calendar or Calendar(), before.session_numbers[-1:]
    later = calendar.sessions(np.append(before.dates[-1:], given.dates))[len(last) :] + last.sum()
    markets = np.full(len(before), None) if before.markets is None else before.markets
    joined = replace(
        given,
        **arrays,
        calendar=calendar,
        rolls=None,
        sessions=np.append(before.session_numbers, later),
        markets=np.append(markets, np.asarray(given.markets)),
    )
    if len(before) and joined.is_move[len(before) - 1]:
        move = given.spot[0] / before.spot[-1] - 1
        if abs(move) > _LARGE_RETURN:
            warnings.append(
                f"{name} moves {move:+.0%} from the saved {before.dates[-1]} to the market's "
                f"{first}, which counts as a real return unless it is a split. Check that both "
                "are in the same units."
            )
    return joined


def _check_units(stored: SurfaceHistory, given: SurfaceHistory) -> None:
    """A saved ``iv_unit`` that does not suit this market would scale it a hundredfold."""
    known, level = np.median(stored.vols, axis=1), float(np.median(given.vols[-1]))
    if not known.min() / _VOL_RANGE <= level <= known.max() * _VOL_RANGE:
        raise InputError(
            f"The market's volatility of {given.underlying} on {given.dates[-1]} is {level:.2%}, "
            f"but the saved history runs from {known.min():.1%} to {known.max():.1%}. Check the "
            "quotes, and set dataset.iv_unit to percent or fraction."
        )
