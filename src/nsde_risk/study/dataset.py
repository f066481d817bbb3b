"""A study's data: the synthetic market, or the user's files or data frames."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from nsde_risk.io.books.reader import Book, read_book
from nsde_risk.io.events import read_events
from nsde_risk.io.pieces import PieceRunner
from nsde_risk.io.quotes.piecewise import read_history
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.market import Market
from nsde_risk.market.prepare.period import BacktestPeriod, prepare_period
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.market.synthetic import SyntheticSettings, synthetic_events, synthetic_quotes
from nsde_risk.parallel import one_blas_thread
from nsde_risk.study.runner import Cache


@dataclass(frozen=True)
class Dataset:
    """The synthetic market if ``synthetic`` is set, and otherwise the quotes in ``source``.

    Attributes:
        period: where the test window starts and ends.
        read, prepare: how the quotes are read, and how they are cleaned and put on a lattice.
        hold_out: without a ``period.test_start``, whether the last days are kept for testing.
    """

    period: BacktestPeriod
    prepare: PrepareSettings
    synthetic: SyntheticSettings | None = None
    source: Source = ()
    read: ReadSettings = field(default_factory=ReadSettings)
    hold_out: bool = True

    @property
    def made_up(self) -> bool:
        """Whether results must be labelled as synthetic."""
        if self.synthetic is not None:
            return True
        return isinstance(self.source, pd.DataFrame) and bool(self.source.attrs.get("synthetic"))

    @property
    def cache_key(self) -> object:
        """All that the prepared market depends on. A cache on disk needs the files' content."""
        return self

    def load(self, cache: Cache, threads: int = 1) -> tuple[Market, np.datetime64]:
        """Return the prepared market, and the first day of its test window."""

        def build() -> tuple[Market, np.datetime64]:
            events = self._events()
            source = synthetic_quotes(self.synthetic) if self.synthetic else self.source
            work = PieceRunner(cache, threads)
            quotes = read_history(source, self.read, work)
            return prepare_period(quotes, self.period, self.prepare, self.hold_out, work, events)

        with one_blas_thread():
            return cache("market", self.cache_key, build)

    def _events(self) -> pd.DataFrame | None:
        """Return the calendar of events such as earnings, or None if there is none."""
        if self.synthetic is not None:
            return synthetic_events(self.synthetic)
        if self.read.events is None:
            return None
        return read_events(self.read.events, replace(self.read.parse_options(), sheet=None))

    def read_book(self, source: Source) -> Book:
        """Read a book, which is taken to write its dates and numbers as the quotes do."""
        return read_book(source, replace(self.read.parse_options(), sheet=None))
