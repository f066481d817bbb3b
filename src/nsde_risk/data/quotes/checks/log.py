"""What the reader assumed, converted or left out."""

from dataclasses import dataclass, field

import pandas as pd

from nsde_risk.errors import InputError

DAY = ["date", "underlying"]


@dataclass(eq=False)
class Log:
    """Rows of the quality table, and the warnings among them: those that bear on a number."""

    rows: list[tuple] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rejected: set[tuple] = field(default_factory=set)

    def note(self, check: str, action: str, count: int, detail: str) -> None:
        """A finding about whole files."""
        if count:
            self.rows.append((pd.NaT, "", check, action, int(count), detail))

    def warn(self, quotes: pd.DataFrame, check: str, action: str, detail: str) -> None:
        """A finding for each day of ``quotes``, and one warning for all of them."""
        if (quotes := self.accepted(quotes)).empty:
            return
        days = quotes.groupby(DAY).size()
        self.rows += [(*day, check, action, count, detail) for day, count in days.items()]
        more = f" and {len(days) - 1:,} more days" if len(days) > 1 else ""
        self.warnings.append(f"{place(quotes)}{more}: {detail} ({len(quotes):,} quotes).")

    def reject(
        self, bad: pd.DataFrame, quotes: pd.DataFrame, check: str, problem: str, keep: bool = False
    ) -> None:
        """Give up the days of the ``bad`` rows among ``quotes``, or ``keep`` them with a warning.

        Raises:
            InputError: if they are half of a file's days or more, since it is then misread.
        """
        if (bad := self.accepted(bad)).empty:
            return
        lost, given = (f.groupby(["file", "underlying"]).date.nunique() for f in (bad, quotes))
        if (2 * lost >= given.reindex(lost.index)).any():
            refuse(bad, problem)
        days = set(bad.groupby(DAY).indices)
        whole = quotes[pd.MultiIndex.from_frame(quotes[DAY]).isin(days)]
        if keep:
            self.warn(whole, check, "kept", problem.rstrip("."))
        else:
            self.warn(whole, check, "day dropped", f"left out, as {problem.rstrip('.')}")
            self.rejected |= days

    def accepted(self, quotes: pd.DataFrame) -> pd.DataFrame:
        """Without the days that were rejected."""
        if not self.rejected or quotes.empty:
            return quotes
        return quotes[~pd.MultiIndex.from_frame(quotes[DAY]).isin(self.rejected)]


def place(quotes: pd.DataFrame) -> str:
    """Where the first of some quotes came from."""
    first = quotes.iloc[0]
    return f"{first.file}, row {first.row}, {first.underlying} on {first.date:%Y-%m-%d}"


def refuse(quotes: pd.DataFrame, problem: str) -> None:
    """Raise if there are any ``quotes``, naming the first."""
    if len(quotes):
        raise InputError(f"{place(quotes)}: {problem}")
