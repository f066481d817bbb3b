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

METRICS, RECORD = "metrics.json", "run.json"
FORECASTS, MODEL, REPORT, SETTINGS = "forecasts.parquet", "model", "report.html", "settings.yaml"
FORECAST_FILES = {STANDARD: FORECASTS, LISTED: f"{LISTED}_{FORECASTS}"}
SOURCE = "source"
TABLES_TEXT = "tables.txt"
_FOLDERS = ("tables", "figures", MODEL, SOURCE)
_RESULTS = (METRICS, SETTINGS, *FORECAST_FILES.values(), REPORT, TABLES_TEXT, *_FOLDERS)


class RunFolder:
    """A folder that is used again keeps the earlier results until new ones are ready."""

    def __init__(self, path: Path, run_id: str) -> None:
        self.path, self._run_id = path, run_id
        self._published = False
        if not (path / RECORD).exists() and (taken := self.results()):
            raise InputError(
                f"{taken[0]} is in the way, and no run wrote it. Choose another hydra.run.dir."
            )

    def results(self) -> list[Path]:
        return [self.path / name for name in _RESULTS if (self.path / name).exists()]

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """A scratch folder whose files move into the run folder if the block succeeds."""
        scratch = self.path / ".partial"
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        try:
            yield scratch
            if not self._published:
                (scratch / RECORD).write_text(json.dumps({"run_id": self._run_id}) + "\n")
            # The record comes first, so that whatever follows it is known as a run's.
            items = sorted(scratch.iterdir(), key=lambda i: (i.name == METRICS, i.name != RECORD))
            if self._published:
                for item in items:
                    _move(item, self.path / item.name)
            else:
                replace_set(self.path, items, METRICS, _RESULTS)
                self._published = True
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def held_run_folder(path: Path, run_id: str) -> Iterator[RunFolder]:
    """The folder, for this run alone. Another run that is given the same one waits its turn."""
    path.mkdir(parents=True, exist_ok=True)
    with locked(path):
        recover(path, METRICS)
        yield RunFolder(path, run_id)


def _move(source: Path, target: Path) -> None:
    if target.is_dir():
        for item in source.iterdir():
            _move(item, target / item.name)
    else:
        source.replace(target)


def write_metrics(metrics: Mapping[str, float], folder: Path) -> None:
    """JSON has no NaN, so a metric that does not apply is left out."""
    finite = {name: float(value) for name, value in sorted(metrics.items()) if math.isfinite(value)}
    (folder / METRICS).write_text(json.dumps(finite, indent=2) + "\n")


def write_text(path: Path, text: str) -> None:
    """Write a file whole or not at all."""
    with staged(path.parent, path.name) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8", newline="")


def run_ids(folder: Path) -> list[str]:
    """The MLflow run of a run folder, or the runs of a sweep's folder."""
    records = [folder / RECORD] if (folder / RECORD).exists() else folder.glob(f"*/{RECORD}")
    try:
        return [json.loads(record.read_text(encoding="utf-8"))["run_id"] for record in records]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"A {RECORD} in {folder} is damaged; give the run's id.") from None


def link_latest(folder: Path, outputs: Path) -> None:
    """Point ``outputs/latest`` at ``folder``, if that lies under it. Warn if it cannot be done."""
    if not folder.is_relative_to(outputs) or folder == outputs:
        return
    link, latest = outputs / f".{uuid.uuid4().hex}.link", outputs / "latest"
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
