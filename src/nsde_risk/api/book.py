"""The risk of a user's book, from a saved model."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

from threadpoolctl import threadpool_limits

from nsde_risk.api.arguments import Keys
from nsde_risk.api.desk import Desk, Request
from nsde_risk.risk.books.aggregation import book_risk
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.store.model import SavedModel
from nsde_risk.tables.sources import Source
from nsde_risk.warning_log import recorded_warnings

logger = logging.getLogger(__name__)


def value_at_risk(
    model: SavedModel | str | Path,
    book: Source,
    market: Source | None = None,
    *,
    date: object = None,
    horizon: int = 1,
    level: float = 0.99,
    engine: str = "nsde_adaptive",
    scenarios: int | None = None,
    seed: int | None = None,
    dataset: Keys = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    marks: Literal["quotes", "book", "lattice"] = "quotes",
    calendar: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    multiplier: float | None = None,
    currency: str | None = None,
    fx: Source | None = None,
) -> BookRisk:
    """Value a book and give its VaR and ES, with no retraining.

    Args:
        model: a fitted model, its folder, or a run folder.
        book: positions, as a data frame or a file; ``"example"`` is a made-up book.
        market: surfaces or chains, which replace the saved history from their first day on. An
            underlying that the model has not seen takes its whole history from here.
        date: the day of the valuation; by default the last one. Nothing later is used.
        horizon: in trading days.
        level: of both VaR and ES.
        scenarios, seed: by default the model's. Historical engines use neither.
        dataset: ``dataset.*`` keys for reading ``market``, over those saved with the model.
        day_first, decimal, encoding, sheet: settle a book that can be read in two ways.
        marks: today's prices are the market's ``quotes``, or the ``book``'s own. With ``lattice``
            both prices and scenarios come from the model's lattice alone.
        calendar: an exchange's code such as ``XNYS``, ``24/7`` or ``weekdays``; by default the
            model's.
        columns: the book's header for a role, as in ``{"quantity": "Pos"}``.
        multiplier: for contracts that the book gives none.
        currency, fx: the currency of the results, and a history of ``date, pair, rate`` that turns
            the book's others into it.

    Raises:
        InputError: naming the argument, or the file and row, that cannot be used.
    """
    request = Request(**locals())
    # Whatever any layer warns of on the way belongs to the result. One thread, as in a backtest,
    # so that the numbers do not depend on the machine's cores.
    with recorded_warnings() as logged, threadpool_limits(1, user_api="blas"):
        desk = Desk(request)
        exposures = desk.exposures(desk.book)
        risk = book_risk(desk.book, exposures, desk.forecast, desk.market.quality, desk.warnings)
    for warning in risk.warnings:
        logger.warning("%s", warning)
    every = [*desk.book.warnings, *(record.getMessage() for record in logged), *risk.warnings]
    return replace(risk, warnings=tuple(dict.fromkeys(every)))
