"""Today's book against an earlier result: P&L, the change in VaR, and the record of breaches."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.api.market import CurrentMarket
from nsde_risk.api.market_warnings import join_names
from nsde_risk.api.prepared_book import PreparedBook
from nsde_risk.errors import InputError
from nsde_risk.io.books.previous import RECORD_COLUMNS, PreviousDay, SavedResult
from nsde_risk.io.books.reader import Book
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import BREAK, DAILY, SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.result import BookRisk
from nsde_risk.risk.books.result_parts import (
    BASEL_DAYS,
    PNL_PARTS,
    BreachRecord,
    ForecastDetails,
    PnlAttribution,
)
from nsde_risk.risk.changes.expiry import without_expired
from nsde_risk.risk.changes.pnl import position_pnl, prices_in_book
from nsde_risk.risk.changes.var import var_change

logger = logging.getLogger(__name__)

_GREEKS = ("theta", "delta", "gamma", "vega")
_COMPARED_SETTINGS = ("level", "horizon", "engine", "marks")


def saved_result(previous: object) -> SavedResult:
    """Read the argument ``previous``, which is a folder or an earlier result itself."""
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


def with_changes(risk: BookRisk, prepared: PreparedBook, previous: PreviousDay) -> BookRisk:
    """Add to ``risk`` the P&L since the previous day, the record of breaches and VaR's change.

    There is no P&L across a split, and no change in VaR unless both days have a VaR and a P&L.
    """
    previous = _in_todays_currency(previous, risk.forecast)
    risk = replace(risk, previous=previous.figures)
    old_book = previous.book
    today = prepared.today
    market_then, market_now = _both_markets(prepared, previous)
    try:
        rates = prepared.rates_for(old_book)
    except InputError as error:
        raise InputError(f"The positions of previous need their exchange rates. {error}") from None
    paths = {name: _history_between(name, market_then, market_now) for name in old_book.underlyings}
    trading_days = max(map(_trading_days, paths.values()))

    restated = [name for name in paths if _has_break(market_now.own_histories[name], previous.date)]
    if restated:
        _warn_of_restated_contracts(restated, previous.date)
        return replace(risk, record=_extended_record(previous, today, trading_days, pnl=np.nan))

    has_both_vars = risk.var is not None and previous.figures.var is not None
    can_explain_var = has_both_vars and not prepared.why_no_var(market_then)
    scenarios_then = prepared.scenario_sets_on(market_then, rates, with_scenarios=can_explain_var)
    exposures_then = prepared.exposures(old_book, scenarios_then)
    survives = ~(old_book.positions["expiry"] < today).to_numpy()
    book_prices = np.where(survives, prices_in_book(old_book, prepared.book), np.nan)
    fx_rates = _fx_rates(old_book, rates, today)
    pnl_table = position_pnl(previous, exposures_then, paths, fx_rates, book_prices)
    record = _extended_record(previous, today, trading_days, pnl=float(pnl_table["pnl"].sum()))
    risk = replace(risk, record=record, pnl=_total_pnl(pnl_table, record))
    _warn_if_not_comparable(previous, risk.forecast, trading_days)
    if not can_explain_var:
        return risk

    assert risk.var is not None and previous.figures.var is not None
    scenarios_now = prepared.scenario_sets
    if market_now is not prepared.market or rates is not prepared.rates:
        scenarios_now = prepared.scenario_sets_on(market_now, rates)
    change = var_change(
        reported=previous.figures.var,
        today=risk.var,
        level=risk.forecast.level,
        earlier=exposures_then,
        carried=prepared.exposures(_carried_forward(old_book, today, book_prices), scenarios_now),
        survives=survives,
        same_settings=not _changed_settings(previous, risk.forecast),
    )
    return replace(risk, var_change=change)


def _both_markets(
    prepared: PreparedBook, previous: PreviousDay
) -> tuple[CurrentMarket, CurrentMarket]:
    """Return the market of the previous positions as it looked on their day, and today's."""
    try:
        market_then = prepared.market_on(previous.date, previous.book)
        market_now = prepared.market_today(previous.book)
    except InputError as error:
        raise InputError(
            f"The positions of previous need a market from {previous.date} to {prepared.today}. "
            f"{error}"
        ) from None
    return market_then, market_now


def _fx_rates(book: Book, rates: ExchangeRates, date: np.datetime64) -> Floats:
    """Return what each position's currency is worth on that day, with shape (positions,)."""
    currencies = book.positions["currency"]
    worth = {name: rates.on(name, np.array([date]))[0] for name in currencies.unique()}
    return np.asarray(currencies.map(worth), float)


def _carried_forward(book: Book, today: np.datetime64, book_prices: Floats) -> Book:
    """Return earlier positions as they would stand today without any trade.

    ``book_prices`` has the price that today's book gives for each, or NaN where it gives none.
    """
    book = without_expired(book, today)
    positions = book.positions.drop(columns="book_price", errors="ignore")
    if not np.isnan(book_prices).all():
        positions = positions.assign(book_price=book_prices)
    return replace(book, positions=positions)


def _in_todays_currency(previous: PreviousDay, forecast: ForecastDetails) -> PreviousDay:
    """Refuse another currency. One that either day left unnamed is taken to be the other day's."""
    old_currency = previous.figures.currency
    if old_currency and forecast.currency and old_currency != forecast.currency:
        raise InputError(
            f"previous is in {old_currency}, and today's results are in {forecast.currency}, so "
            f"they cannot be compared. Set currency={old_currency}, or begin a new record without "
            "previous."
        )
    positions = previous.book.positions
    currency = positions["currency"].mask(positions["currency"] == old_currency, forecast.currency)
    book = replace(previous.book, positions=positions.assign(currency=currency))
    return replace(previous, book=book)


def _history_between(name: str, then: CurrentMarket, now: CurrentMarket) -> SurfaceHistory:
    """Join the earlier day as it looked then, the underlying's own days since, and today."""
    history = now.own_histories[name]
    days_between = history[(history.dates > then.date) & (history.dates < now.date)]
    last_day = now.histories[name][-1:]
    pieces = [then.histories[name][-1:], days_between, last_day]

    fields: dict[str, Any] = {"sessions": None, "refuted": None}
    fields["markets"] = np.concatenate([_day_markets(piece) for piece in pieces])
    for field in set(DAILY) - set(fields):
        arrays = [getattr(piece, field) for piece in pieces]
        fields[field] = None if any(array is None for array in arrays) else np.concatenate(arrays)
    return replace(last_day, **fields)


def _day_markets(history: SurfaceHistory) -> np.ndarray:
    """Return each day's own quotes, with None for the days whose quotes were not kept."""
    return np.full(len(history), None) if history.markets is None else history.markets


def _trading_days(history: SurfaceHistory) -> int:
    """Count the trading days from the history's first day to its last."""
    return int((history.calendar or Calendar()).sessions(history.dates)[-1])


def _has_break(history: SurfaceHistory, since: np.datetime64) -> bool:
    """Tell whether cleaning found a split, or restated strikes, after that day."""
    is_break = np.diff(history.session_numbers) >= BREAK
    return bool(is_break[history.dates[1:] > since].any())


def _total_pnl(pnl_table: pd.DataFrame, record: BreachRecord) -> PnlAttribution:
    """Sum the positions' P&L and its parts. The record's last row says if it is a breach."""
    breach = record.forecasts["breach"].iloc[-1]
    return PnlAttribution(
        total=float(pnl_table["pnl"].sum()),
        breach=None if pd.isna(breach) else bool(breach),
        parts={part: float(pnl_table[part].sum()) for part in PNL_PARTS},
        greeks={greek: float(pnl_table[f"greeks_{greek}"].sum()) for greek in _GREEKS},
        positions=pnl_table,
    )


def _extended_record(
    previous: PreviousDay, today: np.datetime64, trading_days: int, pnl: float
) -> BreachRecord:
    """Add the previous day's VaR and the P&L since to the record, and find its Basel zone."""
    # Only here, so that a var without previous does not wait for a backtest's libraries.
    from nsde_risk.backtest.statistics import ZONES, traffic_light

    figures = previous.figures
    var = np.nan if figures.var is None else figures.var
    new_row = (previous.date, figures.horizon, figures.level, var, today, trading_days, pnl)
    rows = [*previous.record.itertuples(index=False), new_row]
    table = pd.DataFrame(rows, columns=list(RECORD_COLUMNS))
    table = table.astype({"horizon": "int64", "trading_days": "int64"})
    table = table.astype({"date": "datetime64[s]", "pnl_date": "datetime64[s]"})

    # A P&L over more or fewer days than a forecast was for neither breaches it nor passes it.
    covers_horizon = table["trading_days"] == table["horizon"]
    is_tested = covers_horizon & table["var"].notna() & table["pnl"].notna()
    table["breach"] = (table["pnl"] < -table["var"]).astype("boolean").where(is_tested)

    is_like_latest = (table["level"] == figures.level) & (table["horizon"] == figures.horizon)
    outcomes = table["breach"][is_tested & is_like_latest].tail(BASEL_DAYS)
    tested = len(outcomes)
    breaches = int(outcomes.sum())
    expected = tested * (1 - figures.level)
    # Each forecast begins where the last one ended, so none overlap, whatever their horizon.
    zone = ZONES[int(traffic_light(breaches, tested, figures.level))] if tested else None
    return BreachRecord(table, tested, breaches, expected, zone)


def _changed_settings(previous: PreviousDay, forecast: ForecastDetails) -> list[str]:
    """Return the previous day's settings that differ from today's, each as ``key=value``."""
    changes = []
    for key in _COMPARED_SETTINGS:
        old_value = getattr(previous.figures, key)
        if old_value != getattr(forecast, key):
            changes.append(f"{key}={old_value}")
    return changes


def _warn_of_restated_contracts(underlyings: list[str], since: np.datetime64) -> None:
    logger.warning(
        "There is no P&L since %s: a split or an adjustment of %s has changed the terms of "
        "that day's contracts. The record goes on without that day.",
        since,
        join_names(underlyings),
    )


def _warn_if_not_comparable(
    previous: PreviousDay, forecast: ForecastDetails, trading_days: int
) -> None:
    """Warn if the P&L does not span the previous VaR's horizon, or the settings have changed."""
    figures = previous.figures
    if figures.var is not None and trading_days != figures.horizon:
        logger.warning(
            "The P&L since %s is over %d trading day%s, but that day's VaR was for %d, so it "
            "counts neither as a breach nor as a pass.",
            figures.date,
            trading_days,
            "" if trading_days == 1 else "s",
            figures.horizon,
        )
    changed = _changed_settings(previous, forecast)
    if changed:
        logger.warning(
            "The previous result had other settings (%s). Its own VaR is judged by them, and what "
            "they do to today's is the part of the change called settings.",
            ", ".join(changed),
        )
