"""Compiled loops over a chain's curves, each beside a plain twin that states its formula.

A chain's forwards are asked for many times a day, on arrays so small that NumPy's overhead is
most of the cost. Times are calendar days from the day's close.
"""

import numpy as np

from nsde_risk.numerics.arrays import Floats, inline, kernel
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

_LONGEST_QUARTER = 100
"""In days. A longer span between two expiries is taken to hold several dividends."""
_SHORTEST_SPAN = 1e-9
"""In days. It keeps an option with no time left from dividing by zero."""


def plain_accrued(expiries: Floats, rates: Floats, days: Floats) -> Floats:
    """Return rate x years at (n,) ``days``, given the yearly rates to (E,) increasing expiries.

    It is linear between two expiries. Before the first and after the last, the rate is flat.
    """
    within = np.clip(days, expiries[0], expiries[-1])
    mean_rate = np.interp(within, expiries, rates * expiries) / within
    return np.asarray(mean_rate * days / DAYS_PER_YEAR)


@kernel
def accrue_in_place(expiries: Floats, rates: Floats, days: Floats) -> None:
    """Overwrite ``days`` with what ``plain_accrued`` returns for them."""
    after = 0
    for i in range(len(days)):
        after = _search_from(expiries, days[i], after)
        mean_rate = rates[min(after, len(expiries) - 1)]
        if 0 < after < len(expiries):
            before = after - 1
            accrued_before = rates[before] * expiries[before]
            accrued_after = rates[after] * expiries[after]
            slope = (accrued_after - accrued_before) / (expiries[after] - expiries[before])
            mean_rate = (accrued_before + slope * (days[i] - expiries[before])) / days[i]
        days[i] = mean_rate * days[i] / DAYS_PER_YEAR


def plain_dividend_sawtooth(knots: Floats, excess_yield: Floats, days: Floats) -> Floats:
    """Return (G, n) by how much ln F differs when a yield is paid in cash dividends.

    Each span between two knots ends at the option's expiry at the latest, and is cut into equal
    periods of at most a quarter. A period's yield is paid in its middle. So the forward rises
    above the smooth curve, drops below it by the dividend, and meets it at the period's end.

    Args:
        knots: (E + 1,) zero, and then the days to each expiry.
        excess_yield: (E,) the yield a day that is paid in this way, between each two knots.
        days: (G, n) times in the lives of G options. The last of each row is the option's expiry.
    """
    last_span = len(excess_yield) - 1
    span = np.clip(np.searchsorted(knots, days) - 1, 0, last_span)
    expiry = days[:, -1:]
    end = np.where(span == last_span, expiry, np.minimum(knots[span + 1], expiry))
    length = np.maximum(end - knots[span], _SHORTEST_SPAN)
    period = length / np.ceil(length / _LONGEST_QUARTER)
    phase = (days - knots[span]) / period
    return np.asarray(excess_yield[span] * period * (phase - np.rint(phase)))


@kernel
def dividend_sawtooth(knots: Floats, excess_yield: Floats, days: Floats) -> Floats:
    """Return the same as ``plain_dividend_sawtooth``, with no temporary arrays."""
    sawtooth = np.empty(days.shape)
    last_span = len(excess_yield) - 1
    after = 0
    for option in range(days.shape[0]):
        for i in range(days.shape[1]):
            after = _search_from(knots, days[option, i], after)
            span = min(max(after - 1, 0), last_span)
            expiry = days[option, -1]
            end = expiry if span == last_span else min(knots[span + 1], expiry)
            length = max(end - knots[span], _SHORTEST_SPAN)
            period = length / np.ceil(length / _LONGEST_QUARTER)
            phase = (days[option, i] - knots[span]) / period
            sawtooth[option, i] = excess_yield[span] * period * (phase - np.rint(phase))
    return sawtooth


@inline
def _search_from(knots: Floats, value: float, start: int) -> int:
    """Return ``np.searchsorted(knots, value)``, by walking from the nearby index ``start``."""
    while start > 0 and knots[start - 1] >= value:
        start -= 1
    while start < len(knots) and knots[start] < value:
        start += 1
    return start
