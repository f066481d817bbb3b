"""Limits that keep a hedge to trades which a market would take.

No scenario reaches a far strike, so the programme would sell such options without end for their
decay, and report no risk.
"""

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.io.books.evidence import figure, where
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.trades.instruments import Instruments

logger = logging.getLogger(__name__)

TICK = 1e-5
"""The least price that is bid, as a share of spot. It is three cents on an index at 3,000."""
MOST_NOTIONAL = 20
"""Without a limit of its own, a trade is on at most this many times the book's gross notional."""


def notionals(positions: pd.DataFrame, spots: Mapping[str, float]) -> Floats:
    """Return each position's (n,) absolute units times spot, in the reporting currency."""
    units = positions["quantity"].abs() * positions["multiplier"]
    return np.asarray(units * positions["underlying"].map(spots) * positions["fx_rate"], float)


def tradable_range(
    instruments: Instruments,
    marked: pd.DataFrame,
    unit_pnl: Floats,
    spots: Mapping[str, float],
    book_notional: float,
    whole: bool,
) -> tuple[Floats, Floats]:
    """Return the (J,) least and greatest trades, within the instruments' own limits.

    Args:
        marked: one contract of each instrument, with its ``price`` and ``fx_rate``.
        unit_pnl: (J, M) the P&L of those contracts.
        book_notional: the sum of the hedged book's ``notionals``.
        whole: whether the limits must be whole numbers of contracts.
    """
    least = instruments.least
    most = instruments.most
    if whole:
        least = np.ceil(least)
        most = np.floor(most)
        problem = "has no whole number of contracts within its limits."
        instruments.book.refuse(least > most, "underlying", problem)
    forced = np.clip(0.0, least, most)  # the smallest trade that the limits allow

    notional = notionals(marked, spots)
    cap = np.ceil(MOST_NOTIONAL * book_notional / notional)
    least = np.where(np.isinf(least), np.minimum(-cap, forced), least)
    most = np.where(np.isinf(most), np.maximum(cap, forced), most)

    is_option = marked["strike"].notna()
    least_bid = TICK * marked["underlying"].map(spots)
    has_no_bid = np.asarray(is_option & (marked["price"] < least_bid))
    is_worthless = has_no_bid & (np.abs(unit_pnl).max(axis=1) < TICK * notional)
    for rows, text in (
        (is_worthless, "is worth next to nothing in every scenario, so it is not traded"),
        (has_no_bid & ~is_worthless, "is worth less than anyone bids, so it is not sold"),
    ):
        if rows.any():
            logger.warning("%s: the instrument %s.", where(marked[rows]), text)
    least = np.where(has_no_bid, np.maximum(least, np.minimum(forced, 0)), least)
    least = np.where(is_worthless, forced, least)
    most = np.where(is_worthless, forced, most)
    return least, most


def warn_of_capped(
    instruments: Instruments, marked: pd.DataFrame, quantity: Floats, least: Floats, most: Floats
) -> None:
    """Warn of trades that only ``MOST_NOTIONAL`` has stopped.

    Args:
        quantity, least, most: (J,) the trades, and their ``tradable_range``.
    """
    at_least = np.isinf(instruments.least) & np.isclose(quantity, least) & (quantity < 0)
    at_most = np.isinf(instruments.most) & np.isclose(quantity, most) & (quantity > 0)
    is_forced = (quantity == instruments.least) | (quantity == instruments.most)
    capped = (at_least | at_most) & ~is_forced
    if capped.any():
        logger.warning(
            "%s: the hedge trades %s contracts, and is only stopped at %d times the book's "
            "notional. It bets on what the scenarios lack: give the row a cost, or min and max.",
            where(marked[capped]),
            figure(quantity[capped][0]),
            MOST_NOTIONAL,
        )
