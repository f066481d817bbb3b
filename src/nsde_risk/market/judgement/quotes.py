"""One day's quotes as shares of the forward, and how uncertain each of them is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from nsde_risk.market.judgement.faults import Fault
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black

VOL_NOISE = 0.002
"""However tight its spread, a quote's volatility is unsure by this share of itself."""
_FORWARD_NOISE = 1e-4
"""However tight its spread, the forward behind a quote is unsure by this share of itself."""
_NOISE_QUANTILE = 0.75
"""A day's noise is measured by this quantile of the quotes' distances from their neighbours."""
_NOISE_MULTIPLE = 4.0
"""The uncertainty is this many times that quantile. Real noise has fat tails, and is no fault."""
_PREMIUM_ERROR = 0.25
"""The share of its early-exercise premium by which an American price may differ from ours."""
_FORWARD_ERROR = 0.003
"""The share of itself by which any forward may be wrong."""
_CARRY_ERROR = 0.03
"""The further share by which a forward may be wrong for each year to its expiry."""
_RATE_ERROR = 0.3
"""How wrong an implied rate may be, as long as the discount factor stays within its own limit."""
_DISCOUNT_ERROR = 0.03
"""The most by which a discount factor may be wrong."""
_OVER_LOWER_QUARTILE = 5.0
"""The error from a wrong rate grows with depth, to about this many times its lower quartile."""
TINY = 1e-12
"""It stands in for zero where that would be divided by."""


def price_floor(m: Floats, is_call: Bools) -> Floats:
    """Return the least normalised prices that are free of arbitrage: the intrinsic values."""
    return np.maximum(np.where(is_call, -1, 1) * np.expm1(m), 0.0)


def price_ceiling(m: Floats, is_call: Bools) -> Floats:
    """Return the greatest normalised prices: the forward for a call, and the strike for a put."""
    return np.where(is_call, 1.0, np.exp(m))


@dataclass(frozen=True, eq=False)
class NormalisedQuotes:
    """One day's n options, sorted by expiry, then puts before calls, then by strike.

    Prices are shares of the discounted forward, without the value of early exercise.

    Attributes:
        expiry: (n,) the number of each one's expiry.
        tau, m: (n,) years to expiry, and ln(K / F).
        price: (n,) the mid, or a lone price such as a close.
        half_spread: (n,) zero for a lone price.
        implied: (n,) the price's implied volatility; NaN or zero where it has none.
        premium: (n,) what was taken off the price for early exercise.
        tick: (n,) the least step of a price.
        sides: (n,) the ``Fault`` that each bid and ask show by themselves.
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
        """The (n,) least prices that are free of arbitrage."""
        return price_floor(self.m, self.is_call)

    @cached_property
    def ceiling(self) -> Floats:
        """The (n,) greatest prices that are free of arbitrage."""
        return price_ceiling(self.m, self.is_call)

    @cached_property
    def out_of_the_money(self) -> Bools:
        """Whether each of the (n,) options is out of the money. At the forward, the call is."""
        return np.asarray(self.is_call == (self.m >= 0))

    @cached_property
    def time_value(self) -> Floats:
        """The (n,) prices less their floors. By parity, a call and its put have the same."""
        return self.price - self.floor

    @cached_property
    def is_priced(self) -> Bools:
        """Whether each of the (n,) quotes is a lone price, or has two sides that do not cross."""
        return np.asarray(self.sides == Fault.NONE)

    @cached_property
    def _has_spread(self) -> Bools:
        return self.is_priced & (self.half_spread > 0)

    @cached_property
    def usual_spread(self) -> Floats:
        """The (n,) median half-spread of each quote's neighbours."""
        return self.among_neighbours(self.half_spread, self._has_spread)

    @cached_property
    def spread(self) -> Floats:
        """The (n,) half-spreads, with its neighbours' for a quote that has none.

        A last price among bids and asks is known no better than they are.
        """
        return np.where(self._has_spread, self.half_spread, self.usual_spread)

    @cached_property
    def rounding(self) -> Floats:
        """The (n,) uncertainty that comes from the tick, and from taking off early exercise."""
        return self.tick / 2 + _PREMIUM_ERROR * self.premium

    @cached_property
    def twin(self) -> Ints:
        """The (n,) row of each call's put and of each put's call; -1 unless both are priced."""
        rows = np.flatnonzero(self.is_priced)
        rows = rows[np.lexsort([self.m[rows], self.expiry[rows]])]
        is_pair = (np.diff(self.expiry[rows]) == 0) & (np.diff(self.m[rows]) == 0)
        puts = rows[:-1][is_pair]
        calls = rows[1:][is_pair]
        twin = np.full(len(self.m), -1)
        twin[puts] = calls
        twin[calls] = puts
        return twin

    def sensitivities(self, vols: Floats) -> tuple[Floats, Floats]:
        """Return the (n,) vega and delta of each price at these volatilities.

        They are the sizes of its derivatives in log volatility and in the log forward.
        """
        total_vol = np.maximum(vols * np.sqrt(self.tau), TINY)
        d1 = total_vol / 2 - self.m / total_vol
        vega = total_vol * black.vega(self.m, total_vol, 1.0)
        delta = ndtr(np.where(self.is_call, d1, -d1))
        return vega, delta

    def least_noise(self, vega: Floats, delta: Floats) -> Floats:
        """Return the (n,) uncertainty of prices with these sensitivities, on the quietest day."""
        return VOL_NOISE * vega + _FORWARD_NOISE * delta

    def curve_error(self, residuals: Floats, delta: Floats, is_evidence: Bools) -> Floats:
        """Return the (n,) part of each residual that a wrong forward or rate explains.

        That is what its neighbours share, up to the most by which the curves can be wrong. Stale
        quotes come in runs too, but a wrong curve shows in nearly all that are in the money.

        Args:
            residuals: (n,) the errors of the prices.
            delta: (n,) the size of each residual's derivative in the log forward.
            is_evidence: (n,) the quotes whose residuals may speak of the curves.
        """
        limit = delta * (_FORWARD_ERROR + _CARRY_ERROR * self.tau) + TINY
        limit += self.floor * np.minimum(_RATE_ERROR * self.tau, _DISCOUNT_ERROR)
        shares = residuals / limit

        largest_share = np.ones(len(shares))
        is_witness = is_evidence & ~self.out_of_the_money
        for expiry in np.unique(self.expiry[is_witness]):
            in_expiry = self.expiry == expiry
            sizes = np.sort(np.abs(shares[in_expiry & is_witness]))
            lower_quartile = sizes[len(sizes) // 4]
            largest_share[in_expiry] = min(_OVER_LOWER_QUARTILE * lower_quartile, 1.0)

        neighbours_share = self.among_neighbours(shares, is_evidence)
        return np.asarray(limit * neighbours_share.clip(-largest_share, largest_share))

    def among_neighbours(self, values: Floats, is_eligible: Bools) -> Floats:
        """Return the (n,) median of ``values`` at the two nearest strikes on either side.

        Neighbours are other eligible quotes of the same expiry and type. With none it is zero.
        """
        eligible = np.flatnonzero(is_eligible)
        if not len(eligible):
            return np.zeros(len(values))

        # Each quote has four candidates, as positions in ``eligible``.
        rows = np.arange(len(values))
        last_below = np.searchsorted(eligible, rows, side="left") - 1
        first_above = np.searchsorted(eligible, rows, side="right")
        positions = np.column_stack([last_below - 1, last_below, first_above, first_above + 1])
        neighbours = eligible[np.clip(positions, 0, len(eligible) - 1)]
        run = 2 * self.expiry + self.is_call
        exists = (positions >= 0) & (positions < len(eligible)) & (run[neighbours] == run[:, None])

        # Those that do not exist sort last, so the median is the middle of the first ``count``.
        ranked = np.sort(np.where(exists, values[neighbours], np.inf), axis=1)
        count = exists.sum(axis=1)
        lower_middle = ranked[rows, np.maximum(count - 1, 0) // 2]
        upper_middle = ranked[rows, count // 2]
        return np.where(count > 0, (lower_middle + upper_middle) / 2, 0.0)


def noise_multiple(excess: Floats, least_noise: Floats) -> float:
    """Return how many times noisier some quotes are than on the quietest day; at least one.

    Args:
        excess: (n,) their distances from where they should be, less spreads and rounding.
        least_noise: (n,) their uncertainty on the quietest day.
    """
    if not len(excess):
        return 1.0
    ratios = excess / np.maximum(least_noise, TINY)
    quantile = float(np.quantile(ratios, _NOISE_QUANTILE, method="lower"))
    return max(_NOISE_MULTIPLE * quantile, 1.0)
