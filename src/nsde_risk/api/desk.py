"""What every question about a book starts from: positions, the day's market and its scenarios."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from nsde_risk.api import engines
from nsde_risk.api.arguments import as_model, day, number, whole
from nsde_risk.api.market import CurrentMarket, current_market
from nsde_risk.api.market_warnings import curve_warnings
from nsde_risk.api.request import MarkChoice, Request
from nsde_risk.engines.protocols import Anchors
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.books.reader import Book, read_book
from nsde_risk.io.tables.columns import Spelling
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.parallel import usable_cores
from nsde_risk.risk.books.currencies import in_one_currency, with_currencies
from nsde_risk.risk.books.exposure import Exposure, QuotedExposure
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.risk.books.result import Forecast
from nsde_risk.risk.measures import check_scenarios
from nsde_risk.risk.outlook import Outlook, check_shared
from nsde_risk.store.saved import SavedModel
from nsde_risk.validation import convert, updated

logger = logging.getLogger(__name__)


class Desk:
    """A book, and any other lists of contracts, on one day and under shared scenarios.

    Attributes:
        book: the positions of that day.
        others: as given, with their underlyings named and their currencies filled in.
        warnings: about the market and the engine. They are not logged yet.
    """

    def __init__(self, request: Request, others: Sequence[Book] = ()) -> None:
        self._request = request
        self._saved = SavedModel() if request.model is None else as_model(request.model)
        saved, level = self._saved, number(request.level, "level", 0.99)
        horizon = whole(request.horizon, "horizon", 1, limits.MAX_HORIZON)
        seed = whole(saved.seed if request.seed is None else request.seed, "seed", 0)
        count = saved.scenarios if request.scenarios is None else request.scenarios
        limits.check_scenarios(count := whole(count, "scenarios", 1), "scenarios")
        updated([saved.read_settings, saved.prepare_settings], request.dataset, "dataset")
        self._engine_name, self._engine = saved.trained_engine(request.engine)
        if not saved.histories and request.market is None:
            raise InputError("With no model, the history comes from market=..., which is missing.")
        check_scenarios(count if self._engine.spec.uses_seed else limits.MAX_SCENARIOS, level)
        self._marks = convert(request.marks, MarkChoice, "marks")
        currency = convert(request.currency, str | None, "currency")

        books = with_currencies([book.named(saved.histories) for book in (self._read(), *others)])
        self.market = self._market(books)
        today, histories = self.market.date, self.market.histories
        if request.date is None:
            books[0] = books[0].on(today)
        for book in books:
            limits.check_book(len(book.positions), len(book.sub_books()[0]), count)
            problem = f"has expired: the book is valued at the close of {today}."
            book.refuse(book.positions["expiry"] < today, "expiry", problem)
        made_up = self._made_up()
        books, self.rates = in_one_currency(
            books, currency, request.fx, request.spelling, made_up=made_up
        )
        self.book, *self.others = books
        histories = {name: histories[name] for name in _underlyings(books)}
        engines.check_length(histories, horizon, level)

        self.outlooks: dict[str, Outlook] = {}
        for name, history in histories.items():
            engine = engines.fitted_engine(saved, self._engine, history, count, seed)
            self.outlooks[name] = outlook = Outlook(
                history, engine, horizon, self.rates, threads=usable_cores()
            )
        check_shared(list(self.outlooks.values()))
        if outlook.dates is not None:
            self.rates.warn(history.dates[history.dates >= outlook.dates.min()])
        self.forecast = Forecast(
            date=str(today),
            horizon=horizon,
            horizon_date=str(max(outlook.end for outlook in self.outlooks.values())),
            level=level,
            engine=self._engine_name,
            seed=seed,
            train_end=None if saved.train_end is None else str(saved.train_end),
            synthetic=any(name in made_up for name in histories),
            marks=self._marks,
            calendar=", ".join(sorted({h.calendar.name for h in histories.values() if h.calendar})),
            currency=self.rates.currency,
        )
        self.warnings = [*self.market.warnings, *self._warnings(histories)]

    def exposures(self, book: Book) -> dict[str, Exposure]:
        """By underlying, of ``self.book`` or one of ``self.others``."""
        kind = Exposure if self._marks == "lattice" else QuotedExposure
        return {name: kind(holdings(book, name), self.outlooks[name]) for name in book.underlyings}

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
            Spelling(request.day_first, request.decimal, request.encoding, request.sheet, ""),
            prices=self._marks == "book",
            columns=request.columns,
            multiplier=request.multiplier,
        )
        return book if request.date is None else book.on(day(request.date, "date"))

    def _market(self, books: Sequence[Book]) -> CurrentMarket:
        request, saved = self._request, self._saved
        for book in books:
            names = book.positions["underlying"]
            if request.market is None:
                problem = (
                    f"is not an underlying of the model, which has {', '.join(saved.histories)}. "
                    "Give its history in market=..."
                )
                book.refuse(~names.isin(saved.histories), "underlying", problem)
            trained = self._engine.underlyings
            if trained is not None:
                problem = (
                    f"is not one that {self._engine_name} was trained on ({', '.join(trained)}). "
                    f"Set engine to one of {engines.able_engines(saved)}."
                )
                book.refuse(~names.isin(trained), "underlying", problem)
        return current_market(
            saved,
            _underlyings(books),
            request.market,
            request.date,
            request.dataset,
            request.calendar,
            bool(self._engine.learned),
            {name: style for book in reversed(books) for name, style in book.styles.items()},
        )

    def _warnings(self, histories: Mapping[str, SurfaceHistory]) -> Iterator[str]:
        forecast, saved = self.forecast, self._saved
        yield from engines.length_warnings(histories, forecast.horizon, forecast.level)
        yield from curve_warnings(*histories.values())
        for history in histories.values():
            end = np.datetime64(forecast.horizon_date)
            if history.calendar and not history.calendar.knows(end):
                yield (
                    f"The holidays of {history.calendar.name} are not known up to {end}, so "
                    "weekdays stand in. Upgrade exchange-calendars."
                )
        if saved.synthetic and self._engine.learned and not forecast.synthetic:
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


def _underlyings(books: Sequence[Book]) -> list[str]:
    return sorted({name for book in books for name in book.underlyings})
