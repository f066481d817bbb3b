"""What a backtest holds of a user's book: on each underlying, and as a whole."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nsde_risk.backtest.windows import Window, plan_windows
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import SurfaceHistory, on_shared_days
from nsde_risk.risk.books.currencies import in_one_currency
from nsde_risk.risk.books.holdings import book_portfolios
from nsde_risk.risk.portfolios import PortfolioSet
from nsde_risk.study.backtest_settings import BacktestSettings
from nsde_risk.valuation.contracts import Convention

logger = logging.getLogger(__name__)

WHOLE_BOOK = "book"
"""This stands for the underlying in the whole book's results. No underlying is in lower case."""


@dataclass(frozen=True, eq=False)
class JointBook:
    """A book that is tested as a whole, by adding up the P&L of its underlyings.

    Attributes:
        histories: the underlyings, on the days that they share.
        portfolios: for each underlying, its positions in every portfolio of the book.
        rates: which convert all P&L into the book's one currency.
    """

    histories: Mapping[str, SurfaceHistory]
    portfolios: Mapping[str, PortfolioSet]
    rates: ExchangeRates


def held_underlyings(
    book: Book, histories: Mapping[str, SurfaceHistory], window: Window
) -> dict[str, SurfaceHistory]:
    """Select the underlyings on which the book holds something in the test window.

    A dated book may hold nothing on some of them, which draws a warning. For any other book that
    is an error.
    """
    held = {
        name: history
        for name, history in histories.items()
        if _holds_anything(book_portfolios(book, name), history, window)
    }
    empty = [name for name in histories if name not in held]
    if empty:
        message = (
            f"backtest.book holds nothing on {', '.join(empty)} once the test window starts on "
            f"{window.start}: its positions have expired, cancel out or are of other dates."
        )
        if not held or not book.is_dated:
            raise InputError(message)
        logger.warning("%s", message)
    if book.is_dated:
        _warn_of_days_without_positions(book, held, window)
    return held


def _holds_anything(portfolios: PortfolioSet, history: SurfaceHistory, window: Window) -> bool:
    for day in window.testing(history):
        positions = portfolios.positions(history[: day + 1])
        if positions.weights.count_nonzero():
            return True
    return False


def _warn_of_days_without_positions(
    book: Book, histories: Mapping[str, SurfaceHistory], window: Window
) -> None:
    """Warn of the test days, from a dated book's first on, for which it lists no positions."""
    by_underlying = [history.dates[window.testing(history)] for history in histories.values()]
    test_days = np.unique(np.concatenate(by_underlying))
    missing = np.setdiff1d(test_days[test_days >= book.days[0]], book.days)
    if len(missing):
        logger.warning(
            "backtest.book lists no positions on %d of the %d test days, first on %s. Those "
            "days hold the last list before them.",
            len(missing),
            len(test_days),
            missing[0],
        )


def own_portfolios(book: Book, names: list[str], convention: Convention) -> dict[str, PortfolioSet]:
    """Return the book's portfolios on each underlying alone, in that underlying's currency.

    An underlying that is held in two currencies is left out, since its P&L needs converting.
    """
    currencies = book.positions.groupby("underlying")["currency"].nunique()
    return {name: book_portfolios(book, name, convention) for name in names if currencies[name] < 2}


def joint_book(
    book: Book,
    histories: Mapping[str, SurfaceHistory],
    test_start: np.datetime64,
    settings: BacktestSettings,
    is_needed: bool,
) -> JointBook | None:
    """Plan the test of the whole book. It has none if it is one underlying in its own currency.

    If the whole cannot be tested, a warning says so and its underlyings still are. It is an error
    only if the test ``is_needed``, or if the settings ask for it by a currency or exchange rates.
    """
    try:
        held = book.of(histories)
        _, rates = in_one_currency([held], settings.currency, settings.fx, prefix="backtest.")
        if len(histories) == 1 and not rates.routes:
            return None
        shared = on_shared_days(histories)
        # This refuses a book whose underlyings share too few days.
        plan_windows(shared, test_start, settings.horizons, None, settings.window)
    except InputError as error:
        if is_needed or settings.currency is not None or settings.fx is not None:
            raise
        logger.warning("The book is tested on each underlying, but not as a whole. %s", error)
        return None

    dates = next(iter(shared.values())).dates
    for currency in rates.routes:
        rates.on(currency, dates[dates >= test_start])  # refuses a missing rate before any training
    rates.warn(dates)
    portfolios = {
        name: book_portfolios(book, name, settings.convention, joint=True) for name in shared
    }
    return JointBook(shared, portfolios, rates)
