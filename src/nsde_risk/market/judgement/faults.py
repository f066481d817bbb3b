"""The reasons for which a quote is not believed."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from nsde_risk.numerics.arrays import Ints


class Fault(IntEnum):
    """The reason for which a quote is not a mark. ``docs/method/quotes.md`` describes each."""

    NONE = 0
    NO_BID = 1
    NO_ASK = 2
    CROSSED = 3
    STUB = 4
    OUT_OF_BOUNDS = 5
    OUTLIER = 6


FAULT_NAMES = np.array(["", *(fault.name.lower() for fault in list(Fault)[1:])], object)
"""What results call each fault, indexed by its value."""


def side_faults(bid: ArrayLike, ask: ArrayLike) -> Ints:
    """Return the (n,) faults that bids and asks show by themselves.

    A side that is not positive is absent. A quote with neither side is a lone price, such as a
    close, which is no fault.
    """
    has_bid = np.greater(bid, 0)
    has_ask = np.greater(ask, 0)
    tests = [has_ask & ~has_bid, has_bid & ~has_ask, has_ask & np.greater(bid, ask)]
    return np.select(tests, [Fault.NO_BID, Fault.NO_ASK, Fault.CROSSED], Fault.NONE)
