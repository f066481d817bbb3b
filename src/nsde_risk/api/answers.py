"""Every answer about a book that a request asks for, on one set of scenarios."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import as_day
from nsde_risk.api.market import CurrentMarket
from nsde_risk.api.prepared_book import PreparedBook
from nsde_risk.api.previous import saved_result, with_changes
from nsde_risk.api.request import BookRequest
from nsde_risk.errors import InputError
from nsde_risk.io.books.reader import Book, read_book
from nsde_risk.io.books.risk_limits import read_limits
from nsde_risk.io.tables.files import list_files
from nsde_risk.io.tables.sources import Source
from nsde_risk.parallel import one_blas_thread
from nsde_risk.report.book_files import BookReport
from nsde_risk.risk.books.aggregation import book_risk, book_values
from nsde_risk.risk.books.doubts import position_doubts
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


def book_report(
    request: BookRequest,
    instruments: Source | None = None,
    max_cost: float = math.inf,
    whole: bool = False,
) -> BookReport:
    """Answer a request, and gather its warnings and the files that it read.

    With ``instruments`` a hedge is found too. ``hedge`` describes the last three arguments.
    """
    # Whatever any layer warns of on the way belongs to the result. One thread, as in a backtest,
    # so that the numbers do not depend on the machine's cores.
    with recorded_warnings() as log_records, one_blas_thread():
        prepared, risk = _answer_questions(request, instruments, max_cost, whole)
    for warning in (*prepared.contradictions, *risk.warnings):
        logger.warning("%s", warning)
    logged = [record.getMessage() for record in log_records]
    warnings = [*prepared.contradictions, *prepared.book.warnings, *logged, *risk.warnings]
    risk = replace(risk, warnings=tuple(dict.fromkeys(warnings)))

    book_files = map(Path, risk.positions["file"].unique())
    sources = [request.market, request.fx, request.shocks, request.what_if, request.limits]
    sources += [prepared.events_source, instruments]
    return BookReport(**vars(risk), inputs=(*book_files, *_source_files(sources)))


def _answer_questions(
    request: BookRequest, instruments: Source | None, max_cost: float, whole: bool
) -> tuple[PreparedBook, BookRisk]:
    """Measure the book's risk, and add stress, trades, limits and changes where asked for."""
    # Every small input is read first, so that a slip in one shows before the market is prepared.
    period = _stress_period(request.stress_period)
    shocks = _user_shocks(request)
    limits = None if request.limits is None else read_limits(request.limits, request.parse_options)
    previous_result = None if request.previous is None else saved_result(request.previous)
    trade_lists: dict[str, Book] = {}
    if request.what_if is not None:
        trades = read_book(request.what_if, request.parse_options, multiplier=request.multiplier)
        trade_lists["what_if"] = as_proposals(trades)
    if instruments is not None:
        tradable = read_instruments(instruments, request.parse_options, request.multiplier)
        trade_lists["hedge"] = tradable.book

    prepared = PreparedBook(request, list(trade_lists.values()), previous_result)
    if prepared.no_var and trade_lists:
        raise InputError(f"{next(iter(trade_lists))} needs scenarios. {prepared.no_var}")
    exposures = prepared.exposures(prepared.book)
    level = prepared.forecast.level
    risk = _measure_risk(prepared, exposures)

    if period is not None:
        stressed = stressed_risk(exposures, period, level, prepared.market.earliest)
        risk = replace(risk, stressed=stressed)
    if shocks is not None:
        shocks = book_shocks(exposures, shocks)
        risk = replace(risk, shocks=shock_pnl(exposures, shocks))
    risk = replace(risk, stress_positions=stress_by_position(risk, exposures, shocks))

    for question, trades in zip(trade_lists, prepared.trade_lists, strict=True):
        trade_exposures = prepared.exposures(trades)
        doubts = position_doubts(trades.positions, trade_exposures.values())
        risk = replace(risk, warnings=(*risk.warnings, *doubts))
        if question == "what_if":
            book_pnl = risk.scenarios["pnl"].to_numpy()
            risk = replace(risk, what_if=proposal_risk(trades, trade_exposures, book_pnl, level))
        else:
            tradable = replace(tradable, book=trades)
            risk = replace(risk, hedge=find_hedge(tradable, trade_exposures, risk, max_cost, whole))

    if limits is not None:
        risk = replace(risk, limits=check_limits(limits, risk, exposures, shocks))
    if prepared.previous is not None:
        risk = with_changes(risk, prepared, prepared.previous)
    return prepared, risk


def _measure_risk(prepared: PreparedBook, exposures: Mapping[str, Exposure]) -> BookRisk:
    """Return the book's risk, or without a VaR as much of it as needs no history."""
    market = prepared.market
    measure = book_values if prepared.no_var else book_risk
    risk = measure(prepared.book, exposures, prepared.forecast, market.quality, prepared.warnings)
    # The surface of an underlying with only prices is a stand-in, whose moves mean nothing.
    stand_ins = [f"vol_move_{name}" for name in market.prices_only]
    worst = risk.worst.drop(columns=stand_ins, errors="ignore")
    return replace(
        risk,
        no_var=prepared.no_var,
        schedule=prepared.schedule,
        proxies=market.proxies,
        scenarios=risk.scenarios.drop(columns=stand_ins, errors="ignore"),
        worst=_blank_filled_moves(worst, market),
    )


def _blank_filled_moves(worst: pd.DataFrame, market: CurrentMarket) -> pd.DataFrame:
    """Blank the past spot moves of the worst scenarios that came from a proxy, so never were."""
    worst = worst.copy()
    for name, filled_days in market.filled_days.items():
        column = f"past_spot_move_{name}"
        if column in worst:
            dates = market.histories[name].dates
            is_filled = np.isin(dates, filled_days)
            filled_move_ends = dates[1:][is_filled[:-1] | is_filled[1:]]
            worst[column] = worst[column].mask(worst["date"].isin(filled_move_ends))
    return worst


def _stress_period(argument: object) -> Period | None:
    """Read ``stress_period``, which is None, ``worst``, or a first and a last date."""
    if argument is None:
        return None
    if isinstance(argument, str) and argument.lower() == "worst":
        return "worst"
    ends = _as_list(argument)
    if len(ends) != 2:
        raise InputError(
            f"stress_period is worst, or two dates as in [2008-01-01,2008-12-31], not {argument!r}."
        )
    start, end = (as_day(value, "Each end of stress_period") for value in ends)
    if end < start:
        raise InputError(f"stress_period ends on {end}, before it starts on {start}.")
    return start, end


def _user_shocks(request: BookRequest) -> pd.DataFrame | None:
    """Return ``shocks`` and the days of ``replay`` as one table, or None if there are neither."""
    tables = []
    if request.shocks is not None:
        tables.append(read_shocks(request.shocks, request.parse_options))
    days = [] if request.replay is None else _as_list(request.replay)
    if days:
        tables.append(named_days(as_day(value, "Each day of replay") for value in days))
    return pd.concat(tables, ignore_index=True) if tables else None


def _as_list(value: object) -> list[Any]:
    """Return an argument that may be one item or several as a list."""
    if isinstance(value, str | pd.DataFrame) or not isinstance(value, Iterable):
        return [value]
    return list(value)


def _source_files(sources: Iterable[Source | None]) -> Iterator[Path]:
    """Yield the files behind the sources. Data frames and the example book have none."""
    for source in sources:
        for part in _as_list(source):
            if isinstance(part, str | Path) and part != "example":
                yield from list_files(part)
