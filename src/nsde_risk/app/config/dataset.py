"""A job's data, known by the content of its files."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from nsde_risk.app.fingerprint import file_contents, fingerprint
from nsde_risk.io.tables.files import list_files
from nsde_risk.market.market import Market
from nsde_risk.study.dataset import Dataset
from nsde_risk.study.runner import Cache
from nsde_risk.study.search import SearchSettings, validation_period

_RELEASED_SYNTHETIC_CLASS: tuple = ("nsde_risk.data.synthetic", "SyntheticSettings", [])
"""What stands for the class in a fingerprint, which must not follow it to another module."""
_LATER_SYNTHETIC_KEYS = ("faults", "earnings", "closures")
"""When one of these is off, the market is that of the releases which did not have the key."""
_FILES_IN_NAME = 2
_UNDERLYINGS_IN_NAME = 3


@dataclass(frozen=True)
class JobDataset(Dataset):
    """The dataset of a config, whose ``source`` is always paths, and never data frames.

    Attributes:
        search: the settings of the search of which the job is a trial, if it is one.
    """

    search: SearchSettings | None = None

    def load(self, cache: Cache, threads: int = 1) -> tuple[Market, np.datetime64]:
        """Return the prepared market, and the first day of its test window.

        In a search the real test window is cut off, and the last training days take its place.
        """
        if self.search is None:
            return super().load(cache, threads)
        whole = replace(self, search=None)
        market, test_start = whole.load(cache, threads)
        period = validation_period(market, test_start, self.search.validation_days)
        # Prepared afresh, so that the lattice too is chosen without the validation days.
        return replace(whole, period=period).load(cache, threads)

    @property
    def fingerprint(self) -> str:
        """A digest of the data, which ignores where the files lie and what the test window is.

        Runs of all releases are compared by it, so the same data must always give the same one.
        """
        synthetic = None
        if self.synthetic:
            fields = asdict(self.synthetic)
            for key in _LATER_SYNTHETIC_KEYS:
                if not fields.get(key):
                    fields.pop(key, None)
            synthetic = (_RELEASED_SYNTHETIC_CLASS, fields)
        return fingerprint((synthetic, sorted(digest for _, digest in self._file_digests)))

    def display_name(self, underlyings: Sequence[str]) -> str:
        """Return a name for people, made of the first files and the first underlyings."""
        files = ", ".join(Path(path).name for path in self._paths[:_FILES_IN_NAME])
        names = ", ".join(underlyings[:_UNDERLYINGS_IN_NAME])
        if len(underlyings) > _UNDERLYINGS_IN_NAME:
            names += ", ..."
        return f"{files or 'synthetic'}: {names}"

    @property
    def location(self) -> str:
        """The paths of the quotes as the user gave them, or the word "synthetic"."""
        return ", ".join(self._paths) or "synthetic"

    @property
    def cache_key(self) -> object:
        """All that the prepared market depends on, with the files' content for their paths."""
        return replace(self, source=()), self._file_digests

    @property
    def _paths(self) -> Sequence[str]:
        return cast(Sequence[str], self.source)

    @cached_property
    def _file_digests(self) -> list[tuple[str, str]]:
        """The name and digest of each file of quotes, curves and events."""
        others = filter(None, (self.read.zero_curve, self.read.forward_curve, self.read.events))
        paths = cast(list[str], [*self._paths, *others])
        return file_contents(file for path in paths for file in list_files(path))
