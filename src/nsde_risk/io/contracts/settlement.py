"""When on its expiry day a listed option settles."""

from enum import IntEnum

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.known import facts_of

MORNING = 6.5 / 24
"""Days from the open to the close, by which a morning expiry comes before an afternoon one."""


class Settles(IntEnum):
    """What a contract's root says about it."""

    UNKNOWN = 0
    OPEN = 1
    CLOSE = 2


def settlement(root: pd.Series, expiry: pd.Series) -> np.ndarray:
    """A ``Settles`` value for each contract."""
    morning = settles_in_the_morning(root, expiry)
    return np.select([root == "", morning], [Settles.UNKNOWN, Settles.OPEN], Settles.CLOSE)


def settles_in_the_morning(root: pd.Series, expiry: pd.Series) -> pd.Series:
    """For each contract. Some vendors give the weeklies the monthly root too, hence the dates."""
    # The third Friday, the day before if that is a holiday, or the Saturday of old listings.
    days = expiry.to_numpy("datetime64[D]")
    codes, distinct = pd.factorize(days.view(np.int64))
    dates = pd.DatetimeIndex(distinct.view(days.dtype))
    weekday, friday = dates.day_of_week, dates.day + 4 - dates.day_of_week
    monthly = (weekday >= 3) & (weekday <= 5) & (friday >= 15) & (friday <= 21)
    times = {name: facts_of(name).settles_at for name in root.unique()}
    always = [name for name, time in times.items() if time == "open"]
    if_monthly = [name for name, time in times.items() if time == "monthly_open"]
    return root.isin(always) | (root.isin(if_monthly) & monthly[codes])
