"""Robust regressions of put-call parity, ``C - P = D (F - K)``, for many expiries at once.

C and P are the prices of a call and a put with the strike K. The slope of their difference in
strike is minus the discount factor D. Once that is known, each pair implies a forward F.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.numerics.groups import Groups

_LEAST_CLOSENESS = 0.02
"""A pair is in the far wings unless its cheaper leg costs more than this share of the dearer."""
_LEAST_NEAR_PAIRS = 6
"""So many of an expiry's pairs, the nearest to the money, are never taken for far wings."""
_TIGHTEST = 0.3
"""No pair counts as tighter than this share of its expiry's median spread."""
_BIWEIGHT_CUTOFF = 7
"""A residual of this many times the median one has no weight."""
_ROUNDING = 1e-9
"""This share of the strike is added to the cutoff, which exact prices would make zero."""
_REWEIGHTINGS = 3
"""The rounds of weighted least squares, each with weights from the residuals of the last."""
_UNDISCOUNTED_SLOPE = -1.0
"""It stands in for the slope of an expiry whose pairs give none."""


@dataclass(frozen=True, eq=False)
class ParityPairs:
    """The n strikes that have both a call and a put, sorted by expiry and then by strike.

    Attributes:
        expiry: (n,) a number for each pair's date and expiry.
        call, put: (n,) their prices, which are positive.
        spread: (n,) the sum of their two spreads, which is zero for lone prices.
    """

    expiry: Ints
    strike: Floats
    call: Floats
    put: Floats
    spread: Floats


class ParityRegression:
    """The fits to n pairs, one for each of their E expiries.

    Attributes:
        expiries: (E,) the expiries that have a pair, as ``ParityPairs.expiry`` numbers them.
        pair_counts: (E,) how many pairs each has.
    """

    def __init__(self, pairs: ParityPairs) -> None:
        self.expiries, self._group, self.pair_counts = np.unique(
            pairs.expiry, return_inverse=True, return_counts=True
        )
        self._groups = Groups(self._group)
        self._strike = pairs.strike
        self._call_less_put = pairs.call - pairs.put
        # Far from the money, one leg is deep in it: wide, stale or exercised early.
        self._closeness = np.minimum(pairs.call, pairs.put) / np.maximum(pairs.call, pairs.put)
        self._is_near = self._near_pairs()

        # A mid is as uncertain as its spread is wide, but a tight one may only be stale.
        spread = pairs.spread
        usual = self._median(spread)
        relative = np.divide(spread, usual, out=np.ones(len(spread)), where=spread * usual > 0)
        self._relative_spread = np.maximum(relative, _TIGHTEST)

    def slopes(self) -> tuple[Floats, Floats]:
        """Return each expiry's (E,) slope of ``C - P`` in strike, and its standard error.

        The slope is NaN where the pairs give none. The error is infinite unless at least three
        pairs have some weight.
        """
        group = self._group
        with np.errstate(divide="ignore", invalid="ignore"):
            intercepts = self._call_less_put - self._median_chord() * self._strike
            residual = intercepts - self._median(intercepts)
            for _ in range(_REWEIGHTINGS):
                weight = self._weights(residual)
                x = self._strike - self._mean(self._strike, weight)[group]
                y = self._call_less_put - self._mean(self._call_less_put, weight)[group]
                sum_of_squares = self._sum(weight * x * x)
                slope = self._sum(weight * x * y) / sum_of_squares
                residual = y - np.nan_to_num(slope, nan=_UNDISCOUNTED_SLOPE)[group] * x
            freedom = self._sum(weight > 0) - 2
            error = np.sqrt(self._sum(weight * residual**2) / sum_of_squares / freedom)
        return slope, np.where(freedom > 0, error, np.inf)

    def forwards(self, discount: Floats) -> Floats:
        """Return each expiry's (E,) robust mean of ``K + (C - P) / D``, given its discount."""
        implied = self._strike + self._call_less_put / discount[self._group]
        return self._mean(implied, self._weights(implied - self._median(implied)))

    def _near_pairs(self) -> Bools:
        """Tell which of the (n,) pairs are not in the far wings."""
        is_near = self._closeness > _LEAST_CLOSENESS
        has_few = (self._sum(is_near) < _LEAST_NEAR_PAIRS)[self._group]
        if has_few.any():
            closeness = pd.Series(self._closeness[has_few])
            ranks = closeness.groupby(self._group[has_few]).rank(ascending=False)
            is_near[has_few] |= ranks.to_numpy() <= _LEAST_NEAR_PAIRS
        return is_near

    def _median_chord(self) -> Floats:
        """Return (n,) a first slope for each pair's expiry, which a few outliers cannot move.

        It is the median slope of chords that reach across half of the near pairs, and wrap around
        at the expiry's last strike.
        """
        group = self._group
        first = self._groups.first[group]
        position = np.arange(len(group)) - first
        reach = np.maximum(self._sum(self._is_near).astype(int)[group] // 2, 1)
        partner = first + (position + reach) % self.pair_counts[group]
        rise = self._call_less_put[partner] - self._call_less_put
        run = self._strike[partner] - self._strike
        chords = np.where(self._is_near[partner], rise / run, np.nan)
        return np.nan_to_num(self._median(chords), nan=_UNDISCOUNTED_SLOPE)

    def _weights(self, residual: Floats) -> Floats:
        """Return (n,) Tukey's biweights, lowered for pairs that are wide or far from the money."""
        size = np.abs(residual) / self._relative_spread
        cutoff = _BIWEIGHT_CUTOFF * self._median(size) + _ROUNDING * self._strike
        biweight = np.maximum(1 - (size / cutoff) ** 2, 0) ** 2
        return np.asarray(np.sqrt(self._closeness) * biweight / self._relative_spread**2)

    def _sum(self, values: Floats | Bools) -> Floats:
        """Return the (E,) sums of (n,) values by expiry."""
        return np.asarray(np.bincount(self._group, values), float)

    def _mean(self, values: Floats, weight: Floats) -> Floats:
        """Return the (E,) weighted means of (n,) values by expiry."""
        return self._sum(weight * values) / self._sum(weight)

    def _median(self, values: Floats) -> Floats:
        """Return (n,) each pair's expiry's median, in which the many far strikes have no say."""
        return self._groups.median(np.where(self._is_near, values, np.nan))[self._group]
