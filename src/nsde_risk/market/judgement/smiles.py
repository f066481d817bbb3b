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
_LEAST_VEGA = 1e-3
"""A vega counts as at least this share of its price's error, which keeps their ratio finite."""


class DaySmiles:
    """The smiles through one day's n quotes.

    Attributes:
        by_expiry: the smile of each expiry that has a usable quote, by its number.
        strike_counts: how many quotes each of those smiles trusts, by the expiry's number.
        offered, trusted: (n,) whether each quote was offered to its smile, and whether it was kept.
        vols: (n,) the smile at each strike; zero where the expiry has too few quotes to judge by.
        covers: (n,) whether each strike lies among those that such a smile trusts.
        errors: (n,) the uncertainty of the smile's price at each strike.
        noise_multiple: how much noisier the offered quotes are than the least that is assumed.
    """

    def __init__(self, quotes: NormalisedQuotes) -> None:
        count = len(quotes.m)
        self._quotes = quotes
        self.by_expiry: dict[int, Smile] = {}
        self.strike_counts: dict[int, int] = {}
        self.offered = np.zeros(count, bool)
        self.trusted = np.zeros(count, bool)
        self.covers = np.zeros(count, bool)
        self.vols = np.zeros(count)
        self.errors = np.zeros(count)

        stated_errors = quotes.spread + quotes.rounding
        self._vega, delta = quotes.sensitivities(np.nan_to_num(quotes.implied))
        least_noise = quotes.least_noise(self._vega, delta)
        rows = _smile_rows(quotes, stated_errors + least_noise)

        # The day's noise is the roughness of its smiles, beyond what spreads and ticks explain.
        inner, kinks = _kinks(quotes, rows)
        excess = kinks * self._vega[inner] - stated_errors[inner]
        self.noise_multiple = noise_multiple(excess, least_noise[inner])
        self._price_errors = stated_errors + self.noise_multiple * least_noise
        self._is_disputed = _breaks_parity(quotes, self._price_errors)

        self.offered[rows] = True
        for expiry in np.unique(quotes.expiry[rows]).tolist():
            self._add_expiry(expiry, rows[quotes.expiry[rows] == expiry])

    def _add_expiry(self, expiry: int, rows: Ints) -> None:
        """Fit one expiry's smile to these rows, and record what it says of all its strikes."""
        quotes = self._quotes
        smile, trusted = self._fit(rows[~self._refuted_by_twins(rows)])
        self.by_expiry[expiry] = smile
        self.strike_counts[expiry] = len(trusted)
        self.trusted[trusted] = True
        if len(trusted) < MIN_STRIKES:
            return

        start, stop = np.searchsorted(quotes.expiry, [expiry, expiry + 1])
        m = quotes.m[start:stop]
        self.vols[start:stop] = smile.volatility(m)
        ends = trusted[[0, -1]]
        lowest, highest = quotes.m[ends]
        self.covers[start:stop] = (m >= lowest) & (m <= highest)
        # Beyond the last strike, all that is known is that time value does not grow.
        error_below, error_above = quotes.time_value[ends] + self._price_errors[ends]
        self.errors[start:stop] = np.interp(
            m, quotes.m[trusted], self._price_errors[trusted], left=error_below, right=error_above
        )

    def _fit(self, rows: Ints) -> tuple[Smile, Ints]:
        """Return the smile through these rows of one expiry, and those of them that it trusts."""
        quotes = self._quotes
        price_errors = self._price_errors[rows]
        vol_errors = price_errors / np.maximum(self._vega[rows], _LEAST_VEGA * price_errors)
        tau = float(quotes.tau[rows[0]])
        smile, is_trusted = fit_smile(quotes.m[rows], quotes.implied[rows], vol_errors, tau)
        return smile, rows[is_trusted]

    def _refuted_by_twins(self, rows: Ints) -> Bools:
        """Tell which of one expiry's rows break parity, and are the wrong side of their pair.

        The smile through the other strikes decides, if those are the majority. This finds bad
        quotes at the ends of a smile, and where strikes are few.
        """
        quotes = self._quotes
        is_disputed = self._is_disputed[rows]
        if not is_disputed.any() or 2 * is_disputed.sum() >= len(rows):
            return np.zeros(len(rows), bool)
        smile, _ = self._fit(rows[~is_disputed])
        m = quotes.m[rows]
        fair = black.time_value(m, smile.volatility(m) * np.sqrt(smile.tau))
        distance = np.abs(quotes.time_value[rows] - fair)
        twin_distance = np.abs(quotes.time_value[quotes.twin[rows]] - fair)
        return np.asarray(is_disputed & (distance > _BENEFIT_OF_DOUBT * twin_distance))


def _smile_rows(quotes: NormalisedQuotes, errors: Floats) -> Ints:
    """Return the rows that shape the smiles, one a strike, sorted by expiry and then by strike.

    In-the-money quotes are often wide or stale. They serve only a wing that has no other, and
    only if their time value stands clear of their ``errors``.
    """
    is_usable = quotes.is_priced & (quotes.implied > 0) & (quotes.implied < LARGEST_VOL)
    is_preferred = is_usable & quotes.out_of_the_money
    wing = 2 * quotes.expiry + (quotes.m >= 0)
    in_empty_wing = ~np.isin(wing, wing[is_preferred])
    stands_in = is_usable & in_empty_wing & (quotes.time_value > FAR * errors)
    rows = np.flatnonzero(is_preferred | stands_in)
    return rows[np.lexsort([quotes.m[rows], quotes.expiry[rows]])]


def _kinks(quotes: NormalisedQuotes, rows: Ints) -> tuple[Ints, Floats]:
    """Return the rows that lie between two others of their expiry, and the kink at each.

    A kink is the distance of a log volatility from the chord between those of its neighbours.
    """
    is_inner = quotes.expiry[rows[:-2]] == quotes.expiry[rows[2:]]
    lower = rows[:-2][is_inner]
    middle = rows[1:-1][is_inner]
    upper = rows[2:][is_inner]
    share = (quotes.m[middle] - quotes.m[lower]) / (quotes.m[upper] - quotes.m[lower])
    chord = (1 - share) * np.log(quotes.implied[lower]) + share * np.log(quotes.implied[upper])
    return middle, np.abs(np.log(quotes.implied[middle]) - chord)


def _breaks_parity(quotes: NormalisedQuotes, errors: Floats) -> Bools:
    """Tell which (n,) quotes differ from their twins in time value, far beyond their ``errors``."""
    has_twin = quotes.twin >= 0
    gap = quotes.time_value - quotes.time_value[quotes.twin]
    curve_error = quotes.curve_error(gap, np.ones(len(gap)), has_twin)
    distance = np.minimum(np.abs(gap), np.abs(gap - curve_error))
    return np.asarray(has_twin & (distance > FAR * np.hypot(errors, errors[quotes.twin])))
