"""Checks along time: stale days, gaps, and spikes that revert."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from nsde_risk.arrays import Bools
from nsde_risk.data.history import MAX_GAP_DAYS, SurfaceHistory
from nsde_risk.data.prepare.day import Day
from nsde_risk.data.prepare.findings import Findings
from nsde_risk.data.prepare.settings import PrepareSettings

_LEVERAGE = 2.0
_BREADTH = 3.0
"""A spot return r explains a move in total volatility of up to ``_LEVERAGE`` times |r|, but no
more than ``_BREADTH`` times the median node's move: real news moves the whole surface."""
_NOISE_MULTIPLE = 6.0
"""A spike is also this many times the node's recent mean daily move."""
_SPOT_SIGMAS = 8.0
"""A spot move of this many implied daily deviations is suspect, if volatility ignores it."""
_LOW_VOL = 0.01


def without_stale(
    days: Iterable[Day], settings: PrepareSettings, findings: Findings
) -> Iterator[Day]:
    """Drop days that repeat the day before, as vendors' files do on holidays."""
    last = None
    for day in days:
        repeats = last is not None and np.array_equal(day.given, last.given)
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
    for t in np.flatnonzero(~history.is_move) + 1:
        detail = f"more than {MAX_GAP_DAYS} days since {history.dates[t - 1]}"
        findings.add(history.dates[t], "gap", "not a daily move", 1, detail)


def screen_spikes(
    history: SurfaceHistory, training_days: int, settings: PrepareSettings, findings: Findings
) -> Bools:
    """(T,) the days to keep.

    A spike is a jump in volatility that spot does not explain, or one in spot that volatility
    ignores, of which the next day takes back more than half. A crash moves both, so it is neither.
    Only the next day can tell, so a spike is dropped only if that is a training day; otherwise it
    is kept, and reported on the day that shows it.
    """
    vols, spot = np.maximum(history.vols, _LOW_VOL), np.log(history.spot)
    moves = pd.DataFrame(np.abs(np.diff(np.log(vols), axis=0, prepend=np.nan)))
    noise = moves.ewm(halflife=60, min_periods=10).mean().fillna(0.0).to_numpy()
    threshold = np.maximum(settings.spike_size, _NOISE_MULTIPLE * noise)
    root, level = np.sqrt(history.lattice.tau), np.median(vols, axis=1)
    dates, is_move = history.dates, history.is_move
    keep, last = np.ones(len(history), bool), 0
    for t in range(1, len(history)):
        before, last = last, t
        if not is_move[t - 1]:
            continue
        move, change = abs(spot[t] - spot[before]), np.abs(vols[t] - vols[before])
        excess = change - threshold[before] * np.minimum(vols[t], vols[before])
        jumps = excess > 0
        if jumps.any():
            jumps = excess * root > min(_LEVERAGE * move, _BREADTH * np.median(change * root))
        lone = move > _SPOT_SIGMAS * level[before] / np.sqrt(252) and (
            abs(level[t] / level[before] - 1) < settings.spike_size / 3
        )
        if lone:
            detail = f"spot moved {np.expm1(spot[t] - spot[before]):+.1%} and volatility did not"
        elif jumps.any():
            node = int(np.argmax(jumps * change))
            where = f"{history.lattice.days[node]:g} days, {history.lattice.labels[node]}"
            detail = f"volatility at {where} went {vols[before, node]:.1%} to {vols[t, node]:.1%}"
        else:
            continue
        count = 0
        if t + 1 < len(history) and is_move[t]:
            undone = jumps & (np.abs(vols[t + 1] - vols[before]) < change / 2)
            count = int(abs(spot[t + 1] - spot[before]) < move / 2 if lone else undone.sum())
        if count and settings.drop_spikes and t + 1 < training_days:
            findings.add(dates[t], "spike", "day dropped", count, f"{detail}, and back")
            keep[t], last = False, before
            continue
        findings.add(dates[t], "jump", "kept", 1 if lone else jumps.sum(), detail)
        if count:
            findings.add(dates[t + 1], "spike", "kept", count, f"the jump of {dates[t]} reverted")
            last = before
    return keep
