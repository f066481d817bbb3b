"""The record of what preparation finds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.schema import QUALITY_COLUMNS


class Finding(NamedTuple):
    """A row of the quality table; ``size`` is its ``count``."""

    date: np.datetime64
    underlying: str
    check: str
    action: str
    size: int
    detail: str

    @property
    def is_zero_curve(self) -> bool:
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
        """Record one finding."""
        self.rows.append(Finding(date, self.underlying, check, action, int(count), detail))

    def add_each(self, dates: pd.Series, check: str, action: str, detail: str) -> None:
        """Record one finding for each distinct date, counting its occurrences."""
        for date, count in zip(*np.unique(dates.to_numpy(), return_counts=True), strict=True):
            self.add(date, check, action, count, detail)

    def drop(self, rows: pd.DataFrame, bad: pd.Series, check: str, detail: str) -> pd.DataFrame:
        """The rows that are not bad; the others are recorded."""
        return self.drop_each(rows, (bad, check, detail))

    def drop_each(self, rows: pd.DataFrame, *tests: tuple[pd.Series, str, str]) -> pd.DataFrame:
        """As ``drop`` for each (bad, check, detail) in turn, but copying the rows only once."""
        kept = np.ones(len(rows), bool)
        for bad, check, detail in tests:
            if (lost := kept & np.asarray(bad)).any():
                self.add_each(rows.date[lost], check, "dropped", detail)
                kept &= ~lost
        return rows if kept.all() else rows[kept]


def quality_table(earlier: pd.DataFrame, findings: list[Findings]) -> pd.DataFrame:
    """The readers' findings and these, in order of date."""
    rows = [row for found in findings for row in found.rows]
    types = dict.fromkeys(QUALITY_COLUMNS, "str") | {"date": "datetime64[s]", "count": "int64"}
    parts = [earlier, pd.DataFrame(rows, columns=list(QUALITY_COLUMNS))]
    table = pd.concat([part.astype(types) for part in parts])
    return table.sort_values(["date", "underlying"], na_position="first", ignore_index=True)


def repaired_days(quality: pd.DataFrame) -> dict[str, dict[str, str]]:
    """By underlying and ISO date, the details of the notable repairs in a quality table."""
    repairs = quality[quality["check"] == "arbitrage"]
    return {
        str(name): dict(zip(rows["date"].dt.strftime("%F"), rows["detail"], strict=True))
        for name, rows in repairs.groupby("underlying")
    }
