"""One day's quotes as shares of the forward, and how uncertain each of them is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from nsde_risk.market.judgement.faults import Fault
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black

VOL_NOISE = 0.002
_FORWARD_NOISE = 1e-4
"""However tight its spread, a price is unsure by these shares of its volatility and its forward."""
_NOISE_QUANTILE = 0.75
_NOISE_MULTIPLE = 4.0
"""On a noisier day, as with closing prices, the uncertainty is this multiple of this quantile of
the quotes' distances from their neighbours. Real noise has fat tails, and is no fault."""
_PREMIUM_ERROR = 0.25
"""The share of its early-exercise premium by which an American price may differ from ours."""
_FORWARD_ERROR = 0.003
_CARRY_ERROR = 0.03
"""A forward may be wrong by the first share of itself, and by the second for each year."""
_RATE_ERROR = 0.3
_DISCOUNT_ERROR = 0.03
"""An implied rate may be wrong by the first, until the discount factor is wrong by the second."""
_OVER_LOWER_QUARTILE = 5.0
"""The error from a wrong rate grows with depth, to about this many times its lower quartile."""
_NEIGHBOURS = np.array([-2, -1, 0, 1])
"""Two places back from a quote's own, and two on from the first that follows it."""


@dataclass(frozen=True, eq=False)
class NormalisedQuotes:
    """n options of one day, sorted by expiry, then puts before calls, then by strike.

    Prices are shares of the discounted forward, without the value of early exercise.

    Attributes:
        expiry: (n,) the number of each one's expiry.
        tau, m: (n,) years to expiry, and ln(K / F).
        price, half_spread: (n,) the latter is zero for a lone price.
        implied: (n,) the price's implied volatility; NaN or zero where it has none.
        premium: (n,) what was taken off the price for early exercise.
        tick: (n,) the least step of a price.
        sides: (n,) as ``side_faults`` gives them.
    """

    expiry: Ints
    is_call: Bools
    tau: Floats
    m: Floats
    price: Floats
    half_spread: Floats
    implied: Floats
    premium: Floats
    tick: Floats
    sides: Ints

    @cached_property
    def floor(self) -> Floats:
        """(n,) the least price that is free of arbitrage."""
        return np.maximum(np.where(self.is_call, -1, 1) * np.expm1(self.m), 0.0)

    @cached_property
    def ceiling(self) -> Floats:
        """(n,) the greatest such price: the forward for a call, and the strike for a put."""
        return np.where(self.is_call, 1.0, np.exp(self.m))

    @cached_property
    def out_of_the_money(self) -> Bools:
        return np.asarray(self.is_call == (self.m >= 0))

    @cached_property
    def time_value(self) -> Floats:
        """(n,) the price less the floor, which a call and a put of one strike share."""
        return self.price - self.floor

    @cached_property
    def is_priced(self) -> Bools:
        """(n,) whether each has a lone price, or two sides that are not crossed."""
        return np.asarray(self.sides == Fault.NONE)

    @cached_property
    def usual_spread(self) -> Floats:
        """(n,) the half-spread of each quote's neighbours."""
        return self.among_neighbours(self.half_spread, self.is_priced & (self.half_spread > 0))

    @cached_property
    def spread(self) -> Floats:
        """(n,) half-spreads. A last price among bids and asks is known no better than they are."""
        return np.where(
            self.is_priced & (self.half_spread > 0), self.half_spread, self.usual_spread
        )

    @cached_property
    def rounding(self) -> Floats:
        """(n,) the uncertainty that comes from the tick, and from taking off early exercise."""
        return self.tick / 2 + _PREMIUM_ERROR * self.premium

    @cached_property
    def twin(self) -> Ints:
        """(n,) the row of each call's put and of each put's call, or -1 if that has no price."""
        rows = np.flatnonzero(self.is_priced)
        rows = rows[np.lexsort([self.m[rows], self.expiry[rows]])]
        is_pair = (np.diff(self.expiry[rows]) == 0) & (np.diff(self.m[rows]) == 0)
        twin = np.full(len(self.m), -1)
        twin[rows[:-1][is_pair]] = rows[1:][is_pair]
        twin[rows[1:][is_pair]] = rows[:-1][is_pair]
        return twin

    def sensitivities(self, vols: Floats) -> tuple[Floats, Floats]:
        """(n,) the size of each price's derivative in log volatility, and in the log forward."""
        total = np.maximum(vols * np.sqrt(self.tau), 1e-12)
        d1 = total / 2 - self.m / total
        return total * black.vega(self.m, total, 1.0), ndtr(np.where(self.is_call, d1, -d1))

    def least_noise(self, vega: Floats, delta: Floats) -> Floats:
        """(n,) the uncertainty of prices with these sensitivities, on the quietest of days."""
        return VOL_NOISE * vega + _FORWARD_NOISE * delta

    def curve_error(self, residuals: Floats, delta: Floats, counts: Bools) -> Floats:
        """(n,) the part of each residual that a wrong forward or rate explains.

        That is what its neighbours share, up to the most by which the curves can be wrong. Stale
        quotes come in runs too, but a wrong curve shows in nearly all that are in the money.
        """
        limit = delta * (_FORWARD_ERROR + _CARRY_ERROR * self.tau) + 1e-12
        limit += self.floor * np.minimum(_RATE_ERROR * self.tau, _DISCOUNT_ERROR)
        shares = residuals / limit
        most = np.ones(len(shares))
        witnesses = counts & ~self.out_of_the_money
        for expiry in np.unique(self.expiry[witnesses]):
            own = self.expiry == expiry
            sizes = np.sort(np.abs(shares[own & witnesses]))
            most[own] = min(_OVER_LOWER_QUARTILE * sizes[len(sizes) // 4], 1.0)
        return np.asarray(limit * self.among_neighbours(shares, counts).clip(-most, most))

    def among_neighbours(self, values: Floats, counts: Bools) -> Floats:
        """(n,) the median of ``values`` at the two nearest strikes on either side, or else zero.

        Neighbours are of the same expiry and type, and only those with ``counts`` are taken.
        """
        rows = np.flatnonzero(counts)
        if not len(rows):
            return np.zeros(len(values))
        own = np.arange(len(values))
        below = np.searchsorted(rows, own, side="left")[:, None] + _NEIGHBOURS[:2]
        above = np.searchsorted(rows, own, side="right")[:, None] + _NEIGHBOURS[2:]
        places = np.hstack([below, above])
        others = rows[np.clip(places, 0, len(rows) - 1)]
        series = 2 * self.expiry + self.is_call
        exists = (places >= 0) & (places < len(rows)) & (series[others] == series[:, None])
        ranked = np.sort(np.where(exists, values[others], np.inf), axis=1)
        found = exists.sum(axis=1)
        middle = ranked[own, np.maximum(found - 1, 0) // 2] + ranked[own, found // 2]
        return np.where(found > 0, middle / 2, 0.0)


def noise_multiple(excess: Floats, least_noise: Floats) -> float:
    """The day's noise over the least that is assumed, from distances that spreads leave over."""
    if not len(excess):
        return 1.0
    ratios = excess / np.maximum(least_noise, 1e-12)
    return max(_NOISE_MULTIPLE * float(np.quantile(ratios, _NOISE_QUANTILE, method="lower")), 1.0)
