"""The scheduled news that bears on one underlying. Its dates are known in advance."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import underlying_of
from nsde_risk.numerics.arrays import Bools, Dates, Ints


@dataclass(frozen=True, eq=False)
class Events:
    """The K past and coming events of one underlying, in the order in which prices feel them.

    Attributes:
        dates: (K,) the days on which the news comes out.
        after_close: (K,) whether it comes after that day's close.
        common: (K,) whether it bears on every underlying, as an election does.
    """

    dates: Dates
    after_close: Bools
    common: Bools

    @classmethod
    def of(cls, calendar: pd.DataFrame | None, underlying: str) -> Self | None:
        """Take one underlying's events from the table of ``read_events``; None if it has none."""
        if calendar is None:
            return None
        rows = calendar[calendar["underlying"].isin(["", underlying_of(underlying)])]
        if rows.empty:
            return None
        rows = rows.sort_values(["date", "after_close"], kind="stable")
        return cls(
            dates=rows["date"].to_numpy("datetime64[D]"),
            after_close=rows["after_close"].to_numpy(bool),
            common=(rows["underlying"] == "").to_numpy(bool),
        )

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: Bools | Ints) -> Self:
        return type(self)(self.dates[rows], self.after_close[rows], self.common[rows])

    @property
    def first_close(self) -> Dates:
        """The (K,) first dates whose close, if the market is open, knows the news."""
        return self.dates + self.after_close.astype(np.int64)

    def between(self, start: np.datetime64, end: np.datetime64) -> Bools:
        """Tell which (K,) events come after the close of ``start`` and by that of ``end``."""
        return np.asarray((self.first_close > start) & (self.first_close <= end))

    def count(self, starts: Dates, ends: Dates) -> Ints:
        """Count the events between the closes of each pair of dates."""
        by_end = np.searchsorted(self.first_close, ends, side="right")
        by_start = np.searchsorted(self.first_close, starts, side="right")
        return np.asarray(by_end - by_start)

    def updated(self, newer: Self, today: np.datetime64) -> Self:
        """Continue these events with a newer calendar, which replaces them from its start on.

        An underlying's own events and the common ones are continued separately, so a file of one
        kind leaves the other as it was. An old date that is still to come may have been moved
        since, and so gives way too.
        """
        is_kept = np.ones(len(self), bool)
        for common in np.unique(newer.common):
            start = newer.dates[newer.common == common][0]
            gives_way = (self.dates >= start) | (self.first_close > today)
            is_kept[(self.common == common) & gives_way] = False
        kept = self[is_kept]
        joined = type(self)(
            np.append(kept.dates, newer.dates),
            np.append(kept.after_close, newer.after_close),
            np.append(kept.common, newer.common),
        )
        return joined[np.argsort(joined.first_close, kind="stable")]
