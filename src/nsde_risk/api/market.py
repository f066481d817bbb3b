"""The market as of a date: a saved model's history, continued by the user's latest quotes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import Keys, day
from nsde_risk.api.market_warnings import hole_warnings, quality_warnings
from nsde_risk.data.calendars import Calendar, calendar_name, choose_calendar
from nsde_risk.data.history import MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.data.prepare.bad_days import note_gaps, screen
from nsde_risk.data.prepare.findings import Findings, quality_table
from nsde_risk.data.prepare.histories import project_market
from nsde_risk.data.prepare.period import quoted_dates, quotes_until
from nsde_risk.data.prepare.settings import PrepareSettings
from nsde_risk.data.quotes.reader import read_quotes
from nsde_risk.data.quotes.schema import QUALITY_COLUMNS
from nsde_risk.data.quotes.settings import ReadSettings
from nsde_risk.errors import InputError
from nsde_risk.store.model import SavedModel
from nsde_risk.tables.sources import Source
from nsde_risk.validation import updated

_ONE_INPUT_ONLY = ("date", "expiry", "spot", "sheet", "zero_curve", "forward_curve")
"""Read settings that described the training files, and say nothing about a later one."""
_VOL_RANGE = 5.0
_LARGE_RETURN = 0.2
_SCREENED_DAYS = 1250
"""As far back as the engines' windows reach."""
_SPARSE = 0.1


@dataclass(frozen=True, eq=False)
class CurrentMarket:
    """Histories on one calendar, all ending on ``date``, so that engines share their draws."""

    date: np.datetime64
    histories: dict[str, SurfaceHistory]
    quality: pd.DataFrame
    warnings: list[str]


def current_market(
    saved: SavedModel,
    names: Sequence[str],
    market: Source | None,
    date: object,
    dataset: Keys,
    calendar: str | None = None,
) -> CurrentMarket:
    """The histories of ``names`` up to ``date``, or else to the last day that they share."""
    wanted = None if date is None else day(date, "date")
    cleared: dict = dict.fromkeys(_ONE_INPUT_ONLY) | {"date": None if date is None else str(wanted)}
    read, prepare = updated(
        [replace(saved.read_settings, **cleared), saved.prepare_settings], dataset, "dataset"
    )
    if calendar is not None:
        calendar = calendar_name(str(calendar), "calendar")
    elif prepare.calendar != saved.prepare_settings.calendar:
        calendar = prepare.calendar
    histories = {name: _on_calendar(saved, name, calendar) for name in names}
    quality, warnings = pd.DataFrame(columns=list(QUALITY_COLUMNS)), list[str]()
    if wanted is not None:
        _check_after_training(wanted, saved)
    if market is not None:
        given, quality, quoted = _project(saved, names, market, wanted, read, prepare)
        for name in names:
            if name in given:
                histories[name] = _join(histories[name], given[name], warnings)
                since = max(len(histories[name]) - len(given[name]) - 1, 0)
                warnings += hole_warnings(
                    histories[name][since:], saved.training(saved.histories[name])
                )
            elif wanted is None or wanted not in histories[name].dates:
                raise InputError(f"The market has no quotes of {name}, only of {', '.join(given)}.")
            else:
                warnings.append(f"The market has no quotes of {name}: the saved ones are used.")
    elif dataset:
        raise InputError("dataset keys say how to read the market, but no market is given.")
    else:
        quoted = max(history.dates[-1] for history in histories.values())

    today = _shared_days(histories, wanted)[-1]
    _check_after_training(today, saved)
    if wanted is None and today < quoted:
        warnings.append(
            f"The date is {today}, the last with a usable market for {', '.join(names)}, although "
            f"there are quotes up to {quoted}."
        )
    # Only now, with nothing later in sight, is it known which days were false.
    findings = [Findings(name) for name in names]
    for found in findings:
        known = histories[found.underlying].until(today)
        first = max(len(known) - _SCREENED_DAYS, 1)
        histories[found.underlying] = known = screen(
            known, len(known), prepare, found, first
        ).as_known()
        note_gaps(known[first - 1 :], found)
    quality = quality_table(quality, findings)
    for history in histories.values():
        warnings += quality_warnings(quality, history)
    return CurrentMarket(today, _aligned(histories), quality, warnings)


def _on_calendar(saved: SavedModel, name: str, chosen: str | None) -> SurfaceHistory:
    history = saved.histories[name]
    if chosen is None and history.calendar is not None:
        return history
    calendar = choose_calendar(name, saved.training(history).dates, chosen)
    sessions = calendar.sessions(history.dates)
    # A model of format 1 was trained on every step as a daily move. A few longer ones do no harm.
    if chosen is None and (np.diff(sessions) > 1).sum() < _SPARSE * len(history):
        sessions = history.session_numbers
    return replace(history, calendar=calendar, sessions=sessions)


def _aligned(histories: dict[str, SurfaceHistory]) -> dict[str, SurfaceHistory]:
    """On the days that all share, where a step is a daily move only if it is one for all."""
    shared = _shared_days(histories, None)
    cut = {name: h[np.isin(h.dates, shared)] for name, h in histories.items()}
    steps = np.max([np.diff(history.session_numbers) for history in cut.values()], axis=0)
    return {name: replace(h, sessions=np.append(0, np.cumsum(steps))) for name, h in cut.items()}


def training_days(saved: SavedModel, history: SurfaceHistory) -> SurfaceHistory:
    """The days from which a neural engine takes its residuals."""
    days = saved.training(history)
    if len(days) < MIN_TRAINING_DAYS:
        raise InputError(
            f"{history.underlying} has {len(days)} days up to the end of training "
            f"({saved.model.train_end}) that any other underlyings here have too, and "
            f"{MIN_TRAINING_DAYS} are needed. Take it on its own, or train on a longer history."
        )
    return days


def _project(
    saved: SavedModel,
    names: Sequence[str],
    market: Source,
    date: np.datetime64 | None,
    read: ReadSettings,
    prepare: PrepareSettings,
) -> tuple[dict[str, SurfaceHistory], pd.DataFrame, np.datetime64]:
    """The market on the model's lattice, what cleaning found, and the last day quoted."""
    quotes = read_quotes(market, read).named(saved.histories)
    present = sorted(
        {*quotes.surfaces["underlying"].unique(), *quotes.chains["underlying"].unique()}
    )
    if not set(names) & set(present):
        raise InputError(
            f"The market has no quotes of {', '.join(names)}, only of {', '.join(present[:20])}."
        )
    quotes = replace(
        quotes,
        surfaces=quotes.surfaces[quotes.surfaces["underlying"].isin(names)],
        chains=quotes.chains[quotes.chains["underlying"].isin(names)],
    )
    if date is not None:
        quotes = quotes_until(quotes, date, "date")
    projected = project_market(quotes, saved.model.factors.lattice, prepare)
    return projected.histories, projected.quality, quoted_dates(quotes)[-1]


def _join(stored: SurfaceHistory, given: SurfaceHistory, warnings: list[str]) -> SurfaceHistory:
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


def _shared_days(histories: dict[str, SurfaceHistory], date: np.datetime64 | None) -> np.ndarray:
    calendar = next(iter(histories.values())).dates
    for name, history in histories.items():
        if date is not None and date not in history.dates:
            earlier = history.until(date).dates
            nearest = f"the last before it is {earlier[-1]}" if len(earlier) else "none is earlier"
            raise InputError(
                f"There is no usable market for {name} on {date}; {nearest}. Choose another "
                "date, or give a market that has this one."
            )
        calendar = np.intersect1d(calendar, history.dates)
    if not len(calendar):
        raise InputError(f"{', '.join(histories)} have no day in common.")
    return calendar if date is None else calendar[calendar <= date]


def _check_after_training(date: np.datetime64, saved: SavedModel) -> None:
    if date < saved.model.train_end:
        raise InputError(
            f"{date} is before the end of the model's training ({saved.model.train_end}), so the "
            "model has seen what followed. Use a later date, or train with an earlier "
            "dataset.test_start."
        )
