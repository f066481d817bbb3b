"""Read a long history of chains in pieces of whole days, with the result of reading it at once.

1. The rows of each file are sorted into days, and a sample of them is set aside (``days``).
2. The days of all files are cut into pieces.
3. For each file that a cut passes through, the format is inferred once (``inference``).
4. Each piece is parsed with its files' formats, checked, and kept compressed.
5. The pieces' findings are added up, and the shares of faulty days and quotes are judged.
"""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.checks.log import QualityLog
from nsde_risk.io.quotes.checks.moments import Separator
from nsde_risk.io.quotes.curves import Curves, check_common_forward_curve
from nsde_risk.io.quotes.days import ChainTable, Date, sort_into_days
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.file_format import FileFormat
from nsde_risk.io.quotes.history import ChainPart, QuoteHistory, listed_dates
from nsde_risk.io.quotes.inference import fields_of_piece, infer_format
from nsde_risk.io.quotes.reader import (
    check_chains,
    group_by_kind,
    log_findings,
    read_chains,
    read_curves,
    read_surfaces,
)
from nsde_risk.io.quotes.records import ReadRecord, conclude
from nsde_risk.io.quotes.separators import find_separator
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.quotes.tallies import Tallies
from nsde_risk.io.tables.packing import packed, unpacked
from nsde_risk.io.tables.sources import Source
from nsde_risk.numerics.arrays import Dates
from nsde_risk.parallel import ordered_map

_UNUSED = ["underlying", "price_unit", "file", "row"]
"""Preparation needs none of these, so a file that is renamed or renumbered is not repaired anew."""


def read_history(
    source: Source, settings: ReadSettings | None = None, work: PieceRunner | None = None
) -> QuoteHistory:
    """Read quotes as ``read_quotes`` does, but hold only a few pieces of chains uncompressed."""
    settings = settings or ReadSettings()
    runner = work or PieceRunner()
    chain_tables, others = sort_into_days(source, settings, runner)
    files = group_by_kind(others, settings, has_chains=bool(chain_tables))
    curves, curve_record = read_curves(files)
    separator = partial(find_separator, source=source, settings=settings)
    several = len(chain_tables) + len(others) > 1
    surfaces, surface_record = read_surfaces(
        files["surface"], curves, settings, separator, several=several
    )

    pieces = _cut_into_pieces(chain_tables, curves, settings, separator, runner)
    parts = []
    records = []
    for piece_parts, record in ordered_map(lambda each: each.read(runner), pieces, runner.threads):
        parts += piece_parts
        records.append(record)
    chain_record = ReadRecord.joined(records)
    check_common_forward_curve(chain_record.log.common_curve_users)
    for table in chain_tables:
        chain_record.files[table.name].add_file_notes(table.sample.notes)

    quality, styles, warnings = conclude([surface_record, chain_record, curve_record], settings)
    log_findings(quality, warnings)
    return QuoteHistory(surfaces, parts, quality, styles, settings.max_repair)


class _TableDays(NamedTuple):
    """Some days of one table, with its format unless they are all that it has."""

    table: ChainTable
    dates: list[Date]
    file_format: FileFormat | None

    @property
    def key(self) -> object:
        """All that the parsed rows depend on besides the settings, for a cache's key."""
        return self.table.key(self.dates), self.file_format


class _PartOutline(NamedTuple):
    """The fields of a ``ChainPart`` that are cached."""

    listed: dict[str, Dates]
    rows: int
    content: bytes


_PieceSummary = tuple[dict[str, _PartOutline], ReadRecord]


@dataclass(eq=False)
class _ChainPiece:
    """Some whole days of all the tables.

    Attributes:
        lead_in: earlier days whose forward curves these days may take, and whose spots they need.
        curves: just the points that these days can use.
    """

    days: list[_TableDays]
    lead_in: list[_TableDays]
    curves: Curves
    settings: ReadSettings
    separator: Separator
    _packed: dict[str, bytes] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def read(self, runner: PieceRunner) -> tuple[list[ChainPart], ReadRecord]:
        """Return a part for each underlying and the findings, from the cache if it has them."""
        days = [each.key for each in self.days]
        lead_in = [each.key for each in self.lead_in]
        key = (days, lead_in, self.settings.of_any_day, self.curves)
        summary, packed_quotes = runner.cache_summary("checked days", key, self._parse)
        outlines, record = summary
        self._packed = packed_quotes or {}
        parts = [
            ChainPart(
                name, outline.listed, outline.rows, outline.content, partial(self._take, name)
            )
            for name, outline in outlines.items()
        ]
        return parts, record

    def _parse(self) -> tuple[_PieceSummary, dict[str, bytes]]:
        """Return what is cached of the piece, and each underlying's quotes, packed."""
        curves = self.curves
        if self.lead_in:
            unreported = QualityLog(Tallies(deferred=True))
            files = self._fields(self.lead_in, unreported)
            earlier, _ = check_chains(files, self.settings, self.separator, unreported)
            curves = replace(curves, earlier_quotes=earlier[earlier.forward.isna()])
        log = QualityLog(Tallies(deferred=True))
        files = self._fields(self.days, log)
        chains, record = read_chains(files, curves, self.settings, self.separator, log=log)

        outlines = {}
        packed_quotes = {}
        for name, quotes in chains.groupby("underlying"):
            needed = quotes.drop(columns=_UNUSED)
            data = packed(pa.Table.from_pandas(needed, preserve_index=False, nthreads=1))
            digest = hashlib.sha256(data).digest()
            outlines[str(name)] = _PartOutline(listed_dates(quotes), len(quotes), digest)
            packed_quotes[str(name)] = data
        return (outlines, record), packed_quotes

    def _fields(self, days: list[_TableDays], log: QualityLog) -> list[QuoteFields]:
        may_lead_in = self.curves.forward is not None
        files = []
        for table, dates, file_format in days:
            rows = table.rows(dates, keep=may_lead_in)
            files.append(fields_of_piece(rows, file_format, self.settings, log.tallies))
        return files

    def _take(self, underlying: str) -> pd.DataFrame:
        """Hand out an underlying's quotes and free them. If wanted again, they are read again."""
        with self._lock:
            if underlying not in self._packed:
                _, self._packed = self._parse()
            data = self._packed.pop(underlying)
        return unpacked(data).to_pandas(use_threads=False)


def _cut_into_pieces(
    tables: Sequence[ChainTable],
    curves: Curves,
    settings: ReadSettings,
    separator: Separator,
    runner: PieceRunner,
) -> list[_ChainPiece]:
    """Return the pieces in order of date, with the format of each table that they divide."""
    tables_by_date = defaultdict(list)
    for number, table in enumerate(tables):
        for date in table.sizes:
            tables_by_date[date].append(number)
    format_of = cache(partial(infer_format, settings=settings, runner=runner))

    def days_by_table(chosen: Dates) -> list[_TableDays]:
        dates_by_table = defaultdict(list)
        for date in chosen:
            for number in tables_by_date[date]:
                dates_by_table[number].append(date)
        days = []
        for number, table_dates in sorted(dates_by_table.items()):
            table = tables[number]
            is_divided = len(table_dates) < len(table.sizes)
            days.append(_TableDays(table, table_dates, format_of(table) if is_divided else None))
        return days

    dates = np.array(sorted(tables_by_date), "datetime64[D]")
    sizes = [sum(tables[number].sizes[date] for number in tables_by_date[date]) for date in dates]
    settings_key = settings.of_any_day
    keys = [(date, size, settings_key) for date, size in zip(dates, sizes, strict=True)]
    pieces = []
    for cut in runner.cut(sizes, keys):
        days = days_by_table(dates[cut])
        lead_in = days_by_table(curves.lead_in(dates[: cut.start], dates[cut]))
        pieces.append(_ChainPiece(days, lead_in, curves.around(dates[cut]), settings, separator))
    return pieces
