"""What reading finds besides quotes, piece by piece, and what it all comes to."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import pandas as pd

from nsde_risk.io.contracts.listings import Style, usual_style
from nsde_risk.io.quotes.checks.files import FileUnits, check_levels, check_rate_units
from nsde_risk.io.quotes.checks.log import Log
from nsde_risk.io.quotes.fields import Fields
from nsde_risk.io.quotes.schema import QUALITY_COLUMNS, typed
from nsde_risk.io.quotes.settings import ReadSettings

_STYLES = {"american": 1.0, "european": 0.0, "a": 1.0, "e": 0.0, "?": float("nan")}


@dataclass(frozen=True)
class FileAccount:
    """How one table was read, in one piece or in all.

    Attributes:
        findings: counts by check, action and detail.
        styles: by underlying, its rows that say American, and those that say either.
        american: whether the layout's options usually are.
    """

    units: FileUnits
    findings: Counter[tuple[str, str, str]]
    warnings: list[str]
    styles: Mapping[str, tuple[int, int]]
    american: bool

    @classmethod
    def of(cls, fields: Fields, quotes: pd.DataFrame | None = None) -> "FileAccount":
        """After ``fields`` was parsed into ``quotes``, or into a curve."""
        styles = dict.fromkeys([] if quotes is None else quotes.underlying.unique(), (0, 0))
        if quotes is not None and fields.has("exercise"):
            said = fields.table.choices(fields.columns["exercise"], _STYLES)
            rows = pd.Series(said, fields.table.rows)[quotes["row"]]
            counts = rows.groupby(quotes["underlying"].to_numpy()).agg(["sum", "count"])
            styles = {name: (int(yes), total) for name, yes, total in counts.itertuples()}
        findings = Counter[tuple[str, str, str]]()
        for check, action, count, detail in fields.findings:
            findings[check, action, detail] += count
        return cls(FileUnits.of(fields), findings, fields.warnings, styles, fields.layout.american)

    def followed_by(self, other: "FileAccount") -> "FileAccount":
        """With more rows of the same table."""
        styles = dict(self.styles)
        for name, (yes, total) in other.styles.items():
            before = styles.get(name, (0, 0))
            styles[name] = before[0] + yes, before[1] + total
        units = replace(
            self.units,
            rows=self.units.rows + other.units.rows,
            rates={**self.units.rates, **other.units.rates},
        )
        warnings = list(dict.fromkeys(self.warnings + other.warnings))
        return FileAccount(units, self.findings + other.findings, warnings, styles, self.american)

    def style(self, underlying: str) -> Style:
        """As most of its rows say, else as is usual for its name, or for the layout."""
        yes, total = self.styles[underlying]
        stated = Style(2 * yes >= total if total else None)
        return stated.otherwise(usual_style(underlying)).otherwise(Style(self.american or None))


@dataclass(frozen=True)
class Account:
    """Of some days of surfaces, or of chains.

    Attributes:
        levels: as from ``daily_levels``; None if the input is one table.
    """

    files: Mapping[str, FileAccount] = field(default_factory=dict)
    log: Log = field(default_factory=Log)
    levels: pd.Series | None = None

    @classmethod
    def joined(cls, pieces: Sequence["Account"]) -> "Account":
        """Of consecutive pieces.

        Raises:
            InputError: if too many of a file's days were rejected.
        """
        files: dict[str, FileAccount] = {}
        for piece in pieces:
            for name, file in piece.files.items():
                files[name] = files[name].followed_by(file) if name in files else file
        return cls(files, Log.joined(piece.log for piece in pieces), _levels(pieces))


def _levels(accounts: Iterable[Account]) -> pd.Series | None:
    known = [account.levels for account in accounts if account.levels is not None]
    return pd.concat(known).sort_index() if known else None


def conclude(
    accounts: Sequence[Account], settings: ReadSettings
) -> tuple[pd.DataFrame, dict[str, Style], list[str]]:
    """The quality table, each underlying's style, and the warnings.

    Raises:
        InputError: if files disagree on their units.
    """
    files, between = [file for account in accounts for file in account.files.values()], Log()
    check_rate_units([file.units for file in files], between)
    if (levels := _levels(accounts)) is not None:
        check_levels(levels, between)
    said = defaultdict(list)
    for file in files:
        for name in file.styles:
            said[name].append(file.style(name))
    styles = {
        name: reduce(Style.otherwise, each, settings.style(name))
        for name, each in sorted(said.items())
    }

    logs = [between, *(account.log for account in accounts)]
    rows = [row for log in logs for row in log.rows()]
    warnings = [text for log in logs for text in log.warnings()] + settings.unknown_names(styles)
    for file in files:
        # Sorted, since the order in which they come up depends on the pieces.
        for (check, action, detail), count in sorted(file.findings.items()):
            rows.append((pd.NaT, "", check, action, count, f"{file.units.name}: {detail}"))
        warnings += sorted(set(file.warnings))
    return typed(rows, QUALITY_COLUMNS), styles, warnings
