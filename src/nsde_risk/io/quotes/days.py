"""The rows of chain files, sorted into days and kept compressed until their piece is read."""

import hashlib
import logging
import threading
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nsde_risk.errors import InputError
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.chains import kind_of
from nsde_risk.io.quotes.fields import UNDATED, QuoteFields
from nsde_risk.io.quotes.roles import assign_columns, curve_file_names, named_curves, wanted_columns
from nsde_risk.io.quotes.sampling import telling_rows
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables import limits
from nsde_risk.io.tables.blocks import FileBlock, IndivisibleFileError, read_blocks
from nsde_risk.io.tables.columns import Table
from nsde_risk.io.tables.packing import packed, unpacked
from nsde_risk.io.tables.sources import Source, SourcePart, list_source, read_part
from nsde_risk.numerics.arrays import Ints
from nsde_risk.numerics.groups import Groups
from nsde_risk.parallel import ordered_map

logger = logging.getLogger(__name__)

Date = np.datetime64
_ROW = "\x00row"
"""The column that holds the rows' numbers while they are packed. No header has this name."""
_MANY_ROWS = 2_000_000
"""Reading a file whole changes no result, so it is worth a warning only above this size."""


class _WrittenDate(NamedTuple):
    """A date as read in either order, since rows are sorted before the file's order is known."""

    day_first: Date
    month_first: Date


_NO_DATE = _WrittenDate(UNDATED, UNDATED)


@dataclass(frozen=True)
class _BlockOutline:
    """A block of chains: its sample, and for each date the number of its rows and their digest."""

    sample: Table
    sizes: dict[_WrittenDate, int]
    digests: dict[_WrittenDate, bytes]


_PackedDays = dict[_WrittenDate, bytes]


class ChainTable(ABC):
    """One table of chains, which hands out its rows by date.

    Attributes:
        name: the file, as messages name it.
        sample: the rows from which its format is inferred, with the notes of the whole table.
        sizes: the number of rows of each date.
    """

    def __init__(self, sample: Table, sizes: dict[_WrittenDate, int], settings: ReadSettings):
        self.name = sample.name
        self.sample = sample
        self.sizes = Counter[Date]()
        self._written: dict[Date, list[_WrittenDate]] = defaultdict(list)
        fields = assign_columns(sample, settings)
        for written, date in zip(sizes, _resolve_dates(list(sizes), fields), strict=True):
            self.sizes[date] += sizes[written]
            self._written[date].append(written)
        self._stated_date = None if fields.has("date") else settings.date

    def key(self, dates: Sequence[Date]) -> object:
        """Return all that the rows of these dates depend on, for a cache's key."""
        table = self.sample
        content = self._content(self._as_written(dates))
        return table.name, table.header, table.titles, table.usual_mark, self._stated_date, content

    def rows(self, dates: Sequence[Date], *, keep: bool = False) -> Table:
        """Return the rows of these dates, in their own order and under their own numbers.

        Args:
            keep: whether they will be wanted again. If not, their memory may be freed.
        """
        return replace(self.sample, cells=self._cells(self._as_written(dates), keep), notes=())

    def _as_written(self, dates: Sequence[Date]) -> list[_WrittenDate]:
        return [written for date in dates for written in self._written[date]]

    @abstractmethod
    def _content(self, dates: list[_WrittenDate]) -> object: ...

    @abstractmethod
    def _cells(self, dates: list[_WrittenDate], keep: bool) -> pd.DataFrame: ...


class _LoadedChainTable(ChainTable):
    """A table that is in memory anyway, such as a data frame or a worksheet."""

    def __init__(self, fields: QuoteFields) -> None:
        self._all_cells = fields.table.cells
        self._places = _places_by_date(fields)
        sizes = {date: len(places) for date, places in self._places.items()}
        super().__init__(_sample(fields, self._places, is_whole=True), sizes, fields.settings)

    def _content(self, dates: list[_WrittenDate]) -> object:
        return self._cells(dates, keep=True)

    def _cells(self, dates: list[_WrittenDate], keep: bool) -> pd.DataFrame:
        if len(dates) == len(self._places):
            return self._all_cells
        places = np.concatenate([self._places[date] for date in dates])
        return self._all_cells.iloc[np.sort(places)]


class _PackedChainTable(ChainTable):
    """A file, with the rows of each block and date compressed.

    Rows that are not in memory, since they were freed or their block's outline came from the
    cache, are read again if they are wanted.
    """

    def __init__(
        self,
        path: Path,
        outlines: list[_BlockOutline],
        days: list[_PackedDays],
        settings: ReadSettings,
    ) -> None:
        self._path = path
        self._outlines = outlines
        self._days = days
        self._settings = settings
        self._lock = threading.Lock()
        self._blocks: dict[_WrittenDate, list[int]] = defaultdict(list)
        sizes = Counter[_WrittenDate]()
        for block, outline in enumerate(outlines):
            sizes.update(outline.sizes)
            for date in outline.sizes:
                self._blocks[date].append(block)
        samples = [outline.sample for outline in outlines]
        cells = pd.concat([sample.cells for sample in samples])
        notes = tuple(note for sample in samples for note in sample.notes)
        # Only the last block has all the titles, since a file's last line may be one.
        super().__init__(replace(samples[-1], cells=cells, notes=notes), sizes, settings)

    def _locate(self, dates: list[_WrittenDate]) -> list[tuple[int, _WrittenDate]]:
        return sorted((block, date) for date in dates for block in self._blocks[date])

    def _content(self, dates: list[_WrittenDate]) -> object:
        return b"".join(self._outlines[block].digests[date] for block, date in self._locate(dates))

    def _cells(self, dates: list[_WrittenDate], keep: bool) -> pd.DataFrame:
        """Unpack the rows of these dates, which may lie in several blocks."""
        places = self._locate(dates)
        with self._lock:
            if any(date not in self._days[block] for block, date in places):
                self._read_again(since=dates[0])
            parts = [self._days[block][date] for block, date in places]
            if not keep:
                for block, date in places:
                    del self._days[block][date]
        rows = pa.concat_tables(map(unpacked, parts), promote_options="permissive")
        return rows.to_pandas(use_threads=False).set_index(_ROW).rename_axis(None).sort_index()

    def _read_again(self, since: _WrittenDate) -> None:
        """Restore a date and all later ones, since a gzip file can only be read from its start."""
        in_order = self._as_written(sorted(self.sizes))
        needed = set(in_order[in_order.index(since) :])
        blocks = _read_blocks(self._path, self._settings)
        for outline, days in zip(self._outlines, self._days, strict=True):
            block = next(blocks, None)
            lacking = needed.intersection(outline.sizes).difference(days)
            if lacking:
                again, restored = _sort_block(block, self._settings) if block else (None, {})
                if again is None or again.digests != outline.digests:
                    raise InputError(f"{self._path} changed while it was being read. Try again.")
                days.update({date: restored[date] for date in lacking})


def sort_into_days(
    source: Source, settings: ReadSettings, runner: PieceRunner
) -> tuple[list[ChainTable], list[Table]]:
    """Return the tables of chains in ``source``, and its other tables."""
    parts = list(list_source(source))
    curve_files = curve_file_names(named_curves(settings))
    # The threads share out the files if there are many, and otherwise the blocks of each.
    many_files = len(parts) > runner.threads
    for_blocks = replace(runner, threads=1) if many_files else runner
    sort_part = partial(_sort_part, curve_files=curve_files, settings=settings, runner=for_blocks)

    chains = []
    others = []
    rows = 0
    for tables in ordered_map(sort_part, parts, runner.threads if many_files else 1):
        for table in tables:
            if isinstance(table, ChainTable):
                chains.append(table)
                rows += table.sizes.total()
            else:
                others.append(table)
                rows += len(table)
        limits.check_rows(rows, "The input")
    return chains, others


def _sort_part(
    part: SourcePart, curve_files: set[str], settings: ReadSettings, runner: PieceRunner
) -> list[ChainTable | Table]:
    """Return the tables of one file or data frame, with those of chains sorted into days."""
    tables = None
    if isinstance(part, Path) and str(part) not in curve_files:
        with suppress(IndivisibleFileError):
            tables = _pack_file(part, settings, runner)
    if isinstance(tables, ChainTable):
        return [tables]

    found: list[ChainTable | Table] = []
    for table in tables or read_part(part, wanted_columns(settings), settings.parse_options()):
        may_be_quotes = len(table) and table.name not in curve_files
        fields = assign_columns(table, settings) if may_be_quotes else None
        if fields is None or kind_of(fields) != "chain":
            found.append(table)
            continue
        found.append(_LoadedChainTable(fields))
        if isinstance(part, Path):
            logger.log(
                logging.WARNING if len(table) > _MANY_ROWS else logging.DEBUG,
                "%s is read whole, which takes more memory than in pieces: it is not Parquet or "
                "UTF-8 text, with a row a line and a column of clear dates.",
                table.name,
            )
    return found


def _pack_file(
    path: Path, settings: ReadSettings, runner: PieceRunner
) -> ChainTable | list[Table] | None:
    """Return a file as a packed table of chains; failing that, its tables if it is one block."""

    def sort(block: FileBlock) -> tuple[FileBlock, _BlockOutline | None, _PackedDays | None]:
        key = (str(path), block.content, settings.of_any_day)
        return block, *runner.cache_summary("file days", key, partial(_sort_block, block, settings))

    outlines = []
    packed_days = []
    for block, outline, days in ordered_map(sort, _read_blocks(path, settings), runner.threads):
        if outline is None:
            return block.read() if block.rows is None else None
        outlines.append(outline)
        packed_days.append(days or {})
    return _PackedChainTable(path, outlines, packed_days, settings)


def _read_blocks(path: Path, settings: ReadSettings) -> Iterator[FileBlock]:
    return read_blocks(path, wanted_columns(settings), settings.parse_options())


def _sort_block(
    block: FileBlock, settings: ReadSettings
) -> tuple[_BlockOutline | None, _PackedDays]:
    """Return a block's outline and its packed rows by date, or no outline if it has no chains."""
    table, *more_tables = block.read()
    if more_tables or not len(table):
        return None, {}
    fields = assign_columns(table, settings)
    is_whole = block.rows is None
    if kind_of(fields) != "chain" or not (fields.has("date") or is_whole):
        return None, {}

    # Of the columns that no layout knows, only text can bear on how the others are read.
    known = [*fields.columns.values(), *filter(wanted_columns(settings).known, table.cells)]
    cells = table.cells.loc[:, table.cells.columns.isin(known) | (table.cells.dtypes == "str")]
    try:
        rows = pa.Table.from_pandas(cells, preserve_index=False, nthreads=1)
    except pa.ArrowException:  # cells of several types
        return None, {}
    rows = rows.append_column(_ROW, pa.array(table.rows))
    fields = replace(fields, table=replace(table, cells=cells))
    places_by_date = _places_by_date(fields)
    days = {
        date: packed(rows if len(places) == len(rows) else rows.take(places))
        for date, places in places_by_date.items()
    }
    outline = _BlockOutline(
        sample=_sample(fields, places_by_date, is_whole=is_whole),
        sizes={date: len(places) for date, places in places_by_date.items()},
        digests={date: hashlib.sha256(day).digest() for date, day in days.items()},
    )
    return outline, days


def _places_by_date(fields: QuoteFields) -> dict[_WrittenDate, Ints]:
    """Return the places of each date's rows. A row of no date goes with its neighbour.

    Nothing is refused here: a cell that is no date is named when its piece is parsed.
    """
    if not fields.has("date"):
        return {_NO_DATE: np.arange(len(fields.table))}
    day_first, month_first = fields.table.dates_either_way(fields.columns["date"])
    if np.isnat(day_first).any():
        dates = pd.DataFrame({"day": day_first, "month": month_first}).ffill().bfill()
        day_first, month_first = dates.fillna(UNDATED).to_numpy("datetime64[D]").T
    days = Groups(day_first, month_first)
    places = np.split(np.argsort(days.number, kind="stable"), np.cumsum(days.sizes)[:-1])
    written = map(_WrittenDate, day_first[days.first], month_first[days.first])
    return dict(zip(written, places, strict=True))


def _resolve_dates(dates: list[_WrittenDate], sample: QuoteFields) -> list[Date]:
    """Return what the written dates mean, by the order of day and month in the file's sample."""
    if not sample.has("date"):
        return [sample.dates()[0]]
    order_matters = any(date.day_first != date.month_first for date in dates)
    column = sample.columns["date"]
    if order_matters and not sample.table.is_day_first(column, sample.layout.day_first):
        return [date.month_first for date in dates]
    return [date.day_first for date in dates]


def _sample(
    fields: QuoteFields, places_by_date: dict[_WrittenDate, Ints], *, is_whole: bool
) -> Table:
    """Return the rows of a block that belong in its file's sample."""
    chosen = np.zeros(len(fields.table), bool)
    chosen[[places[0] for places in places_by_date.values()]] = True
    date, *other_dates = places_by_date
    # A file of one day is never cut, so its sample need only tell that day. With dataset.date it
    # must also show whether the column of dates is empty.
    is_one_clear_day = is_whole and not other_dates and date.day_first == date.month_first
    if not is_one_clear_day or fields.settings.date is not None:
        chosen |= telling_rows(fields)
    # Taking rows copies them, where a slice would keep the whole block alive.
    return replace(fields.table, cells=fields.table.cells.take(np.flatnonzero(chosen)))
