"""The risk of a user's book, from a saved model."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from nsde_risk.api.arguments import Keys, as_model, day, whole
from nsde_risk.api.engines import (
    able_engines,
    check_length,
    fitted_engine,
    length_warnings,
    serves_any,
)
from nsde_risk.api.market import current_market
from nsde_risk.api.market_warnings import curve_warnings
from nsde_risk.data import limits
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.errors import InputError
from nsde_risk.risk.books.aggregation import book_risk
from nsde_risk.risk.books.exposure import Exposure, QuotedExposure, horizon_date
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.risk.books.reader import read_book
from nsde_risk.risk.books.result import BookRisk, Forecast
from nsde_risk.risk.measures import check_scenarios
from nsde_risk.scenarios.engine import Engine
from nsde_risk.store.model import SavedModel
from nsde_risk.tables.columns import Spelling
from nsde_risk.tables.sources import Source
from nsde_risk.validation import convert, type_hints, updated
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
) -> BookRisk:
    """Value a book and give its VaR and ES, with no retraining.

    Args:
        model: a fitted model, its folder, or a run folder.
        book: positions, as a data frame or a file; ``"example"`` is a made-up book.
        market: surfaces or chains, which replace the saved history from their first day on.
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

    Raises:
        InputError: naming the argument, or the file and row, that cannot be used.
    """
    saved = as_model(model)
    horizon = whole(horizon, "horizon", 1, limits.MAX_HORIZON)
    seed = whole(saved.seed if seed is None else seed, "seed", 0)
    count = whole(saved.scenarios if scenarios is None else scenarios, "scenarios", 1)
    limits.check_scenarios(count, "scenarios")
    if not isinstance(level, Real):
        raise InputError(f"level must be a number such as 0.99, not {level!r}.")
    updated([saved.read_settings, saved.prepare_settings], dataset, "dataset")  # before any reading
    unfitted = saved.engine(engine)
    uses_model = unfitted.uses_model
    check_scenarios(count if uses_model else limits.MAX_SCENARIOS, level)

    marks = convert(marks, type_hints(value_at_risk)["marks"], "marks")

    # Whatever any layer warns of on the way belongs to the result.
    with recorded_warnings() as logged:
        spelling = Spelling(day_first, decimal, encoding, sheet, prefix="")
        held = read_book(
            book, spelling, prices=marks == "book", columns=columns, multiplier=multiplier
        )
        held = held.named(saved.histories)
        if date is not None:
            held = held.on(day(date, "date"))
        names = held.positions["underlying"]
        problem = f"is not an underlying of the model, which has {', '.join(saved.histories)}."
        if market is None:
            remedy = "Give its history in market=..."
            held.refuse(~names.isin(saved.histories), "underlying", f"{problem} {remedy}")
        if not serves_any(unfitted):
            problem = (
                f"is not one that {engine} was trained on ({', '.join(saved.model.underlyings)}). "
                f"Set engine to one of {able_engines(saved)}."
            )
            held.refuse(~names.isin(saved.model.underlyings), "underlying", problem)
        current = current_market(
            saved, held.underlyings, market, date, dataset, calendar, uses_model
        )
        held = held.on(current.date) if date is None else held
        limits.check_book(len(held.positions), len(held.sub_books()[0]), count)
        problem = f"has expired: the book is valued at the close of {current.date}."
        held.refuse(held.positions["expiry"] < current.date, "expiry", problem)

        histories = {name: current.histories[name] for name in held.underlyings}
        check_length(histories, horizon, level)
        exposures, kind = {}, Exposure if marks == "lattice" else QuotedExposure
        # One thread, as in a backtest, so that the numbers do not depend on the machine's cores.
        with threadpool_limits(1, user_api="blas"):
            for name, history in histories.items():
                fitted = fitted_engine(saved, engine, history, count, seed)
                exposures[name] = kind(holdings(held, name), history, fitted, horizon)
            forecast = Forecast(
                date=str(current.date),
                horizon=horizon,
                horizon_date=str(max(horizon_date(h, horizon) for h in histories.values())),
                level=float(level),
                engine=engine,
                seed=seed,
                train_end=str(saved.model.train_end),
                synthetic=saved.synthetic,
                marks=marks,
                calendar=", ".join(
                    sorted({h.calendar.name for h in histories.values() if h.calendar})
                ),
            )
            warnings = [*current.warnings, *_warnings(histories, unfitted, forecast)]
            risk = book_risk(held, exposures, forecast, current.quality, warnings)
    for warning in risk.warnings:
        logger.warning("%s", warning)
    every = [*held.warnings, *(record.getMessage() for record in logged), *risk.warnings]
    return replace(risk, warnings=tuple(dict.fromkeys(every)))


def _warnings(
    histories: Mapping[str, SurfaceHistory], engine: Engine, forecast: Forecast
) -> Iterator[str]:
    yield from length_warnings(histories, forecast.horizon, forecast.level)
    for history in histories.values():
        yield from curve_warnings(history)
        if history.calendar and not history.calendar.knows(np.datetime64(forecast.horizon_date)):
            yield (
                f"The holidays of {history.calendar.name} are not known up to "
                f"{forecast.horizon_date}, so weekdays stand in. Upgrade exchange-calendars."
            )
    if not getattr(engine, "anchor", True):
        yield (
            f"{forecast.engine} was saved with anchor=false, so the error of its fit to today's "
            "surface counts as P&L. Choose another engine, or a run that anchors."
        )
