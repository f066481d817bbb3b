"""The risk of a user's book, from a saved model."""

import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from nsde_risk.api.answers import answer
from nsde_risk.api.arguments import Keys, number
from nsde_risk.api.desk import Request
from nsde_risk.errors import InputError
from nsde_risk.report.book_files import BookReport
from nsde_risk.store.model import SavedModel
from nsde_risk.tables.sources import Source
from nsde_risk.validation import parameters, refuse_unknown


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
    stress_period: object = None,
    replay: object = None,
    shocks: Source | None = None,
    what_if: Source | None = None,
) -> BookReport:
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
        stress_period: a first and a last date, or ``"worst"`` for this book's worst year.
        replay: past days, whose moves are applied to today's market.
        shocks: the user's own scenarios, with ``name, underlying, spot, vol, skew, term, date``.
        what_if: trades, as a book, whose effect on VaR and ES is wanted.

    Raises:
        InputError: naming the argument, or the file and row, that cannot be used.
    """
    return answer(Request(**locals()))


def hedge(
    model: SavedModel | str | Path,
    book: Source,
    instruments: Source,
    market: Source | None = None,
    *,
    max_cost: float | None = None,
    **keys: Any,
) -> BookReport:
    """The trades in ``instruments`` that minimise the book's ES plus their cost.

    Args:
        instruments: contracts as in a book, without quantities. Each may have a ``cost`` for one
            contract, and a ``min`` and a ``max`` for its trade.
        max_cost: the most that all trades together may cost.
        keys: the other arguments of ``value_at_risk``.

    Returns:
        The risk of the book as it is, with the trades and the risk that they leave in ``hedge``.

    Raises:
        InputError: as ``value_at_risk`` does, and if no trades meet the limits.
    """
    refuse_unknown(keys, parameters(value_at_risk))
    budget = math.inf if max_cost is None else number(max_cost, "max_cost", 1000)
    if not budget >= 0:
        raise InputError(f"max_cost must be zero or more, not {max_cost!r}.")
    arguments = inspect.signature(value_at_risk).bind(model, book, market, **keys)
    arguments.apply_defaults()
    return answer(Request(**arguments.arguments), instruments, budget)
