"""Every answer about a book that a request asks for, on one set of scenarios."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import day
from nsde_risk.api.desk import Desk
from nsde_risk.api.market import CurrentMarket
from nsde_risk.api.previous import saved_result, with_changes
from nsde_risk.api.request import Request
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book, read_book
from nsde_risk.io.books.risk_limits import read_limits
from nsde_risk.io.tables.files import list_files
from nsde_risk.io.tables.sources import Source
from nsde_risk.parallel import one_blas_thread
from nsde_risk.report.book_files import BookReport
from nsde_risk.risk.books.aggregation import book_risk, book_values, position_doubts
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.limits import check_limits
from nsde_risk.risk.stress.past import Period, stressed_risk
from nsde_risk.risk.stress.positions import stress_by_position
from nsde_risk.risk.stress.shocks import book_shocks, named_days, read_shocks, shock_pnl
from nsde_risk.risk.trades.hedge import find_hedge
from nsde_risk.risk.trades.instruments import read_instruments
from nsde_risk.risk.trades.what_if import as_proposals, proposal_risk
from nsde_risk.warning_log import recorded_warnings

logger = logging.getLogger(__name__)


def answer(
    request: Request,
    instruments: Source | None = None,
    max_cost: float = math.inf,
    whole: bool = False,
) -> BookReport:
    # Whatever any layer warns of on the way belongs to the result. One thread, as in a backtest,
    # so that the numbers do not depend on the machine's cores.
    with recorded_warnings() as logged, one_blas_thread():
        desk, risk = _answer(request, instruments, max_cost, whole)
    for warning in (*desk.contradictions, *risk.warnings):
        logger.warning("%s", warning)
    every = [*desk.contradictions, *desk.book.warnings]
    every += [*(record.getMessage() for record in logged), *risk.warnings]
    sources = (request.market, request.fx, request.shocks, request.what_if, request.limits)
    inputs = (
        *map(Path, risk.positions["file"].unique()),
        *_files([*sources, desk.events_source, instruments]),
    )
    return BookReport(**vars(replace(risk, warnings=tuple(dict.fromkeys(every)))), inputs=inputs)


def _answer(
    request: Request, instruments: Source | None, max_cost: float, whole: bool
) -> tuple[Desk, BookRisk]:
    # Every small input is read first, so that a slip in one shows before the market is prepared.
    period = _period(request.stress_period)
    shocks = _shocks(request)
    limits = None if request.limits is None else read_limits(request.limits, request.parse_options)
    earlier = None if request.previous is None else saved_result(request.previous)
    lists: dict[str, Book] = {}
    if request.what_if is not None:
        trades = read_book(request.what_if, request.parse_options, multiplier=request.multiplier)
        lists["what_if"] = as_proposals(trades)
    if instruments is not None:
        tradable = read_instruments(instruments, request.parse_options, request.multiplier)
        lists["hedge"] = tradable.book

    desk = Desk(request, list(lists.values()), earlier)
    if desk.no_var and lists:
        raise InputError(f"{next(iter(lists))} needs scenarios. {desk.no_var}")
    exposures = desk.exposures(desk.book)
    level = desk.forecast.level
    risk = _measured(desk, exposures)
    if period is not None:
        risk = replace(risk, stressed=stressed_risk(exposures, period, level, desk.market.earliest))
    if shocks is not None:
        shocks = book_shocks(exposures, shocks)
        risk = replace(risk, shocks=shock_pnl(exposures, shocks))
    risk = replace(risk, stress_positions=stress_by_position(risk, exposures, shocks))
    for question, book in zip(lists, desk.others, strict=True):
        pnl = risk.scenarios["pnl"].to_numpy()
        own = desk.exposures(book)
        doubts = position_doubts(book.positions, own.values())
        risk = replace(risk, warnings=(*risk.warnings, *doubts))
        if question == "what_if":
            risk = replace(risk, what_if=proposal_risk(book, own, pnl, level))
        else:
            hedge = find_hedge(replace(tradable, book=book), own, risk, max_cost, whole)
            risk = replace(risk, hedge=hedge)
    if limits is not None:
        risk = replace(risk, limits=check_limits(limits, risk, exposures, shocks))
    if desk.previous is not None:
        risk = with_changes(risk, desk, desk.previous)
    return desk, risk


def _measured(desk: Desk, exposures: Mapping[str, Exposure]) -> BookRisk:
    """The book's risk, or as much of it as needs no history."""
    measure = book_values if desk.no_var else book_risk
    risk = measure(desk.book, exposures, desk.forecast, desk.market.quality, desk.warnings)
    # The surface of an underlying with only prices is a stand-in, whose moves mean nothing.
    stand_ins = [f"vol_move_{name}" for name in desk.market.prices_only]
    return replace(
        risk,
        no_var=desk.no_var,
        schedule=desk.schedule,
        proxies=desk.market.proxies,
        scenarios=risk.scenarios.drop(columns=stand_ins, errors="ignore"),
        worst=_as_seen(risk.worst.drop(columns=stand_ins, errors="ignore"), desk.market),
    )


def _as_seen(worst: pd.DataFrame, market: CurrentMarket) -> pd.DataFrame:
    """Without the past moves that came from a proxy, and so never happened."""
    worst = worst.copy()
    for name, filled_days in market.filled_days.items():
        column = f"past_spot_move_{name}"
        if column in worst:
            dates = market.histories[name].dates
            is_filled = np.isin(dates, filled_days)
            ends = dates[1:][is_filled[:-1] | is_filled[1:]]
            worst[column] = worst[column].mask(worst["date"].isin(ends))
    return worst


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
    parts = [] if request.shocks is None else [read_shocks(request.shocks, request.parse_options)]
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
