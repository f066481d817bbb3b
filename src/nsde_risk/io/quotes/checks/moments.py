"""The rows of one underlying and one day must be one market at one moment."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import is_volatility_index
from nsde_risk.io.quotes.checks.log import QualityLog, first_case
from nsde_risk.numerics.groups import Groups

_SNAPSHOT_SECONDS = 900
"""Where each quote has its own time, how long before the day's last one it may be."""
_FULL_SNAPSHOT = 0.8
"""If more than this share of a day's contracts have its last time, that alone is the snapshot."""

_SPOT_DRIFT = 1.01
"""The highest over the lowest spot within an expiry, above which there is a warning."""
_SPOT_CLASH = 1.1
_TERM_CLASH = 2.5
"""The same ratio within an expiry, and across expiries, above which the day is rejected."""

_SAME_SPOT = 1.0001
_SAME_QUOTE = 1.001
"""The ratios up to which two quotes of one contract agree: in spot, and in price or volatility."""
_MOST_CLASHING_SHARE = 0.3
_LEAST_CLASHES = 3
"""A day is two markets if more than that share of its contracts disagree, and at least so many."""

Separator = Callable[[pd.DataFrame], str | None]
"""A search, from a day's rows with their ``contract`` numbered, for a column that parts them."""


def one_moment(
    quotes: pd.DataFrame, repeats: str, separator: Separator, log: QualityLog
) -> pd.DataFrame:
    """Return the last snapshot of each day, from chains or surfaces with a ``time`` in seconds.

    Args:
        repeats: the setting of that name.

    Raises:
        InputError: as ``QualityLog.reject`` does, for days whose rows still disagree, unless
            ``repeats`` says what to do.
    """
    log.count_days(quotes)
    day = pd.Series(Groups(quotes.date, quotes.underlying).number, quotes.index)
    quotes = quotes.assign(day=day, contract=_contract_numbers(quotes, day))
    if quotes.time.nunique() > 1:
        is_earlier = _outside_last_snapshot(quotes)
        detail = "the day has several snapshots, and the earlier ones are left out"
        log.warn(quotes[is_earlier], "earlier_snapshot", "dropped", detail)
        quotes = quotes[~is_earlier]
    if repeats == "last":
        is_earlier = quotes.contract.duplicated(keep="last")
        detail = "of repeated quotes the last is kept"
        log.warn(quotes[is_earlier], "repeated_key", "dropped", detail)
        quotes = quotes[~is_earlier]
    if repeats != "median":
        _check_repeats(quotes, separator, log)
        _check_spots(quotes, separator, log)
    return log.accepted(quotes).drop(columns=["day", "contract"]).reset_index(drop=True)


def _contract_numbers(quotes: pd.DataFrame, day: pd.Series) -> pd.Series:
    """Return a number for each day and contract, or for each day and point of a surface."""
    if "is_call" in quotes:
        keys = [quotes.tau, quotes.strike, quotes.is_call, quotes.root]
    else:  # the strike behind a delta or a moneyness moves with the spot
        keys = [quotes.days, quotes.delta.fillna(quotes.moneyness).fillna(quotes.strike)]
    return pd.Series(Groups(day, *keys).number, day.index)


def _outside_last_snapshot(quotes: pd.DataFrame) -> pd.Series:
    """Return the rows that are not in their day's last snapshot with quotes in it."""
    is_quoted = (quotes.price > 0) | (quotes.given_iv > 0) if "price" in quotes else quotes.iv > 0
    quoted_at = quotes.time.where(is_quoted)
    end = quoted_at.groupby(quotes.day).transform("max")

    # Times that merely differ are those of last trades. It takes one of these to show snapshots.
    is_superseded = quotes.time < quoted_at.groupby(quotes.contract).transform("max")
    spots = quotes.spot.groupby([quotes.day, _expiry(quotes)])
    spot_moved = spots.transform("max") > _SPOT_DRIFT * spots.transform("min")
    is_emptied = (quotes.time > end) & quotes.contract.duplicated(keep=False)
    has_snapshots = (is_superseded | spot_moved | is_emptied).groupby(quotes.day).transform("any")

    contracts = quotes.contract.groupby(quotes.day).transform("nunique")
    at_end = (quoted_at == end).groupby(quotes.day).transform("sum")
    start = end - np.where(at_end > _FULL_SNAPSHOT * contracts, 0, _SNAPSHOT_SECONDS)
    return has_snapshots & (is_superseded | (quotes.time < start) | (quotes.time > end))


def _expiry(quotes: pd.DataFrame) -> pd.Series:
    return quotes.tau if "tau" in quotes else quotes.days


def _check_repeats(quotes: pd.DataFrame, separator: Separator, log: QualityLog) -> None:
    """Reject the days on which many contracts are repeated at other prices.

    A few repeats are a vendor's slips, and later get their median.
    """
    repeated = quotes[quotes.contract.duplicated(keep=False)]
    if repeated.empty:
        return
    by_contract = repeated.groupby("contract")
    differs = by_contract.spot.max() > _SAME_SPOT * by_contract.spot.min()
    if "price" in quotes:
        bid = repeated.bid.fillna(repeated.price)
        ask = repeated.ask.fillna(repeated.price)
        offered = repeated.contract.where(ask > 0)
        is_crossed = bid.groupby(offered).max() > _SAME_QUOTE * ask.groupby(offered).min()
        differs |= is_crossed.reindex(differs.index, fill_value=False)
        differs |= by_contract.given_iv.max() > _SAME_QUOTE * by_contract.given_iv.min()

    clashes = differs.groupby(by_contract.day.first()).sum()
    share = clashes / quotes.groupby("day").contract.nunique().reindex(clashes.index)
    days = share.index[(share > _MOST_CLASHING_SHARE) & (clashes >= _LEAST_CLASHES)]
    if len(days):
        cause = "many contracts are quoted more than once, at different prices"
        problem = _two_markets(cause, quotes[quotes.day == days[0]], separator)
        bad = quotes[quotes.day.isin(days) & quotes.contract.duplicated()]
        log.reject(bad, quotes, "mixed_rows", problem, topic="repeats")


def _check_spots(quotes: pd.DataFrame, separator: Separator, log: QualityLog) -> None:
    """Reject the days whose spots are far apart, and warn of those whose spots drift."""
    by_day = quotes.groupby("day").spot
    day_ratio = by_day.transform("max") / by_day.transform("min")
    if not (day_ratio > _SPOT_DRIFT).any():
        return
    # Options on futures have another underlying price for each expiry.
    by_expiry = quotes.spot.groupby([quotes.day, _expiry(quotes)])
    expiry_ratio = by_expiry.transform("max") / by_expiry.transform("min")
    expiries_clash = (day_ratio > _TERM_CLASH) & ~is_volatility_index(quotes.underlying)
    bad = log.accepted(quotes[(expiry_ratio > _SPOT_CLASH) | expiries_clash])
    if len(bad):
        day = quotes[quotes.day == first_case(bad).day]
        cause = f"a day has spots from {day.spot.min():g} to {day.spot.max():g}"
        log.reject(bad, quotes, "mixed_rows", _two_markets(cause, day, separator), topic="spots")
    detail = "the spot differs by over 1% within one expiry, so the quotes are not of one moment"
    log.warn(quotes[expiry_ratio > _SPOT_DRIFT], "spot_differs", "median taken", detail)


def _two_markets(cause: str, day: pd.DataFrame, separator: Separator) -> str:
    """Return the problem of a day that holds two markets, with any column that parts them."""
    column = separator(day)
    hint = f"The column {column!r} tells them apart:" if column else "If a column tells them apart,"
    return (
        f"{cause}, so the rows are several underlyings or several snapshots. {hint} "
        "set dataset.columns.underlying or dataset.columns.time to its "
        "name. Otherwise dataset.repeats=last keeps the last rows, and median blends them."
    )
