"""One job's MLflow run. A store that fails while the job works never stops the work."""

import json
import logging
import math
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from nsde_risk.app.config.defaults import as_text
from nsde_risk.app.tracking.logged_model import upload_pyfunc
from nsde_risk.app.tracking.provenance import provenance_tags
from nsde_risk.app.tracking.registry import ServedModel, register
from nsde_risk.app.tracking.store import (
    LOCK_TAG,
    Store,
    TrackingError,
    now_in_milliseconds,
    short_digest,
)

logger = logging.getLogger(__name__)

_METRICS_PER_REQUEST = 1000  # the limit of MLflow's REST API
# The most characters of a dataset's name and source that are sent.
_DATASET_NAME_LENGTH = 200
_DATASET_SOURCE_LENGTH = 2000


class TrackedRun:
    """An open MLflow run, whose writes survive a store that fails for a while.

    Writes go through a queue, in order. While the store is away they wait for the next write. One
    that a reachable store refuses is set aside, so that it holds up no other, and is tried once
    more at the end.

    Args:
        locks: the folder for the lock file that the run holds until it is closed. If its process
            dies, the free lock tells a later job to mark the run as KILLED.
    """

    def __init__(
        self, store: Store, experiment: str, name: str, tags: Mapping[str, str], locks: Path
    ) -> None:
        self._store = store
        self._client = store.client
        self._experiment = experiment
        self._pending: deque[Callable[[], object]] = deque()
        self._refused: list[Callable[[], object]] = []
        self._failure: TrackingError | None = None
        experiment_id = store.experiment_id(experiment)
        store.close_orphans(experiment)
        locks.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(locks / f"{uuid.uuid4().hex}.lock")
        self._lock.acquire()
        tags = {**tags, **provenance_tags(), LOCK_TAG: self._lock.lock_file}
        with store.access():
            run = self._client.create_run(experiment_id, tags=tags, run_name=name)
        self.id: str = run.info.run_id

    def log_params(self, params: Mapping[str, Any]) -> None:
        """Log settings as parameters, each spelled as on the command line."""
        from mlflow.entities import Param

        self._log_batch(params=[Param(key, as_text(value)) for key, value in params.items()])

    def set_tags(self, tags: Mapping[str, str]) -> None:
        """Add tags, or replace those of the same keys."""
        from mlflow.entities import RunTag

        self._log_batch(tags=[RunTag(key, value) for key, value in tags.items()])

    def log_dataset(self, name: str, digest: str, source: str) -> None:
        """Fill MLflow's Dataset column."""
        from mlflow.entities import Dataset, DatasetInput

        dataset = Dataset(
            name=name[:_DATASET_NAME_LENGTH],
            digest=short_digest(digest),
            source_type="local",
            source=json.dumps({"uri": source[:_DATASET_SOURCE_LENGTH]}),
        )
        self._send(partial(self._client.log_inputs, self.id, [DatasetInput(dataset)]))

    def log_metrics(self, points: Iterable[tuple[str, float, int]]) -> None:
        """Log the finite ones of (name, value, step) triples, in as few requests as possible."""
        from mlflow.entities import Metric

        now = now_in_milliseconds()
        metrics = [
            Metric(name, value, now, step) for name, value, step in points if math.isfinite(value)
        ]
        for start in range(0, len(metrics), _METRICS_PER_REQUEST):
            self._log_batch(metrics=metrics[start : start + _METRICS_PER_REQUEST])

    def reserve_metrics(self, names: Iterable[str]) -> None:
        """Put metrics at the top of the run's page before their values are known.

        The page lists metrics in the order of their arrival, so this logs NaN before step zero.
        """
        from mlflow.entities import Metric

        now = now_in_milliseconds()
        self._log_batch(metrics=[Metric(name, math.nan, now, step=-1) for name in names])

    def log_artifacts(self, paths: Iterable[Path]) -> None:
        """Upload files and folders to the top of the run's artifacts."""
        self._send(*(partial(self._client.log_artifact, self.id, str(path)) for path in paths))

    def log_model(self, folder: Path, source: Path, served: ServedModel) -> None:
        """Log a saved model as a pyfunc, and register it if ``served`` has tags for a version.

        Args:
            source: the folder with the modules of the user's classes, which need not exist.
        """

        def upload() -> None:
            upload_pyfunc(self._store, self.id, folder, source, served)
            if served.tags is not None:
                register(self._store, self._experiment, self.id, served.tags)

        self._send(upload)

    def close(self, status: str) -> None:
        """Try the waiting writes once more, unless the status is KILLED, and end the run.

        Raises:
            TrackingError: if the store's record is incomplete. FINISHED then becomes FAILED.
        """
        if status == "KILLED":
            self._pending.clear()
        else:
            self._pending += self._refused
        self._refused = []
        self._failure = None
        try:
            self._send(warn=False)
            if self._failure is not None and status == "FINISHED":
                status = "FAILED"
            with self._store.access():
                self._client.set_terminated(self.id, status)
        finally:
            self._lock.release()
        # If the run could not be ended, the file stays, so that a later job can close the run.
        Path(self._lock.lock_file).unlink(missing_ok=True)
        if self._failure:
            raise self._failure

    def _log_batch(self, **batch: Any) -> None:
        self._send(partial(self._client.log_batch, self.id, **batch))

    def _send(self, *writes: Callable[[], object], warn: bool = True) -> None:
        """Queue the writes, and work through the queue for as long as the store can be reached."""
        self._pending.extend(writes)
        while self._pending:
            write = self._pending[0]
            try:
                with self._store.access():
                    write()
            except TrackingError as error:
                if warn and self._failure is None:
                    message = str(error).rstrip(".")
                    logger.warning("%s. The job goes on, and will try again.", message)
                self._failure = error
                if not self._store_is_reachable():
                    return
                self._refused.append(write)
            self._pending.popleft()

    def _store_is_reachable(self) -> bool:
        with suppress(TrackingError), self._store.access():
            self._client.get_run(self.id)
            return True
        return False
