"""The market as of a date: a saved model's history, continued by the user's latest quotes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import Keys, day
from nsde_risk.api.market_warnings import cut_warnings, hole_warnings, quality_warnings
from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import Style, usual_style, with_held
from nsde_risk.io.pieces import Cached, Work, uncached
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.piecewise import read_history
from nsde_risk.io.quotes.schema import QUALITY_COLUMNS
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.calendars import Calendar, calendar_name, choose_calendar
from nsde_risk.market.history import MIN_TRAINING_DAYS, SurfaceHistory, on_shared_days, shared_dates
from nsde_risk.market.prepare.bad_days import note_gaps, screen
from nsde_risk.market.prepare.findings import Findings, quality_table
from nsde_risk.market.prepare.histories import prepare_market, project_market
from nsde_risk.parallel import usable_cores
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import updated

_STYLE_KEYS = ("american", "on_futures")
_ONE_INPUT_ONLY = ("date", "expiry", "spot", "sheet", "zero_curve", "forward_curve", *_STYLE_KEYS)
"""Read settings that described the training files, and say nothing about a later one."""
_LATTICE_KEYS = ("lattice_days", "lattice_deltas")
_VOL_RANGE = 5.0
_LARGE_RETURN = 0.2
_SCREENED_DAYS = 1250
"""As far back as the engines' windows reach."""
_SPARSE = 0.1
_cache: ContextVar[Cached] = ContextVar("cache", default=uncached)


@contextmanager
def cached_markets(cache: Cached) -> Iterator[None]:
    """Inside, the days of chains that ``cache`` has seen are not prepared again."""
    token = _cache.set(cache)
    try:
        yield
    finally:
        _cache.reset(token)


@dataclass(frozen=True, eq=False)
class CurrentMarket:
    """Histories on one calendar, all ending on ``date``, so that engines share their draws."""

    date: np.datetime64
    histories: dict[str, SurfaceHistory]
    quality: pd.DataFrame
    warnings: list[str]
    earliest: np.datetime64
    """The first day of any history, before they were cut to those that they share."""


def current_market(
    saved: SavedModel,
    names: Sequence[str],
    market: Source | None,
    date: object,
    dataset: Keys,
    calendar: str | None = None,
    is_trained: bool = True,
    held: Mapping[str, Style] | None = None,
) -> CurrentMarket:
    """The histories of ``names`` up to ``date``, or else to the last day that they share.

    An underlying that was not saved with the model takes its whole history from ``market``, on a
    lattice of its own. ``held`` is the kind of options that a book holds on each, which the market
    is taken to quote unless more is known. ``is_trained`` says that the engine has seen the
    model's training days, so that no earlier date can be valued.
    """
    wanted = None if date is None else day(date, "date")
    cleared: dict = dict.fromkeys(_ONE_INPUT_ONLY) | {"date": None if date is None else str(wanted)}
    read, prepare = updated(
        [replace(saved.read_settings, **cleared), saved.prepare_settings], dataset, "dataset"
    )
    if calendar is not None:
        calendar = calendar_name(str(calendar), "calendar")
    elif prepare.calendar != saved.prepare_settings.calendar:
        calendar = prepare.calendar
    seen = [name for name in names if name in saved.histories]
    histories = {name: _on_calendar(saved, name, calendar) for name in seen}
    quality, warnings = pd.DataFrame(columns=list(QUALITY_COLUMNS)), list[str]()
    # A saved lattice was chosen on the training days too.
    trained = is_trained or bool(seen)
    if wanted is not None and trained:
        _check_after_training(wanted, saved)
    work = Work(_cache.get(), usable_cores())
    quotes = None if market is None else _read(saved, names, market, wanted, read, work)
    styles = {name: _style(name, read, quotes, saved, held or {}) for name in names}
    if quotes is not None:
        quoted, quality = quotes.dates[-1], quotes.quality
        quotes = replace(quotes, quality=quality[:0], styles=styles)
        for name in names:
            own = quotes.of([name])
            if name not in seen:
                chosen: dict = {key: () for key in _LATTICE_KEYS if key not in (dataset or {})}
                own = own.until(_last_shared(quotes), "date")
                prepared = prepare_market(
                    own, None, replace(prepare, calendar=calendar, **chosen), work
                )
                histories[name] = prepared.histories[name]
            elif own.underlyings:
                prepared = project_market(own, saved.histories[name].lattice, prepare, work)
                histories[name] = _join(histories[name], prepared.histories[name], warnings)
            elif wanted is not None and wanted in histories[name].dates:
                warnings.append(f"The market has no quotes of {name}: the saved ones are used.")
                continue
            else:
                raise _not_quoted([name], quotes)
            quality = pd.concat([quality, prepared.quality])
            history = histories[name]
            since = max(len(history) - len(prepared.histories[name]) - 1, 0)
            usual = saved.training(saved.histories[name]) if name in seen else history
            warnings += hole_warnings(history[since:], usual)
    elif set(dataset or ()) - set(_STYLE_KEYS):
        raise InputError("dataset keys say how to read the market, but no market is given.")
    else:
        quoted = max(history.dates[-1] for history in histories.values())

    histories = {name: histories[name].styled(styles[name]) for name in names}
    today = _shared_days(histories, wanted)[-1]
    if trained:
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
    quality = quality_table(quality, findings).drop_duplicates(ignore_index=True)
    for history in histories.values():
        warnings += quality_warnings(quality, history)
    shared = on_shared_days(histories)
    warnings += cut_warnings(histories, shared)
    return CurrentMarket(
        today, shared, quality, warnings, min(h.dates[0] for h in histories.values())
    )


def _style(
    name: str,
    read: ReadSettings,
    quotes: QuoteHistory | None,
    saved: SavedModel,
    held: Mapping[str, Style],
) -> Style:
    """From the first that knows: the keys, the market, the model, the name and the book."""
    history = saved.histories.get(name)
    known = [
        read.style(name),
        Style() if history is None else saved.read_settings.style(name),
        quotes.style(name) if quotes else Style(),
        Style() if history is None else history.style,
        usual_style(name),
    ]
    has_chains = bool(quotes and any(part.underlying == name for part in quotes.chains))
    has_chains |= history is not None and bool(history.listed.any())
    return with_held(reduce(Style.otherwise, known), held.get(name, Style()), name, has_chains)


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


def training_days(saved: SavedModel, history: SurfaceHistory) -> SurfaceHistory:
    """The days from which a neural engine takes its residuals."""
    days = saved.training(history)
    if len(days) < MIN_TRAINING_DAYS:
        raise InputError(
            f"{history.underlying} has {len(days)} days up to the end of training "
            f"({saved.train_end}) that any other underlyings here have too, and "
            f"{MIN_TRAINING_DAYS} are needed. Take it on its own, or train on a longer history."
        )
    return days


def _read(
    saved: SavedModel,
    names: Sequence[str],
    market: Source,
    date: np.datetime64 | None,
    read: ReadSettings,
    work: Work,
) -> QuoteHistory:
    """The quotes of ``names`` up to ``date``. Only a saved underlying may have none."""
    every = read_history(market, read, work).named(saved.histories)
    absent = [name for name in names if name not in every.underlyings]
    if len(absent) == len(names):
        raise _not_quoted(absent, every)
    quotes = every.of(names) if date is None else every.of(names).until(date, "date")
    if unknown := set(names) - {*saved.histories, *quotes.underlyings}:
        raise _not_quoted(sorted(unknown), every if unknown & set(absent) else quotes)
    return quotes


def _not_quoted(names: Sequence[str], quotes: QuoteHistory) -> InputError:
    present = ", ".join(quotes.underlyings[:20])
    return InputError(f"The market has no quotes of {', '.join(names)}, only of {present}.")


def _last_shared(quotes: QuoteHistory) -> np.datetime64:
    """No valuation date is later, so no lattice may be chosen on later days."""
    dates = reduce(np.intersect1d, (quotes.of([n]).dates for n in quotes.underlyings))
    if not len(dates):
        raise InputError(f"{', '.join(quotes.underlyings)} have no day in common.")
    return np.datetime64(dates[-1], "D")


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


def _shared_days(histories: dict[str, SurfaceHistory], date: np.datetime64 | None) -> np.ndarray:
    for name, history in histories.items():
        if date is not None and date not in history.dates:
            earlier = history.until(date).dates
            nearest = f"the last before it is {earlier[-1]}" if len(earlier) else "none is earlier"
            raise InputError(
                f"There is no usable market for {name} on {date}; {nearest}. Choose another "
                "date, or give a market that has this one."
            )
    if not len(calendar := shared_dates(histories.values())):
        raise InputError(f"{', '.join(histories)} have no day in common.")
    return calendar if date is None else calendar[calendar <= date]


def _check_after_training(date: np.datetime64, saved: SavedModel) -> None:
    if saved.train_end is not None and date < saved.train_end:
        raise InputError(
            f"{date} is before the end of the model's training ({saved.train_end}), so the "
            "model has seen what followed. Use a later date, or train with an earlier "
            "dataset.test_start."
        )
