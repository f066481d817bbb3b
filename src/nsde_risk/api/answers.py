"""Every answer about a book that a request asks for, on one set of scenarios."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from nsde_risk.api.arguments import day
from nsde_risk.api.desk import Desk
from nsde_risk.api.request import Request
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book, read_book
from nsde_risk.io.tables.files import list_files
from nsde_risk.io.tables.sources import Source
from nsde_risk.report.book_files import BookReport
from nsde_risk.risk.books.aggregation import book_risk, position_doubts
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.stress.past import Period, stressed_risk
from nsde_risk.risk.stress.shocks import named_days, read_shocks, shock_pnl
from nsde_risk.risk.trades.hedge import find_hedge
from nsde_risk.risk.trades.instruments import read_instruments
from nsde_risk.risk.trades.what_if import as_proposals, proposal_risk
from nsde_risk.warning_log import recorded_warnings

logger = logging.getLogger(__name__)


def answer(
    request: Request, instruments: Source | None = None, max_cost: float = math.inf
) -> BookReport:
    # Whatever any layer warns of on the way belongs to the result. One thread, as in a backtest,
    # so that the numbers do not depend on the machine's cores.
    with recorded_warnings() as logged, threadpool_limits(1, user_api="blas"):
        desk, risk = _answer(request, instruments, max_cost)
    for warning in risk.warnings:
        logger.warning("%s", warning)
    every = [*desk.book.warnings, *(record.getMessage() for record in logged), *risk.warnings]
    sources = (request.market, request.fx, request.shocks, request.what_if, instruments)
    inputs = (*map(Path, risk.positions["file"].unique()), *_files(sources))
    return BookReport(**vars(replace(risk, warnings=tuple(dict.fromkeys(every)))), inputs=inputs)


def _answer(request: Request, instruments: Source | None, max_cost: float) -> tuple[Desk, BookRisk]:
    period, shocks, lists = _period(request.stress_period), _shocks(request), dict[str, Book]()
    if request.what_if is not None:
        trades = read_book(request.what_if, request.spelling, multiplier=request.multiplier)
        lists["what_if"] = as_proposals(trades)
    if instruments is not None:
        tradable = read_instruments(instruments, request.spelling, request.multiplier)
        lists["hedge"] = tradable.book

    desk = Desk(request, list(lists.values()))
    exposures, level = desk.exposures(desk.book), desk.forecast.level
    risk = book_risk(desk.book, exposures, desk.forecast, desk.market.quality, desk.warnings)
    pnl, answers = risk.scenarios["pnl"].to_numpy(), dict[str, Any]()
    if period is not None:
        answers["stressed"] = stressed_risk(exposures, period, level, desk.market.earliest)
    if shocks is not None:
        answers["shocks"] = shock_pnl(exposures, shocks)
    for question, book in zip(lists, desk.others, strict=True):
        own = desk.exposures(book)
        doubts = position_doubts(book.positions, own.values())
        risk = replace(risk, warnings=(*risk.warnings, *doubts))
        if question == "what_if":
            answers[question] = proposal_risk(book, own, pnl, level)
        else:
            answers[question] = find_hedge(replace(tradable, book=book), own, pnl, level, max_cost)
    return desk, replace(risk, **answers)


def _period(given: object) -> Period | None:
    if given is None:
        return None
    if isinstance(given, str) and given.lower() == "worst":
        return "worst"
    if len(ends := _listed(given)) != 2:
        raise InputError(
            f"stress_period is worst, or two dates as in [2008-01-01,2008-12-31], not {given!r}."
        )
    start, end = (day(value, "Each end of stress_period") for value in ends)
    if end < start:
        raise InputError(f"stress_period ends on {end}, before it starts on {start}.")
    return start, end


def _shocks(request: Request) -> pd.DataFrame | None:
    parts = [] if request.shocks is None else [read_shocks(request.shocks, request.spelling)]
    if request.replay is not None and (days := _listed(request.replay)):
        parts.append(named_days(day(value, "Each day of replay") for value in days))
    return pd.concat(parts, ignore_index=True) if parts else None


def _listed(value: object) -> list[Any]:
    is_one = isinstance(value, str | pd.DataFrame) or not isinstance(value, Iterable)
    return [value] if is_one else list(value)  # type: ignore[call-overload]


def _files(sources: Iterable[Source | None]) -> Iterator[Path]:
    for part in (part for source in sources for part in _listed(source)):
        if isinstance(part, str | Path) and part != "example":
            yield from list_files(part)
