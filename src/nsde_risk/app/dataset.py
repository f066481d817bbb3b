"""A job's data: the synthetic market or the user's files."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nsde_risk.app.fingerprint import file_contents, fingerprint
from nsde_risk.backtest.runner import Cache, one_blas_thread
from nsde_risk.data.files import list_files
from nsde_risk.data.market import Market
from nsde_risk.data.period import Period, prepare_period
from nsde_risk.data.prepare import PrepareSettings
from nsde_risk.data.read import ReadSettings, read_quotes
from nsde_risk.data.synthetic import SyntheticSettings, synthetic_surfaces
from nsde_risk.risk.book import Book, read_book


@dataclass(frozen=True)
class Dataset:
    """The synthetic market if ``synthetic`` is set, else the files at ``paths``."""

    period: Period
    prepare: PrepareSettings
    synthetic: SyntheticSettings | None = None
    paths: tuple[str, ...] = ()
    read: ReadSettings = field(default_factory=ReadSettings)

    @property
    def fingerprint(self) -> str:
        """The same for the same quotes, wherever the files lie and whatever the test window."""
        return fingerprint((self.synthetic, sorted(digest for _, digest in self._files)))

    def load(self, cache: Cache) -> tuple[Market, np.datetime64]:
        """The prepared market, and the first day of its test window."""

        def build() -> tuple[Market, np.datetime64]:
            source = synthetic_surfaces(self.synthetic) if self.synthetic else self.paths
            return prepare_period(read_quotes(source, self.read), self.period, self.prepare)

        with one_blas_thread():
            return cache("market", (replace(self, paths=()), self._files), build)

    def read_book(self, source: str) -> Book:
        """A book is taken to spell its dates and numbers as the data do."""
        return read_book(source, replace(self.read.spelling(), sheet=None))

    @cached_property
    def _files(self) -> list[tuple[str, str]]:
        sources = [*self.paths, *filter(None, (self.read.zero_curve, self.read.forward_curve))]
        return file_contents(file for source in sources for file in list_files(source))
