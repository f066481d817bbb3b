"""What a user must hear about the market behind a book's risk."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Ints
from nsde_risk.risk.proxies.filling import FilledHistories
from nsde_risk.risk.proxies.relation import ASSUMED_CORRELATION

_RECENT_DAYS = 60
"""For this many days a fault in the history bears on an engine's view of recent volatility."""
_TOLERATED_HOLE = 1
"""Trading days that may be missing in a row, unless the saved history shows longer holes."""
_TRADING_DAYS_A_YEAR = 252
_MAX_LISTED_DATES = 5
_MAX_LISTED_NAMES = 20
_MANY_FILLED = 0.1
"""An underlying with more than this share of its days filled gets a warning of its own."""
_REPLAYED_MOVES = 1000
"""The latest moves, which engines replay."""
_MAX_LOST_SHARE = 0.2
"""Of the moves that an engine would replay, the share that may be lost without a word."""

_TEXTS_FOR_ANY_DAY = {
    ("spike", "day dropped"): "a jump that was taken back is left out as false",
    ("spike", "kept"): "a jump was taken back, and counts as two real moves since "
    "dataset.drop_spikes is false",
    ("impossible_volatility", "dropped"): "impossible volatilities are left out",
    ("split", "not a daily move"): "a split is not counted as a return",
}
"""By check and action, the findings that matter however old they are."""
_JUMP_TEXT = (
    "a jump counts as a real move; if it came with earnings or other news, give its date in "
    "events, and otherwise check the market"
)
_NEWS_TEXT = (
    "volatility collapsed, as it does after earnings or other news, and that counts as an ordinary "
    "day's move; give the dates of such news in events"
)
_CHECKS_OF_RECENT_DAYS = {"missing_node", "empty_day"}
_CHECKS_OF_TODAY = {
    "stale_quotes",
    "missing_node",
    "outside_quotes",
    "no_spot",
    "no_rate",
    "no_carry",
}


def join_names(names: Collection[str]) -> str:
    """Return the names as a list in a sentence, cut short if they are many."""
    listed = ", ".join(list(names)[:_MAX_LISTED_NAMES])
    left_out = len(names) - _MAX_LISTED_NAMES
    return f"{listed} and {left_out:,} more" if left_out > 0 else listed


def quality_warnings(quality: pd.DataFrame, history: SurfaceHistory) -> Iterator[str]:
    """Warn of the findings about one underlying that can move its risk, with their dates."""
    name = history.underlying
    findings = quality[quality["underlying"] == name]
    for (check, action), group in findings.groupby(["check", "action"], sort=False):
        rows, text = _findings_that_matter(group, check, action, history.dates)
        if rows.empty:
            continue
        latest = rows.tail(_MAX_LISTED_DATES)
        cases = [f"{row.date:%Y-%m-%d} ({row.detail})" for row in latest.itertuples()]
        left_out = len(rows) - len(latest)
        earlier = f", and {left_out} earlier" if left_out else ""
        yield f"{name}: {text}: {'; '.join(cases)}{earlier}."


def _findings_that_matter(
    rows: pd.DataFrame, check: str, action: str, dates: Dates
) -> tuple[pd.DataFrame, str]:
    """Return the rows of one check and action that bear on today's risk, and what they mean."""
    if (check, action) in _TEXTS_FOR_ANY_DAY:
        return rows, _TEXTS_FOR_ANY_DAY[check, action]
    recent_start = dates[-_RECENT_DAYS:][0]
    today = dates[-1]
    if action == "day dropped" and check in _CHECKS_OF_RECENT_DAYS:
        return rows[rows["date"] >= recent_start], "a recent day has too few quotes to use"
    if check in ("jump", "news"):
        # Only a move that no later day has confirmed is likely to be a false one.
        is_unconfirmed = (rows["date"] == today).any()
        if check == "jump":
            return rows, _JUMP_TEXT + (" for a bad print" if is_unconfirmed else "")
        advice = ", and if there was none today, check the market" if is_unconfirmed else ""
        return rows[rows["date"] >= recent_start], _NEWS_TEXT + advice
    if check in _CHECKS_OF_TODAY and action != "set to zero":
        return rows[rows["date"] == today], f"today's market has {check}, {action}"
    return rows[:0], ""


def repair_warnings(repairs: Mapping[str, str], history: SurfaceHistory) -> Iterator[str]:
    """Warn if scenarios replay repaired days. ``repairs`` says what was done, by ISO date."""
    replayed = history.dates[-_REPLAYED_MOVES - 1 :].astype(str)
    repaired = [date for date in replayed if date in repairs]
    if not repaired:
        return
    cases = [f"{date} ({repairs[date]})" for date in repaired[-_MAX_LISTED_DATES:]]
    left_out = len(repaired) - len(cases)
    earlier = f", and {left_out:,} earlier" if left_out else ""
    yield (
        f"{history.underlying}: arbitrage was repaired on {len(repaired):,} of the last "
        f"{len(replayed):,} days, so the moves to and from them are not quite as quoted: "
        f"{'; '.join(cases)}{earlier}."
    )


def hole_warnings(history: SurfaceHistory, training: SurfaceHistory) -> Iterator[str]:
    """Warn of the latest recent hole in ``history`` that is longer than is usual in training."""
    calendar = history.calendar or Calendar()
    dates = history.dates[-_RECENT_DAYS - 1 :]
    holes = _missing_days(dates, calendar)
    long_holes = np.flatnonzero(holes > _usual_hole(training.dates, calendar))
    if len(long_holes):
        latest = long_holes[-1]
        yield (
            f"{history.underlying} lacks the {holes[latest]:,} trading days between "
            f"{dates[latest]} and {dates[latest + 1]}, so the recent volatility that scales "
            "the scenarios is stale. Give a market that covers the gap or, if the exchange was "
            "closed, set calendar."
        )


def _missing_days(dates: Dates, calendar: Calendar) -> Ints:
    """Count the trading days that lie between each date and the next, (T,) to (T - 1,)."""
    return calendar.count(dates[:-1], dates[1:] - 1)


def _usual_hole(dates: Dates, calendar: Calendar) -> int:
    """Return the hole that comes about once a year, which a rare outage does not lengthen."""
    longest_first = np.sort(_missing_days(dates, calendar))[::-1]
    if not len(longest_first):
        return _TOLERATED_HOLE
    years = len(longest_first) // _TRADING_DAYS_A_YEAR
    return max(_TOLERATED_HOLE, int(longest_first[years]))


def shared_days_warnings(
    own_histories: Mapping[str, SurfaceHistory], shared_histories: Mapping[str, SurfaceHistory]
) -> Iterator[str]:
    """Warn if keeping to the days that all underlyings share costs the longest many moves."""
    moves = {name: int(history.is_move.sum()) for name, history in own_histories.items()}
    longest = max(moves, key=lambda name: moves[name])
    shared = shared_histories[longest]
    shared_moves = int(shared.is_move.sum())
    if shared_moves < (1 - _MAX_LOST_SHARE) * min(moves[longest], _REPLAYED_MOVES):
        yield (
            f"Scenarios replay only the {shared_moves:,} daily moves that "
            f"{join_names(own_histories)} share, from {shared.dates[0]} on, although {longest} "
            f"has {moves[longest]:,}. "
            "proxies={SHORT:LONG} extends a short history."
        )


def proxy_warnings(
    filled: FilledHistories, own_histories: Mapping[str, SurfaceHistory]
) -> Iterator[str]:
    """Say which underlyings have days that are not their own, and whose moves those took."""
    lightly_filled = []
    for name, filled_days in filled.filled_days.items():
        all_days = filled.histories[name].dates
        proxies = filled.proxies[filled.proxies["underlying"] == name]
        if len(filled_days) and filled_days[-1] == all_days[-1]:
            yield _no_market_today_text(own_histories[name], all_days[-1], proxies)
        if proxies.empty:
            continue
        main_proxy = proxies.loc[proxies["moves"].idxmax()]
        if len(filled_days) <= _MANY_FILLED * len(all_days):
            lightly_filled.append(f"{name} from {main_proxy['proxy']}")
        else:
            yield (
                f"{name} lacks {len(filled_days):,} of {len(all_days):,} days, which are filled "
                f"from the proxy {_proxy_text(main_proxy)}."
            )
    if lightly_filled:
        yield (
            "Some missing days are filled from proxies, each with the underlying's own scale and "
            f"residuals: {', '.join(lightly_filled)}. See proxies.csv."
        )


def _no_market_today_text(
    history: SurfaceHistory, today: np.datetime64, proxies: pd.DataFrame
) -> str:
    """Say how an underlying whose own history ends before today is valued."""
    todays_proxy = proxies[proxies["last_date"] == today]["proxy"]
    how = f"moved with {todays_proxy.iloc[0]}" if len(todays_proxy) else "as it was"
    return (
        f"{history.underlying} has no market on {today}, so it is valued on that of "
        f"{history.dates[-1]}, {how}."
    )


def _proxy_text(row: pd.Series) -> str:
    """Name a proxy, with who chose it and how its moves are carried over."""
    if row["assumed"]:
        relation = f"its implied volatility and an assumed correlation of {ASSUMED_CORRELATION}"
    else:
        relation = (
            f"a beta of {row['beta']:.2f}, a correlation of {row['correlation']:.2f} and its own "
            "residuals"
        )
    return f"{row['proxy']} ({'given' if row['given'] else 'chosen'}), with {relation}"


def curve_warnings(histories: Iterable[SurfaceHistory]) -> Iterator[str]:
    """Warn of underlyings whose carry or interest rate is zero today.

    Preparation sets a curve that it lacks to zero, which a backtest hardly feels but a value does.
    """
    by_zero_curves: dict[str, list[SurfaceHistory]] = {}
    for history in histories:
        curves = {"carry": history.carry[-1], "interest rate": history.rate[-1]}
        zero_curves = " and zero ".join(name for name, curve in curves.items() if not curve.any())
        if zero_curves:
            by_zero_curves.setdefault(zero_curves, []).append(history)
    for zero_curves, group in by_zero_curves.items():
        names = ", ".join(history.underlying for history in group)
        verb = "are" if len(group) > 1 else "is"
        early = ", early exercise" if any(history.style.american for history in group) else ""
        yield (
            f"{names} {verb} valued with zero {zero_curves}. If the market's "
            f"differ, values{early} and forwards are off: give a market with forward and rate "
            "columns, or with dataset.forward_curve and dataset.zero_curve."
        )
