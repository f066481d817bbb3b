"""What every question about a book starts from: positions, the day's market and its scenarios."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.api import engines
from nsde_risk.api.arguments import as_day
from nsde_risk.api.checked_request import check_request
from nsde_risk.api.forecast_warnings import engine_warnings, scenario_warnings, valuation_warnings
from nsde_risk.api.market import CurrentMarket, MarketData
from nsde_risk.api.request import BookRequest
from nsde_risk.engines.protocols import Engine, Filters
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.books.previous import PreviousDay, SavedResult
from nsde_risk.io.books.reader import Book, read_book
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.tables.columns import ParseOptions
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.parallel import usable_cores
from nsde_risk.risk.books.cross_check import cross_check
from nsde_risk.risk.books.currencies import in_one_currency, with_currencies
from nsde_risk.risk.books.exposure import Exposure, QuotedExposure
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.risk.books.result_parts import ForecastDetails
from nsde_risk.risk.books.schedule import schedule_table
from nsde_risk.risk.changes.expiry import as_listed, settled
from nsde_risk.risk.proxies.filling import QuotedMoves
from nsde_risk.risk.scenario_set import ScenarioSet, check_shared, warn_of_undated
from nsde_risk.risk.stress.past import still_engine
from nsde_risk.valuation.listed.replay import PastMoves

logger = logging.getLogger(__name__)

_MAX_FILES_IN_NAME = 3
"""A book from more files than this is not named after them."""


class PreparedBook:
    """A book on its valuation day, with the market and the scenarios that its risk is measured in.

    Args:
        trade_lists: further lists of contracts that need the same market and scenarios, such as
            proposed trades and the instruments of a hedge.
        previous_result: an earlier result with which today's is to be compared.

    Attributes:
        today: the valuation day.
        book: the positions of that day.
        trade_lists: those given, with their underlyings named and their currencies filled in.
        rates: what turns the positions' currencies into that of the results.
        previous: the earlier day with which this one is compared, if any.
        contradictions: where the market speaks against the books. They lead all warnings.
        no_var: what a VaR needs, if the history is too short, and otherwise empty.
        scenario_sets: by underlying. Without a VaR, each has one scenario in which nothing moves.
        schedule: the events and closures within the horizon.
        events_source: the calendar of events that the caller gave, if any.
        warnings: about the market and the engine. They are not logged yet.
    """

    def __init__(
        self,
        request: BookRequest,
        trade_lists: Sequence[Book] = (),
        previous_result: SavedResult | None = None,
    ) -> None:
        self._request = request
        self._checked = check_request(request)
        self._past_moves: dict[str, PastMoves] = defaultdict(PastMoves)
        model = self._checked.model
        engine = self._checked.engine

        books = [self._read_book(), *trade_lists]
        books = with_currencies([book.named(model.histories) for book in books])
        self._check_underlyings(books)

        self._market_data = MarketData(
            model, request.market, request.date, request.dataset, request.calendar, request.events
        )
        self.events_source = self._market_data.events_source
        self.market = self._market_data.current(
            _all_underlyings(books),
            is_trained=engine is not None and bool(engine.learned),
            book_styles=_option_styles(books),
            proxies=self._checked.proxies,
        )
        self.today = self.market.date
        self.previous = self._previous_day(previous_result)

        books[0] = self._todays_positions(books[0])
        self._check_positions(books[0], is_main_book=True)
        for trade_list in books[1:]:
            self._check_positions(trade_list, is_main_book=False)
        books, self.rates = in_one_currency(
            books,
            self._checked.currency,
            request.fx,
            request.parse_options,
            made_up=self._synthetic_underlyings(),
        )
        self.book, *self.trade_lists = books
        self.contradictions = self._contradictions(books)

        self.no_var = self.why_no_var(self.market)
        if self._checked.engine_error is not None and not self.no_var:
            raise self._checked.engine_error
        self.scenario_sets = self.scenario_sets_on(
            self.market, self.rates, with_scenarios=not self.no_var
        )
        if not self.no_var:
            warn_of_undated(list(self.scenario_sets.values()))
        self._warn_of_exchange_rates()
        self.forecast = self._forecast()
        self.schedule = schedule_table(self.scenario_sets)
        self.warnings = [*self.market.warnings, *self._warnings()]

    @property
    def name(self) -> str:
        """The book's name, which is that of its files."""
        files = self.book.positions["file"].unique()
        stems = [Path(file).name.partition(".")[0] for file in files if Path(file).suffix]
        return ", ".join(stems) if 0 < len(stems) <= _MAX_FILES_IN_NAME else "Book"

    def exposures(
        self, book: Book, scenario_sets: Mapping[str, ScenarioSet] | None = None
    ) -> dict[str, Exposure]:
        """Return a book's exposure to each of its underlyings, by default in today's scenarios."""
        scenario_sets = scenario_sets or self.scenario_sets
        exposure_class = Exposure if self._checked.marks == "lattice" else QuotedExposure
        return {
            name: exposure_class(holdings(book, name), scenario_sets[name])
            for name in book.underlyings
        }

    def scenario_sets_on(
        self, market: CurrentMarket, rates: ExchangeRates, with_scenarios: bool = True
    ) -> dict[str, ScenarioSet]:
        """Return the engine's scenarios for each underlying of a market.

        If ``with_scenarios`` is false, each set has one scenario in which nothing moves.
        """
        checked = self._checked
        scenario_sets = {}
        for name, history in market.histories.items():
            engine: Engine = still_engine(history)
            if with_scenarios and checked.engine is not None:
                engine = engines.fitted_engine(
                    checked.model, checked.engine, history, checked.scenarios, checked.seed
                )
            quoted_moves = QuotedMoves(self._past_moves[name], market.filled_days[name])
            scenario_sets[name] = ScenarioSet(
                history, engine, checked.horizon, rates, quoted_moves, threads=usable_cores()
            )
        check_shared(list(scenario_sets.values()))
        return scenario_sets

    def why_no_var(self, market: CurrentMarket) -> str:
        """Say what a VaR on this market would need. The text is empty if it can have one."""
        checked = self._checked
        reason = engines.why_too_short(market.histories, checked.horizon, checked.level)
        if reason and checked.engine is None:
            reason += (
                f" The engine {checked.engine_name} also needs model=..., from a run on a year or "
                "more of any market; engine=fhs_iv needs none."
            )
        return reason

    def market_on(self, date: np.datetime64, book: Book) -> CurrentMarket:
        """Return the market of any book's underlyings, as it looked on a day up to today."""
        self._check_underlyings([book])
        return self._market_data.on(date, book.underlyings, book.styles, self._checked.proxies)

    def market_today(self, book: Book) -> CurrentMarket:
        """Return today's market, widened to the underlyings of another book if it lacks some."""
        names = sorted({*self.market.histories, *book.underlyings})
        if len(names) == len(self.market.histories):
            return self.market
        return self._market_data.on(self.today, names, book.styles, self._checked.proxies)

    def rates_for(self, book: Book) -> ExchangeRates:
        """Return today's exchange rates, or new ones if another book has further currencies."""
        if set(book.positions["currency"]) <= {self.rates.currency, *self.rates.routes}:
            return self.rates
        request = self._request
        _, rates = in_one_currency([book], self.rates.currency, request.fx, request.parse_options)
        return rates

    @property
    def _first_scenario_set(self) -> ScenarioSet:
        """The first underlying's scenarios, whose kind of engine and past days all others share."""
        return next(iter(self.scenario_sets.values()))

    def _synthetic_underlyings(self) -> Collection[str]:
        """Return the underlyings whose history is made up."""
        model = self._checked.model
        if model.histories:
            return model.histories if model.synthetic else ()
        market = self._request.market
        is_synthetic = isinstance(market, pd.DataFrame) and market.attrs.get("synthetic")
        return self.market.histories if is_synthetic else ()

    def _read_book(self) -> Book:
        """Read the positions, keeping those of the request's date if it gives one."""
        request = self._request
        parse_options = ParseOptions(
            request.day_first, request.decimal, request.encoding, request.sheet, prefix=""
        )
        book = read_book(
            request.book,
            parse_options,
            prices=self._checked.marks == "book",
            columns=request.columns,
            multiplier=request.multiplier,
        )
        return book if request.date is None else book.on(as_day(request.date, "date"))

    def _check_underlyings(self, books: Sequence[Book]) -> None:
        """Refuse an underlying that has no history, or that the engine cannot serve."""
        model = self._checked.model
        engine = self._checked.engine
        trained_on = None if engine is None else engine.underlyings
        for book in books:
            names = book.positions["underlying"]
            if self._request.market is None:
                problem = (
                    f"is not an underlying of the model, which has {', '.join(model.histories)}. "
                    "Give its history in market=..."
                )
                book.refuse(~names.isin(model.histories), "underlying", problem)
            if trained_on is not None:
                problem = (
                    f"is not one that {self._checked.engine_name} was trained on "
                    f"({', '.join(trained_on)}). "
                    f"Set engine to one of {', '.join(engines.engines_for_any_underlying(model))}."
                )
                book.refuse(~names.isin(trained_on), "underlying", problem)

    def _previous_day(self, result: SavedResult | None) -> PreviousDay | None:
        """Return the day to compare today with. A result of today passes on its own such day."""
        if result is None:
            return None
        previous = result.own_day()
        if previous.date > self.today:
            raise InputError(
                f"previous is of {previous.date}, which is after the day that is valued, "
                f"{self.today}. Give an earlier result, or a later market."
            )
        if previous.date < self.today:
            return previous
        before = result.day_before()
        outcome = "there is no P&L" if before is None else f"the P&L is again since {before.date}"
        logger.warning(
            "previous is of today, %s, so this run takes its place and %s. For a new day, give "
            "that day's quotes in market.",
            self.today,
            outcome,
        )
        return before

    def _todays_positions(self, book: Book) -> Book:
        """Return today's rows of the book. With a previous day, what has expired is settled."""
        if self._request.date is None:
            book = book.on(self.today)
        previous = self.previous
        if previous is None:
            return book
        # Only what expired while the record ran can be settled. An older date is a mistake.
        since = previous.record["date"].min() if len(previous.record) else previous.date
        problem = f"had expired before the record of previous began, on {pd.Timestamp(since):%F}."
        book.refuse(book.positions["expiry"] < since, "expiry", problem)
        return settled(book, self.market.own_histories, self.today)

    def _check_positions(self, book: Book, is_main_book: bool) -> None:
        """Refuse a book that is too large, and contracts that cannot be valued today."""
        positions = book.positions
        portfolio_names, _ = book.sub_books()
        limits.check_book(len(positions), len(portfolio_names), self._checked.scenarios)
        is_settled = is_main_book and self.previous is not None
        if not is_settled:
            problem = f"has expired: the book is valued at the close of {self.today}."
            if is_main_book:
                problem += " With previous=..., what has expired since that day is settled."
            book.refuse(positions["expiry"] < self.today, "expiry", problem)
        has_no_quotes = positions["underlying"].isin(self.market.prices_only)
        problem = "has only prices in the market, so options on it cannot be valued."
        book.refuse(has_no_quotes & positions["strike"].notna(), "underlying", problem)

    def _contradictions(self, books: Sequence[Book]) -> list[str]:
        contradictions: list[str] = []
        for book in books:
            listed = as_listed(book, self.today)
            if len(listed.positions):
                contradictions += cross_check(listed, self.market.histories)
        return contradictions

    def _warn_of_exchange_rates(self) -> None:
        """Log the rates that are stale, or jump, since the first day that a scenario replays."""
        scenario_set = self._first_scenario_set
        if scenario_set.dates is not None:
            dates = scenario_set.history.dates
            self.rates.warn(dates[dates >= scenario_set.dates.min()])

    def _forecast(self) -> ForecastDetails:
        """Describe what is forecast and how, for the head of the result."""
        checked = self._checked
        train_end = checked.model.train_end
        histories = self.market.histories
        calendars = {history.calendar.name for history in histories.values() if history.calendar}
        engine = self._first_scenario_set.engine
        return ForecastDetails(
            date=str(self.today),
            horizon=checked.horizon,
            horizon_date=str(max(scenario_set.end for scenario_set in self.scenario_sets.values())),
            level=checked.level,
            engine=checked.engine_name,
            seed=checked.seed,
            train_end=None if train_end is None else str(train_end),
            synthetic=any(name in self._synthetic_underlyings() for name in histories),
            marks=checked.marks,
            calendar=", ".join(sorted(calendars)),
            currency=self.rates.currency,
            book=self.name,
            rescaled=not isinstance(engine, Filters) or engine.filtered,
        )

    def _warnings(self) -> Iterator[str]:
        """Yield the warnings about the valuation, and then those about the scenarios, if any."""
        checked = self._checked
        yield from valuation_warnings(self.market, self.book, checked.proxies)
        if self.no_var or checked.engine is None:
            yield f"There is no VaR or ES yet. {self.no_var}"
            return
        fitted_engine = self._first_scenario_set.engine
        yield from scenario_warnings(self.market, self.forecast, self.schedule, fitted_engine)
        yield from engine_warnings(checked.engine, self.forecast, checked.model.synthetic)


def _all_underlyings(books: Sequence[Book]) -> list[str]:
    return sorted({name for book in books for name in book.underlyings})


def _option_styles(books: Sequence[Book]) -> dict[str, OptionStyle]:
    """Return the kind of options on each underlying, from the first book that holds some."""
    return {name: style for book in reversed(books) for name, style in book.styles.items()}
