"""Contracts that are listed with an underlying but priced off another level, as after a split."""

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import is_volatility_index
from nsde_risk.io.quotes.checks.log import DAY, QualityLog
from nsde_risk.io.quotes.checks.parity import ParityFit
from nsde_risk.io.quotes.checks.slopes import HIGHEST_RATE

_APART = 0.15
"""How far from its expiry's forward, as a share of it, a pair's own is another underlying's."""
_ROOM_PER_DISTANCE = 0.05
"""A pair gets this share of its strike's distance from the forward as further room."""
_SAME_LEVEL = 0.02
"""Pairs agree on another level if their forwards are within this share of their median."""
_MOST_STALE_WITHOUT_SPOT = 0.25
"""If more of an expiry's pairs show another level, only a spot can say which level is stale."""

_EXPIRY_GAP = 0.3
_LEAST_CARRY = 0.2
_CARRY_MARGIN = 1.5
"""An expiry's log forward may be the gap from the day's level, plus its years times a carry.

That carry is the day's usual one times the margin, or the least one if that is more.
"""

_FAR_STRIKE = 1.5
"""Only strikes above so many times the level are tested against bounds."""
_LEAST_PUT_OVER_INTRINSIC = 0.4
_MOST_FAR_CALL = 0.25
_MOST_CALL_RISE = 0.01
"""How much a far call may be worth, and how far above those of lower strikes, per unit of level."""


def without_stale(chains: pd.DataFrame, parity: ParityFit, log: QualityLog) -> pd.DataFrame:
    """Return the chains without stale contracts and rejected days. Each day is judged by itself.

    Raises:
        InputError: as ``QualityLog.reject`` does, for two levels and no spot to choose by.
    """
    is_stale = np.zeros(len(chains), bool)
    stale_pairs = _pairs_at_another_level(parity)
    _reject_two_forwards(chains, parity, stale_pairs, log)
    is_stale[stale_pairs.call] = True
    is_stale[stale_pairs.put] = True

    is_stale_expiry = _expiries_at_another_level(chains, parity)
    undecidable = parity.fits["first"][is_stale_expiry & parity.fits.level.isna()]
    problem = (
        "put-call parity gives expiries forwards that are too far apart for one underlying. Set "
        "dataset.columns.underlying to the column that names them, or give the spot."
    )
    log.reject(chains.iloc[undecidable], chains, "mixed_rows", problem)
    is_stale |= is_stale_expiry[parity.expiry]
    is_stale |= _far_beyond_bounds(chains, parity, is_stale)

    detail = (
        "stale contracts, priced off another level of the underlying as before a split, are "
        "left out"
    )
    for name, stale in log.accepted(chains[is_stale]).groupby("underlying"):
        strikes = stale.strike[stale.date == stale.date.min()]
        span = f": strikes {strikes.min():g} to {strikes.max():g}"
        log.warn(stale, "stale_contract", "dropped", detail, topic=str(name), if_one_day=span)
    return log.accepted(chains[~is_stale]).reset_index(drop=True)


def _pairs_at_another_level(parity: ParityFit) -> pd.DataFrame:
    """Return the pairs far from their expiry's forward, where most of those agree on another.

    Old prices deep in the money are far off too, but each in its own way, and parity mends them.
    """
    pairs = parity.pairs
    forward = parity.fits.forward.to_numpy()[pairs.expiry]
    room = _APART * forward + _ROOM_PER_DISTANCE * np.abs(pairs.strike - forward) + pairs.spread
    far = pairs[np.abs(pairs.forward - forward) > room]
    other_level = far.forward.groupby(far.expiry).transform("median")
    agreeing = (np.abs(far.forward / other_level - 1) < _SAME_LEVEL).groupby(far.expiry)
    return far[(agreeing.transform("sum") >= 2) & (agreeing.transform("mean") >= 0.5)]


def _reject_two_forwards(
    chains: pd.DataFrame, parity: ParityFit, stale_pairs: pd.DataFrame, log: QualityLog
) -> None:
    """Reject the days on which an expiry has two levels of like weight, and no spot."""
    share = stale_pairs.groupby("expiry").size() / parity.pairs.groupby("expiry").size()
    has_no_level = parity.fits.level.isna()[share.index]
    expiries = share.index[(share > _MOST_STALE_WITHOUT_SPOT) & has_no_level]
    if expiries.empty:
        return
    forward = parity.fits.forward[expiries[0]]
    other_forward = stale_pairs.forward[stale_pairs.expiry == expiries[0]].median()
    problem = (
        f"put-call parity gives two forwards, {forward:.6g} and {other_forward:.6g}. If these are "
        "two underlyings, set dataset.columns.underlying to the column that names them. If some "
        "contracts are stale, from before a split, give the spot by a column or by dataset.spot."
    )
    calls = stale_pairs.call[stale_pairs.expiry.isin(expiries)]
    log.reject(chains.iloc[calls], chains, "mixed_rows", problem, topic="two forwards")


def _expiries_at_another_level(chains: pd.DataFrame, parity: ParityFit) -> np.ndarray:
    """Return by expiry whether its pairs imply a forward that the day's level cannot carry to."""
    fits = parity.fits
    expiries = chains.iloc[fits["first"]].reset_index(drop=True)
    days = [expiries[name] for name in DAY]
    forward = fits.forward.where(fits.slope.notna())
    level = fits.level.fillna(forward.groupby(days).transform("first"))
    gap = np.log(forward / level)
    # A currency's carry can be large, but is then shared by its expiries.
    usual_carry = (gap / expiries.tau).abs().groupby(days).transform("median")
    carry = np.maximum(_LEAST_CARRY, _CARRY_MARGIN * usual_carry.clip(upper=HIGHEST_RATE))
    is_far = gap.abs() > _EXPIRY_GAP + carry * expiries.tau
    return np.asarray(is_far & ~is_volatility_index(expiries.underlying))


def _far_beyond_bounds(chains: pd.DataFrame, parity: ParityFit, is_stale: np.ndarray) -> np.ndarray:
    """Return the far strikes that break a bound by much, where too few pairs show another level."""
    level = parity.fits.forward.fillna(parity.fits.level).to_numpy()[parity.expiry]
    strike = chains.strike.to_numpy()
    is_call = chains.is_call.to_numpy()
    bid = chains.bid.fillna(chains.price).to_numpy()
    ask = chains.ask.fillna(chains.price).to_numpy()
    on_volatility = np.asarray(is_volatility_index(chains.underlying))
    is_far = (ask > 0) & (strike > _FAR_STRIKE * level) & ~on_volatility

    # A put below its intrinsic value follows its call by parity, if it has one.
    too_cheap = is_far & ~is_call & (ask < _LEAST_PUT_OVER_INTRINSIC * (strike - level))
    too_cheap[parity.pairs.put] = False
    is_broken = too_cheap | (is_far & is_call & (bid > _MOST_FAR_CALL * level))
    in_suspect_expiry = np.isin(parity.expiry, parity.expiry[is_broken | is_stale])

    # A call cannot be dearer than those of lower strikes.
    calls = np.flatnonzero(in_suspect_expiry & is_call & (ask > 0) & ~is_stale)
    calls = calls[np.argsort(strike[calls], kind="stable")]
    cheapest = pd.Series(ask[calls]).groupby(parity.expiry[calls]).cummin().to_numpy()
    too_dear = np.zeros(len(chains), bool)
    too_dear[calls] = is_far[calls] & (bid[calls] > cheapest + _MOST_CALL_RISE * level[calls])
    too_dear[parity.pairs.put] = too_dear[parity.pairs.call]
    return np.asarray(too_dear | too_cheap)
