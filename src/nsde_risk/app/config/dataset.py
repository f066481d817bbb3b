"""A job's data, known by the content of its files."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import cast

from nsde_risk.app.fingerprint import file_contents, fingerprint
from nsde_risk.study.dataset import Dataset
from nsde_risk.tables.files import list_files


@dataclass(frozen=True)
class JobDataset(Dataset):
    """A config gives paths, and never data frames."""

    @property
    def fingerprint(self) -> str:
        """The same for the same quotes, wherever the files lie and whatever the test window."""
        # Runs of all releases are compared by this, so it must not follow the class's module.
        name: tuple = ("nsde_risk.data.synthetic", "SyntheticSettings", [])
        law = self.synthetic and (name, asdict(self.synthetic))
        return fingerprint((law, sorted(digest for _, digest in self._files)))

    @property
    def cache_key(self) -> object:
        return replace(self, source=()), self._files

    @cached_property
    def _files(self) -> list[tuple[str, str]]:
        curves = filter(None, (self.read.zero_curve, self.read.forward_curve))
        paths = cast(list[str], [*self.source, *curves])  # type: ignore[misc]
        return file_contents(file for path in paths for file in list_files(path))
