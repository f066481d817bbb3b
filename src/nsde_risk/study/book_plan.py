"""What a backtest holds of a user's book: on each underlying, and as a whole."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nsde_risk.backtest.windows import Window
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.risk.books.holdings import book_portfolios
from nsde_risk.risk.portfolios import PortfolioSet
from nsde_risk.valuation.contracts import Convention

logger = logging.getLogger(__name__)

WHOLE_BOOK = "book"
"""Stands for the underlying in the joint backtest's results. No underlying is in lower case."""


@dataclass(frozen=True, eq=False)
class JointBook:
    """The book's underlyings on the days that they share, each with every portfolio."""

    histories: Mapping[str, SurfaceHistory]
    portfolios: Mapping[str, PortfolioSet]
    rates: ExchangeRates


def held_underlyings(
    book: Book, histories: Mapping[str, SurfaceHistory], window: Window
) -> dict[str, SurfaceHistory]:
    """Those on which the book holds something in the test window. Only a dated one may lack any."""
    held = {}
    for name, history in histories.items():
        portfolios, days = book_portfolios(book, name), window.testing(history)
        if any(portfolios.positions(history[: day + 1]).weights.count_nonzero() for day in days):
            held[name] = history
    if idle := [name for name in histories if name not in held]:
        text = (
            f"backtest.book holds nothing on {', '.join(idle)} once the test window starts on "
            f"{window.start}: its positions have expired, cancel out or are of other dates."
        )
        if not (held and book.is_dated):
            raise InputError(text)
        logger.warning("%s", text)
    if book.is_dated:
        dates = np.unique(np.concatenate([h.dates[window.testing(h)] for h in held.values()]))
        if len(unlisted := np.setdiff1d(dates[dates >= book.days[0]], book.days)):
            logger.warning(
                "backtest.book lists no positions on %d of the %d test days, first on %s. Those "
                "days hold the last list before them.",
                *(len(unlisted), len(dates), unlisted[0]),
            )
    return held


def own_portfolios(book: Book, names: list[str], convention: Convention) -> dict[str, PortfolioSet]:
    """Each underlying by itself, in its own currency. One that has two is left to the whole."""
    currencies = book.positions.groupby("underlying")["currency"].nunique()
    return {name: book_portfolios(book, name, convention) for name in names if currencies[name] < 2}
