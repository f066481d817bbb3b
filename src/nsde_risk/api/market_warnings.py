"""What a user must hear about the market behind a book's risk."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.risk.proxies.filling import FilledHistories
from nsde_risk.risk.proxies.relation import ASSUMED_CORRELATION

_RECENT_DAYS = 60
"""For this many days a fault in the history bears on an engine's view of recent volatility."""
_MISSING_DAYS = 1
"""Trading days that may be missing in a row, unless the saved history shows longer holes."""
_SHOWN = 5
_SHOWN_NAMES = 20
_MANY_FILLED = 0.1
"""An underlying with more than this share of its days filled gets a warning of its own."""
_WINDOW, _MOST_LOST = 1000, 0.2
"""Of the moves that an engine would replay, the share that may be lost without a word."""

_ANY_DAY = {
    ("spike", "day dropped"): "a jump that was taken back is left out as false",
    ("spike", "kept"): "a jump was taken back, and counts as two real moves since "
    "dataset.drop_spikes is false",
    ("impossible_volatility", "dropped"): "impossible volatilities are left out",
    ("split", "not a daily move"): "a split is not counted as a return",
}
_JUMP = (
    "a jump counts as a real move; if it came with earnings or other news, give its date in "
    "events, and otherwise check the market"
)
_NEWS = (
    "volatility collapsed, as it does after earnings or other news, and that counts as an ordinary "
    "day's move; give the dates of such news in events"
)
_UNCONFIRMED = ", and if there was none today, check the market"
"""No later day has yet shown whether today's move stays."""
_RECENT = {"missing_node", "empty_day"}
_TODAY = {"stale_quotes", "missing_node", "outside_quotes", "no_spot", "no_rate", "no_carry"}


def some_names(names: Collection[str]) -> str:
    """The names as a list in a sentence, cut short if they are many."""
    shown = ", ".join(list(names)[:_SHOWN_NAMES])
    hidden = len(names) - _SHOWN_NAMES
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def quality_warnings(quality: pd.DataFrame, history: SurfaceHistory) -> Iterator[str]:
    """The findings about one underlying that can move its risk, with their dates."""
    name = history.underlying
    found = quality[quality["underlying"] == name]
    since, today = history.dates[-_RECENT_DAYS:][0], history.dates[-1]
    for (check, action), rows in found.groupby(["check", "action"], sort=False):
        if (text := _ANY_DAY.get((check, action))) is None:
            if action == "day dropped" and check in _RECENT:
                rows, text = rows[rows["date"] >= since], "a recent day has too few quotes to use"
            elif check == "jump":
                # Only a jump that no later day has confirmed is likely to be a false one.
                text = _JUMP + (" for a bad print" if (rows["date"] == today).any() else "")
            elif check == "news":
                rows = rows[rows["date"] >= since]
                text = _NEWS + (_UNCONFIRMED if (rows["date"] == today).any() else "")
            elif check in _TODAY and action != "set to zero":
                rows, text = rows[rows["date"] == today], f"today's market has {check}, {action}"
            else:
                continue
        cases = [f"{row.date:%Y-%m-%d} ({row.detail})" for row in rows.tail(_SHOWN).itertuples()]
        earlier = f", and {len(rows) - _SHOWN} earlier" if len(rows) > _SHOWN else ""
        if cases:
            yield f"{name}: {text}: {'; '.join(cases)}{earlier}."


def repair_warnings(repairs: Mapping[str, str], history: SurfaceHistory) -> Iterator[str]:
    """If any of these days, as from ``repaired_days``, are among those that scenarios replay."""
    recent = history.dates[-_WINDOW - 1 :].astype(str)
    dates = [date for date in recent if date in repairs]
    if not dates:
        return
    cases = [f"{date} ({repairs[date]})" for date in dates[-_SHOWN:]]
    earlier = f", and {len(dates) - _SHOWN:,} earlier" if len(dates) > _SHOWN else ""
    yield (
        f"{history.underlying}: arbitrage was repaired on {len(dates):,} of the last "
        f"{len(recent):,} days, so the moves to and from them are not quite as quoted: "
        f"{'; '.join(cases)}{earlier}."
    )


def hole_warnings(history: SurfaceHistory, training: SurfaceHistory) -> Iterator[str]:
    """If the last days of ``history`` have a longer hole than is usual in training."""
    recent, calendar = history[-_RECENT_DAYS - 1 :], history.calendar or Calendar()
    missing, known = (calendar.count(h.dates[:-1], h.dates[1:] - 1) for h in (recent, training))
    # The hole that comes about once a year, which a rare outage does not lengthen.
    usual = max([_MISSING_DAYS, *np.sort(known)[::-1][len(known) // 252 :][:1]])
    for t in np.flatnonzero(missing > usual)[-1:]:
        yield (
            f"{history.underlying} lacks the {missing[t]:,} trading days between "
            f"{recent.dates[t]} and {recent.dates[t + 1]}, so the recent volatility that scales "
            "the scenarios is stale. Give a market that covers the gap or, if the exchange was "
            "closed, set calendar."
        )


def cut_warnings(
    own: Mapping[str, SurfaceHistory], shared: Mapping[str, SurfaceHistory]
) -> Iterator[str]:
    """If taking underlyings together costs one of them much of its history."""
    moves = {name: int(history.is_move.sum()) for name, history in own.items()}
    longest = max(moves, key=moves.__getitem__)
    kept = int(shared[longest].is_move.sum())
    if kept < (1 - _MOST_LOST) * min(moves[longest], _WINDOW):
        yield (
            f"Scenarios replay only the {kept:,} daily moves that {some_names(own)} share, from "
            f"{shared[longest].dates[0]} on, although {longest} has {moves[longest]:,}. "
            "proxies={SHORT:LONG} extends a short history."
        )


def proxy_warnings(filled: FilledHistories, own: Mapping[str, SurfaceHistory]) -> Iterator[str]:
    """Which underlyings have days that are not their own, and whose moves those took."""
    few = []
    for name, days in filled.filled_days.items():
        every_day = filled.histories[name].dates
        used = filled.proxies[filled.proxies["underlying"] == name]
        if len(days) and days[-1] == every_day[-1]:
            latest = used[used["last_date"] == days[-1]]["proxy"]
            how = f"moved with {latest.iloc[0]}" if len(latest) else "as it was"
            yield (
                f"{name} has no market on {days[-1]}, so it is valued on that of "
                f"{own[name].dates[-1]}, {how}."
            )
        if used.empty:
            continue
        main = used.loc[used["moves"].idxmax()]
        if len(days) <= _MANY_FILLED * len(every_day):
            few.append(f"{name} from {main['proxy']}")
            continue
        fit = (
            f"a beta of {main['beta']:.2f}, a correlation of {main['correlation']:.2f} and its own "
            "residuals"
        )
        if main["assumed"]:
            fit = f"its implied volatility and an assumed correlation of {ASSUMED_CORRELATION}"
        yield (
            f"{name} lacks {len(days):,} of {len(every_day):,} days, which are filled from the "
            f"proxy {main['proxy']} ({'given' if main['given'] else 'chosen'}), with {fit}."
        )
    if few:
        yield (
            "Some missing days are filled from proxies, each with the underlying's own scale and "
            f"residuals: {', '.join(few)}. See proxies.csv."
        )


def curve_warnings(*histories: SurfaceHistory) -> Iterator[str]:
    """Preparation sets what it lacks to zero, which a backtest hardly feels but a value does."""
    lacking: dict[str, list[SurfaceHistory]] = {}
    for history in histories:
        curves = {"carry": history.carry[-1], "interest rate": history.rate[-1]}
        if zero := [what for what, curve in curves.items() if not curve.any()]:
            lacking.setdefault(" and zero ".join(zero), []).append(history)
    for what, found in lacking.items():
        names = ", ".join(history.underlying for history in found)
        early = ", early exercise" if any(history.style.american for history in found) else ""
        yield (
            f"{names} {'are' if len(found) > 1 else 'is'} valued with zero {what}. If the market's "
            f"differ, values{early} and forwards are off: give a market with forward and rate "
            "columns, or with dataset.forward_curve and dataset.zero_curve."
        )
