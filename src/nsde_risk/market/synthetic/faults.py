"""Give made-up chains the faults of real ones."""

import numpy as np
import pandas as pd

_QUOTE_FAULTS = ("wide", "stale", "missing", "no_bid", "no_ask", "crossed")
_CONTRACT = ["underlying", "expiry", "strike", "type"]
_STALE_DAYS = 5
"""A stale quote is the contract's of so many trading days ago, or its first."""
_MOST_WIDENING = 0.9
"""A wide quote's bid falls, and its ask rises, by up to this share of itself."""
_THIN_STRIKES = 2
"""A thin expiry keeps this many strikes."""
_SPOT_ERROR = 0.002
"""The standard deviation of a spot that is off, as a share of it."""


def spoil(chains: pd.DataFrame, share: float, tick: float, seed: int) -> pd.DataFrame:
    """Spoil ``share`` of the quotes of clean chains, and that share of their expiries and spots.

    A spoilt quote is wide, stale, missing, one-sided or crossed. A spoilt expiry keeps only the
    strikes nearest to the money. Rows keep their index, and no day depends on a later one.
    """
    oldest = chains.groupby(_CONTRACT)[["bid", "ask"]].transform("first")
    earlier = chains.groupby(_CONTRACT)[["bid", "ask"]].shift(_STALE_DAYS).fillna(oldest)
    days = []
    for (date, underlying), day in chains.groupby(["date", "underlying"], sort=False):
        rng = np.random.default_rng([seed, date.toordinal(), *underlying.encode()])
        day = _spoil_quotes(day, earlier.loc[day.index], share, tick, rng)
        day = _thin_out(day, share, rng)
        if rng.random() < share:
            day = day.assign(spot=(day.spot * np.exp(rng.normal(0, _SPOT_ERROR))).round(2))
        days.append(day)
    return pd.concat(days)


def _spoil_quotes(
    day: pd.DataFrame, earlier: pd.DataFrame, share: float, tick: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Give ``share`` of one day's quotes a fault each. ``earlier`` has their stale sides."""
    fault = np.where(rng.random(len(day)) < share, rng.choice(_QUOTE_FAULTS, len(day)), "")
    down, up = rng.uniform(0, _MOST_WIDENING, (2, len(day)))
    bids = {
        "wide": np.floor(day.bid * (1 - down) / tick) * tick,
        "stale": earlier.bid,
        "no_bid": 0.0,
        "crossed": day.ask * (1 + up),
    }
    asks = {
        "wide": np.ceil(day.ask * (1 + up) / tick) * tick,
        "stale": earlier.ask,
        "no_ask": 0.0,
    }
    bid = np.select([fault == name for name in bids], list(bids.values()), day.bid)
    ask = np.select([fault == name for name in asks], list(asks.values()), day.ask)
    return day.assign(bid=bid.round(9), ask=ask.round(9))[fault != "missing"]


def _thin_out(day: pd.DataFrame, share: float, rng: np.random.Generator) -> pd.DataFrame:
    """Cut ``share`` of one day's expiries down to the strikes nearest to spot."""
    expiries = day.expiry.unique()
    is_thin = day.expiry.isin(expiries[rng.random(len(expiries)) < share])
    distance_rank = (day.strike - day.spot).abs().groupby(day.expiry).rank(method="dense")
    return day[~is_thin | (distance_rank <= _THIN_STRIKES)]
