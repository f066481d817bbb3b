"""A day's smiles: which quotes shape each expiry's, and what it says of all the others."""

import numpy as np

from nsde_risk.market.judgement.quotes import NormalisedQuotes, noise_multiple
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.smile import FAR, MIN_STRIKES, Smile, fit_smile
from nsde_risk.pricing.surface import LARGEST_VOL

_BENEFIT_OF_DOUBT = 3.0
"""Where parity fails, the side in the money is usually the stale one. The other is blamed only if
it lies this many times as far from the smile."""


class DaySmiles:
    """The smiles through one day's n quotes.

    Attributes:
        by_expiry: the smile of each expiry that has a usable quote, by its number.
        strikes: likewise, how many quotes each smile trusts.
        offered, trusted: (n,) whether each quote was offered to its smile, and whether it was kept.
        vols: (n,) the smile at each strike; zero where the expiry has too few quotes to judge by.
        covers: (n,) whether each strike lies among those that such a smile trusts.
        errors: (n,) the uncertainty of the smile's price at each strike.
        noise_multiple: how much noisier the offered quotes are than the least that is assumed.
    """

    def __init__(self, quotes: NormalisedQuotes) -> None:
        self._quotes = quotes
        self.by_expiry: dict[int, Smile] = {}
        self.strikes: dict[int, int] = {}
        self.offered, self.trusted, self.covers = np.zeros((3, len(quotes.m)), bool)
        self.vols, self.errors = np.zeros((2, len(quotes.m)))

        stated_errors = quotes.spread + quotes.rounding
        self._vega, delta = quotes.sensitivities(np.nan_to_num(quotes.implied))
        noise = quotes.least_noise(self._vega, delta)
        rows = _smile_rows(quotes, stated_errors + noise)
        inner, kinks = _kinks(quotes, rows)
        excess = kinks * self._vega[inner] - stated_errors[inner]
        self.noise_multiple = noise_multiple(excess, noise[inner])
        self._price_errors = stated_errors + self.noise_multiple * noise
        self._disputed = _breaks_parity(quotes, self._price_errors)

        self.offered[rows] = True
        for expiry in np.unique(quotes.expiry[rows]).tolist():
            self._add(expiry, rows[quotes.expiry[rows] == expiry])

    def _add(self, expiry: int, rows: Ints) -> None:
        """Fit the smile of one expiry, which these rows are offered to."""
        quotes = self._quotes
        smile, trusted = self._fit(rows[~self._refuted_by_twins(rows)])
        self.by_expiry[expiry] = smile
        self.strikes[expiry] = len(trusted)
        self.trusted[trusted] = True
        if len(trusted) < MIN_STRIKES:
            return
        listed = slice(*np.searchsorted(quotes.expiry, [expiry, expiry + 1]))
        self.vols[listed] = smile.volatility(quotes.m[listed])
        # Beyond the last strike, all that is known is that time value does not grow.
        ends = trusted[[0, -1]]
        lowest, highest = quotes.m[ends]
        self.covers[listed] = (quotes.m[listed] >= lowest) & (quotes.m[listed] <= highest)
        below, above = quotes.time_value[ends] + self._price_errors[ends]
        known = quotes.m[trusted], self._price_errors[trusted]
        self.errors[listed] = np.interp(quotes.m[listed], *known, left=below, right=above)

    def _fit(self, rows: Ints) -> tuple[Smile, Ints]:
        """The smile through these rows of one expiry, and those of them that it trusts."""
        quotes, price_errors = self._quotes, self._price_errors[rows]
        vol_errors = price_errors / np.maximum(self._vega[rows], 1e-3 * price_errors)
        tau = float(quotes.tau[rows[0]])
        smile, is_trusted = fit_smile(quotes.m[rows], quotes.implied[rows], vol_errors, tau)
        return smile, rows[is_trusted]

    def _refuted_by_twins(self, rows: Ints) -> Bools:
        """Where a call and a put disagree, the smile through the other strikes says which is right.

        This finds bad quotes at the ends of a smile, and where strikes are few.
        """
        quotes, disputed = self._quotes, self._disputed[rows]
        if not disputed.any() or 2 * disputed.sum() >= len(rows):
            return np.zeros(len(rows), bool)
        smile = self._fit(rows[~disputed])[0]
        m = quotes.m[rows]
        fair = black.time_value(m, smile.volatility(m) * np.sqrt(smile.tau))
        own_distance = np.abs(quotes.time_value[rows] - fair)
        twin_distance = np.abs(quotes.time_value[quotes.twin[rows]] - fair)
        return np.asarray(disputed & (own_distance > _BENEFIT_OF_DOUBT * twin_distance))


def _smile_rows(quotes: NormalisedQuotes, errors: Floats) -> Ints:
    """The quotes that shape the smiles, one a strike, sorted by expiry and then by strike.

    In-the-money quotes are often wide or stale. They serve only a wing that has no other, and
    only if their time value stands clear of their ``errors``.
    """
    usable = quotes.is_priced & (quotes.implied > 0) & (quotes.implied < LARGEST_VOL)
    outside = usable & quotes.out_of_the_money
    wing = 2 * quotes.expiry + (quotes.m >= 0)
    stands_in = usable & (quotes.time_value > FAR * errors) & ~np.isin(wing, wing[outside])
    rows = np.flatnonzero(outside | stands_in)
    return rows[np.lexsort([quotes.m[rows], quotes.expiry[rows]])]


def _kinks(quotes: NormalisedQuotes, rows: Ints) -> tuple[Ints, Floats]:
    """The rows between two others, and how far their log volatilities are from those chords."""
    is_inner = quotes.expiry[rows[:-2]] == quotes.expiry[rows[2:]]
    lower, middle, upper = rows[:-2][is_inner], rows[1:-1][is_inner], rows[2:][is_inner]
    share = (quotes.m[middle] - quotes.m[lower]) / (quotes.m[upper] - quotes.m[lower])
    chord = (1 - share) * np.log(quotes.implied[lower]) + share * np.log(quotes.implied[upper])
    return middle, np.abs(np.log(quotes.implied[middle]) - chord)


def _breaks_parity(quotes: NormalisedQuotes, errors: Floats) -> Bools:
    """(n,) whether each quote and its twin differ in time value by more than their ``errors``."""
    paired = quotes.twin >= 0
    gap = quotes.time_value - quotes.time_value[quotes.twin]
    curve_error = quotes.curve_error(gap, np.ones(len(gap)), paired)
    distance = np.minimum(np.abs(gap), np.abs(gap - curve_error))
    return np.asarray(paired & (distance > FAR * np.hypot(errors, errors[quotes.twin])))
