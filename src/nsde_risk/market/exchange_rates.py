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
from nsde_risk.io.tables.headers import Wanted
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.io.tables.text import keyword, tidy
from nsde_risk.market.history import MAX_GAP_DAYS
from nsde_risk.numerics.arrays import Dates, Floats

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
_ECB_ONLY = ("CYP", "EEK", "MTL", "SIT", "SKK")
"""Currencies that the euro has replaced, whose columns the ECB's history still has."""
_LEAST_PER_BASE = 10
"""A major currency costs more than this many of the small units."""
_LARGE_MOVE, _ABSURD_MOVE = np.log(1.1), np.log(5)
_MANY_STALE = 0.1


@dataclass(frozen=True, eq=False)
class _Pair:
    """One pair's rates by increasing date, and the power, 1 or -1, in which a conversion has it."""

    name: str
    dates: Dates
    rates: Floats
    power: int

    def rows(self, dates: Dates) -> np.ndarray:
        return np.searchsorted(self.dates, dates, side="right") - 1


@dataclass(frozen=True, eq=False)
class ExchangeRates:
    """What each foreign currency of a book is worth in ``currency``, which may be unnamed.

    Attributes:
        routes: by foreign currency, its own pair, or two that meet in a third currency.
            One that differs from ``currency`` only as pence do from pounds has no pair.
        key: the setting that gave the rates, for messages.
    """

    currency: str = ""
    routes: Mapping[str, tuple[_Pair, ...]] = field(default_factory=dict)
    key: str = "fx"

    def on(self, foreign: str, dates: Dates) -> Floats:
        """(T,) the worth of one unit. A day without a rate takes the last of the week before."""
        if foreign not in self.routes:
            return np.ones(len(dates))
        worth = np.full(len(dates), major_unit(foreign)[1] / major_unit(self.currency)[1])
        for pair in self.routes[foreign]:
            rows = pair.rows(dates)
            missing = (rows < 0) | ((dates - pair.dates[rows]).astype(int) > MAX_GAP_DAYS)
            if missing.any():
                raise InputError(
                    f"{self.key} has no rate of {pair.name} on {dates[missing].max()} or in the "
                    f"{MAX_GAP_DAYS} days before. Rates are needed from {dates.min()} to "
                    f"{dates.max()}, since scenarios take them from the days that they replay."
                )
            worth *= pair.rates[rows] ** pair.power
        return worth

    def moving(self) -> dict[str, str]:
        """Each foreign currency whose rate can move, with the one that it moves as: GBP for GBX."""
        return {name: major_unit(name)[0] for name, route in self.routes.items() if route}

    def first_date(self) -> np.datetime64 | None:
        """From which every currency has a rate; None if none is needed."""
        return max((p.dates[0] for route in self.routes.values() for p in route), default=None)

    def warn(self, dates: Dates) -> None:
        """Of rates that are stale on these days, which end with today, or that jump."""
        pairs = {pair.name: pair for route in self.routes.values() for pair in route}
        for pair in pairs.values():
            days = dates[dates >= pair.dates[0]]
            if not len(days):
                continue
            rows = pair.rows(days)
            stale = pair.dates[rows] != days
            if stale[-1]:
                text = "%s has no rate of %s on %s, so that of %s is used."
                logger.warning(text, self.key, pair.name, days[-1], pair.dates[rows[-1]])
            if (share := (stale & np.is_busday(days)).mean()) > _MANY_STALE:
                logger.warning(
                    "%s has no rate of %s on %.0f%% of the weekdays. They keep the last rate, so "
                    "its moves fall on the wrong days. Give daily rates.",
                    *(self.key, pair.name, 100 * share),
                )
            moves = np.diff(np.log(pair.rates[rows]), prepend=np.log(pair.rates[rows[0]]))
            if np.abs(moves).max() > _LARGE_MOVE:
                t = np.abs(moves).argmax()
                logger.warning(
                    "%s: %s moves %+.0f%% on %s, which counts as real. Check that rate.",
                    *(self.key, pair.name, 100 * np.expm1(moves[t]), days[t]),
                )


def read_exchange_rates(
    source: Source,
    currency: str,
    foreign: Collection[str],
    parse_options: ParseOptions | None = None,
    key: str = "fx",
) -> ExchangeRates:
    """Read ``date, pair, rate``, where ``EURUSD, 1.12`` says that a euro costs 1.12 dollars.

    A table may instead have a column for each pair, or for each currency against a common base.
    """
    tables = read_tables(source, Wanted(_is_known), parse_options or ParseOptions(prefix=""))
    rows = pd.concat([_rows(table) for table in tables if len(table)], ignore_index=True)
    rows = rows.drop_duplicates(["pair", "date", "rate"]).sort_values(["pair", "date"])
    jump = np.log(rows["rate"]).groupby(rows["pair"]).diff().abs() > _ABSURD_MOVE
    for bad, problem in (
        (rows.duplicated(["pair", "date"]), "has a second, different rate"),
        (jump, "is on another scale than on the date before"),
    ):
        for row in rows[bad].head(1).itertuples():
            raise InputError(f"{row.file}, row {row.row}: {row.pair} {problem} on {row.date:%F}.")

    pairs = {}
    for power in -1, 1:  # a pair as it is quoted wins over the inverse of the opposite one
        for name, own in rows.groupby("pair"):
            dates, rates = own["date"].to_numpy("datetime64[D]"), own["rate"].to_numpy()
            pairs[(name[:3], name[3:])[::power]] = _Pair(name, dates, rates, power)
    routes: dict[str, tuple[_Pair, ...]] = {}
    ours = major_unit(currency)[0]
    for name in sorted(foreign):
        theirs = major_unit(name)[0]
        crosses = sorted(b for a, b in pairs if a == theirs and (b, ours) in pairs)
        if theirs == ours:
            routes[name] = ()
        elif (theirs, ours) in pairs:
            routes[name] = (pairs[theirs, ours],)
        elif crosses:
            routes[name] = pairs[theirs, crosses[0]], pairs[crosses[0], ours]
        else:
            raise InputError(
                f"{key} has no rate that turns {name} into {currency}: add the pair "
                f"{theirs}{ours}. It has {', '.join(rows['pair'].unique()[:20]) or 'none'}."
            )
    return ExchangeRates(currency, routes, key)


def _rows(table: Table) -> pd.DataFrame:
    """``date, pair, rate, file, row``, with every pair between major units."""
    dates = table.dates(table.require(*_HEADERS["date"])).astype("datetime64[s]")
    pairs_by_column = {} if table.find(*_HEADERS["pair"]) else _wide_columns(table)
    if pairs_by_column:
        parts = [
            pd.DataFrame({"date": dates, "pair": pair, "rate": _rates(table, column)}, table.rows)
            for column, pair in pairs_by_column.items()
        ]
        rows = pd.concat(parts)
    else:
        column = table.require(*_HEADERS["pair"])
        rates = _rates(table, table.require(*_HEADERS["rate"]))
        names = table.labels(column, spell=_pair_name)
        table.refuse(np.asarray(names == ""), column, "is not a pair of currencies such as EURUSD.")
        rows = pd.DataFrame({"date": dates, "pair": names, "rate": rates}, table.rows)

    rows = rows.rename_axis("row").reset_index().assign(file=table.name).dropna()
    for pair in rows["pair"].unique():
        base, base_worth = major_unit(pair[:3])
        quote, quote_worth = major_unit(pair[3:])
        if base + quote != pair:
            own = rows["pair"] == pair
            rows.loc[own, "rate"] *= quote_worth / base_worth
            rows.loc[own, "pair"] = base + quote
    return rows[rows["pair"].str[:3] != rows["pair"].str[3:]]


def _rates(table: Table, column: str) -> Floats:
    rates = table.numbers(column)
    table.refuse(rates <= 0, column, "must be above zero.")
    return rates


def _wide_columns(table: Table) -> dict[str, str]:
    """The pair of each column of rates, in a table with one row a day."""
    # The ECB keeps the empty columns of currencies that are gone.
    columns = [
        column
        for column in table.cells
        if not _is_role(column) and table.cells[column].astype("str").str.contains(r"\d").any()
    ]
    pairs = {column: _pair_name(column) for column in columns if _is_pair(column)}
    if pairs:
        return pairs
    codes = {column: currency_code(column) for column in columns if _CURRENCY.fullmatch(column)}
    if not codes:
        return {}
    base = _base_currency(table, codes)
    return {column: base + code for column, code in codes.items()}


def _base_currency(table: Table, codes: Mapping[str, str]) -> str:
    """The currency of which one unit costs the amounts in the columns.

    The table must show its base, by a column of ones or by being the ECB's. Rates the other way
    round would be plausible too, so the yen or its like must show the direction by its size.
    """
    levels = {code: pd.Series(_rates(table, column)).dropna() for column, code in codes.items()}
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


def _is_known(header: str) -> bool:
    return _is_role(header) or _is_pair(header) or bool(_CURRENCY.fullmatch(header.strip()))


def _is_role(header: str) -> bool:
    return any(keyword(header) in map(keyword, names) for names in _HEADERS.values())


def _is_pair(header: str) -> bool:
    pair = _pair_name(header)
    return pair[:3] in _MAJORS or pair[3:] in _MAJORS


def _pair_name(text: str) -> str:
    match = _PAIR.fullmatch(tidy(text).upper())
    return "".join(map(currency_code, match.groups())) if match else ""
