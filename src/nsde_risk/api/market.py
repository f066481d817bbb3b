"""The market as of a date: a saved model's history, continued by the user's latest quotes."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import Keys, day
from nsde_risk.api.market_warnings import (
    cut_warnings,
    hole_warnings,
    proxy_warnings,
    quality_warnings,
    repair_warnings,
    some_names,
)
from nsde_risk.api.saved_history import continued, on_calendar
from nsde_risk.errors import InputError
from nsde_risk.io.contracts.listings import Style, usual_style, with_held
from nsde_risk.io.events import read_events
from nsde_risk.io.pieces import Cached, Work, uncached
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.io.quotes.prices import read_market
from nsde_risk.io.quotes.schema import QUALITY_COLUMNS, typed
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.calendars import calendar_name
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory, on_shared_days, shared_dates
from nsde_risk.market.prepare.bad_days import note_gaps, screen
from nsde_risk.market.prepare.findings import Findings, quality_table, repaired_days
from nsde_risk.market.prepare.histories import prepare_market, project_market
from nsde_risk.numerics.arrays import Dates
from nsde_risk.parallel import usable_cores
from nsde_risk.risk.proxies.days import book_days, holes_matter, last_usual_day
from nsde_risk.risk.proxies.filling import PROXY_COLUMNS, FilledHistories, fill_histories
from nsde_risk.risk.proxies.prices import price_history, screened_prices
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import updated

_STYLE_KEYS = ("american", "on_futures", "delivered")
_WITHOUT_MARKET = ("events", *_STYLE_KEYS)
"""Read settings that also bear on a saved history."""
_ONE_INPUT_ONLY = (
    "date",
    "expiry",
    "spot",
    "sheet",
    "zero_curve",
    "forward_curve",
    *_WITHOUT_MARKET,
)
"""Read settings that described the training files, and say nothing about a later one."""
_LATTICE_KEYS = ("lattice_days", "lattice_deltas")
_SCREENED_DAYS = 1250
"""As far back as the engines' windows reach."""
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
    """Histories on one calendar, all ending on ``date``, so that engines share their draws.

    Attributes:
        earliest: the first day of any history, before they were cut to those that they share.
        own: each history before that, and before any of its days were filled.
        filled_days: by underlying, the days that came from a proxy.
        proxies: which proxies those were; see ``FilledHistories``.
        prices_only: the underlyings that have no option quotes.
    """

    date: np.datetime64
    histories: dict[str, SurfaceHistory]
    quality: pd.DataFrame
    warnings: list[str]
    earliest: np.datetime64
    own: dict[str, SurfaceHistory]
    filled_days: dict[str, Dates]
    proxies: pd.DataFrame
    prices_only: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Prepared:
    """One underlying's whole history, and what preparing it found."""

    history: SurfaceHistory
    quality: pd.DataFrame
    warnings: list[str]


def current_market(
    saved: SavedModel, names: Sequence[str], market: Source | None, date: object, dataset: Keys
) -> CurrentMarket:
    """The histories of ``names`` up to ``date``, or else to the last day that they share."""
    return MarketData(saved, market, date, dataset).current(names)


class MarketData:
    """The saved histories and the user's market. Each underlying is prepared once, when needed.

    An underlying that was not saved with the model takes its whole history from ``market``, on a
    lattice of its own. Nothing after ``date`` is read.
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
        self._source = market
        self._dataset = dataset
        self._wanted = None if date is None else day(date, "date")
        cleared: dict = dict.fromkeys(_ONE_INPUT_ONLY)
        cleared["date"] = None if date is None else str(self._wanted)
        usual = [replace(saved.read_settings, **cleared), saved.prepare_settings]
        self._read, self._prepare = updated(usual, dataset, "dataset")
        if calendar is not None:
            calendar = calendar_name(str(calendar), "calendar")
        elif self._prepare.calendar != saved.prepare_settings.calendar:
            calendar = self._prepare.calendar
        self._calendar = calendar
        if market is None and set(dataset or ()) - set(_WITHOUT_MARKET):
            raise InputError("dataset keys say how to read the market, but no market is given.")
        if events is not None and self._read.events is not None:
            raise InputError("events and dataset.events are the same thing. Give only one.")
        self.events_source = self._read.events if events is None else events
        self._events = None
        if self.events_source is not None:
            parse_options = replace(self._read.parse_options(), sheet=None)
            self._events = read_events(self.events_source, parse_options)
        self._work = Work(_cache.get(), usable_cores())
        self._prepared: dict[str, _Prepared] = {}

    def current(
        self,
        names: Sequence[str],
        is_trained: bool = True,
        held: Mapping[str, Style] | None = None,
        proxies: Mapping[str, str] | None = None,
    ) -> CurrentMarket:
        """The market on the date that was asked for, or else on the last that ``names`` allow.

        Args:
            is_trained: whether the engine has seen the model's training days, so that no earlier
                date can be valued.
            held: the kind of options that a book holds on each underlying, which the market is
                taken to quote unless more is known.
            proxies: given ones, by underlying. With None no missing day is filled at all.
        """
        # A saved lattice was chosen on the training days too.
        is_trained = is_trained or any(name in self._saved.histories for name in names)
        if self._wanted is not None and is_trained:
            _check_after_training(self._wanted, self._saved)
        histories = self._histories(names, held or {}, proxies, self._wanted)
        today = _valuation_day(histories, proxies, self._wanted)
        if is_trained:
            _check_after_training(today, self._saved)
        market = self.on(today, names, held, proxies)
        if self._events is not None and not any(Events.of(self._events, name) for name in names):
            market.warnings.append(
                f"events has no row for {some_names(names)}, and none for all underlyings. It "
                f"names {some_names(sorted(set(self._events['underlying'])))}."
            )
        last_quoted = max(self._quoted_dates(name)[-1] for name in histories)
        if self._wanted is None and today < last_quoted:
            market.warnings.append(
                f"The date is {today}, the last with a usable market for {some_names(names)}, "
                f"although there are quotes up to {last_quoted}."
            )
        return market

    def on(
        self,
        today: np.datetime64,
        names: Sequence[str],
        held: Mapping[str, Style] | None = None,
        proxies: Mapping[str, str] | None = None,
    ) -> CurrentMarket:
        """The market as it looked on any day. Other arguments are those of ``current``."""
        whole = self._histories(names, held or {}, proxies, today)
        _valuation_day(whole, proxies, today)
        findings = [Findings(name) for name in whole]
        own = {}
        for found in findings:
            own[found.underlying] = self._screened(whole[found.underlying].until(today), found)
        quality = self._quality(whole, findings)
        warnings = [text for name in whole for text in self._prepared[name].warnings]
        for history in own.values():
            warnings += quality_warnings(quality, history)
            warnings += repair_warnings(self._repairs(history.underlying, quality), history)

        prices_only = tuple(filter(self._has_only_prices, own))
        filled = _filled(own, names, proxies, prices_only)
        shared = on_shared_days(filled.histories)
        own = {name: own[name] for name in names}
        warnings += proxy_warnings(filled, own)
        warnings += cut_warnings(own, shared)
        return CurrentMarket(
            date=today,
            histories=shared,
            quality=quality,
            warnings=warnings,
            earliest=min(history.dates[0] for history in own.values()),
            own=own,
            filled_days=filled.filled_days,
            proxies=filled.proxies,
            prices_only=tuple(name for name in prices_only if name in names),
        )

    @cached_property
    def _given(self) -> tuple[QuoteHistory, pd.DataFrame]:
        """All the quotes and prices of the user's market."""
        assert self._source is not None
        quotes, prices = read_market(self._source, self._read, self._work)
        return quotes.named(self._saved.histories), prices

    @cached_property
    def _quotes(self) -> dict[str, QuoteHistory]:
        """By underlying, up to the date. One pass parts them, however many they are."""
        if self._source is None:
            return {}
        every = self._given[0]
        every = replace(every, quality=every.quality[:0])
        surfaces = dict(list(every.surfaces.groupby("underlying")))
        quotes = {}
        for name in every.underlyings:
            own = replace(every, surfaces=surfaces.get(name, every.surfaces[:0])).of([name])
            if self._wanted is None:
                quotes[name] = own
            elif own.dates[0] <= self._wanted:
                quotes[name] = own.until(self._wanted, "date")
        return quotes

    @cached_property
    def _prices(self) -> dict[str, pd.DataFrame]:
        """By underlying, up to the date."""
        if self._source is None:
            return {}
        prices = self._given[1]
        if self._wanted is not None:
            prices = prices[prices["date"] <= self._wanted]
        return dict(list(prices.groupby("underlying")))

    def _has_only_prices(self, name: str) -> bool:
        has_options = name in self._quotes or name in self._saved.histories
        return name in self._prices and not has_options

    def _quoted_dates(self, name: str) -> Dates:
        if name in self._quotes:
            return self._quotes[name].dates
        if name in self._saved.histories:
            return self._saved.histories[name].dates
        return self._prices[name]["date"].to_numpy("datetime64[D]")

    def _histories(
        self,
        names: Sequence[str],
        held: Mapping[str, Style],
        proxies: Mapping[str, str] | None,
        date: np.datetime64 | None,
    ) -> dict[str, SurfaceHistory]:
        """The whole histories of ``names`` and of their given proxies."""
        given = _given_for(names, proxies)
        self._check_quoted(names, given.values())
        needed = list(dict.fromkeys([*names, *given.values()]))
        if date is None:
            date = last_usual_day([self._quoted_dates(name) for name in needed])
        for name in needed:
            if name not in self._prepared:
                prepared = self._prepare_one(name, held, date)
                history = replace(prepared.history, events=self._events_of(name, date))
                self._prepared[name] = replace(prepared, history=history)
        return {name: self._prepared[name].history for name in needed}

    def _events_of(self, name: str, today: np.datetime64) -> Events | None:
        """The saved events of one underlying, as the given calendar continues them."""
        given = Events.of(self._events, name)
        history = self._saved.histories.get(name)
        if history is None or history.events is None:
            return given
        return history.events if given is None else history.events.updated(given, today)

    def _check_quoted(self, names: Sequence[str], proxies: Collection[str]) -> None:
        """Only a saved underlying may have no quotes, and only on a day that was saved."""
        saved = self._saved.histories
        quoted = {*self._quotes, *self._prices}
        for proxy in sorted(set(proxies) - quoted - set(saved)):
            raise InputError(
                f"proxies names {proxy}, which is neither in the market nor in the model. They "
                f"have {some_names(sorted({*quoted, *saved}))}."
            )
        if self._source is None:
            lacking = [name for name in names if name not in saved]
            if lacking:
                raise InputError(f"The model has no history of {some_names(lacking)}: give market.")
            return
        lacking = [name for name in names if name not in self._quotes]
        lacking = [name for name in lacking if not self._has_only_prices(name)]
        if len(lacking) < len(names) and self._wanted is not None:
            on_file = {name for name in saved if self._wanted in saved[name].dates}
            lacking = [name for name in lacking if name not in on_file]
        if not lacking:
            return
        every, prices = self._given
        present = sorted({*every.underlyings, *prices["underlying"]})
        later = every.of(lacking)
        if later.underlyings and self._wanted is not None:
            raise InputError(
                f"date ({self._wanted}) is before the first day of the data ({later.dates[0]}) "
                f"for {some_names(later.underlyings)}."
            )
        others = [name for name in present if name not in lacking]
        raise InputError(
            f"The market has no quotes of {some_names(lacking)}, only of {some_names(others)}."
        )

    def _prepare_one(self, name: str, held: Mapping[str, Style], date: np.datetime64) -> _Prepared:
        saved = self._saved
        no_findings = typed([], QUALITY_COLUMNS)
        if self._has_only_prices(name):
            history = price_history(
                name, self._prices[name], self._calendar, self._events_of(name, date)
            )
            return _Prepared(history, no_findings, [])
        quotes = self._quotes.get(name)
        style = _style(name, self._read, quotes, saved, held)
        warnings = []
        if quotes is None:
            if self._source is not None:
                warnings.append(f"The market has no quotes of {name}: the saved ones are used.")
            history = on_calendar(saved, name, self._calendar)
            return _Prepared(history.styled(style), no_findings, warnings)

        quotes = replace(quotes, styles={name: style})
        if name in saved.histories:
            stored = on_calendar(saved, name, self._calendar)
            market = project_market(quotes, stored.lattice, self._prepare, self._work)
            history = continued(stored, market.histories[name], warnings)
            usual = saved.training(saved.histories[name])
        else:
            # The lattice is its own, and no day after the valuation may shape it.
            chosen: dict = {key: () for key in _LATTICE_KEYS if key not in (self._dataset or {})}
            settings = replace(self._prepare, calendar=self._calendar, **chosen)
            quotes = quotes.until(max(date, quotes.dates[0]), "date")
            market = prepare_market(quotes, None, settings, self._work, self._events)
            history = usual = market.histories[name]
        since = max(len(history) - len(market.histories[name]) - 1, 0)
        warnings += hole_warnings(history[since:], usual)
        return _Prepared(history.styled(style), market.quality, warnings)

    def _repairs(self, name: str, quality: pd.DataFrame) -> dict[str, str]:
        """The repaired days of the given market, and of the saved history before it."""
        saved = dict(self._saved.repairs.get(name, {}))
        quotes = self._quotes.get(name)
        if quotes is not None:
            saved = {day: text for day, text in saved.items() if day < str(quotes.dates[0])}
        return saved | repaired_days(quality).get(name, {})

    def _screened(self, known: SurfaceHistory, found: Findings) -> SurfaceHistory:
        """Only now, with nothing later in sight, is it known which days were false."""
        first = max(len(known) - _SCREENED_DAYS, 1)
        if self._has_only_prices(known.underlying):
            known = screened_prices(known, self._prepare, found, first)
        else:
            known = screen(known, len(known), self._prepare, found, first).as_known()
        note_gaps(known[first - 1 :], found)
        return known

    def _quality(self, names: Collection[str], findings: list[Findings]) -> pd.DataFrame:
        tables = [self._prepared[name].quality for name in names]
        if self._source is not None:
            of_reading = self._given[0].quality
            if self._wanted is not None:
                # A finding about a whole file has no date, and stays.
                of_reading = of_reading[~(pd.to_datetime(of_reading["date"]) > self._wanted)]
            tables.insert(0, of_reading)
        return quality_table(pd.concat(tables), findings).drop_duplicates(ignore_index=True)


def _given_for(names: Collection[str], proxies: Mapping[str, str] | None) -> dict[str, str]:
    return {name: proxy for name, proxy in (proxies or {}).items() if name in names}


def _filled(
    own: Mapping[str, SurfaceHistory],
    names: Sequence[str],
    proxies: Mapping[str, str] | None,
    prices_only: Collection[str],
) -> FilledHistories:
    """The histories of ``names``, with their holes filled if that is allowed and worth while."""
    if proxies is not None:
        given = _given_for(names, proxies)
        days = book_days(own, given)
        if given or holes_matter(own.values(), days):
            return fill_histories(own, names, days, given, prices_only)
    return FilledHistories(
        histories={name: own[name] for name in names},
        filled_days={name: own[name].dates[:0] for name in names},
        proxies=pd.DataFrame(columns=list(PROXY_COLUMNS)),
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


def _valuation_day(
    histories: Mapping[str, SurfaceHistory],
    proxies: Mapping[str, str] | None,
    date: np.datetime64 | None,
) -> np.datetime64:
    """``date`` if the histories can be valued on it, or without one the last day that they can."""
    if date is None and proxies is not None:
        return last_usual_day([history.dates for history in histories.values()])
    if date is None:
        days = shared_dates(histories.values())
        if not len(days):
            raise InputError(f"{some_names(histories)} have no day in common.")
        return np.datetime64(days[-1], "D")
    lacking = [name for name, history in histories.items() if date not in history.dates]
    can_fill = proxies is not None and len(lacking) < len(histories)
    for name in lacking:
        earlier = histories[name].until(date).dates
        if not (can_fill and len(earlier)):
            nearest = f"the last before it is {earlier[-1]}" if len(earlier) else "none is earlier"
            raise InputError(
                f"There is no usable market for {name} on {date}; {nearest}. Choose another "
                "date, or give a market that has this one."
            )
    return date


def _check_after_training(date: np.datetime64, saved: SavedModel) -> None:
    if saved.train_end is not None and date < saved.train_end:
        raise InputError(
            f"{date} is before the end of the model's training ({saved.train_end}), so the "
            "model has seen what followed. Use a later date, or train with an earlier "
            "dataset.test_start."
        )
