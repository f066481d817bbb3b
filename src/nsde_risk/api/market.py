"""The market as of a date: a saved model's history, continued by the user's latest quotes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import Keys, as_day
from nsde_risk.api.market_input import MarketInput
from nsde_risk.api.market_warnings import (
    hole_warnings,
    join_names,
    proxy_warnings,
    quality_warnings,
    repair_warnings,
    shared_days_warnings,
)
from nsde_risk.api.saved_history import continued, join_warnings, on_calendar
from nsde_risk.api.valuation_day import check_after_training, check_has_market, latest_day
from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import OptionStyle, usual_style, with_book_style
from nsde_risk.io.events import read_events
from nsde_risk.io.pieces import Cached, PieceRunner, uncached
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.schema import QUALITY_COLUMNS, typed
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.calendars import calendar_name
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory, on_shared_days
from nsde_risk.market.prepare.bad_days import note_gaps, screen
from nsde_risk.market.prepare.findings import Findings, quality_table, repaired_days
from nsde_risk.market.prepare.histories import prepare_market, project_market
from nsde_risk.numerics.arrays import Dates
from nsde_risk.parallel import usable_cores
from nsde_risk.risk.proxies.days import book_days, holes_matter, last_usual_day
from nsde_risk.risk.proxies.filling import PROXY_COLUMNS, FilledHistories, fill_histories
from nsde_risk.risk.proxies.prices import price_history, screened_prices
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import with_keys

_KEYS_WITHOUT_MARKET = ("events", "american", "on_futures", "delivered")
"""Read settings that also bear on a saved history, and so may be given without a market."""
_KEYS_NOT_INHERITED = (
    "date",
    "expiry",
    "spot",
    "sheet",
    "zero_curve",
    "forward_curve",
    *_KEYS_WITHOUT_MARKET,
)
"""Read settings that described the training files, and say nothing about a later one."""
_LATTICE_KEYS = ("lattice_days", "lattice_deltas")
_SCREENED_DAYS = 1250
"""The latest days are searched for false ones, as far back as the engines' windows reach."""
_cache: ContextVar[Cached] = ContextVar("cache", default=uncached)


@contextmanager
def cached_markets(cache: Cached) -> Iterator[None]:
    """Open a context in which the days of chains that ``cache`` has seen are not prepared again."""
    token = _cache.set(cache)
    try:
        yield
    finally:
        _cache.reset(token)


@dataclass(frozen=True, eq=False)
class CurrentMarket:
    """The market of several underlyings, as it looked on ``date``.

    Attributes:
        histories: by underlying, all on the same days, so that engines share their draws.
        quality: what reading and cleaning found.
        own_histories: each history before its days were filled, or cut to those that all share.
        earliest: the first day of any of those.
        filled_days: by underlying, the days that came from a proxy.
        proxies: which proxies those were; see ``FilledHistories``.
        prices_only: the underlyings that have no option quotes.
    """

    date: np.datetime64
    histories: dict[str, SurfaceHistory]
    quality: pd.DataFrame
    warnings: list[str]
    own_histories: dict[str, SurfaceHistory]
    earliest: np.datetime64
    filled_days: dict[str, Dates]
    proxies: pd.DataFrame
    prices_only: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _PreparedHistory:
    """One underlying's whole history, and what preparing it found."""

    history: SurfaceHistory
    quality: pd.DataFrame
    warnings: list[str]


def current_market(
    saved: SavedModel, names: Sequence[str], market: Source | None, date: object, dataset: Keys
) -> CurrentMarket:
    """Return the market of ``names`` on ``date``, or else on the last day that they share."""
    return MarketData(saved, market, date, dataset).current(names)


class MarketData:
    """The saved histories and the user's market. Each underlying is prepared once, when needed.

    An underlying that was not saved with the model takes its whole history from ``market``, on a
    lattice of its own. Nothing after ``date`` is read. ``value_at_risk`` describes the arguments.
    """

    def __init__(
        self,
        saved: SavedModel,
        market: Source | None,
        date: object,
        dataset: Keys,
        calendar: str | None = None,
        events: Source | None = None,
    ) -> None:
        self._saved = saved
        self._date = None if date is None else as_day(date, "date")

        resets: dict[str, Any] = dict.fromkeys(_KEYS_NOT_INHERITED)
        resets["date"] = None if date is None else str(self._date)
        inherited = [replace(saved.read_settings, **resets), saved.prepare_settings]
        read_settings, self._prepare_settings = with_keys(inherited, dataset, "dataset")
        self._dataset_keys = dataset or {}
        if calendar is not None:
            calendar = calendar_name(str(calendar), "calendar")
        elif self._prepare_settings.calendar != saved.prepare_settings.calendar:
            calendar = self._prepare_settings.calendar
        self._calendar = calendar
        if market is None and set(self._dataset_keys) - set(_KEYS_WITHOUT_MARKET):
            raise InputError("dataset keys say how to read the market, but no market is given.")

        if events is not None and read_settings.events is not None:
            raise InputError("events and dataset.events are the same thing. Give only one.")
        self.events_source = read_settings.events if events is None else events
        self._event_table = None
        if self.events_source is not None:
            parse_options = replace(read_settings.parse_options(), sheet=None)
            self._event_table = read_events(self.events_source, parse_options)

        self._work = PieceRunner(_cache.get(), usable_cores())
        self._input = MarketInput(market, read_settings, self._work, saved.histories, self._date)
        self._prepared: dict[str, _PreparedHistory] = {}

    def current(
        self,
        names: Sequence[str],
        is_trained: bool = True,
        book_styles: Mapping[str, OptionStyle] | None = None,
        proxies: Mapping[str, str] | None = None,
    ) -> CurrentMarket:
        """Return the market on the chosen date, or else on the last that ``names`` allow.

        Args:
            is_trained: whether the engine has seen the model's training days, so that no earlier
                date can be valued.
            book_styles: the kind of options that a book holds on each underlying, which the market
                is taken to quote unless more is known.
            proxies: those that the caller chose, by underlying. With None no day is filled at all.
        """
        # A saved lattice was chosen on the training days too.
        has_seen_training = is_trained or any(name in self._saved.histories for name in names)
        if self._date is not None and has_seen_training:
            check_after_training(self._date, self._saved)
        histories = self._whole_histories(names, book_styles or {}, proxies, self._date)
        today = self._date
        if today is None:
            today = latest_day(histories, can_fill=proxies is not None)
            if has_seen_training:
                check_after_training(today, self._saved)
        market = self.on(today, names, book_styles, proxies)

        events = self._event_table
        if events is not None and not any(Events.of(events, name) for name in names):
            market.warnings.append(
                f"events has no row for {join_names(names)}, and none for all underlyings. It "
                f"names {join_names(sorted(set(events['underlying'])))}."
            )
        last_quoted = max(self._input.quoted_dates(name)[-1] for name in histories)
        if self._date is None and today < last_quoted:
            market.warnings.append(
                f"The date is {today}, the last with a usable market for {join_names(names)}, "
                f"although there are quotes up to {last_quoted}."
            )
        return market

    def on(
        self,
        today: np.datetime64,
        names: Sequence[str],
        book_styles: Mapping[str, OptionStyle] | None = None,
        proxies: Mapping[str, str] | None = None,
    ) -> CurrentMarket:
        """Return the market as it looked on any day. ``current`` describes the other arguments."""
        whole_histories = self._whole_histories(names, book_styles or {}, proxies, today)
        check_has_market(whole_histories, today, can_fill=proxies is not None)
        findings = {name: Findings(name) for name in whole_histories}
        screened = {
            name: self._without_false_days(history.until(today), findings[name])
            for name, history in whole_histories.items()
        }
        quality = self._quality_table(findings)
        warnings = [text for name in screened for text in self._prepared[name].warnings]
        for name, history in screened.items():
            warnings += quality_warnings(quality, history)
            warnings += repair_warnings(self._repaired_days(name, quality), history)

        prices_only = tuple(filter(self._input.has_only_prices, screened))
        filled = _fill_holes(screened, names, proxies, prices_only)
        shared = on_shared_days(filled.histories)
        own_histories = {name: screened[name] for name in names}
        warnings += proxy_warnings(filled, own_histories)
        warnings += shared_days_warnings(own_histories, shared)
        return CurrentMarket(
            date=today,
            histories=shared,
            quality=quality,
            warnings=warnings,
            own_histories=own_histories,
            earliest=min(history.dates[0] for history in own_histories.values()),
            filled_days=filled.filled_days,
            proxies=filled.proxies,
            prices_only=tuple(name for name in prices_only if name in names),
        )

    def _whole_histories(
        self,
        names: Sequence[str],
        book_styles: Mapping[str, OptionStyle],
        proxies: Mapping[str, str] | None,
        date: np.datetime64 | None,
    ) -> dict[str, SurfaceHistory]:
        """Return the histories of ``names`` and of their chosen proxies, preparing any new one."""
        proxy_names = _proxies_for(names, proxies).values()
        self._input.check_proxies(proxy_names)
        self._input.check_underlyings(names)
        needed = list(dict.fromkeys([*names, *proxy_names]))
        if date is None:
            date = last_usual_day([self._input.quoted_dates(name) for name in needed])
        for name in needed:
            if name not in self._prepared:
                prepared = self._prepare(name, book_styles.get(name, OptionStyle()), date)
                history = replace(prepared.history, events=self._events(name, date))
                self._prepared[name] = replace(prepared, history=history)
        return {name: self._prepared[name].history for name in needed}

    def _events(self, name: str, today: np.datetime64) -> Events | None:
        """Return the saved events of one underlying, as the caller's calendar continues them."""
        new_events = Events.of(self._event_table, name)
        history = self._saved.histories.get(name)
        if history is None or history.events is None:
            return new_events
        return history.events if new_events is None else history.events.updated(new_events, today)

    def _prepare(self, name: str, book_style: OptionStyle, date: np.datetime64) -> _PreparedHistory:
        """Build one underlying's history from its prices, its saved days or its quotes."""
        no_findings = typed([], QUALITY_COLUMNS)
        if self._input.has_only_prices(name):
            prices = self._input.prices[name]
            history = price_history(name, prices, self._calendar, self._events(name, date))
            return _PreparedHistory(history, no_findings, [])

        quotes = self._input.quotes.get(name)
        style = self._option_style(name, quotes, book_style)
        if quotes is None:
            warnings = []
            if self._input.source is not None:
                warnings.append(f"The market has no quotes of {name}: the saved ones are used.")
            history = on_calendar(self._saved, name, self._calendar)
            return _PreparedHistory(history.styled(style), no_findings, warnings)

        quotes = replace(quotes, styles={name: style})
        if name in self._saved.histories:
            prepared = self._continue_saved(name, quotes)
        else:
            prepared = self._prepare_unsaved(name, quotes, date)
        return replace(prepared, history=prepared.history.styled(style))

    def _continue_saved(self, name: str, quotes: QuoteHistory) -> _PreparedHistory:
        """Move the quotes to the saved lattice, and join them to the saved history."""
        stored = on_calendar(self._saved, name, self._calendar)
        market = project_market(quotes, stored.lattice, self._prepare_settings, self._work)
        history = continued(stored, market.histories[name])
        kept_days = len(history) - len(market.histories[name])
        from_last_kept = history[max(kept_days - 1, 0) :]
        training = self._saved.training(self._saved.histories[name])
        warnings = [*join_warnings(history, kept_days), *hole_warnings(from_last_kept, training)]
        return _PreparedHistory(history, market.quality, warnings)

    def _prepare_unsaved(
        self, name: str, quotes: QuoteHistory, date: np.datetime64
    ) -> _PreparedHistory:
        """Prepare the quotes on a lattice of their own, which no day after ``date`` may shape."""
        resets: dict[str, Any] = {key: () for key in _LATTICE_KEYS if key not in self._dataset_keys}
        settings = replace(self._prepare_settings, calendar=self._calendar, **resets)
        quotes = quotes.until(max(date, quotes.dates[0]), "date")
        market = prepare_market(quotes, None, settings, self._work, self._event_table)
        history = market.histories[name]
        return _PreparedHistory(history, market.quality, list(hole_warnings(history, history)))

    def _option_style(
        self, name: str, quotes: QuoteHistory | None, book_style: OptionStyle
    ) -> OptionStyle:
        """Return the kind of an underlying's options, from the first source that knows it.

        In order, these are today's keys, the saved keys, the market, the saved history, the
        underlying's name, and the book.
        """
        history = self._saved.histories.get(name)
        styles = [
            self._input.settings.style(name),
            OptionStyle() if history is None else self._saved.read_settings.style(name),
            quotes.style(name) if quotes else OptionStyle(),
            OptionStyle() if history is None else history.style,
            usual_style(name),
        ]
        has_new_chains = bool(quotes and any(part.underlying == name for part in quotes.chains))
        has_saved_chains = history is not None and bool(history.listed.any())
        known_style = reduce(OptionStyle.otherwise, styles)
        return with_book_style(known_style, book_style, name, has_new_chains or has_saved_chains)

    def _repaired_days(self, name: str, quality: pd.DataFrame) -> dict[str, str]:
        """Return what repair did, by date, to the market's days and to the saved ones before."""
        repairs = dict(self._saved.repairs.get(name, {}))
        quotes = self._input.quotes.get(name)
        if quotes is not None:
            repairs = {day: text for day, text in repairs.items() if day < str(quotes.dates[0])}
        return repairs | repaired_days(quality).get(name, {})

    def _without_false_days(self, history: SurfaceHistory, findings: Findings) -> SurfaceHistory:
        """Drop the days that look false as of the history's last, and add to ``findings``."""
        settings = self._prepare_settings
        first_day = max(len(history) - _SCREENED_DAYS, 1)
        if self._input.has_only_prices(history.underlying):
            history = screened_prices(history, settings, findings, first_day)
        else:
            history = screen(history, len(history), settings, findings, first_day).as_known()
        note_gaps(history[first_day - 1 :], findings)
        return history

    def _quality_table(self, findings: Mapping[str, Findings]) -> pd.DataFrame:
        """Join what reading and preparing found with each underlying's further ``findings``."""
        tables = [self._prepared[name].quality for name in findings]
        if self._input.source is not None:
            tables.insert(0, self._input.reading_findings())
        table = quality_table(pd.concat(tables), list(findings.values()))
        return table.drop_duplicates(ignore_index=True)


def _proxies_for(names: Collection[str], proxies: Mapping[str, str] | None) -> dict[str, str]:
    return {name: proxy for name, proxy in (proxies or {}).items() if name in names}


def _fill_holes(
    histories: Mapping[str, SurfaceHistory],
    names: Sequence[str],
    proxies: Mapping[str, str] | None,
    prices_only: Collection[str],
) -> FilledHistories:
    """Return the histories of ``names``, with holes filled if that is allowed and worth while."""
    if proxies is not None:
        chosen_proxies = _proxies_for(names, proxies)
        days = book_days(histories, chosen_proxies)
        if chosen_proxies or holes_matter(histories.values(), days):
            return fill_histories(histories, names, days, chosen_proxies, prices_only)
    return FilledHistories(
        histories={name: histories[name] for name in names},
        filled_days={name: histories[name].dates[:0] for name in names},
        proxies=pd.DataFrame(columns=list(PROXY_COLUMNS)),
    )
