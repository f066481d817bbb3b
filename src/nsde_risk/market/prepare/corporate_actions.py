"""Recognise splits and restated strikes, across which no move may be measured.

The day itself shows both, so no later day is needed. Deviations are as in ``jumps``.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.market.day_chain import DayChain, PackedChain
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.prepare.jumps import LARGE_DEVIATIONS, JumpDetector
from nsde_risk.numerics.arrays import Floats

_LOG_SPLITS = np.log([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
"""The logarithms of the usual ratios of splits and of reverse splits."""
_SPLIT_ERROR = 4
"""A split leaves fewer deviations than this unexplained, and less than a fifth of its own size."""

_SMALL_SPLITS = {"6:5": 6 / 5, "5:4": 5 / 4, "4:3": 4 / 3, "7:5": 7 / 5}
_SMALL_SPLIT_DEVIATIONS = 10.0
"""A stock can really fall as far as in a small split, so one needs this many deviations."""
_SMALL_SPLIT_ERROR = 2.5
"""A small split leaves fewer deviations than this unexplained."""
_SMALL_SPLIT_VOL_CHANGE = 0.07
"""A small split changes no expiry's at-the-money volatility by more than this share."""

_LEAST_STRIKES = 5
"""Fewer strikes do not show that they were restated."""
_STRIKE_UNITS = 1e4
"""The spacing of strikes is found in whole units, of which an index point has this many."""
_OFF_GRID = 1e-6
"""A strike is off the grid if it lies more than this share of the spacing away from it."""
_STRIKE_ROUNDING = 5e-4
"""The share of itself by which a restated strike may have been rounded."""
_RESTATED_SHARE = 0.8
"""One factor must turn this share of the old strikes into listed ones."""


class CorporateAction(NamedTuple):
    """A split or an adjustment of strikes, in the words of the quality table."""

    check: str
    detail: str


def corporate_action(detector: JumpDetector, before: int, day: int) -> CorporateAction | None:
    """Return the split or the restatement of strikes on ``day``, or None if there is none."""
    if not detector.has_next_day[day - 1]:
        return None
    terms = _split_terms(detector, before, day) or _small_split_terms(detector, before, day)
    if terms:
        move = np.expm1(detector.log_return(before, day))
        return CorporateAction("split", f"spot moved {move:+.1%}, as in a {terms} split")
    factor = _restatement(detector.history, before, day)
    if factor:
        detail = f"the strikes were restated by a factor of {factor:.4f}"
        return CorporateAction("adjustment", detail)
    return None


def _split_terms(detector: JumpDetector, before: int, day: int) -> str | None:
    """Return terms such as ``2:1`` if spot moved by a usual ratio and volatility ignored it."""
    log_return = detector.log_return(before, day)
    size = abs(log_return)
    deviation = detector.deviation(before, day)
    is_large = size > LARGE_DEVIATIONS * deviation
    if not (is_large and detector.level_change(before, day) < detector.spike_size):
        return None
    log_ratio = _LOG_SPLITS[np.argmin(np.abs(_LOG_SPLITS - size))]
    if abs(log_ratio - size) >= min(_SPLIT_ERROR * deviation, log_ratio / 5):
        return None
    ratio = round(np.exp(log_ratio), 1)
    return f"{ratio:g}:1" if log_return < 0 else f"1:{ratio:g}"


def _small_split_terms(detector: JumpDetector, before: int, day: int) -> str | None:
    """Return the terms of a split below 3:2, if spot fell by such a ratio under a still surface.

    News of that size changes the surface: a crash lifts it, and earnings deflate its front.
    """
    fall = -detector.log_return(before, day)
    deviation = detector.deviation(before, day)
    if fall < _SMALL_SPLIT_DEVIATIONS * deviation:
        return None
    lattice = detector.history.lattice
    atm_nodes = pd.Series(np.abs(lattice.m)).groupby(lattice.days).idxmin().to_numpy()
    atm_change = np.abs(np.log(detector.vols[day, atm_nodes] / detector.vols[before, atm_nodes]))
    if atm_change.max() > _SMALL_SPLIT_VOL_CHANGE:
        return None
    if detector.level_change(before, day) > detector.spike_size:
        return None
    errors = {terms: abs(fall - np.log(ratio)) for terms, ratio in _SMALL_SPLITS.items()}
    nearest = min(errors, key=lambda terms: errors[terms])
    return nearest if errors[nearest] < _SMALL_SPLIT_ERROR * deviation else None


def _restatement(history: SurfaceHistory, before: int, day: int) -> float | None:
    """Return the factor by which the exchange restated the strikes, as for a dividend, or None.

    It is read from the expiry with the most quotes, among those that both days' chains list.
    """
    if history.markets is None:
        return None
    markets = history.markets[[before, day]]
    if not all(isinstance(market, DayChain | PackedChain) for market in markets):
        return None
    old, new = (market.unpacked() for market in markets)
    elapsed = int((history.dates[day] - history.dates[before]).astype(int))
    new_expiry = new.expiry_index(old.days - elapsed)
    shared = np.flatnonzero(new_expiry >= 0)
    if not len(shared):
        return None
    quote_counts = np.bincount(old.expiry, minlength=len(old.days))
    expiry = shared[np.argmax(quote_counts[shared])]
    return _strike_factor(
        old_strikes=np.unique(old.strike[old.expiry == expiry]),
        new_strikes=np.unique(new.strike[new.expiry == new_expiry[expiry]]),
    )


def _strike_factor(old_strikes: Floats, new_strikes: Floats) -> float | None:
    """Return the factor that turns most of an expiry's old strikes into new ones, or None.

    After a restatement the old contracts trade under new strikes, and their old strikes name new
    contracts. Both arrays are increasing.
    """
    # Restated strikes are off the old grid, while those of a file that samples it stay on it.
    spacing = np.gcd.reduce(np.round(old_strikes * _STRIKE_UNITS).astype(np.int64)) / _STRIKE_UNITS
    distance_from_grid = np.abs((new_strikes / spacing + 0.5) % 1 - 0.5)
    off_grid = new_strikes[distance_from_grid > _OFF_GRID]
    if len(old_strikes) < _LEAST_STRIKES or 2 * len(off_grid) < len(old_strikes):
        return None
    if not np.isin(old_strikes, new_strikes).any():
        return None

    # The middle old strike must have become one of those off the grid.
    candidates = off_grid / old_strikes[len(old_strikes) // 2]
    matches = (_matching_ratios(old_strikes, new_strikes, factor) for factor in candidates)
    ratios = max(matches, key=len)
    return float(np.median(ratios)) if len(ratios) >= _RESTATED_SHARE * len(old_strikes) else None


def _matching_ratios(old_strikes: Floats, new_strikes: Floats, factor: float) -> Floats:
    """Return new strike over old, for each old one that ``factor`` turns into a new one."""
    index = np.searchsorted(new_strikes, old_strikes * factor * (1 - _STRIKE_ROUNDING))
    ratios = new_strikes[np.minimum(index, len(new_strikes) - 1)] / old_strikes
    return np.asarray(ratios[np.abs(ratios / factor - 1) < _STRIKE_ROUNDING])
