"""A book's vega, in buckets of expiry and strike."""

import numpy as np
import pandas as pd

EXPIRIES = {"1 week": 7, "1 month": 31, "3 months": 92, "6 months": 183, "1 year": 366}
EXPIRIES |= {"2 years": 731, "longer": 10**6}
"""Each bucket's last day."""
STRIKES = {"below 80%": 0.8, "80-90%": 0.9, "90-97%": 0.97, "97-103%": 1.03, "103-110%": 1.1}
STRIKES |= {"110-120%": 1.2, "above 120%": np.inf}
"""Each bucket's highest strike over spot."""


def vega_table(positions: pd.DataFrame, spots: pd.Series, date: str) -> pd.DataFrame:
    """``underlying, expiry, strike, vega``, for the buckets that hold an option."""
    options = positions[positions["strike"].notna()]
    days = (options["expiry"] - pd.Timestamp(date)).dt.days
    share = options["strike"] / spots[options["underlying"]].to_numpy()
    buckets = [
        pd.cut(values, [-1, *ends.values()], labels=list(ends)).rename(name)
        for name, values, ends in (("expiry", days, EXPIRIES), ("strike", share, STRIKES))
    ]
    table = options.groupby(["underlying", *buckets], observed=True)["vega"].sum().reset_index()
    return table.astype({"expiry": "str", "strike": "str"})
