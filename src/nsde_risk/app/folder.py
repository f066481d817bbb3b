"""The run folder. A result gets its name only once it is whole, and ``metrics.json`` comes last."""

import json
import logging
import math
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from nsde_risk.backtest.forecasts import LISTED, STANDARD
from nsde_risk.errors import InputError
from nsde_risk.io.tables.staging import locked, recover, replace_set, staged

logger = logging.getLogger(__name__)

METRICS = "metrics.json"
RECORD = "run.json"
"""The file that holds the id of the MLflow run, and marks a folder as a run's."""
FORECASTS = "forecasts.parquet"
MODEL = "model"
REPORT = "report.html"
SETTINGS = "settings.yaml"
FORECAST_FILES = {STANDARD: FORECASTS, LISTED: f"{LISTED}_{FORECASTS}"}
SOURCE = "source"
TABLES_TEXT = "tables.txt"
_FOLDERS = ("tables", "figures", MODEL, SOURCE)
_RESULTS = (METRICS, SETTINGS, *FORECAST_FILES.values(), REPORT, TABLES_TEXT, *_FOLDERS)


class RunFolder:
    """A job's folder. If it is used again, it keeps the earlier results until new ones are ready.

    A folder in which the user has a file with the name of a result is refused.
    """

    def __init__(self, path: Path, run_id: str) -> None:
        self.path = path
        self._run_id = run_id
        self._has_published = False
        existing = self.results()
        if existing and not (path / RECORD).exists():
            raise InputError(
                f"{existing[0]} is in the way, and no run wrote it. Choose another hydra.run.dir."
            )

    def results(self) -> list[Path]:
        """Return the files and folders of results that it holds."""
        return [self.path / name for name in _RESULTS if (self.path / name).exists()]

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """Yield a scratch folder, whose files move into the run folder if the block succeeds.

        The first call replaces all the results of any earlier run. Later calls add to them.
        """
        scratch = self.path / ".partial"
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        try:
            yield scratch
            if self._has_published:
                for item in _in_publishing_order(scratch):
                    _merge(item, self.path / item.name)
            else:
                (scratch / RECORD).write_text(json.dumps({"run_id": self._run_id}) + "\n")
                replace_set(self.path, _in_publishing_order(scratch), METRICS, _RESULTS)
                self._has_published = True
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _in_publishing_order(scratch: Path) -> list[Path]:
    """List a folder with the record first, to mark all that follows, and the metrics last."""
    return sorted(scratch.iterdir(), key=lambda item: (item.name == METRICS, item.name != RECORD))


@contextmanager
def held_run_folder(path: Path, run_id: str) -> Iterator[RunFolder]:
    """Yield the folder for this run alone. Another run that is given the same one waits."""
    path.mkdir(parents=True, exist_ok=True)
    with locked(path):
        recover(path, METRICS)
        yield RunFolder(path, run_id)


def _merge(source: Path, target: Path) -> None:
    """Move a file or folder to ``target``. A folder that is already there keeps its other files."""
    if target.is_dir():
        for item in source.iterdir():
            _merge(item, target / item.name)
    else:
        source.replace(target)


def write_metrics(metrics: Mapping[str, float], folder: Path) -> None:
    """Write ``metrics.json``, without the metrics that are not finite, as JSON has no NaN."""
    finite = {name: float(value) for name, value in sorted(metrics.items()) if math.isfinite(value)}
    (folder / METRICS).write_text(json.dumps(finite, indent=2) + "\n")


def write_text(path: Path, text: str) -> None:
    """Write a file whole or not at all."""
    with staged(path.parent, path.name) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8", newline="")


def run_ids(folder: Path) -> list[str]:
    """Return the MLflow id of the run in a folder, or those of the jobs in a sweep's folder."""
    records = [folder / RECORD] if (folder / RECORD).exists() else folder.glob(f"*/{RECORD}")
    try:
        return [json.loads(record.read_text(encoding="utf-8"))["run_id"] for record in records]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"A {RECORD} in {folder} is damaged; give the run's id.") from None


def id_prefixes(name: str) -> tuple[str, ...]:
    """Return how the ids start of the runs that a user names by a folder, an id or its start."""
    if Path(name).is_dir():
        return tuple(run_ids(Path(name)))
    return (name,)


def link_latest(folder: Path, outputs: Path) -> None:
    """Point ``outputs/latest`` at ``folder``, if that lies under it. Warn if it cannot be done."""
    if not folder.is_relative_to(outputs) or folder == outputs:
        return
    link = outputs / f".{uuid.uuid4().hex}.link"
    latest = outputs / "latest"
    try:
        link.symlink_to(os.path.relpath(folder, outputs), target_is_directory=True)
        link.replace(latest)
    except OSError as error:
        # No link is safer than one to an older model. A real folder is the user's, and stays.
        for stale in link, latest:
            with suppress(OSError):
                if stale.is_symlink():
                    stale.unlink()
        state = "is NOT this run: remove it, or" if latest.exists() else "cannot be made, so"
        logger.warning("%s %s use %s (%s).", latest, state, folder, error.strerror or error)
