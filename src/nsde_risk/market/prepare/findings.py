"""The record of what preparation finds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.schema import QUALITY_COLUMNS


class Finding(NamedTuple):
    """A row of the quality table. ``size`` is its ``count``, a name that tuples have taken."""

    date: np.datetime64
    underlying: str
    check: str
    action: str
    size: int
    detail: str

    @property
    def is_zero_curve(self) -> bool:
        """Whether it counts days whose rate or carry was set to zero, for lack of any evidence."""
        return self.action == "set to zero"


@dataclass(frozen=True)
class Findings:
    """One underlying's rows of the quality table, as they are found."""

    underlying: str
    rows: list[Finding] = field(default_factory=list)

    @property
    def dropped_days(self) -> list[Finding]:
        """The findings that cost a whole day."""
        return [row for row in self.rows if row.action == "day dropped"]

    def add(self, date: np.datetime64, check: str, action: str, count: int, detail: str) -> None:
        """Record that a ``check`` found ``count`` cases on a date, and what was done about them."""
        self.rows.append(Finding(date, self.underlying, check, action, int(count), detail))

    def add_each(self, dates: pd.Series, check: str, action: str, detail: str) -> None:
        """Record one finding for each distinct date, counting its occurrences."""
        for date, count in zip(*np.unique(dates.to_numpy(), return_counts=True), strict=True):
            self.add(date, check, action, count, detail)

    def drop(self, rows: pd.DataFrame, bad: pd.Series, check: str, detail: str) -> pd.DataFrame:
        """Return the rows that are not ``bad``, and record the others as dropped."""
        return self.drop_each(rows, (bad, check, detail))

    def drop_each(self, rows: pd.DataFrame, *tests: tuple[pd.Series, str, str]) -> pd.DataFrame:
        """Drop rows by several tests of ``(bad, check, detail)``, copying the table only once.

        A row is recorded under the first test that it fails.
        """
        is_kept = np.ones(len(rows), bool)
        for bad, check, detail in tests:
            is_dropped = is_kept & np.asarray(bad)
            if is_dropped.any():
                self.add_each(rows.date[is_dropped], check, "dropped", detail)
                is_kept &= ~is_dropped
        return rows if is_kept.all() else rows[is_kept]


def quality_table(earlier: pd.DataFrame, findings: list[Findings]) -> pd.DataFrame:
    """Join the readers' ``earlier`` quality table with these findings, in order of date."""
    rows = [row for found in findings for row in found.rows]
    types = dict.fromkeys(QUALITY_COLUMNS, "str") | {"date": "datetime64[s]", "count": "int64"}
    parts = [earlier, pd.DataFrame(rows, columns=list(QUALITY_COLUMNS))]
    table = pd.concat([part.astype(types) for part in parts])
    return table.sort_values(["date", "underlying"], na_position="first", ignore_index=True)


def repaired_days(quality: pd.DataFrame) -> dict[str, dict[str, str]]:
    """Return the details of a quality table's notable repairs, by underlying and ISO date."""
    repairs = quality[quality["check"] == "arbitrage"]
    return {
        str(name): dict(zip(rows["date"].dt.strftime("%F"), rows["detail"], strict=True))
        for name, rows in repairs.groupby("underlying")
    }
