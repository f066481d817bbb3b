"""What the reader assumed, converted or left out, in a form that adds up over pieces of days."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.quotes.tallies import Tallies
from nsde_risk.numerics.groups import Groups

DAY = ["date", "underlying"]
"""The columns that tell one underlying's day from another."""

_DayCounts = Counter[tuple[str, str]]
"""Numbers of days, by file and underlying."""


@dataclass(frozen=True)
class _DailyFinding:
    """One kind of finding, in the words of its first case.

    Attributes:
        if_one_day: follows the detail if no other day has this finding.
        place: where the first case came from.
        days: each date and underlying, with its number of quotes.
    """

    check: str
    action: str
    detail: str
    if_one_day: str
    place: str
    days: list[tuple[Any, int]]

    @property
    def first_date(self) -> pd.Timestamp:
        """The date of the first case."""
        (date, _), _ = self.days[0]
        return date

    @property
    def full_detail(self) -> str:
        """The detail, as the quality table gives it."""
        return self.detail + self.if_one_day if len(self.days) == 1 else self.detail


@dataclass(eq=False)
class QualityLog:
    """Rows of the quality table, and the warnings among them: those that bear on a number.

    Attributes:
        tallies: the shares of faulty quotes. If they are deferred, so is that of rejected days.
        remarks: warnings about whole files.
        common_curve_users: the underlyings that took a forward curve which names none.
    """

    tallies: Tallies = field(default_factory=Tallies)
    remarks: list[str] = field(default_factory=list)
    common_curve_users: set[str] = field(default_factory=set)
    _notes: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    _findings: dict[tuple[str, ...], _DailyFinding] = field(default_factory=dict)
    _rejected: set[tuple] = field(default_factory=set)
    _all_days: _DayCounts = field(default_factory=Counter)
    # For each kind of problem, the message of its first case and the days that have it.
    _bad_days: dict[tuple[str, str], tuple[str, _DayCounts]] = field(default_factory=dict)

    def count_days(self, quotes: pd.DataFrame) -> None:
        """Count the days before any check, for ``reject`` to weigh the bad ones against."""
        self._all_days = _days_by_file(quotes)

    def note(self, check: str, action: str, count: int, detail: str) -> None:
        """Record a finding about whole files, unless its ``count`` is zero."""
        if count:
            self._notes[check, action, detail] += int(count)

    def warn(
        self,
        quotes: pd.DataFrame,
        check: str,
        action: str,
        detail: str,
        topic: str = "",
        if_one_day: str = "",
    ) -> None:
        """Record a finding for each day of ``quotes``, and one warning for all of them.

        Args:
            topic: names the kind of finding, if ``detail`` has figures of its first case.
            if_one_day: follows the detail if no other day has this finding.
        """
        quotes = self.accepted(quotes)
        if not quotes.empty:
            days = list(quotes.groupby(DAY).size().items())
            finding = _DailyFinding(check, action, detail, if_one_day, place(quotes), days)
            self._add((check, action, topic or detail), finding)

    def reject(
        self,
        bad: pd.DataFrame,
        quotes: pd.DataFrame,
        check: str,
        problem: str,
        topic: str = "",
        keep: bool = False,
    ) -> None:
        """Give up the days of the ``bad`` rows among ``quotes``, or ``keep`` them with a warning.

        Raises:
            InputError: if they are half of a file's days or more, since it is then misread. For
                a piece that is left to ``joined``.
        """
        bad = self.accepted(bad)
        if bad.empty:
            return
        topic = topic or problem
        self._bad_days[check, topic] = (f"{place(bad)}: {problem}", _days_by_file(bad))
        if not self.tallies.deferred:
            self._refuse_misread()
        days = set(bad.groupby(DAY).indices)
        of_days = quotes[pd.MultiIndex.from_frame(quotes[DAY]).isin(days)]
        if keep:
            self.warn(of_days, check, "kept", problem.rstrip("."), topic)
        else:
            self.warn(of_days, check, "day dropped", f"left out, as {problem.rstrip('.')}", topic)
            self._rejected |= days

    def accepted(self, quotes: pd.DataFrame) -> pd.DataFrame:
        """Return the quotes without the days that were rejected."""
        if not self._rejected or quotes.empty:
            return quotes
        return quotes[~pd.MultiIndex.from_frame(quotes[DAY]).isin(self._rejected)]

    @classmethod
    def joined(cls, logs: Iterable["QualityLog"]) -> "QualityLog":
        """Return the log of all the pieces, which are in order of date.

        Raises:
            InputError: if too large a share of a file's days or quotes is faulty.
        """
        whole = cls(Tallies(deferred=True))
        for log in logs:
            whole.common_curve_users |= log.common_curve_users
            whole._notes += log._notes
            whole._all_days.update(log._all_days)
            for topic, tally in log.tallies.by_topic.items():
                whole.tallies.add(topic, tally)
            for topic, finding in log._findings.items():
                whole._add(topic, finding)
            for problem, (message, days) in log._bad_days.items():
                _, all_bad_days = whole._bad_days.setdefault(problem, (message, Counter()))
                all_bad_days.update(days)
        for tally in whole.tallies.by_topic.values():
            tally.judge()
        whole._refuse_misread()
        return whole

    def rows(self) -> Iterator[tuple]:
        """Yield the rows of the quality table."""
        for (check, action, detail), count in sorted(self._notes.items()):
            yield pd.NaT, "", check, action, count, detail
        for finding in self._by_first_date():
            for (date, underlying), count in finding.days:
                yield date, underlying, finding.check, finding.action, count, finding.full_detail

    def warnings(self) -> Iterator[str]:
        """Yield the remarks, and then one warning for each kind of finding about days."""
        yield from self.remarks
        for finding in self._by_first_date():
            other_days = len(finding.days) - 1
            more = f" and {other_days:,} more days" if other_days else ""
            quotes = sum(count for _, count in finding.days)
            yield f"{finding.place}{more}: {finding.full_detail} ({quotes:,} quotes)."

    def _by_first_date(self) -> list[_DailyFinding]:
        return sorted(self._findings.values(), key=lambda finding: finding.first_date)

    def _add(self, topic: tuple[str, ...], finding: _DailyFinding) -> None:
        first = self._findings.get(topic)
        self._findings[topic] = replace(first, days=first.days + finding.days) if first else finding

    def _refuse_misread(self) -> None:
        for message, bad_days in self._bad_days.values():
            if any(2 * count >= self._all_days[source] for source, count in bad_days.items()):
                raise InputError(message)


def _days_by_file(quotes: pd.DataFrame) -> _DayCounts:
    first_of_day = Groups(quotes.date, quotes.file, quotes.underlying).first
    days = quotes[["file", "underlying"]].iloc[first_of_day]
    return Counter(zip(days.file, days.underlying, strict=True))


def first_case(quotes: pd.DataFrame) -> pd.Series:
    """Return the first of some quotes on their earliest day, which is the same in any piece."""
    return quotes.iloc[int(quotes.date.argmin())]


def place(quotes: pd.DataFrame) -> str:
    """Return the file, row, underlying and date of the first of some quotes, for a message."""
    first = first_case(quotes)
    return f"{first.file}, row {first.row}, {first.underlying} on {first.date:%Y-%m-%d}"


def refuse(quotes: pd.DataFrame, problem: str) -> None:
    """Raise an ``InputError`` that names the first of these quotes, if there are any."""
    if len(quotes):
        raise InputError(f"{place(quotes)}: {problem}")
