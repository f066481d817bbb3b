"""A history of exchange rates, as the worth of each currency in the one that is reported."""

import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.currencies import currency_code, major_unit
from nsde_risk.io.tables.columns import ParseOptions, Table
from nsde_risk.io.tables.headers import WantedColumns
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.io.tables.text import keyword, tidy
from nsde_risk.market.history import MAX_GAP_DAYS
from nsde_risk.numerics.arrays import Dates, Floats, Ints

logger = logging.getLogger(__name__)

_HEADERS = {
    "date": ("date", "as_of_date", "as_of", "business_date", "timestamp"),
    "pair": ("pair", "currency_pair", "ccy_pair", "symbol", "ticker"),
    "rate": ("rate", "fx_rate", "exchange_rate", "close", "mid", "px_last"),
}
_PAIR = re.compile(r"([A-Z]{3})[ /._-]?([A-Z]{3})(?:=X| CURNCY)?")
_CURRENCY = re.compile(r"[A-Za-z]{3}")
_MAJORS = ("USD", "EUR", "GBP", "JPY", "CHF", "CAD", "AUD", "NZD", "CNY", "CNH", "HKD", "SGD")
"""A header is a pair only with one of these, since any word of six letters would pass for one."""
_SMALL_UNITS = ("JPY", "KRW", "HUF", "IDR", "INR")
"""Currencies whose unit is worth so little that a rate's size shows which way round it is."""
_ECB_ONLY = ("CYP", "EEK", "MTL", "SIT", "SKK")
"""Currencies that the euro has replaced, whose columns the ECB's history still has."""
_LEAST_PER_BASE = 10
"""A major currency costs more than this many of the small units."""
_LARGE_MOVE = np.log(1.1)
"""A rate that moves by more than this from one day to the next draws a warning."""
_ABSURD_MOVE = np.log(5)
"""A rate that moves by more than this is taken to be on another scale, and is refused."""
_MANY_STALE = 0.1
"""A pair draws a warning if more than this share of the days are weekdays without a rate."""
_MOST_PAIRS_NAMED = 20


@dataclass(frozen=True, eq=False)
class _CurrencyPair:
    """One pair's rates by increasing date, as a conversion uses them.

    Attributes:
        power: 1 if the conversion multiplies by the rates, and -1 if it divides by them.
    """

    name: str
    dates: Dates
    rates: Floats
    power: int

    def latest_rows(self, dates: Dates) -> Ints:
        """Return the row of the last rate on or before each date, or -1 if there is none."""
        return np.searchsorted(self.dates, dates, side="right") - 1


@dataclass(frozen=True, eq=False)
class ExchangeRates:
    """The worth of each foreign currency of a book in ``currency``, which may be unnamed.

    Attributes:
        routes: by foreign currency, its own pair, or two that meet in a third currency.
            One that differs from ``currency`` only as pence do from pounds has no pair.
        key: the setting that gave the rates, for messages.
    """

    currency: str = ""
    routes: Mapping[str, tuple[_CurrencyPair, ...]] = field(default_factory=dict)
    key: str = "fx"

    def on(self, foreign: str, dates: Dates) -> Floats:
        """Return the (T,) worth of one unit. A day with no rate takes the last within a week."""
        if foreign not in self.routes:
            return np.ones(len(dates))
        worth = np.full(len(dates), major_unit(foreign)[1] / major_unit(self.currency)[1])
        for pair in self.routes[foreign]:
            rows = pair.latest_rows(dates)
            age = (dates - pair.dates[rows]).astype(int)
            missing = (rows < 0) | (age > MAX_GAP_DAYS)
            if missing.any():
                raise InputError(
                    f"{self.key} has no rate of {pair.name} on {dates[missing].max()} or in the "
                    f"{MAX_GAP_DAYS} days before. Rates are needed from {dates.min()} to "
                    f"{dates.max()}, since scenarios take them from the days that they replay."
                )
            worth *= pair.rates[rows] ** pair.power
        return worth

    def moving(self) -> dict[str, str]:
        """Map each foreign currency whose rate can move to the one it moves as: GBX to GBP."""
        return {name: major_unit(name)[0] for name, route in self.routes.items() if route}

    def first_date(self) -> np.datetime64 | None:
        """Return the date from which every currency has a rate, or None if no rate is needed."""
        first_dates = [pair.dates[0] for route in self.routes.values() for pair in route]
        return max(first_dates, default=None)

    def warn(self, dates: Dates) -> None:
        """Warn of rates that are stale or that jump on these dates, of which the last is today."""
        pairs = {pair.name: pair for route in self.routes.values() for pair in route}
        for pair in pairs.values():
            covered = dates[dates >= pair.dates[0]]
            if len(covered):
                self._warn_of_stale_rates(pair, covered)
                self._warn_of_jump(pair, covered)

    def _warn_of_stale_rates(self, pair: _CurrencyPair, dates: Dates) -> None:
        """Warn if the pair has no rate of today, or lacks many weekdays."""
        rate_dates = pair.dates[pair.latest_rows(dates)]
        is_stale = rate_dates != dates
        if is_stale[-1]:
            text = "%s has no rate of %s on %s, so that of %s is used."
            logger.warning(text, self.key, pair.name, dates[-1], rate_dates[-1])
        stale_share = (is_stale & np.is_busday(dates)).mean()
        if stale_share > _MANY_STALE:
            text = (
                "%s has no rate of %s on %.0f%% of the weekdays. They keep the last rate, so "
                "its moves fall on the wrong days. Give daily rates."
            )
            logger.warning(text, self.key, pair.name, 100 * stale_share)

    def _warn_of_jump(self, pair: _CurrencyPair, dates: Dates) -> None:
        """Warn of the pair's largest move between two of the dates, if it is large."""
        log_rates = np.log(pair.rates[pair.latest_rows(dates)])
        moves = np.diff(log_rates, prepend=log_rates[0])
        largest = np.abs(moves).argmax()
        if abs(moves[largest]) > _LARGE_MOVE:
            text = "%s: %s moves %+.0f%% on %s, which counts as real. Check that rate."
            percent = 100 * np.expm1(moves[largest])
            logger.warning(text, self.key, pair.name, percent, dates[largest])


def read_exchange_rates(
    source: Source,
    currency: str,
    foreign: Collection[str],
    parse_options: ParseOptions | None = None,
    key: str = "fx",
) -> ExchangeRates:
    """Read ``date, pair, rate``, where ``EURUSD, 1.12`` says that a euro costs 1.12 dollars.

    A table may instead have a column for each pair, or for each currency against a common base.

    Args:
        currency: the one in which results are reported.
        foreign: the currencies that must be turned into it.
        key: the setting that gave the source, for messages.
    """
    tables = read_tables(
        source, WantedColumns(_is_known_header), parse_options or ParseOptions(prefix="")
    )
    rows = pd.concat([_rate_rows(table) for table in tables if len(table)], ignore_index=True)
    rows = rows.drop_duplicates(["pair", "date", "rate"]).sort_values(["pair", "date"])
    _refuse_first(rows[rows.duplicated(["pair", "date"])], "has a second, different rate")
    moves = np.log(rows["rate"]).groupby(rows["pair"]).diff()
    _refuse_first(rows[moves.abs() > _ABSURD_MOVE], "is on another scale than on the date before")

    conversions = _conversions(rows)
    target = major_unit(currency)[0]
    routes = {}
    for name in sorted(foreign):
        origin = major_unit(name)[0]
        route = _route(conversions, origin, target)
        if route is None:
            pair_names = ", ".join(rows["pair"].unique()[:_MOST_PAIRS_NAMED]) or "none"
            raise InputError(
                f"{key} has no rate that turns {name} into {currency}: add the pair "
                f"{origin}{target}. It has {pair_names}."
            )
        routes[name] = route
    return ExchangeRates(currency, routes, key)


def _refuse_first(bad_rows: pd.DataFrame, problem: str) -> None:
    """Raise an error that names the first of these rows, if there are any."""
    if len(bad_rows):
        row = next(bad_rows.itertuples())
        raise InputError(f"{row.file}, row {row.row}: {row.pair} {problem} on {row.date:%F}.")


def _conversions(rows: pd.DataFrame) -> dict[tuple[str, str], _CurrencyPair]:
    """Map each two currencies to the pair that turns the first into the second.

    A pair serves in both directions, unless the opposite pair is quoted too.
    """
    conversions = {}
    for name, pair_rows in rows.groupby("pair"):
        dates = pair_rows["date"].to_numpy("datetime64[D]")
        rates = pair_rows["rate"].to_numpy()
        base = name[:3]
        quote = name[3:]
        conversions[base, quote] = _CurrencyPair(name, dates, rates, power=1)
        conversions.setdefault((quote, base), _CurrencyPair(name, dates, rates, power=-1))
    return conversions


def _route(
    conversions: Mapping[tuple[str, str], _CurrencyPair], origin: str, target: str
) -> tuple[_CurrencyPair, ...] | None:
    """Return the pairs, two at most, that turn one currency into another; None if there is no way.

    Of several third currencies to go through, the first in the alphabet is taken.
    """
    if origin == target:
        return ()
    if (origin, target) in conversions:
        return (conversions[origin, target],)
    for start, third in sorted(conversions):
        if start == origin and (third, target) in conversions:
            return conversions[origin, third], conversions[third, target]
    return None


def _rate_rows(table: Table) -> pd.DataFrame:
    """Return a table's rates as ``date, pair, rate, file, row``, with all pairs in major units."""
    dates = table.dates(table.require(*_HEADERS["date"])).astype("datetime64[s]")
    pairs_by_column = {} if table.find(*_HEADERS["pair"]) else _wide_columns(table)
    if pairs_by_column:
        parts = [
            pd.DataFrame(
                {"date": dates, "pair": pair, "rate": _positive_rates(table, column)}, table.rows
            )
            for column, pair in pairs_by_column.items()
        ]
        rows = pd.concat(parts)
    else:
        column = table.require(*_HEADERS["pair"])
        rates = _positive_rates(table, table.require(*_HEADERS["rate"]))
        names = table.labels(column, spell=_pair_name)
        table.refuse(np.asarray(names == ""), column, "is not a pair of currencies such as EURUSD.")
        rows = pd.DataFrame({"date": dates, "pair": names, "rate": rates}, table.rows)

    rows = rows.rename_axis("row").reset_index().assign(file=table.name).dropna()
    for pair in rows["pair"].unique():
        base, base_worth = major_unit(pair[:3])
        quote, quote_worth = major_unit(pair[3:])
        if base + quote != pair:
            is_pair = rows["pair"] == pair
            rows.loc[is_pair, "rate"] *= quote_worth / base_worth
            rows.loc[is_pair, "pair"] = base + quote
    return rows[rows["pair"].str[:3] != rows["pair"].str[3:]]


def _positive_rates(table: Table, column: str) -> Floats:
    rates = table.numbers(column)
    table.refuse(rates <= 0, column, "must be above zero.")
    return rates


def _wide_columns(table: Table) -> dict[str, str]:
    """Map each column of rates to its pair, in a table with one row a day."""
    # The ECB keeps the empty columns of currencies that are gone.
    columns = [
        column
        for column in table.cells
        if not _is_role_header(column)
        and table.cells[column].astype("str").str.contains(r"\d").any()
    ]
    pairs = {column: _pair_name(column) for column in columns if _is_pair_header(column)}
    if pairs:
        return pairs
    codes = {column: currency_code(column) for column in columns if _CURRENCY.fullmatch(column)}
    if not codes:
        return {}
    base = _base_currency(table, codes)
    return {column: base + code for column, code in codes.items()}


def _base_currency(table: Table, codes: Mapping[str, str]) -> str:
    """Return the currency of which one unit costs the amounts in the columns.

    The table must show its base, by a column of ones or by being the ECB's. Rates the other way
    round would be plausible too, so the yen or its like must show the direction by its size.
    """
    levels = {
        code: pd.Series(_positive_rates(table, column)).dropna() for column, code in codes.items()
    }
    ones = [code for code, rates in levels.items() if (rates == 1).all()]
    small_units = [rates.median() for code, rates in levels.items() if code in _SMALL_UNITS]
    is_per_base = bool(small_units) and min(small_units) > _LEAST_PER_BASE
    if is_per_base and len(ones) == 1:
        return ones[0]
    has_ecb_order = is_per_base and list(levels)[:2] == ["USD", "JPY"]
    if "EUR" not in levels and (has_ecb_order or table.find(*_ECB_ONLY) is not None):
        logger.warning(
            "%s has the ECB's layout, so its rates are taken as the price of one euro. If they are "
            "not, name each column by its pair, such as GBPUSD.",
            table.name,
        )
        return "EUR"
    first = next(iter(levels))
    raise InputError(
        f"{table.name} has a column for each currency, but does not say against which one they are "
        f"quoted, or which way round. Name each column by its pair, such as XYZ{first} for the "
        f"price of one XYZ in {first}."
    )


def _is_known_header(header: str) -> bool:
    return (
        _is_role_header(header)
        or _is_pair_header(header)
        or bool(_CURRENCY.fullmatch(header.strip()))
    )


def _is_role_header(header: str) -> bool:
    """Tell whether a header names the column of dates, of pairs or of rates."""
    return any(keyword(header) in map(keyword, names) for names in _HEADERS.values())


def _is_pair_header(header: str) -> bool:
    pair = _pair_name(header)
    return pair[:3] in _MAJORS or pair[3:] in _MAJORS


def _pair_name(text: str) -> str:
    """Return six letters such as EURUSD for any spelling of a pair, and nothing for other text."""
    match = _PAIR.fullmatch(tidy(text).upper())
    return "".join(map(currency_code, match.groups())) if match else ""
