"""What every question about a book starts from: positions, the day's market and its scenarios."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.api import engines
from nsde_risk.api.arguments import as_model, day, number, proxy_names, whole
from nsde_risk.api.market import CurrentMarket, MarketData
from nsde_risk.api.market_warnings import curve_warnings, some_names
from nsde_risk.api.request import MarkChoice, Request
from nsde_risk.engines.learners import TrainedEngine
from nsde_risk.engines.protocols import Anchors, Engine, Filters
from nsde_risk.engines.registry import engine_names
from nsde_risk.engines.schedule.listing import overlooked
from nsde_risk.engines.schedule.missing import coming_event_warnings, past_event_warnings
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.books.previous import PreviousDay, SavedResult
from nsde_risk.io.books.reader import Book, read_book
from nsde_risk.io.contracts.listings import Style
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.parallel import usable_cores
from nsde_risk.risk.books.cross_check import cross_check
from nsde_risk.risk.books.currencies import in_one_currency, with_currencies
from nsde_risk.risk.books.exposure import Exposure, QuotedExposure
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.risk.books.result import Forecast
from nsde_risk.risk.books.schedule import schedule_table
from nsde_risk.risk.changes.expiry import as_listed, settled
from nsde_risk.risk.measures import check_scenarios
from nsde_risk.risk.proxies.filling import QuotedMoves
from nsde_risk.risk.scenario_set import ScenarioSet, check_shared
from nsde_risk.risk.stress.past import still_engine
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import convert, updated
from nsde_risk.valuation.listed.replay import PastMoves

logger = logging.getLogger(__name__)

_SHOWN_FILES = 3


class Desk:
    """A book, and any other lists of contracts, on one day and under shared scenarios.

    Attributes:
        book: the positions of that day.
        others: as given, with their underlyings named and their currencies filled in.
        previous: the earlier day with which this one is compared, if any.
        no_var: what a VaR needs, if the history is too short. The scenario sets then have
            one scenario, in which nothing moves.
        contradictions: where the market speaks against the books. They lead all warnings.
        schedule: the events and closures within the horizon.
        warnings: about the market and the engine. They are not logged yet.
    """

    def __init__(
        self, request: Request, others: Sequence[Book] = (), earlier: SavedResult | None = None
    ) -> None:
        self._request = request
        self._past: dict[str, PastMoves] = defaultdict(PastMoves)
        self._check_arguments()
        saved = self._saved
        books = with_currencies([book.named(saved.histories) for book in (self._read(), *others)])
        self._check_underlyings(books)
        self._styles = _styles(books)
        self._data = MarketData(
            saved, request.market, request.date, request.dataset, request.calendar, request.events
        )
        is_trained = self._engine is not None and bool(self._engine.learned)
        self.market = self._data.current(
            _underlyings(books), is_trained, self._styles, self._proxies
        )
        self.today = self.market.date
        self.previous = self._previous_day(earlier)
        if request.date is None:
            books[0] = books[0].on(self.today)
        if self.previous is not None:
            books[0] = self._settled(books[0], self.previous)
        for book in books:
            self._check_positions(book, may_have_settled=book is books[0])
        books, self.rates = in_one_currency(
            books, self._currency, request.fx, request.parse_options, made_up=self._made_up()
        )
        self.book, *self.others = books
        self.contradictions: list[str] = []
        for book in books:
            listed = as_listed(book, self.today)
            if len(listed.positions):
                self.contradictions += cross_check(listed, self.market.histories)

        self.no_var = self.lacking_history(self.market)
        if self._engine is None and not self.no_var:
            raise self._untrained
        self.scenario_sets = self.scenario_sets_on(self.market, self.rates, not self.no_var)
        scenario_set = next(iter(self.scenario_sets.values()))
        if scenario_set.dates is not None:
            self.rates.warn(
                scenario_set.history.dates[scenario_set.history.dates >= scenario_set.dates.min()]
            )
        self.forecast = self._forecast()
        self.schedule = schedule_table(self.scenario_sets)
        self.events_source = self._data.events_source
        self.warnings = [*self.market.warnings, *self._warnings()]

    @property
    def name(self) -> str:
        """The book's name, which is that of its files."""
        files = self.book.positions["file"].unique()
        stems = [Path(file).name.partition(".")[0] for file in files if Path(file).suffix]
        return ", ".join(stems) if 0 < len(stems) <= _SHOWN_FILES else "Book"

    def exposures(
        self, book: Book, scenario_sets: Mapping[str, ScenarioSet] | None = None
    ) -> dict[str, Exposure]:
        """By underlying. A book that is not this desk's own needs ``scenario_sets``."""
        scenario_sets = scenario_sets or self.scenario_sets
        kind = Exposure if self._marks == "lattice" else QuotedExposure
        return {name: kind(holdings(book, name), scenario_sets[name]) for name in book.underlyings}

    def scenario_sets_on(
        self, market: CurrentMarket, rates: ExchangeRates, with_scenarios: bool = True
    ) -> dict[str, ScenarioSet]:
        """By underlying, from the engine's scenarios or else from one in which nothing moves."""
        scenario_sets = {}
        for name, history in market.histories.items():
            engine: Engine = still_engine(history)
            if with_scenarios and self._engine is not None:
                engine = engines.fitted_engine(
                    self._saved, self._engine, history, self._count, self._seed
                )
            past = QuotedMoves(self._past[name], market.filled_days[name])
            scenario_sets[name] = ScenarioSet(
                history, engine, self._horizon, rates, past, threads=usable_cores()
            )
        check_shared(list(scenario_sets.values()))
        return scenario_sets

    def lacking_history(self, market: CurrentMarket) -> str:
        """What a VaR on this market would need, or nothing if it can have one."""
        lacking = engines.lacking_history(market.histories, self._horizon, self._level)
        if lacking and self._engine is None:
            lacking += (
                f" The engine {self._engine_name} also needs model=..., from a run on a year or "
                "more of any market; engine=fhs_iv needs none."
            )
        return lacking

    def market_on(self, date: np.datetime64, book: Book) -> CurrentMarket:
        """The market of any book, as it looked on a day up to today."""
        self._check_underlyings([book])
        return self._data.on(date, book.underlyings, book.styles, self._proxies)

    def market_today(self, book: Book) -> CurrentMarket:
        """Today's market, widened to the underlyings of another book if it lacks some."""
        names = sorted({*self.market.histories, *book.underlyings})
        if len(names) == len(self.market.histories):
            return self.market
        return self._data.on(self.today, names, book.styles, self._proxies)

    def rates_for(self, book: Book) -> ExchangeRates:
        """Today's exchange rates, or new ones if another book has further currencies."""
        if set(book.positions["currency"]) <= {self.rates.currency, *self.rates.routes}:
            return self.rates
        request = self._request
        return in_one_currency([book], self.rates.currency, request.fx, request.parse_options)[1]

    def _check_arguments(self) -> None:
        request = self._request
        saved = SavedModel() if request.model is None else as_model(request.model)
        self._saved = saved
        self._level = number(request.level, "level", 0.99)
        self._horizon = whole(request.horizon, "horizon", 1, limits.MAX_HORIZON)
        self._seed = whole(saved.seed if request.seed is None else request.seed, "seed", 0)
        count = saved.scenarios if request.scenarios is None else request.scenarios
        self._count = whole(count, "scenarios", 1)
        limits.check_scenarios(self._count, "scenarios")
        updated([saved.read_settings, saved.prepare_settings], request.dataset, "dataset")
        self._engine: TrainedEngine | None = None
        try:
            self._engine_name, self._engine = saved.trained_engine(request.engine)
        except InputError as error:
            # Without a history no engine is asked, so a first day needs no model.
            is_built_in = isinstance(request.engine, str) and request.engine in engine_names()
            if saved.histories or request.market is None or not is_built_in:
                raise
            self._engine_name = str(request.engine)
            self._untrained = error
        if not saved.histories and request.market is None:
            raise InputError("With no model, the history comes from market=..., which is missing.")
        is_drawn = self._engine is not None and self._engine.spec.uses_seed
        check_scenarios(self._count if is_drawn else limits.MAX_SCENARIOS, self._level)
        self._marks = convert(request.marks, MarkChoice, "marks")
        self._currency = convert(request.currency, str | None, "currency")
        self._proxies = proxy_names(request.proxies)

    def _made_up(self) -> Collection[str]:
        """The underlyings whose history is synthetic."""
        if self._saved.histories:
            return self._saved.histories if self._saved.synthetic else ()
        market = self._request.market
        is_marked = isinstance(market, pd.DataFrame) and market.attrs.get("synthetic")
        return self.market.histories if is_marked else ()

    def _read(self) -> Book:
        request = self._request
        book = read_book(
            request.book,
            ParseOptions(request.day_first, request.decimal, request.encoding, request.sheet, ""),
            prices=self._marks == "book",
            columns=request.columns,
            multiplier=request.multiplier,
        )
        return book if request.date is None else book.on(day(request.date, "date"))

    def _check_underlyings(self, books: Sequence[Book]) -> None:
        saved = self._saved
        trained = None if self._engine is None else self._engine.underlyings
        for book in books:
            names = book.positions["underlying"]
            if self._request.market is None:
                problem = (
                    f"is not an underlying of the model, which has {', '.join(saved.histories)}. "
                    "Give its history in market=..."
                )
                book.refuse(~names.isin(saved.histories), "underlying", problem)
            if trained is not None:
                problem = (
                    f"is not one that {self._engine_name} was trained on ({', '.join(trained)}). "
                    f"Set engine to one of {engines.able_engines(saved)}."
                )
                book.refuse(~names.isin(trained), "underlying", problem)

    def _previous_day(self, earlier: SavedResult | None) -> PreviousDay | None:
        if earlier is None:
            return None
        previous = earlier.own_day()
        if previous.date > self.today:
            raise InputError(
                f"previous is of {previous.date}, which is after the day that is valued, "
                f"{self.today}. Give an earlier result, or a later market."
            )
        if previous.date < self.today:
            return previous
        before = earlier.day_before()
        outcome = "there is no P&L" if before is None else f"the P&L is again since {before.date}"
        logger.warning(
            "previous is of today, %s, so this run takes its place and %s. For a new day, give "
            "that day's quotes in market.",
            self.today,
            outcome,
        )
        return before

    def _settled(self, book: Book, previous: PreviousDay) -> Book:
        """Only what expired while the record ran can be settled. An older date is a mistake."""
        since = previous.record["date"].min() if len(previous.record) else previous.date
        problem = f"had expired before the record of previous began, on {pd.Timestamp(since):%F}."
        book.refuse(book.positions["expiry"] < since, "expiry", problem)
        return settled(book, self.market.own, self.today)

    def _check_positions(self, book: Book, may_have_settled: bool) -> None:
        positions = book.positions
        limits.check_book(len(positions), len(book.sub_books()[0]), self._count)
        if not may_have_settled or self.previous is None:
            problem = f"has expired: the book is valued at the close of {self.today}."
            if may_have_settled:
                problem += " With previous=..., what has expired since that day is settled."
            book.refuse(positions["expiry"] < self.today, "expiry", problem)
        has_no_quotes = positions["underlying"].isin(self.market.prices_only)
        problem = "has only prices in the market, so options on it cannot be valued."
        book.refuse(has_no_quotes & positions["strike"].notna(), "underlying", problem)

    def _forecast(self) -> Forecast:
        saved = self._saved
        histories = self.market.histories
        calendars = {history.calendar.name for history in histories.values() if history.calendar}
        engine = next(iter(self.scenario_sets.values())).engine
        return Forecast(
            date=str(self.today),
            horizon=self._horizon,
            horizon_date=str(max(scenario_set.end for scenario_set in self.scenario_sets.values())),
            level=self._level,
            engine=self._engine_name,
            seed=self._seed,
            train_end=None if saved.train_end is None else str(saved.train_end),
            synthetic=any(name in self._made_up() for name in histories),
            marks=self._marks,
            calendar=", ".join(sorted(calendars)),
            currency=self.rates.currency,
            book=self.name,
            rescaled=not isinstance(engine, Filters) or engine.filtered,
        )

    def _warnings(self) -> Iterator[str]:
        forecast = self.forecast
        histories = self.market.histories
        positions = self.book.positions
        unheld = sorted(set(self._proxies) - set(histories))
        if unheld:
            yield f"proxies names {some_names(unheld)}, which the book does not hold."
        for name in self.market.prices_only:
            yield f"{name} has only prices, so its realised volatility scales its scenarios."
        # Curves are nothing to a share, so they are missed only where there is something else.
        derivatives = positions[positions["type"] != "underlying"]
        shares_only = set(self.market.prices_only) - set(derivatives["underlying"])
        with_curves = [histories[name] for name in histories if name not in shares_only]
        yield from curve_warnings(*with_curves)
        if self.no_var or self._engine is None:
            yield f"There is no VaR or ES yet. {self.no_var}"
            return
        yield from self._event_warnings()
        yield from engines.length_warnings(histories, forecast.horizon, forecast.level)
        for history in histories.values():
            end = np.datetime64(forecast.horizon_date)
            if history.calendar and not history.calendar.knows(end):
                yield (
                    f"The holidays of {history.calendar.name} are not known up to {end}, so "
                    "weekdays stand in. Upgrade exchange-calendars."
                )
        if self._saved.synthetic and self._engine.learned and not forecast.synthetic:
            yield (
                f"The networks of {forecast.engine} were trained on a synthetic market. Train on "
                "real data, or compare with engine=fhs_iv."
            )
        engine = self._engine.spec.build()
        if isinstance(engine, Anchors) and not engine.anchor:
            yield (
                f"{forecast.engine} was saved with anchor=false, so the error of its fit to "
                "today's surface counts as P&L. Choose another engine, or a run that anchors."
            )

    def _event_warnings(self) -> Iterator[str]:
        engine = next(iter(self.scenario_sets.values())).engine
        missed = overlooked(self.schedule, engine)
        if missed:
            yield (
                f"{self._engine_name} takes {missed} for an ordinary day, so the VaR is too low. "
                "Use engine=nsde_adaptive."
            )
        for name, history in self.market.own.items():
            if name not in self.market.prices_only:
                yield from past_event_warnings(history, "events")
                yield from coming_event_warnings(history, "events")


def _underlyings(books: Sequence[Book]) -> list[str]:
    return sorted({name for book in books for name in book.underlyings})


def _styles(books: Sequence[Book]) -> dict[str, Style]:
    """The kind of options held on each underlying, as the first book that has some shows it."""
    return {name: style for book in reversed(books) for name, style in book.styles.items()}
