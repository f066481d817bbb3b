"""Contracts that are listed with an underlying but priced off another level, as after a split."""

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import is_volatility_index
from nsde_risk.io.quotes.checks.log import DAY, Log
from nsde_risk.io.quotes.checks.parity import Parity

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
            "two forwards",
        )
    stale[pairs.call], stale[pairs.put] = True, True
    apart = _other_expiries(chains, fitted)
    problem = (
        "put-call parity gives expiries forwards that are too far apart for one underlying. Set "
        "dataset.columns.underlying to the column that names them, or give the spot."
    )
    log.reject(chains.iloc[fits["first"][apart & fits.level.isna()]], chains, "mixed_rows", problem)
    stale |= apart[fitted.expiry]
    stale |= _impossible(chains, fitted, stale)
    rows = chains[stale]
    for name, named in log.accepted(rows).groupby("underlying"):
        strikes = named.strike[named.date == named.date.min()]
        detail = (
            "stale contracts, priced off another level of the underlying as before a split, are "
            "left out"
        )
        span = f": strikes {strikes.min():g} to {strikes.max():g}"
        log.warn(named, "stale_contract", "dropped", detail, str(name), span)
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
    days, forward = [first[name] for name in DAY], fits.forward.where(fits.slope.notna())
    gap = np.log(forward / fits.level.fillna(forward.groupby(days).transform("first")))
    # A currency's carry can be large, but is then shared by its expiries.
    carry = (gap / first.tau).abs().groupby(days).transform("median").clip(upper=0.5)
    far = gap.abs() > 0.3 + np.maximum(0.2, 1.5 * carry) * first.tau
    return np.asarray(far & ~is_volatility_index(first.underlying))


def _impossible(chains: pd.DataFrame, fitted: Parity, stale: np.ndarray) -> np.ndarray:
    """Far strikes that break a bound by much, where too few pairs agree to show another level."""
    level = fitted.fits.forward.fillna(fitted.fits.level).to_numpy()[fitted.expiry]
    strike, is_call = chains.strike.to_numpy(), chains.is_call.to_numpy()
    bid, ask = (chains[name].fillna(chains.price).to_numpy() for name in ("bid", "ask"))
    far = (ask > 0) & (strike > 1.5 * level) & ~np.asarray(is_volatility_index(chains.underlying))
    # A put below its intrinsic value follows its call by parity, if it has one.
    cheap = far & ~is_call & (ask < 0.4 * (strike - level))
    cheap[fitted.pairs.put] = False
    broken = cheap | (far & is_call & (bid > 0.25 * level))
    suspect = np.isin(fitted.expiry, fitted.expiry[broken | stale])
    # A call cannot be dearer than those of lower strikes.
    rows = np.flatnonzero(suspect & is_call & (ask > 0) & ~stale)
    rows = rows[np.argsort(strike[rows], kind="stable")]
    cheapest = pd.Series(ask[rows]).groupby(fitted.expiry[rows]).cummin().to_numpy()
    dear = np.zeros(len(chains), bool)
    dear[rows] = far[rows] & (bid[rows] > cheapest + 0.01 * level[rows])
    dear[fitted.pairs.put] = dear[fitted.pairs.call]
    return np.asarray(dear | cheap)
