"""The slope of prices in the strike, which shows whether the two share a unit.

An option's price changes with its strike at a rate that no model sets: ``C - P`` falls by the
discount factor, and an option at the money by about a half. Any other rate is a ratio of units.
"""

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.checks.log import DAY
from nsde_risk.io.quotes.checks.parity import ParityFit

HIGHEST_RATE = 0.5
"""The highest interest rate or carry a year that is taken to be possible."""

_LEAST_DISCOUNT = 0.8
_MOST_DISCOUNT = 1.2
_MOST_DISCOUNT_A_YEAR = 0.03
"""The range of parity's slope at expiry, and how its top grows with time. Rates lower its foot."""
_ONE_SIDED_SLOPES = (0.02, 1.5)
"""The range of the change of a price with its strike, near the money."""
_SAME_UNIT_SLOPES = (0.05, 5)
"""A slope of parity outside this range is odd whatever the day's other expiries show."""
_PAIRED_MAJORITY = 0.5
_ONE_SIDED_MAJORITY = 0.99
"""A milder slope is odd only if more than this share of its day's expiries are."""

_LEAST_PRICE_RATIO = 0.3
"""A chord is short enough if its cheaper end is worth more than this share of the dearer."""
_NEAR_STRIKES = (0.5, 2)
_LEAST_TICKS = 3
"""A far strike at the least tick is flat too, so a chord must be so many times the lowest price."""


def scale_evidence(chains: pd.DataFrame, parity: ParityFit) -> pd.DataFrame:
    """Return a row for each expiry that shows its scale: its first quote, and five more columns.

    These are the ``slope``; the given ``level``; the ``implied`` forward; whether the slope is of
    ``paired`` calls and puts; and whether it is ``odd``. A day on which no expiry has enough pairs
    uses the slopes at the money.
    """
    fits = parity.fits
    rows = chains.iloc[fits["first"]].reset_index(drop=True)
    rows = rows.assign(slope=fits.slope, level=fits.level, implied=fits.forward, paired=True)
    lowest = _LEAST_DISCOUNT * np.exp(-HIGHEST_RATE * rows.tau)
    highest = _MOST_DISCOUNT + _MOST_DISCOUNT_A_YEAR * rows.tau
    rows["odd"] = ~rows.slope.between(lowest, highest)

    day_has_pairs = rows.slope.notna().groupby([rows[name] for name in DAY]).transform("any")
    is_one_sided = ~day_has_pairs & (rows.tau > 0)
    if is_one_sided.any():
        chosen = is_one_sided.to_numpy()[parity.expiry]
        slope = _slopes_at_the_money(chains[chosen], parity.expiry[chosen], fits.level)
        rows.loc[slope.index, "slope"] = slope
        rows.loc[slope.index, "paired"] = False
        rows.loc[slope.index, "implied"] = np.nan
        rows.loc[slope.index, "odd"] = ~slope.between(*_ONE_SIDED_SLOPES)
    rows = rows[rows.slope.notna() & (rows.tau > 0)]

    # One expiry of stale closes proves little; a wrong unit is far off, or the whole day's.
    odd_share = rows.odd.groupby([rows[name] for name in DAY]).transform("mean")
    is_whole_day = odd_share > np.where(rows.paired, _PAIRED_MAJORITY, _ONE_SIDED_MAJORITY)
    is_far_off = rows.paired & (rows.slope > 0) & ~rows.slope.between(*_SAME_UNIT_SLOPES)
    return rows.assign(odd=rows.odd & (is_far_off | is_whole_day))


def _slopes_at_the_money(chains: pd.DataFrame, expiry: np.ndarray, level: pd.Series) -> pd.Series:
    """Return by expiry number the steepest chord of calls or of puts that is near the money.

    If that is 1 or more, which no price allows, the median chord is returned.
    """
    rows = chains.assign(number=expiry, level=level.to_numpy()[expiry])
    rows = rows[rows.price > 0].sort_values(["number", "is_call", "strike"])
    by_type = rows.groupby(["number", "is_call"])
    above = by_type[["strike", "price"]].shift(-1)
    sign = np.where(rows.is_call, 1, -1)
    slope = sign * (rows.price - above.price) / (above.strike - rows.strike)
    dearer = np.maximum(rows.price, above.price)
    cheaper = np.minimum(rows.price, above.price)
    out_of_the_money_by = sign * (rows.strike.where(rows.is_call, above.strike) - rows.level)

    # Nearness is measured in the distance over which the price decays, which needs no unit.
    is_near = (slope > 0) & np.isfinite(slope) & (out_of_the_money_by < 0.5 * dearer / slope)
    is_near &= cheaper > _LEAST_PRICE_RATIO * dearer
    is_near &= (rows.strike / rows.level).between(*_NEAR_STRIKES)
    is_near &= dearer > _LEAST_TICKS * by_type.price.transform("min")
    chords = slope[is_near].groupby(rows.number[is_near])
    return chords.max().where(chords.max() < 1, chords.median())
