"""Today's book against an earlier result: P&L, the change in VaR, and the record of breaches."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.api.desk import Desk
from nsde_risk.api.market import CurrentMarket
from nsde_risk.api.market_warnings import some_names
from nsde_risk.errors import InputError
from nsde_risk.io.books.previous import RECORD_COLUMNS, PreviousDay, SavedResult
from nsde_risk.io.books.reader import Book
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import BREAK, DAILY, SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.result import BASEL_DAYS, PNL_PARTS, BookRisk, Forecast, Pnl, Record
from nsde_risk.risk.changes.expiry import without_expired
from nsde_risk.risk.changes.pnl import position_pnl, prices_in_book
from nsde_risk.risk.changes.var import var_change

logger = logging.getLogger(__name__)

_GREEKS = ("theta", "delta", "gamma", "vega")
_SETTINGS = ("level", "horizon", "engine", "marks")


def saved_result(previous: object) -> SavedResult:
    """From the argument ``previous``: a folder, or an earlier result itself."""
    if isinstance(previous, str | Path):
        return SavedResult.in_folder(previous)
    if not isinstance(previous, BookRisk):
        kind = type(previous).__name__
        raise InputError(f"previous is an earlier result or its folder, not {kind}.")
    tables = {"positions": previous.positions}
    if previous.pnl is not None:
        tables["pnl"] = previous.pnl.positions
    if previous.record is not None:
        tables["record"] = previous.record.forecasts
    return SavedResult("the earlier result", previous.summary, tables)


def with_changes(risk: BookRisk, desk: Desk, previous: PreviousDay) -> BookRisk:
    """``risk`` with all that has happened since the previous day."""
    previous = _in_todays_currency(previous, risk.forecast)
    book = previous.book
    try:
        then = desk.market_on(previous.date, book)
        now = desk.market_today(book)
    except InputError as error:
        raise InputError(
            f"The positions of previous need a market from {previous.date} to {desk.today}. {error}"
        ) from None
    try:
        rates = desk.rates_for(book)
    except InputError as error:
        raise InputError(f"The positions of previous need their exchange rates. {error}") from None
    paths = {name: _path(name, then, now) for name in book.underlyings}
    trading_days = max(map(_trading_days, paths.values()))
    risk = replace(risk, previous=previous.figures)

    restated = [name for name in paths if _has_break(now.own[name], previous.date)]
    if restated:
        logger.warning(
            "There is no P&L since %s: a split or an adjustment of %s has changed the terms of "
            "that day's contracts. The record goes on without that day.",
            previous.date,
            some_names(restated),
        )
        return replace(risk, record=_record(previous, desk.today, trading_days, np.nan))

    has_vars = risk.var is not None and previous.figures.var is not None
    has_vars = has_vars and not desk.lacking_history(then)
    earlier = desk.exposures(book, desk.scenario_sets_on(then, rates, with_scenarios=has_vars))
    survives = ~(book.positions["expiry"] < desk.today).to_numpy()
    own_prices = np.where(survives, prices_in_book(book, desk.book), np.nan)
    table = position_pnl(previous, earlier, paths, _fx_rates(book, rates, desk.today), own_prices)
    record = _record(previous, desk.today, trading_days, float(table["pnl"].sum()))
    risk = replace(risk, record=record, pnl=_pnl(table, record))
    _warn(previous, risk.forecast, trading_days)
    if not has_vars or risk.var is None or previous.figures.var is None:
        return risk

    is_as_today = now is desk.market and rates is desk.rates
    scenario_sets = desk.scenario_sets if is_as_today else desk.scenario_sets_on(now, rates)
    change = var_change(
        reported=previous.figures.var,
        today=risk.var,
        level=risk.forecast.level,
        earlier=earlier,
        carried=desk.exposures(_carried(book, desk.today, own_prices), scenario_sets),
        survives=survives,
        same_settings=not _changed_settings(previous, risk.forecast),
    )
    return replace(risk, var_change=change)


def _fx_rates(book: Book, rates: ExchangeRates, date: np.datetime64) -> Floats:
    """(n,) what each position's currency is worth on that day."""
    currencies = book.positions["currency"]
    worth = {name: rates.on(name, np.array([date]))[0] for name in currencies.unique()}
    return np.asarray(currencies.map(worth), float)


def _carried(book: Book, today: np.datetime64, own_prices: Floats) -> Book:
    """The earlier positions as they would stand today without any trade, at these own prices."""
    book = without_expired(book, today)
    positions = book.positions.drop(columns="book_price", errors="ignore")
    if not np.isnan(own_prices).all():
        positions = positions.assign(book_price=own_prices)
    return replace(book, positions=positions)


def _in_todays_currency(previous: PreviousDay, forecast: Forecast) -> PreviousDay:
    """Refuse another currency. One that either day left unnamed is taken to be the other day's."""
    then = previous.figures.currency
    if then and forecast.currency and then != forecast.currency:
        raise InputError(
            f"previous is in {then}, and today's results are in {forecast.currency}, so they "
            f"cannot be compared. Set currency={then}, or begin a new record without previous."
        )
    positions = previous.book.positions
    currency = positions["currency"].mask(positions["currency"] == then, forecast.currency)
    book = replace(previous.book, positions=positions.assign(currency=currency))
    return replace(previous, book=book)


def _path(name: str, then: CurrentMarket, now: CurrentMarket) -> SurfaceHistory:
    """The earlier day as it looked then, the underlying's own days since, and today."""
    own = now.own[name]
    between = own[(own.dates > then.date) & (own.dates < now.date)]
    pieces = [then.histories[name][-1:], between, now.histories[name][-1:]]
    joined: dict = {"sessions": None, "refuted": None}
    for field in set(DAILY) - set(joined):
        arrays = [getattr(piece, field) for piece in pieces]
        if field == "markets":
            arrays = [
                np.full(len(piece), None) if piece.markets is None else piece.markets
                for piece in pieces
            ]
        joined[field] = None if any(each is None for each in arrays) else np.concatenate(arrays)
    return replace(pieces[-1], **joined)


def _trading_days(path: SurfaceHistory) -> int:
    return int((path.calendar or Calendar()).sessions(path.dates)[-1])


def _has_break(history: SurfaceHistory, since: np.datetime64) -> bool:
    """Whether cleaning found a split, or restated strikes, after that day."""
    is_break = np.diff(history.session_numbers) >= BREAK
    return bool(is_break[history.dates[1:] > since].any())


def _pnl(table: pd.DataFrame, record: Record) -> Pnl:
    breach = record.forecasts["breach"].iloc[-1]
    return Pnl(
        total=float(table["pnl"].sum()),
        breach=None if pd.isna(breach) else bool(breach),
        parts={part: float(table[part].sum()) for part in PNL_PARTS},
        greeks={greek: float(table[f"greeks_{greek}"].sum()) for greek in _GREEKS},
        positions=table,
    )


def _record(previous: PreviousDay, today: np.datetime64, trading_days: int, pnl: float) -> Record:
    """The earlier record with one more row, and the Basel zone of its latest forecasts."""
    # Only here, so that a var without previous does not wait for a backtest's libraries.
    from nsde_risk.backtest.statistics import ZONES, traffic_light

    figures = previous.figures
    var = np.nan if figures.var is None else figures.var
    latest = (previous.date, figures.horizon, figures.level, var, today, trading_days, pnl)
    rows = [*previous.record.itertuples(index=False), latest]
    table = pd.DataFrame(rows, columns=list(RECORD_COLUMNS))
    table = table.astype({"horizon": "int64", "trading_days": "int64"})
    table = table.astype({"date": "datetime64[s]", "pnl_date": "datetime64[s]"})
    # A P&L over more or fewer days than a forecast was for neither breaches it nor passes it.
    is_tested = (table["trading_days"] == table["horizon"]) & table[["var", "pnl"]].notna().all(
        axis=1
    )
    table["breach"] = (table["pnl"] < -table["var"]).astype("boolean").where(is_tested)

    is_alike = (table["level"] == figures.level) & (table["horizon"] == figures.horizon)
    counted = table["breach"][is_tested & is_alike].tail(BASEL_DAYS)
    breaches = int(counted.sum())
    zone = None
    if len(counted):
        # Each forecast begins where the last one ended, so none overlap, whatever their horizon.
        zone = ZONES[int(traffic_light(breaches, len(counted), figures.level))]
    return Record(table, len(counted), breaches, len(counted) * (1 - figures.level), zone)


def _changed_settings(previous: PreviousDay, forecast: Forecast) -> list[str]:
    changes = []
    for key in _SETTINGS:
        then = getattr(previous.figures, key)
        if then != getattr(forecast, key):
            changes.append(f"{key}={then}")
    return changes


def _warn(previous: PreviousDay, forecast: Forecast, trading_days: int) -> None:
    figures = previous.figures
    if figures.var is not None and trading_days != figures.horizon:
        logger.warning(
            "The P&L since %s is over %d trading day%s, but that day's VaR was for %d, so it "
            "counts neither as a breach nor as a pass.",
            *(figures.date, trading_days, "s" * (trading_days != 1), figures.horizon),
        )
    changed = _changed_settings(previous, forecast)
    if changed:
        logger.warning(
            "The previous result had other settings (%s). Its own VaR is judged by them, and what "
            "they do to today's is the part of the change called settings.",
            ", ".join(changed),
        )
