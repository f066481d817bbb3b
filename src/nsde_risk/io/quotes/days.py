"""The rows of chain files, sorted into days and kept compressed until their piece is read."""

import hashlib
import logging
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from nsde_risk.errors import InputError
from nsde_risk.io.pieces import Work
from nsde_risk.io.quotes.chains import kind_of
from nsde_risk.io.quotes.fields import UNDATED, Fields
from nsde_risk.io.quotes.roles import assigned, named_curves, wanted
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.blocks import Block, read_blocks
from nsde_risk.io.tables.columns import Doubt, Table
from nsde_risk.io.tables.packing import packed, unpacked
from nsde_risk.io.tables.sources import Source, list_source, read_part
from nsde_risk.numerics.arrays import Ints
from nsde_risk.parallel import ordered_map

logger = logging.getLogger(__name__)

Date = np.datetime64
_ROW = "\x00row"
_MANY_ROWS = 2_000_000
_NO_BLOCKS = "it is not Parquet or UTF-8 text, with a row a line and a column of clear dates."


class ChainRows:
    """One table of chains, which hands out its rows by date.

    Attributes:
        template: the table with its first row alone.
        sizes: the rows of each date. A row of no date goes with its neighbour.
        has_dates: whether they come from a column, and not from a title or a setting.
    """

    template: Table
    has_dates: bool
    sizes: dict[Date, int]

    @property
    def described(self) -> object:
        """What ``table`` depends on besides its rows, for a cache's key."""
        table = self.template
        return table.name, table.header, table.titles, table.usual_mark

    def key(self, dates: Sequence[Date]) -> object:
        """What tells the rows of these dates from any others."""
        raise NotImplementedError

    def table(self, dates: Sequence[Date]) -> Table:
        """The rows of these dates, in their own order and under their own numbers."""
        raise NotImplementedError


def _rows_by_date(fields: Fields) -> dict[Date, Ints]:
    """Without a column of dates, all are ``UNDATED``."""
    table = fields.table
    if not fields.has("date"):
        return {UNDATED: np.arange(len(table))}
    dates = table.dates(fields.columns["date"], required=False, day_first=fields.layout.day_first)
    if np.isnat(dates).any():
        if np.isnat(dates).all():
            fields.dates()
        dates = pd.Series(dates).ffill().bfill().to_numpy("datetime64[D]")
    order = np.argsort(dates, kind="stable")
    days, starts = np.unique(dates[order], return_index=True)
    return dict(zip(days, np.split(order, starts[1:]), strict=True))


def _template(table: Table) -> Table:
    return replace(table, cells=table.cells.take([0]), readings={})


class _HeldRows(ChainRows):
    """Of a table that is in memory anyway."""

    def __init__(self, table: Table, settings: ReadSettings) -> None:
        fields = assigned(table, settings)
        self._cells, self._rows = table.cells, _rows_by_date(fields)
        self.template, self.has_dates = _template(table), fields.has("date")
        if not self.has_dates:
            self._rows = {fields.dates()[0]: self._rows[UNDATED]}
        self.sizes = {date: len(rows) for date, rows in self._rows.items()}

    def key(self, dates: Sequence[Date]) -> object:
        return self.table(dates).cells

    def table(self, dates: Sequence[Date]) -> Table:
        rows = np.sort(np.concatenate([self._rows[date] for date in dates]))
        cells = self._cells if len(rows) == len(self._cells) else self._cells.iloc[rows]
        return replace(self.template, cells=cells, readings={})


@dataclass(frozen=True)
class _Outline:
    """A block of chains: for each date, the number of its rows and their digest."""

    template: Table
    has_dates: bool
    readings: dict[str, object]
    days: dict[Date, tuple[int, bytes]]


@dataclass(eq=False)
class _PackedRows(ChainRows):
    """Of a file. Rows are handed out once, and read again if they are wanted after that."""

    path: Path
    settings: ReadSettings
    outlines: list[_Outline]
    parts: dict[tuple[int, Date], bytes]
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        notes = tuple(note for outline in self.outlines for note in outline.template.notes)
        self.template = replace(self.outlines[-1].template, notes=notes)
        self.sizes = {}
        self._blocks: dict[Date, list[int]] = {}
        for number, outline in enumerate(self.outlines):
            for date, (rows, _) in outline.days.items():
                self.sizes[date] = self.sizes.get(date, 0) + rows
                self._blocks.setdefault(date, []).append(number)
        self.has_dates = self.outlines[0].has_dates
        if not self.has_dates:
            self.sizes = {assigned(self.template, self.settings).dates()[0]: self.sizes[UNDATED]}

    def _places(self, dates: Sequence[Date]) -> list[tuple[int, Date]]:
        dates = dates if self.has_dates else [UNDATED]
        return sorted((number, date) for date in dates for number in self._blocks[date])

    def key(self, dates: Sequence[Date]) -> object:
        return b"".join(self.outlines[number].days[date][1] for number, date in self._places(dates))

    def table(self, dates: Sequence[Date]) -> Table:
        places = self._places(dates)
        with self.lock:
            if not self.parts.keys() >= set(places):
                self._read_again(min(date for _, date in places))
            parts = [self.parts.pop(place) for place in places]
        rows = pa.concat_tables(map(unpacked, parts), promote_options="permissive")
        cells = rows.to_pandas(use_threads=False).set_index(_ROW).rename_axis(None).sort_index()
        return replace(self.template, cells=cells, readings={})

    def _read_again(self, since: Date) -> None:
        """Later days too, since a gzip file can only be read from its start."""
        blocks = read_blocks(self.path, wanted(self.settings), self.settings.parse_options())
        for number, outline in enumerate(self.outlines):
            block = next(blocks, None)
            lacking = [d for d in outline.days if d >= since and (number, d) not in self.parts]
            if lacking:
                again, parts = _outline(block, self.settings) if block else (None, [])
                if again is None or again.days != outline.days or not isinstance(parts, dict):
                    raise InputError(f"{self.path} changed while it was being read. Try again.")
                self.parts |= {(number, date): parts[date] for date in lacking}


def _outline(
    block: Block, settings: ReadSettings
) -> tuple[_Outline | None, dict[Date, bytes] | list[Table]]:
    """A block of chains and its rows by date, or else None and its tables."""
    try:
        tables = block.read()
        table = tables[0]
        if len(tables) > 1 or not len(table):
            return None, tables
        fields = assigned(table, settings)
        if kind_of(fields) != "chain" or not (fields.has("date") or block.rows is None):
            return None, tables
        days = _rows_by_date(fields)
    except Doubt:
        if block.rows is None:
            raise
        return None, []
    # Of the other columns, only text can bear on how these are read.
    used = [*fields.columns.values(), *filter(wanted(settings).known, table.cells)]
    kept = table.cells.columns.isin(used) | (table.cells.dtypes == "str")
    try:
        rows = pa.Table.from_pandas(table.cells.loc[:, kept], preserve_index=False, nthreads=1)
    except pa.ArrowException:  # cells of several types
        return None, tables
    rows = rows.append_column(_ROW, pa.array(table.rows))
    parts = {
        date: packed(rows if len(chosen) == len(rows) else rows.take(chosen))
        for date, chosen in days.items()
    }
    sizes = {date: (len(days[date]), hashlib.sha256(part).digest()) for date, part in parts.items()}
    return _Outline(_template(table), fields.has("date"), table.readings, sizes), parts


def disputed(readings: Sequence[dict]) -> list:
    """The subjects on which some readings differ."""
    first: dict = {}
    differing = (k for each in readings for k, v in each.items() if first.setdefault(k, v) != v)
    return list(dict.fromkeys(differing))


def say_read_whole(name: str, rows: int, cause: str) -> None:
    """It changes no result, so it is worth a warning only where it costs much memory."""
    level = logging.WARNING if rows > _MANY_ROWS else logging.DEBUG
    logger.log(level, "%s is read whole, which takes more memory than in pieces: %s", name, cause)


def sort_rows(
    source: Source, settings: ReadSettings, work: Work
) -> tuple[list[ChainRows], list[Table]]:
    """The tables of chains in ``source``, and its other tables."""
    chains, others, rows = list[ChainRows](), list[Table](), 0
    parts, whole = list(list_source(source)), set[int]()
    curves = {table.name for _, table in named_curves(settings)} - {"data frame"}

    def blocks() -> Iterator[tuple[int, Block | None]]:
        for number, part in enumerate(parts):
            try:
                if not isinstance(part, Path) or str(part) in curves:
                    raise Doubt("A data frame or a curve has no blocks.")
                for block in read_blocks(part, wanted(settings), settings.parse_options()):
                    yield number, block
                    if number in whole:
                        break
            except Doubt:
                yield number, None

    def scan(item: tuple[int, Block | None]) -> tuple[int, _Outline | None, dict | list | None]:
        number, block = item
        outline, bulk = None, None
        if block is not None:
            content = str(parts[number]), block.content, settings.of_any_day
            outline, bulk = work.summary("file days", content, partial(_outline, block, settings))
        if outline is None:
            whole.add(number)
            return number, None, bulk if block and block.rows is None else None
        return number, outline, bulk

    for number, group in groupby(ordered_map(scan, blocks(), work.threads), lambda each: each[0]):
        part, scanned = parts[number], list(group)
        outlines = [outline for _, outline, _ in scanned if outline is not None]
        doubts = disputed([outline.readings for outline in outlines])
        if isinstance(part, Path) and number not in whole and not doubts:
            bulks = (bulk if isinstance(bulk, dict) else {} for _, _, bulk in scanned)
            by_place = {(n, date): b for n, bulk in enumerate(bulks) for date, b in bulk.items()}
            chains.append(_PackedRows(part, settings, outlines, by_place))
            rows += sum(chains[-1].sizes.values())
        else:
            known = scanned[0][2]
            tables = known if isinstance(known, list) else None
            for table in tables or read_part(part, wanted(settings), settings.parse_options()):
                rows += len(table)
                is_quotes = len(table) and table.name not in curves
                if is_quotes and kind_of(assigned(table, settings)) == "chain":
                    chains.append(_HeldRows(table, settings))
                    if isinstance(part, Path):
                        cause = f"its parts differ in {doubts[0]}." if doubts else _NO_BLOCKS
                        say_read_whole(table.name, len(table), cause)
                else:
                    others.append(table)
        limits.check_rows(rows, "The input")
    return chains, others
