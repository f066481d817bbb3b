"""Checks along time: stale days, gaps, spikes that revert, splits and restated contracts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.market.day_chain import DayChain, PackedChain
from nsde_risk.market.history import BREAK, MAX_GAP_DAYS, SurfaceHistory
from nsde_risk.market.lumps import Lumps
from nsde_risk.market.prepare.day import RepairedDay
from nsde_risk.market.prepare.day_markets import adjustment
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.ewma import exponential_average

_LEVERAGE = 2.0
_BREADTH = 3.0
"""A spot return r explains a move in total volatility of up to ``_LEVERAGE`` times |r|, but no
more than ``_BREADTH`` times the median node's move: real news moves the whole surface."""
_NOISE_MULTIPLE = 6.0
"""A spike is also this many times the node's recent mean daily move."""
_NOISE_DECAY, _NOISE_DAYS = 0.5 ** (1 / 60), 10
"""That mean has a half-life of 60 days, and counts once it has ten."""
_SPOT_SIGMAS = 8.0
"""A spot move of this many implied daily deviations is suspect, if volatility ignores it."""
_ROUND_TRIP_SIGMAS, _IGNORED_SIGMAS = 5.0, 3.5
"""From this size on, a spot move is false if it leaves no trace in spot or in volatility; from
the smaller one if volatility did not even move on the day."""
_LONGEST_ROUND_TRIP = 3
_PANIC = 0.6
"""A relative jump in volatility beyond what a wrong spot could make of a skew."""
_SPLITS = np.log([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_SMALL_SPLITS = {"6:5": 6 / 5, "5:4": 5 / 4, "4:3": 4 / 3, "7:5": 7 / 5}
_SMALL_SPLIT_SIGMAS = 10.0
"""A stock can really fall this far, so a small split is a move of so many implied deviations,"""
_SMALL_SPLIT_ERROR = 2.5
"""which leaves no more than so many of them unexplained,"""
_STILL = 0.07
"""and on which no expiry's at-the-money volatility changes by more than this share."""
_LOW_VOL = 0.01
_BEYOND_NEWS = 0.6
"""A log return beyond this may be a split even on the day of an event."""
_RESOLVED = 0.93
"""News that was awaited leaves the nearest expiry's volatility below this share of its eve's."""


def without_stale(
    days: Iterable[RepairedDay], settings: PrepareSettings, findings: Findings
) -> Iterator[RepairedDay]:
    """Drop days that repeat the day before, as vendors' files do on holidays."""
    last = None
    for day in days:
        repeats = last is not None and day.given == last.given
        if last is not None and repeats and day.spot == last.spot:
            action = "day dropped" if settings.drop_stale else "kept"
            findings.add(day.date, "stale_day", action, 1, "spot and quotes repeat the day before")
            if settings.drop_stale:
                continue
        elif repeats:
            findings.add(day.date, "stale_quotes", "kept", 1, "spot moved, but no quote did")
        last = day
        yield day


def note_gaps(history: SurfaceHistory, findings: Findings) -> None:
    """Record the transitions that are too long to be daily moves."""
    steps, long = history.steps, np.diff(history.dates).astype(int) > MAX_GAP_DAYS
    is_closure = long & (history.trading_steps == 1)
    for t in np.flatnonzero(long | ((steps > 1) & (steps < BREAK))) + 1:
        length = f"more than {MAX_GAP_DAYS} days" if long[t - 1] else f"{steps[t - 1]} trading days"
        detail = f"{length} since {history.dates[t - 1]}"
        if is_closure[t - 1]:
            detail += ", a closure that is tested but not replayed"
        findings.add(history.dates[t], "gap", "not a daily move", 1, detail)


def screen(
    history: SurfaceHistory,
    known_days: int,
    settings: PrepareSettings,
    findings: Findings,
    first: int = 1,
) -> SurfaceHistory:
    """The history with its false days left out or marked, and a break at each split.

    A spike is a jump in volatility that spot does not explain, or one in spot that volatility
    ignores, of which the next day takes back more than half. A crash moves both, so it is neither.
    Nor is a jump that a scheduled event brings or takes back.
    Only a later day can tell, so a spike is dropped if that is among the first ``known_days``.
    Otherwise it stays, ``refuted`` from that day on.

    Args:
        first: the first day to judge.
    """
    judge, dates = _Judge(history, settings), history.dates
    keep, breaks = np.ones(len(history), bool), np.zeros(len(history), np.int64)
    refuted = np.full(len(history), "NaT", "datetime64[D]")
    has_event = history.has_event
    before, t = first - 1, first
    while t < len(history):
        if before == t - 1 and judge.quiet[before]:
            before, t = t, t + 1
            continue
        detail, count, false_days, undone = judge(before, t)
        is_event = has_event[before:t].any()
        if has_event[before : t + false_days].any():
            false_days = 0
        if false_days:
            shown, days = t + false_days, slice(t, t + false_days)
            if settings.drop_spikes and shown < known_days:
                keep[days] = False
                for date in dates[days]:
                    findings.add(date, "spike", "day dropped", undone, f"{detail}, and back")
            else:
                action = "left out from here on" if settings.drop_spikes else "kept"
                findings.add(dates[t], "jump", "kept", count, detail)
                detail = f"the jump of {dates[t]} reverted"
                findings.add(dates[shown], "spike", action, undone, detail)
                refuted[days] = dates[shown] if settings.drop_spikes else "NaT"
                # Until then it counts as it looked on the day, which may be as a split.
                breaks[t] = BREAK * bool(judge.corporate_action(before, t))
            t = shown
            continue
        may_be_split = not is_event or abs(judge.spot[t] - judge.spot[before]) > _BEYOND_NEWS
        if may_be_split and (event := judge.corporate_action(before, t)):
            breaks[t] = BREAK
            findings.add(dates[t], event[0], "not a daily move", 1, event[1])
        elif detail:
            findings.add(dates[t], judge.cause(before, t), "kept", count, detail)
        before, t = t, t + 1
    sessions = history.session_numbers + np.cumsum(breaks)
    return replace(history, sessions=sessions, refuted=refuted)[keep]


class _Judge:
    """Compares a day with the last good one before it."""

    def __init__(self, history: SurfaceHistory, settings: PrepareSettings) -> None:
        self.history, self.size = history, settings.spike_size
        self.vols, self.spot = np.maximum(history.vols, _LOW_VOL), np.log(history.spot)
        moves = np.abs(np.diff(np.log(self.vols), axis=0))
        weights = 1 - _NOISE_DECAY ** np.arange(len(self.vols))
        weights[:_NOISE_DAYS] = np.inf
        noise = exponential_average(moves, _NOISE_DECAY, 0.0) / weights[:, None]
        self.threshold = np.maximum(self.size, _NOISE_MULTIPLE * noise)
        self.root, nodes = np.sqrt(history.lattice.tau), len(history.lattice)
        # The median; a vectorised sort is several times as fast as NumPy's selection.
        self.level = np.sort(self.vols, axis=1)[:, [(nodes - 1) // 2, nodes // 2]].mean(axis=1)
        self.adjacent = np.append(np.diff(history.dates).astype(int) <= MAX_GAP_DAYS, False)
        self.steps = np.minimum(history.steps, np.diff(history.dates).astype(int))
        # Most days can be cleared all at once: no node jumps, spot is calm, and nothing is listed.
        allowed = self.threshold[:-1] * np.minimum(self.vols[1:], self.vols[:-1])
        calm = _IGNORED_SIGMAS * self.level[:-1] * np.sqrt(self.steps / 252)
        self.quiet = (np.abs(np.diff(self.vols, axis=0)) <= allowed).all(axis=1)
        self.quiet &= (np.abs(np.diff(self.spot)) < calm) & ~history.listed[1:]

    def __call__(self, before: int, t: int) -> tuple[str, int, int, int]:
        """What jumped on day t, at how many nodes, how many days are false, and nodes undone."""
        if not self.adjacent[t - 1]:
            return "", 0, 0, 0
        vols, spot = self.vols, self.spot
        move, change = abs(spot[t] - spot[before]), np.abs(vols[t] - vols[before])
        sigmas = move / self._deviation(before, t)
        moved = f"spot moved {np.expm1(spot[t] - spot[before]):+.1%}"
        ignored = self._level_change(before, t) < self.size / 3
        least = _IGNORED_SIGMAS if ignored else _ROUND_TRIP_SIGMAS
        if sigmas > least and (days := self._round_trip(before, t)):
            return moved, 1, days, 1

        excess = change - self.threshold[before] * np.minimum(vols[t], vols[before])
        jumps = excess > 0
        if jumps.any():
            explained = min(_LEVERAGE * move, _BREADTH * np.median(change * self.root))
            jumps = excess * self.root > explained
        if sigmas > _SPOT_SIGMAS and ignored:
            back = bool(self.adjacent[t] and abs(spot[t + 1] - spot[before]) < move / 2)
            return f"{moved} and volatility did not", 1, back, back
        if not jumps.any():
            odd = sigmas > _ROUND_TRIP_SIGMAS and self._level_change(before, t) < self.size
            return f"{moved} and volatility hardly did" if odd else "", 1, 0, 0
        node, lattice = int(np.argmax(jumps * change)), self.history.lattice
        where = f"{lattice.days[node]:g} days, {lattice.labels[node]}"
        detail = f"volatility at {where} went {vols[before, node]:.1%} to {vols[t, node]:.1%}"
        undone = 0
        if self.adjacent[t]:
            undone = int((jumps & (np.abs(vols[t + 1] - vols[before]) < change / 2)).sum())
        return detail, int(jumps.sum()), undone > 0, undone

    def cause(self, before: int, t: int) -> str:
        """Name a jump that stays: a listed ``event``, unlisted ``news``, or just a ``jump``."""
        history = self.history
        if history.has_event[before:t].any():
            return "event"
        # A wrong spot can move volatility too, by shifting every strike's moneyness.
        if abs(self.spot[t] - self.spot[before]) > _SPOT_SIGMAS * self._deviation(before, t):
            return "jump"
        growth = self.vols[t] / self.vols[before]
        nearest = np.median(growth[history.lattice.slices[0]])
        if nearest < _RESOLVED:
            return "news"
        farthest = np.median(growth[history.lattice.slices[-1]])
        if history.events is None or nearest < 1 or farthest > 1 + self.size:
            return "jump"
        # The nearest maturity alone rises as a listed event comes within its reach.
        lumps = Lumps(history.events.first_close, np.ones(len(history.events)))
        held = lumps.at_maturities(history.dates[[before, t]], history.lattice.days[:1])
        return "event" if held[1, 0] > held[0, 0] else "jump"

    def corporate_action(self, before: int, t: int) -> tuple[str, str] | None:
        """The check and the detail of a split or of restated strikes. The day itself shows both."""
        if not self.adjacent[t - 1]:
            return None
        move, deviation = self.spot[t] - self.spot[before], self._deviation(before, t)
        if abs(move) > _ROUND_TRIP_SIGMAS * deviation and self._level_change(before, t) < self.size:
            ratio = _SPLITS[np.argmin(np.abs(_SPLITS - abs(move)))]
            if abs(ratio - abs(move)) < min(4 * deviation, ratio / 5):
                terms = ("{:g}:1" if move < 0 else "1:{:g}").format(round(np.exp(ratio), 1))
                return "split", f"spot moved {np.expm1(move):+.1%}, as in a {terms} split"
        small_split = self._small_split(before, t)
        if small_split:
            return "split", f"spot moved {np.expm1(move):+.1%}, as in a {small_split} split"
        if self.history.markets is not None:
            old, new = self.history.markets[[before, t]]
            elapsed = int((self.history.dates[t] - self.history.dates[before]).astype(int))
            listed = all(isinstance(market, DayChain | PackedChain) for market in (old, new))
            if listed and (factor := adjustment(old.unpacked(), new.unpacked(), elapsed)):
                return "adjustment", f"the strikes were restated by a factor of {factor:.4f}"
        return None

    def _small_split(self, before: int, t: int) -> str:
        """The terms of a split below 3:2 on day t, or nothing.

        News of that size changes the surface: a crash lifts it, and earnings deflate its front.
        """
        fall = self.spot[before] - self.spot[t]
        deviation = self._deviation(before, t)
        if fall < _SMALL_SPLIT_SIGMAS * deviation:
            return ""
        lattice = self.history.lattice
        central = pd.Series(np.abs(lattice.m)).groupby(lattice.days).idxmin().to_numpy()
        change = np.abs(np.log(self.vols[t, central] / self.vols[before, central]))
        if change.max() > _STILL or self._level_change(before, t) > self.size:
            return ""
        errors = {terms: abs(fall - np.log(ratio)) for terms, ratio in _SMALL_SPLITS.items()}
        nearest = min(errors, key=errors.__getitem__)
        return nearest if errors[nearest] < _SMALL_SPLIT_ERROR * deviation else ""

    def _deviation(self, before: int, t: int) -> float:
        return float(self.level[before] * np.sqrt(self.steps[t - 1] / 252))

    def _level_change(self, before: int, t: int) -> float:
        return float(abs(self.level[t] / self.level[before] - 1))

    def _round_trip(self, before: int, t: int) -> int:
        """The days for which spot stayed away before it jumped back; zero if it did not.

        A wrong spot can bend the surface too, by shifting every strike's moneyness. What tells it
        from a crash and a rally is that volatility does not stay high afterwards.
        """
        move = self.spot[t] - self.spot[before]
        if self._level_change(before, t) > _PANIC:
            return 0
        for back in range(t + 1, t + 1 + _LONGEST_ROUND_TRIP):
            if not self.adjacent[back - 1]:
                break
            if abs((self.spot[back] - self.spot[back - 1]) / move + 1) < 0.3:
                return back - t if self._level_change(before, back) < self.size else 0
        return 0
