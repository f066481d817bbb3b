"""The test window, and the market up to its end."""

import datetime
import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.history import QuoteHistory
from nsde_risk.market.market import Market
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.market.prepare.settings import PrepareSettings

logger = logging.getLogger(__name__)

_TEST_SHARE = 0.2
"""Without a ``test_start``, this share of the days is held out."""
_MOST_TEST_DAYS = 252
"""Without a ``test_start``, at most a year of trading days is held out."""


@dataclass(frozen=True)
class BacktestPeriod:
    """The days on which a run is tested. Each field is a ``dataset.*`` key, a date like 2019-01-01.

    Attributes:
        test_start: the first test day; all is fitted on earlier ones. None holds out the last fifth
            of the days, at most 252.
        test_end: later quotes are not used; None keeps them all.
    """

    test_start: str | None = None
    test_end: str | None = None

    def __post_init__(self) -> None:
        start = self.start
        end = self.end
        if start is not None and end is not None and end < start:
            raise InputError(
                f"The test window is empty: dataset.test_end ({end}) is before "
                f"dataset.test_start ({start})."
            )

    @property
    def start(self) -> np.datetime64 | None:
        """The date of ``test_start``, or None."""
        return _parse_date(self.test_start, "dataset.test_start")

    @property
    def end(self) -> np.datetime64 | None:
        """The date of ``test_end``, or None."""
        return _parse_date(self.test_end, "dataset.test_end")


def prepare_period(
    quotes: QuoteHistory,
    period: BacktestPeriod,
    settings: PrepareSettings,
    hold_out: bool = True,
    work: PieceRunner | None = None,
    events: pd.DataFrame | None = None,
) -> tuple[Market, np.datetime64]:
    """Return the market up to the end of the test window, and the day on which that window starts.

    With no ``test_start`` and no ``hold_out``, every day trains.
    """
    if period.end is not None:
        quotes = quotes.until(period.end, "dataset.test_end")
    start = period.start
    if start is None and not hold_out:
        start = quotes.dates[-1] + np.timedelta64(1, "D")
    elif start is None:
        dates = quotes.dates
        test_days = min(max(int(_TEST_SHARE * len(dates)), 1), _MOST_TEST_DAYS)
        start = dates[-test_days]
        logger.warning("dataset.test_start is not set, so the test window starts on %s.", start)
    return prepare_market(quotes, start, settings, work, events), start


def _parse_date(text: str | None, key: str) -> np.datetime64 | None:
    try:
        return None if text is None else np.datetime64(datetime.date.fromisoformat(text), "D")
    except ValueError:
        raise InputError(f"{key} must be a date like 2019-01-01, not {text!r}.") from None
