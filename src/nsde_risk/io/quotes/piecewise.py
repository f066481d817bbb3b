"""Read a long history of chains in pieces of whole days, with the result of reading it at once.

Some things are concluded from a whole file, such as a unit or the order of day and month. Each
piece concludes them for itself. Where pieces disagree, or one is in doubt, no cut may pass
through that file.
"""

import hashlib
import threading
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from nsde_risk.errors import InputError
from nsde_risk.io.pieces import Work
from nsde_risk.io.quotes.accounts import Account, conclude
from nsde_risk.io.quotes.checks.log import Log
from nsde_risk.io.quotes.curves import Curves
from nsde_risk.io.quotes.days import ChainRows, Date, disputed, say_read_whole, sort_rows
from nsde_risk.io.quotes.history import ChainPart, QuoteHistory, listed_dates
from nsde_risk.io.quotes.reader import (
    by_kind,
    read_chains,
    read_curves,
    read_surfaces,
    report,
    separator_in,
)
from nsde_risk.io.quotes.roles import assigned, file_note
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.columns import Doubt
from nsde_risk.io.tables.packing import packed, unpacked
from nsde_risk.io.tables.sources import Source
from nsde_risk.numerics.arrays import Bools, Dates
from nsde_risk.parallel import ordered_map

_UNUSED = ["underlying", "price_unit", "file", "row"]
"""Preparation needs none of these, so a file that is renamed or renumbered is not repaired anew."""


def read_history(
    source: Source, settings: ReadSettings | None = None, work: Work | None = None
) -> QuoteHistory:
    """As ``read_quotes``, without ever holding more than a few pieces of chains uncompressed."""
    settings, work = settings or ReadSettings(), work or Work()
    tables, others = sort_rows(source, settings, work)
    files = by_kind(others, settings, has_chains=bool(tables))
    curves, of_curves = read_curves(files)
    separator, several = separator_in(source, settings), len(tables) + len(others) > 1
    surfaces, of_surfaces = read_surfaces(files["surface"], curves, settings, separator, several)
    reader = _Reader(tables, curves, settings, source, work)
    parts, of_chains = reader.read() if tables else ([], Account())
    quality, styles, warnings = conclude([of_surfaces, of_chains, of_curves], settings)
    report(quality, warnings)
    return QuoteHistory(surfaces, parts, quality, styles, settings.max_repair)


@dataclass(frozen=True)
class _Summary:
    """A piece: for each underlying, the ``listed``, ``rows`` and ``content`` of a ``ChainPart``."""

    account: Account
    underlyings: dict[str, tuple[dict[str, Dates], int, bytes]]


@dataclass(frozen=True)
class _Unsettled:
    """A piece that ran into a ``Doubt``."""

    file: str
    message: str


class _Reader:
    def __init__(
        self,
        tables: Sequence[ChainRows],
        curves: Curves,
        settings: ReadSettings,
        source: Source,
        work: Work,
    ) -> None:
        self._tables, self._curves, self._settings, self._work = tables, curves, settings, work
        self._separator = separator_in(source, settings)
        self._key = settings.of_any_day
        self._quoting: dict[Date, list[int]] = defaultdict(list)
        for number, table in enumerate(tables):
            for date in table.sizes:
                self._quoting[date].append(number)
        self._dates = np.array(sorted(self._quoting), "datetime64[D]")
        self._read: dict[tuple[int, int], _Summary | _Unsettled] = {}
        self._packed: dict[tuple[int, int], dict[str, bytes]] = {}
        self._lock = threading.Lock()

    def read(self) -> tuple[list[ChainPart], Account]:
        """The parts of all underlyings, and the account of all the tables."""
        dates, tables = self._dates, self._tables
        sizes = [sum(tables[n].sizes[date] for n in self._quoting[date]) for date in dates]
        keys = [(date, size, self._key) for date, size in zip(dates, sizes, strict=True)]
        cuts = np.zeros(len(dates), bool)
        cuts[[piece.start for piece in self._work.cut(sizes, keys)]] = True
        cuts &= self._curves.may_begin(dates)
        while True:
            pieces = list(pairwise([0, *(np.flatnonzero(cuts[1:]) + 1).tolist(), len(dates)]))
            self._packed = {p: self._packed[p] for p in pieces if p in self._packed}
            results = list(ordered_map(self._summary, pieces, self._work.threads))
            if not (uncut := self._uncut(pieces, results)).any():
                break
            cuts &= ~uncut
        summaries = [result for result in results if isinstance(result, _Summary)]
        parts = [
            ChainPart(name, *described, partial(self._frame, piece, name))
            for piece, summary in zip(pieces, summaries, strict=True)
            for name, described in summary.underlyings.items()
        ]
        account = Account.joined([summary.account for summary in summaries])
        files = {}
        for table in tables:
            file = account.files[table.template.name]
            notes = Counter(map(file_note, table.template.notes))
            files[table.template.name] = replace(file, findings=file.findings + notes)
        return parts, replace(account, files=files)

    def _uncut(
        self, pieces: Sequence[tuple[int, int]], results: Sequence[_Summary | _Unsettled]
    ) -> Bools:
        """(T,) the days before which there may be no cut, since a file needs to be read whole.

        Raises:
            InputError: for a doubt of every piece, which is not worth reading years at once for.
        """
        readings = [
            result.account.log.readings for result in results if isinstance(result, _Summary)
        ]
        causes = {file: f"its parts differ in {what}." for file, what in disputed(readings)}
        tables = {table.template.name: table for table in self._tables}
        starts, uncut = np.array(pieces)[:, 0], np.zeros(len(self._dates), bool)

        def spanned(file: str) -> np.ndarray:
            dates = list(tables[file].sizes) if file in tables else self._dates
            return np.unique(np.searchsorted(self._dates[starts], dates, side="right") - 1)

        for result in results:
            if isinstance(result, _Unsettled) and result.file not in causes:
                others = (results[n] for n in spanned(result.file))
                if all(isinstance(r, _Unsettled) and r.file == result.file for r in others):
                    raise InputError(result.message)
                causes[result.file] = result.message
        for file, cause in causes.items():
            first, last = spanned(file)[[0, -1]]
            uncut[starts[first + 1 : last + 1]] = True
            rows = sum(sum(t.sizes.values()) for name, t in tables.items() if file in (name, ""))
            say_read_whole(file or "The input", rows, cause)
        return uncut

    def _members(self, piece: tuple[int, int]) -> list[tuple[ChainRows, list[Date]]]:
        """The tables that quote a piece's days, each with those of its own."""
        dates = defaultdict(list)
        for date in self._dates[slice(*piece)]:
            for number in self._quoting[date]:
                dates[number].append(date)
        return [(self._tables[number], own) for number, own in sorted(dates.items())]

    def _summary(self, piece: tuple[int, int]) -> _Summary | _Unsettled:
        if piece not in self._read:
            members = [
                (
                    t.described,
                    t.key(dates),
                    len(dates) < len(t.sizes),
                    t.has_dates or self._settings.date,
                )
                for t, dates in self._members(piece)
            ]
            key = members, self._key, self._curves.around(self._dates[slice(*piece)])
            self._read[piece], parts = self._work.summary(
                "checked days", key, partial(self._build, piece)
            )
            self._packed[piece] = parts or {}
        return self._read[piece]

    def _build(self, piece: tuple[int, int]) -> tuple[_Summary | _Unsettled, dict[str, bytes]]:
        members, settings = self._members(piece), self._settings
        log = Log(frozenset(t.template.name for t, dates in members if len(dates) < len(t.sizes)))
        files = [assigned(replace(t.table(dates), notes=()), settings) for t, dates in members]
        curves = self._curves.around(self._dates[slice(*piece)])
        try:
            chains, account = read_chains(files, curves, settings, self._separator, log=log)
        except Doubt as doubt:
            return _Unsettled(doubt.file, str(doubt)), {}
        underlyings, parts = {}, {}
        for name, quotes in chains.groupby("underlying"):
            columns = pa.Table.from_pandas(quotes.drop(columns=_UNUSED), None, False, nthreads=1)
            parts[str(name)] = part = packed(columns)
            underlyings[str(name)] = (
                listed_dates(quotes),
                len(quotes),
                hashlib.sha256(part).digest(),
            )
        return _Summary(account, underlyings), parts

    def _frame(self, piece: tuple[int, int], name: str) -> pd.DataFrame:
        """A part's quotes are handed out once, and read again if they are wanted after that."""
        with self._lock:
            if name not in self._packed[piece]:
                self._packed[piece] = self._build(piece)[1]
            part = self._packed[piece].pop(name)
        return unpacked(part).to_pandas(use_threads=False)
