"""Keep each day's quotes beside its lattice, with none of the filters that the lattice needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.prepare.day import RepairedDay
from nsde_risk.market.prepare.listed_days import Chains
from nsde_risk.pricing.lattice import DAYS_PER_YEAR


def day_markets(
    days: Sequence[RepairedDay], chains: Chains, node_count: int, training_days: int
) -> np.ndarray:
    """Return each of T days' own market, or None where the lattice says all that is needed.

    That is a training day whose surface has no more points than the lattice has nodes. The last
    training day always keeps its market, since contracts are marked on it.
    """
    markets: list[DayMarket | None] = []
    for number, day in enumerate(days):
        spot = float(day.spot)
        chain = chains.get(day.date)
        if chain is not None:
            # Where spot is implied, the chain and the lattice can take it from different expiries.
            # The chain takes the lattice's spot, with a carry that keeps its forwards as they are.
            tau = np.where(chain.days > 0, chain.days, np.inf) / DAYS_PER_YEAR
            carry = chain.carry + np.log(chain.spot / spot) / tau
            markets.append(replace(chain, spot=spot, carry=carry))
        elif len(day.m) > node_count or number >= training_days - 1:
            expiries, carry, rate = np.array(day.curves)
            markets.append(DaySurface(spot, expiries, carry, rate, day.days, day.m, day.vols))
        else:
            markets.append(None)
    return np.array(markets, object)
