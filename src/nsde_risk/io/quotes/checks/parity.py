"""What put-call parity, ``C - P = D (F - K)``, says of a chain whose units are still in doubt."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.numerics.groups import Groups

_MIN_PAIRS = 3
_CHORD_TOLERANCE = 0.15
_LEAST_AGREEING_CHORDS = 0.6
"""Pairs lie on a line if this share of their chords are within the tolerance of the median."""
_NEAR_LEVEL = 0.1
_FAR_FROM_LEVEL = 0.2
"""Log ratios to the given level. If the median pair is far from it, those near it are believed."""


@dataclass(frozen=True, eq=False)
class ParityFit:
    """A fit that survives a large minority of bad quotes and, unlike preparation's, any scale.

    Attributes:
        expiry: (n,) the number of each quote's date, underlying and expiry.
        pairs: a row for each call with its put: their ``expiry`` and ``strike``, the places
            ``call`` and ``put`` of the two quotes, the ``gap`` C - P, the sum ``spread`` of both
            spreads, and the ``forward`` that the pair implies, in the strikes' unit.
        fits: a row for each expiry number: the place ``first`` of a quote; the ``slope``, which is
            D if prices and strikes share a unit, and NaN unless the pairs lie on a line; the given
            forward or spot as ``level``; and the ``forward`` that the pairs imply.
    """

    expiry: np.ndarray
    pairs: pd.DataFrame
    fits: pd.DataFrame


def fit_parity(chains: pd.DataFrame) -> ParityFit:
    """Pair the calls with their puts, and fit a line through the pairs of each expiry."""
    expiries = Groups(chains.date, chains.underlying, chains.tau)
    count = len(expiries.first)
    pairs = _pairs(chains, expiries.number)
    expiry = pairs.expiry.to_numpy()
    strike = pairs.strike.to_numpy()
    gap = pairs.gap.to_numpy()

    slope = _slopes(expiry, strike, gap, count)
    pair_forward = strike + gap / np.nan_to_num(slope, nan=1.0)[expiry]
    level = expiries.median(chains.forward.fillna(chains.spot))
    forward = _central_forwards(expiry, pair_forward, level)
    fits = pd.DataFrame(
        {"first": expiries.first, "slope": slope, "level": level, "forward": forward}
    )
    return ParityFit(expiries.number, pairs.assign(forward=pair_forward), fits)


def _slopes(expiry: np.ndarray, strike: np.ndarray, gap: np.ndarray, count: int) -> np.ndarray:
    """Return for each of ``count`` expiries how fast C - P falls, or NaN if it is not a line."""
    sizes = np.bincount(expiry, minlength=count)
    # Chords over a quarter of the strikes: long enough for noise, short enough for two clusters.
    reach = np.maximum(sizes[expiry] // 4, 1)
    partner = np.minimum(np.arange(len(expiry)) + reach, len(expiry) - 1)
    has_chord = (expiry[partner] == expiry) & (strike[partner] > strike)
    chords = np.where(has_chord, (gap - gap[partner]) / (strike[partner] - strike), np.nan)
    slope = _medians(chords, expiry, count)
    agrees = np.abs(chords / slope[expiry] - 1) < _CHORD_TOLERANCE
    agreeing = np.bincount(expiry, agrees, count)
    on_line = agreeing >= _LEAST_AGREEING_CHORDS * np.bincount(expiry, has_chord, count)
    return np.where(on_line & (sizes >= _MIN_PAIRS) & (slope != 0), slope, np.nan)


def _central_forwards(expiry: np.ndarray, forward: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return each expiry's median forward, or that of a minority which agrees with its level."""
    count = len(level)
    # One of the pairs' own, since between two levels of equal weight there is none.
    lower_medians = pd.Series(forward).groupby(expiry).quantile(0.5, interpolation="lower")
    centre = lower_medians.reindex(range(count)).to_numpy()
    is_near = np.abs(np.log(forward / level[expiry])) < _NEAR_LEVEL
    centre_is_near = np.abs(np.log(centre / level)) < _FAR_FROM_LEVEL
    takes_minority = ~centre_is_near & (np.bincount(expiry, is_near, count) >= 2)
    minority = _medians(np.where(is_near, forward, np.nan), expiry, count)
    return np.where(takes_minority, minority, centre)


def _medians(values: np.ndarray, expiry: np.ndarray, count: int) -> np.ndarray:
    return np.asarray(pd.Series(values).groupby(expiry).median().reindex(range(count)))


def _pairs(chains: pd.DataFrame, expiry: np.ndarray) -> pd.DataFrame:
    """Return calls with their puts, by expiry and strike. Repeated quotes pair off in order."""
    price = chains.price.to_numpy()
    bid = chains.bid.to_numpy()
    ask = chains.ask.to_numpy()
    strike = chains.strike.to_numpy()
    is_call = chains.is_call.to_numpy()
    root, _ = pd.factorize(chains.root, sort=True)

    # The usable quotes in runs of one expiry, strike and root, each with its calls first.
    order = np.flatnonzero((price > 0) & ~(ask <= 0) & ~(bid > ask))
    order = order[np.lexsort([key[order] for key in (~is_call, root, strike, expiry)])]
    begins_run = np.ones(len(order), bool)
    begins_run[1:] = np.any([np.diff(key[order]) != 0 for key in (expiry, strike, root)], axis=0)
    run = np.cumsum(begins_run) - 1
    calls_in_run = np.bincount(run, is_call[order]).astype(int)
    end_of_run = np.cumsum(np.bincount(run))

    partner = np.arange(len(order)) + calls_in_run[run]
    is_paired_call = is_call[order] & (partner < end_of_run[run])
    call = order[is_paired_call]
    put = order[partner[is_paired_call]]
    spread = np.nan_to_num(ask - bid)
    return pd.DataFrame(
        {
            "expiry": expiry[call],
            "strike": strike[call],
            "call": call,
            "put": put,
            "gap": price[call] - price[put],
            "spread": spread[call] + spread[put],
        }
    )
