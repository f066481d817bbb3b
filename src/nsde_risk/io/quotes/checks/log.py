"""What the reader assumed, converted or left out, in a form that adds up over pieces of days."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.tables.columns import Doubt
from nsde_risk.numerics.groups import Groups

DAY = ["date", "underlying"]


@dataclass(frozen=True)
class _Found:
    """One kind of finding, as its first case tells it, and its quotes by date and underlying."""

    check: str
    action: str
    detail: str
    of_one_day: str
    place: str
    days: list[tuple[Any, int]]


@dataclass(eq=False)
class Log:
    """Rows of the quality table, and the warnings among them: those that bear on a number.

    Attributes:
        partial: the files that have days in other pieces too.
        readings: by file and subject, what was concluded from all of a file's quotes.
        remarks: warnings about whole files.
    """

    partial: frozenset[str] = frozenset()
    readings: dict[tuple[str, str], object] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    _notes: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    _found: dict[tuple[str, ...], _Found] = field(default_factory=dict)
    _rejected: set[tuple] = field(default_factory=set)
    # Days by file and underlying: all of them, and those lost to each kind of problem.
    _given: Counter[Any] = field(default_factory=Counter)
    _lost: dict[tuple[str, ...], tuple[str, Counter[Any]]] = field(default_factory=dict)

    def count_days(self, quotes: pd.DataFrame) -> None:
        """Before any check: the days against which ``reject`` weighs the bad ones."""
        self._given = _days_by_file(quotes)

    @property
    def sources(self) -> list[tuple[str, str]]:
        """Each file with each of its underlyings."""
        return list(self._given)

    def note(self, check: str, action: str, count: int, detail: str) -> None:
        """A finding about whole files."""
        if count:
            self._notes[check, action, detail] += int(count)

    def warn(
        self,
        quotes: pd.DataFrame,
        check: str,
        action: str,
        detail: str,
        topic: str = "",
        of_one_day: str = "",
    ) -> None:
        """A finding for each day of ``quotes``, and one warning for all of them.

        Args:
            topic: names the kind of finding, if ``detail`` has figures of its first case.
            of_one_day: follows the detail if no other day has this finding.
        """
        if not (quotes := self.accepted(quotes)).empty:
            days = list(quotes.groupby(DAY).size().items())
            found = _Found(check, action, detail, of_one_day, place(quotes), days)
            self._add((check, action, topic or detail), found)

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
                a ``partial`` file that is left to ``joined``.
        """
        if (bad := self.accepted(bad)).empty:
            return
        topic = topic or problem
        self._lost[check, topic] = f"{place(bad)}: {problem}", _days_by_file(bad)
        self._refuse_misread()
        days = set(bad.groupby(DAY).indices)
        whole = quotes[pd.MultiIndex.from_frame(quotes[DAY]).isin(days)]
        if keep:
            self.warn(whole, check, "kept", problem.rstrip("."), topic)
        else:
            self.warn(whole, check, "day dropped", f"left out, as {problem.rstrip('.')}", topic)
            self._rejected |= days

    def accepted(self, quotes: pd.DataFrame) -> pd.DataFrame:
        """Without the days that were rejected."""
        if not self._rejected or quotes.empty:
            return quotes
        return quotes[~pd.MultiIndex.from_frame(quotes[DAY]).isin(self._rejected)]

    @classmethod
    def joined(cls, logs: Iterable["Log"]) -> "Log":
        """The log of all the pieces, which are in order of date.

        Raises:
            InputError: as ``reject``.
        """
        whole = cls()
        for log in logs:
            whole._notes += log._notes
            whole._given.update(log._given)
            for key, found in log._found.items():
                whole._add(key, found)
            for key, (message, lost) in log._lost.items():
                whole._lost.setdefault(key, (message, Counter()))[1].update(lost)
        whole._refuse_misread()
        return whole

    def rows(self) -> Iterator[tuple]:
        """Of the quality table."""
        for (check, action, detail), count in sorted(self._notes.items()):
            yield pd.NaT, "", check, action, count, detail
        for found, detail in self._findings():
            for day, count in found.days:
                yield *day, found.check, found.action, count, detail

    def warnings(self) -> Iterator[str]:
        yield from self.remarks
        for found, detail in self._findings():
            more = f" and {len(found.days) - 1:,} more days" if len(found.days) > 1 else ""
            quotes = sum(count for _, count in found.days)
            yield f"{found.place}{more}: {detail} ({quotes:,} quotes)."

    def _findings(self) -> Iterator[tuple[_Found, str]]:
        for found in sorted(self._found.values(), key=lambda found: found.days[0][0][0]):
            yield found, found.detail + found.of_one_day * (len(found.days) == 1)

    def _add(self, key: tuple[str, ...], found: _Found) -> None:
        first = self._found.get(key)
        self._found[key] = replace(first, days=first.days + found.days) if first else found

    def _refuse_misread(self) -> None:
        for message, lost in self._lost.values():
            for (file, name), days in lost.items():
                if file not in self.partial and 2 * days >= self._given[file, name]:
                    raise InputError(message)


def _days_by_file(quotes: pd.DataFrame) -> Counter[Any]:
    days = quotes[["file", "underlying"]].iloc[
        Groups(quotes.date, quotes.file, quotes.underlying).first
    ]
    return Counter(zip(days.file, days.underlying, strict=True))


def first_case(quotes: pd.DataFrame) -> pd.Series:
    """The first of some quotes on their earliest day, which is the same in any piece."""
    return quotes.iloc[int(quotes.date.argmin())]


def place(quotes: pd.DataFrame) -> str:
    """Where the first of some quotes came from."""
    first = first_case(quotes)
    return f"{first.file}, row {first.row}, {first.underlying} on {first.date:%Y-%m-%d}"


def refuse(quotes: pd.DataFrame, problem: str, *, doubt: bool = False) -> None:
    """Raise if there are any ``quotes``, naming the first; as a ``Doubt`` if ``doubt``."""
    if len(quotes):
        message = f"{place(quotes)}: {problem}"
        raise Doubt(message, first_case(quotes).file) if doubt else InputError(message)
