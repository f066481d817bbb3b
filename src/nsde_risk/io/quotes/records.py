"""What reading finds besides the quotes, in a form that adds up over pieces and files."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import pandas as pd

from nsde_risk.io.contracts.listings import OptionStyle, usual_style
from nsde_risk.io.quotes.checks.files import FileUnits, check_levels, check_rate_units
from nsde_risk.io.quotes.checks.log import QualityLog
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.roles import file_finding
from nsde_risk.io.quotes.schema import QUALITY_COLUMNS, typed
from nsde_risk.io.quotes.settings import ReadSettings

_IS_AMERICAN = {"american": 1.0, "european": 0.0, "a": 1.0, "e": 0.0, "?": float("nan")}


@dataclass(frozen=True)
class FileRecord:
    """How one table was read, in one piece or in all.

    Attributes:
        findings: the counts by check, action and detail.
        exercise: by underlying, how many rows say American (True) and European (False).
        usually_american: whether the options of the table's layout usually are.
    """

    units: FileUnits
    findings: Counter[tuple[str, str, str]]
    warnings: set[str]
    exercise: dict[str, Counter[bool]]
    usually_american: bool

    @classmethod
    def after_parsing(cls, fields: QuoteFields, quotes: pd.DataFrame | None = None) -> "FileRecord":
        """Return the record of a table that has been parsed into ``quotes``, or into a curve."""
        findings = Counter[tuple[str, str, str]]()
        for finding in fields.findings:
            findings[finding.check, finding.action, finding.detail] += finding.rows
        return cls(
            units=FileUnits.after_parsing(fields),
            findings=findings,
            warnings=set(fields.warnings),
            exercise={} if quotes is None else _count_exercise(fields, quotes),
            usually_american=fields.layout.american,
        )

    def followed_by(self, later: "FileRecord") -> "FileRecord":
        """Return the record of these rows and of ``later`` rows of the same table."""
        exercise = dict(self.exercise)
        for name, counts in later.exercise.items():
            exercise[name] = exercise.get(name, Counter()) + counts
        rows = self.units.rows + later.units.rows
        return replace(
            self,
            units=replace(self.units, rows=rows, rates=self.units.rates | later.units.rates),
            findings=self.findings + later.findings,
            warnings=self.warnings | later.warnings,
            exercise=exercise,
        )

    def add_file_notes(self, notes: Iterable[str]) -> None:
        """Count a table's ``notes`` as findings, which belong to none of its pieces."""
        self.findings.update(map(file_finding, notes))

    def style(self, underlying: str) -> OptionStyle:
        """Return the style that most rows state, else the usual one for the name or the layout."""
        counts = self.exercise[underlying]
        stated = OptionStyle(american=counts[True] >= counts[False] if counts.total() else None)
        by_layout = OptionStyle(american=self.usually_american or None)
        return stated.otherwise(usual_style(underlying)).otherwise(by_layout)


def _count_exercise(fields: QuoteFields, quotes: pd.DataFrame) -> dict[str, Counter[bool]]:
    """Return for each underlying how many of its quotes are said to be American, and European."""
    counts = {name: Counter[bool]() for name in quotes.underlying.unique()}
    if fields.has("exercise"):
        by_row = fields.table.choices(fields.columns["exercise"], _IS_AMERICAN)
        is_american = pd.Series(by_row, fields.table.rows)[quotes["row"]]
        by_name = is_american.groupby(quotes["underlying"].to_numpy())
        for (name, style), count in by_name.value_counts().items():
            counts[name][bool(style)] = count
    return counts


@dataclass(frozen=True)
class ReadRecord:
    """How some days of surfaces or of chains were read, or the curves.

    Attributes:
        files: the record of each table.
        levels: the result of ``daily_levels``, or None if the input is one table.
    """

    files: dict[str, FileRecord] = field(default_factory=dict)
    log: QualityLog = field(default_factory=QualityLog)
    levels: pd.Series | None = None

    @classmethod
    def joined(cls, pieces: Sequence["ReadRecord"]) -> "ReadRecord":
        """Return the record of consecutive pieces.

        Raises:
            InputError: if too large a share of a file's days or quotes is faulty.
        """
        files: dict[str, FileRecord] = {}
        for piece in pieces:
            for name, file in piece.files.items():
                files[name] = files[name].followed_by(file) if name in files else file
        return cls(files, QualityLog.joined(piece.log for piece in pieces), _all_levels(pieces))


def _all_levels(records: Iterable[ReadRecord]) -> pd.Series | None:
    levels = [record.levels for record in records if record.levels is not None]
    return pd.concat(levels).sort_index() if levels else None


def conclude(
    records: Sequence[ReadRecord], settings: ReadSettings
) -> tuple[pd.DataFrame, dict[str, OptionStyle], list[str]]:
    """Return the quality table, each underlying's style, and the warnings.

    Raises:
        InputError: if files disagree on their units.
    """
    files = [file for record in records for file in record.files.values()]
    between_files = QualityLog()
    check_rate_units([file.units for file in files], between_files)
    levels = _all_levels(records)
    if levels is not None:
        check_levels(levels, between_files)
    styles = _styles(files, settings)

    logs = [between_files, *(record.log for record in records)]
    rows = [row for log in logs for row in log.rows()]
    warnings = [text for log in logs for text in log.warnings()] + settings.unknown_names(styles)
    for file in files:
        # Sorted, since the order in which they come up depends on the pieces.
        for (check, action, detail), count in sorted(file.findings.items()):
            rows.append((pd.NaT, "", check, action, count, f"{file.units.name}: {detail}"))
        warnings += sorted(file.warnings)
    return typed(rows, QUALITY_COLUMNS), styles, warnings


def _styles(files: Sequence[FileRecord], settings: ReadSettings) -> dict[str, OptionStyle]:
    """Return each underlying's style: what the settings say, and then each file in turn."""
    by_files = defaultdict(list)
    for file in files:
        for name in file.exercise:
            by_files[name].append(file.style(name))
    return {
        name: reduce(OptionStyle.otherwise, by_files[name], settings.style(name))
        for name in sorted(by_files)
    }
