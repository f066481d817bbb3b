"""What a run notes of its origins beside its settings, so that ``rerun`` can say what changed."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

from nsde_risk.app.config.job import Job
from nsde_risk.app.fingerprint import file_contents, fingerprint, product_files
from nsde_risk.app.sources import own_modules
from nsde_risk.app.tracking.store import ORIGINS_TAG, OWN_CODE_TAG
from nsde_risk.validation import flatten, plain_settings

QUOTE_KEYS = ("dataset.paths", "dataset.zero_curve", "dataset.forward_curve", "dataset.events")
"""The keys of the files that the data's fingerprint covers."""
OTHER_FILE_KEYS = ("backtest.book", "backtest.fx")
"""The keys of the other input files, each of which has a digest of its own."""


@dataclass(frozen=True)
class RunOrigins:
    """Where a job ran, and with what.

    Attributes:
        working_dir: the folder from which its relative paths lead.
        module_dirs: where it looked for the user's modules.
        files: by config key, the digest of each input file other than the quotes.
        product: a digest of the product's source, without the libraries' versions.
        options: the keys that decide what is written, but not the forecasts.
    """

    working_dir: str
    module_dirs: list[str]
    files: dict[str, str]
    product: str
    options: dict[str, Any]

    @classmethod
    def from_job(cls, job: Job, module_dirs: Sequence[Path]) -> Self:
        """Return the origins of a job that runs now, in this working directory."""
        settings = flatten(job.parameters)
        files = {}
        for key in OTHER_FILE_KEYS:
            if settings.get(key):
                path = Path(str(settings[key])).expanduser()
                if path.is_file():
                    files[key] = _digest([path])
        return cls(
            working_dir=str(Path.cwd()),
            module_dirs=[str(folder) for folder in module_dirs],
            files=files,
            product=_product_digest(),
            options={"train": job.options.train, "report": plain_settings(job.options.report)},
        )

    @classmethod
    def from_tags(cls, tags: Mapping[str, str]) -> Self | None:
        """Return the origins in a run's tags, or None if it has none that can be read."""
        try:
            return cls(**json.loads(tags[ORIGINS_TAG]))
        except (KeyError, TypeError, ValueError):
            return None


def origin_tags(job: Job, module_dirs: Sequence[Path]) -> dict[str, str]:
    """Return the tag of a job's origins, and that of the user's own code if it runs any."""
    tags = {ORIGINS_TAG: json.dumps(asdict(RunOrigins.from_job(job, module_dirs)))}
    digest = own_code_digest(job)
    if digest is not None:
        tags[OWN_CODE_TAG] = digest
    return tags


def own_code_digest(job: Job) -> str | None:
    """Return a digest of the user's modules and input functions, or None if there are none.

    It depends on their content, and not on where they lie.
    """
    modules: dict[str, Path] = {}
    for kind in job.own_classes:
        modules |= own_modules(kind)
    if not modules and not job.model.own_inputs:
        return None
    files = [modules[name] for name in sorted(modules)]
    return fingerprint((_digest(files), job.model.own_inputs))


@cache
def _product_digest() -> str:
    return _digest(product_files())


def _digest(files: Sequence[Path]) -> str:
    """Return one digest of the files' content, whatever their names."""
    return fingerprint([digest for _, digest in file_contents(files)])
