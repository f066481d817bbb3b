"""What put-call parity, ``C - P = D (F - K)``, says of a chain whose units are still in doubt."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.numerics.groups import Groups

_MIN_PAIRS = 3


@dataclass(frozen=True, eq=False)
class Parity:
    """Robust to a large minority of bad quotes, and unlike preparation's fit, to any scale.

    Attributes:
        expiry: (n,) the number of each quote's date, underlying and expiry.
        pairs: ``expiry, strike, call, put`` (the two quotes' places), the ``spread`` of both, and
            the ``forward`` that the pair implies, in the strikes' unit.
        fits: by expiry number, ``first`` (the place of a quote), ``slope`` (D, if prices and
            strikes share a unit; NaN unless the pairs lie on a line), ``level`` (the given forward
            or spot) and ``forward`` (the pairs' nearest to the level, or else their median).
    """

    expiry: np.ndarray
    pairs: pd.DataFrame
    fits: pd.DataFrame


def parity(chains: pd.DataFrame) -> Parity:
    expiries = Groups(chains.date, chains.underlying, chains.tau)
    expiry = expiries.number
    pairs = _pairs(chains, expiry)
    group, strike, gap = pairs.expiry.to_numpy(), pairs.strike.to_numpy(), pairs.gap.to_numpy()
    first = expiries.first
    sizes = np.bincount(group, minlength=len(first))

    def median(values: np.ndarray) -> np.ndarray:
        return np.asarray(pd.Series(values).groupby(group).median().reindex(range(len(first))))

    # Chords over a quarter of the strikes: long enough for noise, short enough for two clusters.
    partner = np.minimum(np.arange(len(group)) + np.maximum(sizes[group] // 4, 1), len(group) - 1)
    valid = (group[partner] == group) & (strike[partner] > strike)
    chords = np.where(valid, (gap - gap[partner]) / (strike[partner] - strike), np.nan)
    slope = median(chords)
    close = np.abs(chords / slope[group] - 1) < 0.15
    on_line = np.bincount(group, close, len(first)) >= 0.6 * np.bincount(group, valid, len(first))
    slope = np.where(on_line & (sizes >= _MIN_PAIRS) & (slope != 0), slope, np.nan)

    forward = strike + gap / np.nan_to_num(slope, nan=1.0)[group]
    level = expiries.median(chains.forward.fillna(chains.spot))
    # One of the pairs' own, since between two levels of equal weight there is none.
    centres = pd.Series(forward).groupby(group).quantile(0.5, interpolation="lower")
    centre = centres.reindex(range(len(first))).to_numpy()
    # The pairs that agree with the level may be the minority.
    near = np.abs(np.log(forward / level[group])) < 0.1
    apart = ~(np.abs(np.log(centre / level)) < 0.2) & (np.bincount(group, near, len(first)) >= 2)
    centre = np.where(apart, median(np.where(near, forward, np.nan)), centre)
    fits = pd.DataFrame({"first": first, "slope": slope, "level": level, "forward": centre})
    return Parity(expiry, pairs.assign(forward=forward), fits)


def _pairs(chains: pd.DataFrame, expiry: np.ndarray) -> pd.DataFrame:
    """Calls with their puts, by expiry and strike. Repeated quotes pair off in their order."""
    price, bid, ask = (chains[name].to_numpy() for name in ("price", "bid", "ask"))
    strike, is_call = chains.strike.to_numpy(), chains.is_call.to_numpy()
    root = pd.factorize(chains.root, sort=True)[0]
    order = np.flatnonzero((price > 0) & ~(ask <= 0) & ~(bid > ask))
    order = order[np.lexsort([key[order] for key in (~is_call, root, strike, expiry)])]
    new = np.ones(len(order), bool)
    new[1:] = np.any([np.diff(key[order]) != 0 for key in (expiry, strike, root)], axis=0)
    run = np.cumsum(new) - 1
    partner = np.arange(len(order)) + np.bincount(run, is_call[order]).astype(int)[run]
    paired = is_call[order] & (partner < np.cumsum(np.bincount(run))[run])
    call, put = order[paired], order[partner[paired]]
    spread = np.nan_to_num(ask - bid)
    return pd.DataFrame(
        {"expiry": expiry[call], "strike": strike[call], "call": call, "put": put}
        | {"gap": price[call] - price[put], "spread": spread[call] + spread[put]}
    )
