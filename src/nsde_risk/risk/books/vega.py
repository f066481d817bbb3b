"""A book's vega, in buckets of expiry and strike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

EXPIRIES = {
    "1 week": 7,
    "1 month": 31,
    "3 months": 92,
    "6 months": 183,
    "1 year": 366,
    "2 years": 731,
    "longer": 10**6,
}
"""The buckets of expiry, each with its most days to run."""
STRIKES = {
    "below 80%": 0.8,
    "80-90%": 0.9,
    "90-97%": 0.97,
    "97-103%": 1.03,
    "103-110%": 1.1,
    "110-120%": 1.2,
    "above 120%": np.inf,
}
"""The buckets of strike, each with its highest strike over spot."""


def vega_table(positions: pd.DataFrame, spots: pd.Series, date: str) -> pd.DataFrame:
    """Return the columns ``underlying, expiry, strike, vega``, for the buckets that hold an option.

    Args:
        spots: by underlying, on the valuation ``date``.
    """
    options = positions[positions["strike"].notna()]
    days = (options["expiry"] - pd.Timestamp(date)).dt.days
    strike_over_spot = options["strike"] / spots[options["underlying"]].to_numpy()
    expiry_bucket = _bucket(days, EXPIRIES).rename("expiry")
    strike_bucket = _bucket(strike_over_spot, STRIKES).rename("strike")
    buckets = options.groupby(["underlying", expiry_bucket, strike_bucket], observed=True)
    table = buckets["vega"].sum().reset_index()
    return table.astype({"expiry": "str", "strike": "str"})


def _bucket(values: pd.Series, upper_ends: Mapping[str, float]) -> pd.Series:
    """Name each value's bucket. The first bucket takes zero too."""
    return pd.cut(values, [-1, *upper_ends.values()], labels=list(upper_ends))
