"""A history of exchange rates, as the worth of each currency in the one that is reported."""

import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.currencies import currency_code
from nsde_risk.io.tables.columns import Spelling, Table
from nsde_risk.io.tables.sources import Source, read_tables
from nsde_risk.io.tables.text import tidy
from nsde_risk.market.history import MAX_GAP_DAYS
from nsde_risk.numerics.arrays import Dates, Floats

logger = logging.getLogger(__name__)

_HEADERS = {
    "date": ("date", "as_of_date", "as_of", "business_date", "timestamp"),
    "pair": ("pair", "currency_pair", "ccy_pair", "symbol", "ticker"),
    "rate": ("rate", "fx_rate", "exchange_rate", "close", "mid", "px_last"),
}
_PAIR = re.compile(r"([A-Z]{3})[ /._-]?([A-Z]{3})(?:=X| CURNCY)?")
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
        key: the setting that gave the rates, for messages.
    """

    currency: str = ""
    routes: Mapping[str, tuple[_Pair, ...]] = field(default_factory=dict)
    key: str = "fx"

    def on(self, foreign: str, dates: Dates) -> Floats:
        """(T,) the worth of one unit. A day without a rate takes the last of the week before."""
        worth = np.ones(len(dates))
        for pair in self.routes.get(foreign, ()):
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
    spelling: Spelling | None = None,
    key: str = "fx",
) -> ExchangeRates:
    """Read ``date, pair, rate``, where ``EURUSD, 1.12`` says that a euro costs 1.12 dollars."""
    known = [name for names in _HEADERS.values() for name in names]
    tables = read_tables(source, known, spelling or Spelling(prefix=""))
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
    for name in sorted(foreign):
        crosses = sorted(b for a, b in pairs if a == name and (b, currency) in pairs)
        if (name, currency) in pairs:
            routes[name] = (pairs[name, currency],)
        elif crosses:
            routes[name] = pairs[name, crosses[0]], pairs[crosses[0], currency]
        else:
            raise InputError(
                f"{key} has no rate that turns {name} into {currency}: add the pair "
                f"{name}{currency}. It has {', '.join(rows['pair'].unique()[:20]) or 'none'}."
            )
    return ExchangeRates(currency, routes, key)


def _rows(table: Table) -> pd.DataFrame:
    date, pair, rate = (table.require(*names) for names in _HEADERS.values())
    rates = table.numbers(rate)
    table.refuse(rates <= 0, rate, "must be above zero.")
    names = table.labels(pair, spell=_pair_name)
    table.refuse(np.asarray(names == ""), pair, "is not a pair of currencies such as EURUSD.")
    columns = {"date": table.dates(date).astype("datetime64[s]"), "pair": names, "rate": rates}
    return pd.DataFrame(columns).assign(file=table.name, row=table.rows).dropna()


def _pair_name(text: str) -> str:
    match = _PAIR.fullmatch(tidy(text).upper())
    return "".join(map(currency_code, match.groups())) if match else ""
