"""Contracts that are listed with an underlying but priced off another level, as after a split."""

import numpy as np
import pandas as pd

from nsde_risk.data.names import is_volatility_index
from nsde_risk.data.quotes.checks.log import Log
from nsde_risk.data.quotes.checks.parity import Parity

_APART = 0.15
"""How far from its expiry's forward, as a share of it, a pair's own is another underlying's."""


def without_stale(chains: pd.DataFrame, fitted: Parity, log: Log) -> pd.DataFrame:
    """Each day is judged by itself.

    Raises:
        InputError: as ``Log.reject``, for two levels of like weight and no spot to choose by.
    """
    stale, fits = np.zeros(len(chains), bool), fitted.fits
    pairs = _other_level(fitted)
    share = pairs.groupby("expiry").size() / fitted.pairs.groupby("expiry").size()
    doubtful = share.index[(share > 0.25) & fits.level.isna()[share.index]]
    for expiry in doubtful[:1]:
        other = pairs[pairs.expiry == expiry]
        log.reject(
            chains.iloc[pairs.call[pairs.expiry.isin(doubtful)]],
            chains,
            "mixed_rows",
            f"put-call parity gives two forwards, {fits.forward[expiry]:.6g} and "
            f"{other.forward.median():.6g}. If these are two underlyings, set "
            "dataset.columns.underlying to the column that names them. If some contracts are "
            "stale, from before a split, give the spot by a column or by dataset.spot.",
        )
    stale[pairs.call], stale[pairs.put] = True, True
    stale |= _other_expiries(chains, fitted)[fitted.expiry]
    stale |= _impossible(chains, fitted, stale)
    rows = chains[stale]
    for _, named in rows.groupby("underlying"):
        strikes = named.strike[named.date == named.date.iloc[0]]
        detail = (
            "stale contracts, priced off another level of the underlying as before a split, are "
            "left out"
        )
        span = f": strikes {strikes.min():g} to {strikes.max():g}"
        log.warn(named, "stale_contract", "dropped", detail + span * (named.date.nunique() == 1))
    return log.accepted(chains[~stale]).reset_index(drop=True)


def _other_level(fitted: Parity) -> pd.DataFrame:
    """Pairs far from their expiry's forward, where most of them agree on another.

    Old prices deep in the money are far off too, but each in its own way, and parity mends them.
    """
    pairs = fitted.pairs
    forward = fitted.fits.forward.to_numpy()[pairs.expiry]
    room = _APART * forward + 0.05 * np.abs(pairs.strike - forward) + pairs.spread
    off = pairs[np.abs(pairs.forward - forward) > room]
    other = off.forward.groupby(off.expiry).transform("median")
    agree = (np.abs(off.forward / other - 1) < 0.02).groupby(off.expiry)
    return off[(agree.transform("sum") >= 2) & (agree.transform("mean") >= 0.5)]


def _other_expiries(chains: pd.DataFrame, fitted: Parity) -> np.ndarray:
    """By expiry, whether all its pairs imply a forward that the day's level cannot carry to."""
    fits, first = fitted.fits, chains.iloc[fitted.fits["first"]].reset_index(drop=True)
    gap = np.abs(np.log(fits.forward / fits.level))
    far = fits.slope.notna() & (gap > 0.4 + 0.5 * first.tau)
    return np.asarray(far & ~is_volatility_index(first.underlying))


def _impossible(chains: pd.DataFrame, fitted: Parity, stale: np.ndarray) -> np.ndarray:
    """Quotes with no other side that break a bound by far, and the dear wing that they sit in."""
    level = fitted.fits.forward.fillna(fitted.fits.level).to_numpy()[fitted.expiry]
    strike, price, is_call = (chains[name].to_numpy() for name in ("strike", "price", "is_call"))
    alone = (
        (price > 0) & (strike > 1.5 * level) & ~np.asarray(is_volatility_index(chains.underlying))
    )
    alone[fitted.pairs.call], alone[fitted.pairs.put] = False, False
    bid, ask = (chains[name].fillna(chains.price).to_numpy() for name in ("bid", "ask"))
    alone &= ask > 0
    broken = alone & np.where(is_call, bid > 0.25 * level, ask < 0.4 * (strike - level))
    suspect = np.isin(fitted.expiry, fitted.expiry[broken | stale])
    # A call cannot be dearer than those of lower strikes.
    rows = np.flatnonzero(suspect & is_call & (ask > 0) & ~stale)
    rows = rows[np.argsort(strike[rows], kind="stable")]
    cheapest = pd.Series(ask[rows]).groupby(fitted.expiry[rows]).cummin().to_numpy()
    dear = np.zeros(len(chains), bool)
    dear[rows] = bid[rows] > cheapest + 0.01 * level[rows]
    return np.asarray(alone & dear | broken & ~is_call)
