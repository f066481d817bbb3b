"""One job's MLflow run. A store that fails while the job works never stops the work."""

import json
import logging
import math
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import distribution, version
from pathlib import Path
from typing import Any

from filelock import FileLock

from nsde_risk.api import value_at_risk
from nsde_risk.app.config.defaults import as_text
from nsde_risk.app.config.locations import checkout
from nsde_risk.app.tracking.registry import ServedModel, register
from nsde_risk.app.tracking.store import HOST_TAG, LOCK_TAG, MODEL_ARTIFACT, Store, TrackingError
from nsde_risk.validation import parameters

logger = logging.getLogger(__name__)

_METRICS_PER_REQUEST = 1000  # the limit of MLflow's REST API


class TrackedRun:
    """Writes go through a queue, in order. While the store is away they wait for the next write.

    One that a reachable store refuses is set aside, so that it holds up no other, and is tried
    once more at the end.
    """

    def __init__(
        self, store: Store, experiment: str, name: str, tags: Mapping[str, str], locks: Path
    ) -> None:
        self._store, self._client, self._experiment = store, store.client, experiment
        self._pending: deque[Callable[[], object]] = deque()
        self._refused: list[Callable[[], object]] = []
        self._failure: TrackingError | None = None
        experiment_id = store.experiment_id(experiment)
        store.close_orphans(experiment)
        locks.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(locks / f"{uuid.uuid4().hex}.lock")
        self._lock.acquire()
        tags = {**tags, **_provenance(), LOCK_TAG: self._lock.lock_file}
        with store.access():
            self.id: str = self._client.create_run(experiment_id, None, tags, name).info.run_id

    def log_params(self, params: Mapping[str, Any]) -> None:
        from mlflow.entities import Param

        self._log_batch(params=[Param(key, as_text(value)) for key, value in params.items()])

    def set_tags(self, tags: Mapping[str, str]) -> None:
        from mlflow.entities import RunTag

        self._log_batch(tags=[RunTag(key, value) for key, value in tags.items()])

    def log_dataset(self, name: str, digest: str, source: str) -> None:
        """Fill MLflow's Dataset column."""
        from mlflow.entities import Dataset, DatasetInput

        dataset = Dataset(name[:200], digest[:8], "local", json.dumps({"uri": source[:2000]}))
        self._send(partial(self._client.log_inputs, self.id, [DatasetInput(dataset)]))

    def log_metrics(self, points: Iterable[tuple[str, float, int]]) -> None:
        """Log (name, value, step) triples, in as few requests as MLflow allows."""
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        metrics = [Metric(name, v, now, step) for name, v, step in points if math.isfinite(v)]
        for start in range(0, len(metrics), _METRICS_PER_REQUEST):
            self._log_batch(metrics=metrics[start : start + _METRICS_PER_REQUEST])

    def reserve_metrics(self, names: Iterable[str]) -> None:
        """Log NaN before step zero: a run's page lists metrics in the order of their arrival."""
        from mlflow.entities import Metric

        now = int(time.time() * 1000)
        self._log_batch(metrics=[Metric(name, math.nan, now, -1) for name in names])

    def log_artifacts(self, paths: Iterable[Path]) -> None:
        self._send(*(partial(self._client.log_artifact, self.id, str(path)) for path in paths))

    def log_model(self, folder: Path, source: Path, served: ServedModel) -> None:
        """Log a saved model as a pyfunc, and perhaps register it under the experiment's name.

        Args:
            source: the modules of the user's classes, if the folder exists.
        """
        self._send(partial(self._upload_pyfunc, folder, source, served))

    def close(self, status: str) -> None:
        """End the run. Raises ``TrackingError`` if the store's record of it is incomplete."""
        if status == "KILLED":
            self._pending.clear()
        else:
            self._pending += self._refused
        self._refused, self._failure = [], None
        try:
            self._send(warn=False)
            with self._store.access():
                unsent = self._failure is not None and status == "FINISHED"
                self._client.set_terminated(self.id, "FAILED" if unsent else status)
        finally:
            self._lock.release()
        # Had the store refused, the file would have stayed, for a later job to close the run by.
        Path(self._lock.lock_file).unlink(missing_ok=True)
        if self._failure:
            raise self._failure

    def _log_batch(self, **batch: Any) -> None:
        self._send(partial(self._client.log_batch, self.id, **batch))

    def _send(self, *writes: Callable[[], object], warn: bool = True) -> None:
        self._pending.extend(writes)
        while self._pending:
            try:
                with self._store.access():
                    self._pending[0]()
            except TrackingError as error:
                if warn and self._failure is None:
                    message = str(error).rstrip(".")
                    logger.warning("%s. The job goes on, and will try again.", message)
                self._failure = error
                if not self._reachable():
                    return
                self._refused.append(self._pending[0])
            self._pending.popleft()

    def _reachable(self) -> bool:
        with suppress(TrackingError), self._store.access():
            self._client.get_run(self.id)
            return True
        return False

    def _upload_pyfunc(self, folder: Path, source: Path, served: ServedModel) -> None:
        from mlflow import pyfunc

        code = sorted(map(str, source.iterdir())) if served.classes and source.exists() else None
        with tempfile.TemporaryDirectory() as scratch, _imports_kept():
            target = str(Path(scratch) / MODEL_ARTIFACT)
            pyfunc.save_model(
                target,
                python_model=str(Path(__file__).with_name("pyfunc.py")),
                artifacts={"model": str(folder)},
                code_paths=code,
                model_config={"engine": served.engine, "classes": dict(served.classes)},
                pip_requirements=[_requirement()],
                signature=_signature(served.engine),
            )
            self._client.log_artifacts(self.id, target, MODEL_ARTIFACT)
        if served.tags is not None:
            register(self._store, self._experiment, self.id, served.tags)


@contextmanager
def _imports_kept() -> Iterator[None]:
    """MLflow puts a model's code on the path, and may forget the modules of the same names."""
    path = sys.path.copy()
    modules = sys.modules.copy()
    try:
        yield
    finally:
        sys.path[:] = path
        sys.modules.update(modules)


def _signature(engine: str) -> Any:
    """No input schema: a book's optional columns and date formats are its reader's business."""
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec

    declared = parameters(value_at_risk)
    specs = [
        ParamSpec("horizon", "long", declared["horizon"].default),
        ParamSpec("level", "double", declared["level"].default),
        ParamSpec("engine", "string", engine),
    ]
    return ModelSignature(params=ParamSchema(specs))


def _origin() -> Any:
    """Where pip installed the package from, if that was a folder, a file or a git URL."""
    return json.loads(distribution("nsde-risk").read_text("direct_url.json") or "{}")


def _requirement() -> str:
    """The package by its origin: the bare name on a public index may be somebody else's."""
    origin = _origin()
    if vcs := origin.get("vcs_info"):
        return f"nsde-risk @ {vcs['vcs']}+{origin['url']}@{vcs['commit_id']}"
    return f"nsde-risk @ {origin['url']}" if origin else f"nsde-risk=={version('nsde-risk')}"


def _provenance() -> dict[str, str]:
    tags = {HOST_TAG: socket.gethostname(), "nsde_risk.version": version("nsde-risk")}
    if root := checkout():
        commit = _git(root, "rev-parse", "HEAD")
        if commit:
            tags["mlflow.source.git.dirty"] = as_text(bool(_git(root, "status", "--porcelain")))
    else:
        commit = _origin().get("vcs_info", {}).get("commit_id")
    return {**tags, "mlflow.source.git.commit": commit} if commit else tags


def _git(root: Path, *arguments: str) -> str:
    """Git's answer; empty without git or outside a repository."""
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return ""
