"""What a run notes of its origins beside its settings, so that ``rerun`` can say what changed."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import nsde_risk
from nsde_risk.app.config.job import Job
from nsde_risk.app.fingerprint import LAYERS, file_contents, fingerprint
from nsde_risk.app.sources import own_modules
from nsde_risk.app.tracking.store import ORIGINS_TAG, OWN_CODE_TAG
from nsde_risk.validation import flatten, plain

QUOTE_KEYS = ("dataset.paths", "dataset.zero_curve", "dataset.forward_curve", "dataset.events")
"""The keys of the files that the data's fingerprint covers."""
OTHER_FILE_KEYS = ("backtest.book", "backtest.fx")


@dataclass(frozen=True)
class Origins:
    """Where a job ran, and with what.

    Attributes:
        working_dir: from which its relative paths lead.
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
    def of(cls, job: Job, module_dirs: Sequence[Path]) -> Self:
        settings = flatten(job.parameters)
        given = {key: settings[key] for key in OTHER_FILE_KEYS if settings.get(key)}
        paths = {key: Path(str(value)).expanduser() for key, value in given.items()}
        return cls(
            working_dir=str(Path.cwd()),
            module_dirs=[str(folder) for folder in module_dirs],
            files={key: _digest([path]) for key, path in paths.items() if path.is_file()},
            product=_product_digest(),
            options={"train": job.options.train, "report": plain(job.options.report)},
        )

    @classmethod
    def from_tags(cls, tags: Mapping[str, str]) -> Self | None:
        """None for a run of a release that noted none."""
        try:
            return cls(**json.loads(tags[ORIGINS_TAG]))
        except (KeyError, TypeError, ValueError):
            return None


def origin_tags(job: Job, module_dirs: Sequence[Path]) -> dict[str, str]:
    """The tags of a job's run. It has that of the user's own code only if it runs some."""
    tags = {ORIGINS_TAG: json.dumps(asdict(Origins.of(job, module_dirs)))}
    digest = own_code_digest(job)
    if digest is not None:
        tags[OWN_CODE_TAG] = digest
    return tags


def own_code_digest(job: Job) -> str | None:
    """Of the user's modules and input functions, wherever they lie. None if there are none."""
    modules: dict[str, Path] = {}
    for kind in job.own_classes:
        modules |= own_modules(kind)
    if not modules and not job.model.own_inputs:
        return None
    files = [modules[name] for name in sorted(modules)]
    return fingerprint((_digest(files), job.model.own_inputs))


@cache
def _product_digest() -> str:
    package = Path(nsde_risk.__file__).parent
    files = sorted(package.glob("*.py"))
    for layer in LAYERS:
        files += sorted((package / layer).rglob("*.py"))
    return _digest(files)


def _digest(files: Sequence[Path]) -> str:
    return fingerprint([digest for _, digest in file_contents(files)])
