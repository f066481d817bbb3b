"""Keep each day's quotes beside its lattice, with none of the filters that the lattice needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.prepare.day import RepairedDay
from nsde_risk.market.prepare.listed_days import Chains
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

_STRIKE_ROUNDING = 5e-4
_ADJUSTED_SHARE = 0.8


def day_markets(
    days: Sequence[RepairedDay],
    chains: Chains,
    nodes: int,
    training: int,
) -> np.ndarray:
    """(T,) each day's own market, or None where the lattice says all that is needed.

    That is a training day whose surface has no more points than the lattice's ``nodes``. Nothing
    is marked on a training day but the last.
    """
    markets: list[DayMarket | None] = []
    for t, day in enumerate(days):
        spot = float(day.spot)
        if (chain := chains.get(day.date)) is not None:
            # Where spot is implied, the two preparations can take it from different expiries.
            tau = np.where(chain.days > 0, chain.days, np.inf) / DAYS_PER_YEAR
            carry = chain.carry + np.log(chain.spot / spot) / tau
            markets.append(replace(chain, spot=spot, carry=carry))
        elif len(day.m) > nodes or t >= training - 1:
            expiries, carry, rate = np.array(day.curves)
            markets.append(DaySurface(spot, expiries, carry, rate, day.days, day.m, day.vols))
        else:
            markets.append(None)
    return np.array(markets, object)


def adjustment(before: DayChain, after: DayChain, elapsed: int) -> float | None:
    """The factor by which the exchange restated the strikes overnight, as for a dividend.

    The old contracts then trade under new strikes, and their old strikes name new contracts.
    """
    later = after.place(before.days - elapsed)
    shared = np.flatnonzero(later >= 0)
    if not len(shared):
        return None
    e = shared[np.argmax(np.bincount(before.expiry, minlength=len(later))[shared])]
    old = np.unique(before.strike[before.expiry == e])
    listed = np.unique(after.strike[after.expiry == later[e]])
    # Restated strikes are odd numbers; a file that samples a grid by moneyness has round ones.
    step = np.gcd.reduce(np.round(old * 1e4).astype(np.int64)) / 1e4
    odd = listed[np.abs((listed / step + 0.5) % 1 - 0.5) > 1e-6]
    if len(old) < 5 or 2 * len(odd) < len(old) or not np.isin(old, listed).any():
        return None

    def matches(factor: float) -> Floats:
        at = np.searchsorted(listed, old * factor * (1 - _STRIKE_ROUNDING))
        ratios = listed[np.minimum(at, len(listed) - 1)] / old
        return np.asarray(ratios[np.abs(ratios / factor - 1) < _STRIKE_ROUNDING])

    best = max(map(matches, odd / old[len(old) // 2]), key=len)
    return float(np.median(best)) if len(best) >= _ADJUSTED_SHARE * len(old) else None
