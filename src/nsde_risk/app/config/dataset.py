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


@dataclass(frozen=True)
class JobDataset(Dataset):
    """A config gives paths, and never data frames. In a ``search`` the test window is cut off."""

    search: SearchSettings | None = None

    def load(self, cache: Cache, threads: int = 1) -> tuple[Market, np.datetime64]:
        if self.search is None:
            return super().load(cache, threads)
        whole = replace(self, search=None)
        # Prepared afresh, so that the lattice too is chosen without the validation days.
        period = validation_period(*whole.load(cache, threads), self.search.validation_days)
        return replace(whole, period=period).load(cache, threads)

    @property
    def fingerprint(self) -> str:
        """The same for the same quotes, wherever the files lie and whatever the test window."""
        # Runs of all releases are compared by this, so it must not follow the class's module.
        name: tuple = ("nsde_risk.data.synthetic", "SyntheticSettings", [])
        fields = asdict(self.synthetic) if self.synthetic else {}
        for key in "faults", "earnings", "closures":
            if not fields.get(key):  # the market is then that of releases without the key
                fields.pop(key, None)
        law = self.synthetic and (name, fields)
        return fingerprint((law, sorted(digest for _, digest in self._files)))

    def described(self, underlyings: Sequence[str]) -> tuple[str, str, str]:
        """A name for people, a digest, and where the data came from."""
        paths = cast(Sequence[str], self.source)
        origin = ", ".join(Path(path).name for path in paths[:2]) or "synthetic"
        names = ", ".join(underlyings[:3]) + (", ..." if len(underlyings) > 3 else "")
        return f"{origin}: {names}", self.fingerprint, ", ".join(paths) or "synthetic"

    @property
    def cache_key(self) -> object:
        return replace(self, source=()), self._files

    @cached_property
    def _files(self) -> list[tuple[str, str]]:
        others = filter(None, (self.read.zero_curve, self.read.forward_curve, self.read.events))
        paths = cast(list[str], [*self.source, *others])  # type: ignore[misc]
        return file_contents(file for path in paths for file in list_files(path))
