"""The rows of one underlying and one day must be one market at one moment."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import is_volatility_index
from nsde_risk.io.quotes.checks.log import DAY, Log, first_case
from nsde_risk.numerics.groups import Groups

_SNAPSHOT_SECONDS = 900
"""Where each quote has its own time, how long before the day's last one it may be."""
_SPOT_DRIFT, _SPOT_CLASH, _TERM_CLASH = 1.01, 1.1, 2.5
"""Highest over lowest spot: within an expiry, to warn and to refuse, and across expiries."""

Separator = Callable[[pd.DataFrame], str | None]
"""From a day's rows, with their ``contract`` numbered, an unused column that tells them apart."""


def one_moment(quotes: pd.DataFrame, repeats: str, separator: Separator, log: Log) -> pd.DataFrame:
    """The last snapshot of each day, from chains or surfaces with a ``time`` in seconds.

    Raises:
        InputError: as ``Log.reject``, for days whose rows still disagree, unless ``repeats``
            says what to do.
    """
    log.count_days(quotes)
    day = pd.Series(Groups(*(quotes[name] for name in DAY)).number, quotes.index)
    quotes = quotes.assign(day=day, contract=_contracts(quotes, day))
    if quotes.time.nunique() > 1:
        earlier = _earlier(quotes)
        detail = "the day has several snapshots, and the earlier ones are left out"
        log.warn(quotes[earlier], "earlier_snapshot", "dropped", detail)
        quotes = quotes[~earlier]
    if repeats == "last":
        earlier = quotes.contract.duplicated(keep="last")
        log.warn(quotes[earlier], "repeated_key", "dropped", "of repeated quotes the last is kept")
        quotes = quotes[~earlier]
    if repeats != "median":
        _check_repeats(quotes, separator, log)
        _check_spots(quotes, separator, log)
    return log.accepted(quotes).drop(columns=["day", "contract"]).reset_index(drop=True)


def _contracts(quotes: pd.DataFrame, day: pd.Series) -> pd.Series:
    if "is_call" in quotes:
        keys = [quotes[name] for name in ("tau", "strike", "is_call", "root")]
    else:  # the strike behind a delta or a moneyness moves with the spot
        keys = [quotes.days, quotes.delta.fillna(quotes.moneyness).fillna(quotes.strike)]
    return pd.Series(Groups(day, *keys).number, day.index)


def _earlier(quotes: pd.DataFrame) -> pd.Series:
    """The rows before each day's last snapshot that has quotes in it."""
    quoted = (quotes.price > 0) | (quotes.given_iv > 0) if "price" in quotes else quotes.iv > 0
    time = quotes.time.where(quoted)
    superseded = quotes.time < time.groupby(quotes.contract).transform("max")
    end = time.groupby(quotes.day).transform("max")
    # Times that merely differ are those of last trades, unless the spot moved in between.
    spots = quotes.spot.groupby([quotes.day, _expiry(quotes)])
    moved = spots.transform("max") > _SPOT_DRIFT * spots.transform("min")
    emptied = (quotes.time > end) & quotes.contract.duplicated(keep=False)
    several = (superseded | moved | emptied).groupby(quotes.day).transform("any")
    contracts = quotes.contract.groupby(quotes.day).transform("nunique")
    whole = (time == end).groupby(quotes.day).transform("sum") > 0.8 * contracts
    start = end - np.where(whole, 0, _SNAPSHOT_SECONDS)
    return several & (superseded | (quotes.time < start) | (quotes.time > end))


def _expiry(quotes: pd.DataFrame) -> pd.Series:
    return quotes.tau if "tau" in quotes else quotes.days


def _check_repeats(quotes: pd.DataFrame, separator: Separator, log: Log) -> None:
    """A few repeats are a vendor's slips, and get their median. Most of a day is another market."""
    repeated = quotes[quotes.contract.duplicated(keep=False)]
    if repeated.empty:
        return
    same = repeated.groupby("contract")
    differs = same.spot.max() > 1.0001 * same.spot.min()
    if "price" in quotes:
        bid, ask = repeated.bid.fillna(repeated.price), repeated.ask.fillna(repeated.price)
        quoted = repeated.contract.where(ask > 0)
        crossed = bid.groupby(quoted).max() > 1.001 * ask.groupby(quoted).min()
        differs |= crossed.reindex(differs.index, fill_value=False)
        differs |= same.given_iv.max() > 1.001 * same.given_iv.min()
    clashes = differs.groupby(same.day.first()).sum()
    share = clashes / quotes.groupby("day").contract.nunique().reindex(clashes.index)
    if len(days := share.index[(share > 0.3) & (clashes >= 3)]):
        cause = "many contracts are quoted more than once, at different prices"
        problem = _two_markets(cause, quotes[quotes.day == days[0]], separator)
        bad = quotes[quotes.day.isin(days) & quotes.contract.duplicated()]
        log.reject(bad, quotes, "mixed_rows", problem, "repeats")


def _check_spots(quotes: pd.DataFrame, separator: Separator, log: Log) -> None:
    days = quotes.groupby("day").spot
    spread = days.transform("max") / days.transform("min")
    if not (spread > _SPOT_DRIFT).any():
        return
    # Options on futures have another underlying price for each expiry.
    expiries = quotes.spot.groupby([quotes.day, _expiry(quotes)])
    within = expiries.transform("max") / expiries.transform("min")
    clash = (within > _SPOT_CLASH) | (spread > _TERM_CLASH) & ~is_volatility_index(
        quotes.underlying
    )
    if len(bad := log.accepted(quotes[clash])):
        rows = quotes[quotes.day == first_case(bad).day]
        cause = f"a day has spots from {rows.spot.min():g} to {rows.spot.max():g}"
        log.reject(bad, quotes, "mixed_rows", _two_markets(cause, rows, separator), "spots")
    detail = "the spot differs by over 1% within one expiry, so the quotes are not of one moment"
    log.warn(quotes[within > _SPOT_DRIFT], "spot_differs", "median taken", detail)


def _two_markets(cause: str, rows: pd.DataFrame, separator: Separator) -> str:
    column = separator(rows)
    which = f"The column {column!r} tells them apart" if column else "If a column tells them apart"
    return (
        f"{cause}, so the rows are several underlyings or several snapshots. {which}"
        f"{':' if column else ','} set dataset.columns.underlying or dataset.columns.time to its "
        "name. Otherwise dataset.repeats=last keeps the last rows, and median blends them."
    )
