"""The MLflow store: connecting to it safely, and finding runs in it."""

import os
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from nsde_risk.app.config.locations import sqlite_file, without_password
from nsde_risk.errors import InputError, NsdeRiskError

if TYPE_CHECKING:
    from mlflow.entities import Run

# Every run of the product has these tags. A job holds the lock file for as long as it lives.
HOST_TAG = "nsde_risk.host"
LOCK_TAG = "nsde_risk.lock"
FOLDER_TAG = "nsde_risk.folder"
# What `compare` checks before it calls two runs alike.
DATA_TAG = "data.fingerprint"
WINDOW_TAG = "data.test_window"
CODE_TAG = "nsde_risk.code"
OWN_CODE_TAG = "nsde_risk.own_code"
# What `rerun` needs beside the settings.
ORIGINS_TAG = "nsde_risk.origins"

# Sweeps: a parent has the first, and its jobs the next two.
SWEEP_TAG = "nsde_risk.sweep"
PARENT_TAG = "mlflow.parentRunId"
SWEPT_TAG = "nsde_risk.swept"
# Sorted downwards it gives the latest command first, and under a sweep its jobs in their order.
ORDER_TAG = "nsde_risk.order"
SEEDLESS_TAG = "nsde_risk.seedless_engines"
# For people.
NOTE_TAG = "mlflow.note.content"
VERDICT_TAG = "verdict"

MODEL_ARTIFACT = "model"
SAVED_MODEL_ARTIFACT = f"{MODEL_ARTIFACT}/artifacts/model"
"""Where the run folder's ``model/`` lies inside the pyfunc."""

_LAST = 999_999
_EXPERIMENTS_PER_SEARCH = 100  # some servers take no more
_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_CONFIGURE_LOGGING": "false",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_UV_AUTO_DETECT": "false",
    # MLflow's own defaults wait some four minutes for a server that has gone.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
}


class TrackingError(NsdeRiskError):
    """The tracking store cannot be reached, read or written."""


def configure_mlflow() -> None:
    """Call before importing MLflow. Variables that the user has set are left alone."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def order_tag(started: int, job: int | None = None) -> str:
    """For a command that started at that millisecond, or for one job of it."""
    return f"{started:015}.{_LAST - (0 if job is None else job + 1):06}"


def place_of(run: "Run") -> tuple[int, int]:
    """Sorts runs by their command, and those of a sweep as they were listed."""
    started, _, rest = run.data.tags.get(ORDER_TAG, order_tag(run.info.start_time)).partition(".")
    return int(started), _LAST - int(rest)


def artifact_folder(database: Path) -> Path:
    return database.parent / "artifacts"


def require_runs(uri: str) -> None:
    """Refuse a local store that does not exist, rather than leave an empty one behind."""
    if (database := sqlite_file(uri)) and not database.exists():
        raise InputError(
            f"There are no runs at {uri}. Start one with `nsde-risk run`, or set tracking.uri."
        )


class Store:
    """A connection to the store at ``uri``; use ``client`` within ``access()``."""

    def __init__(self, uri: str, *, create: bool = False) -> None:
        self.uri = uri
        self._database = sqlite_file(uri)
        if not create:
            require_runs(uri)
        configure_mlflow()
        from mlflow import MlflowClient

        self._lock: AbstractContextManager[object] = nullcontext()
        if self._database:
            with self.access():
                self._database.parent.mkdir(parents=True, exist_ok=True)
            # SQLite takes one writer at a time; waiting for a lock is safer than its timeout.
            self._lock = FileLock(f"{self._database}.lock")
        with self.access():
            if self._database and not self._database.exists():
                _create_database(self._database)
            self.client = MlflowClient(uri, registry_uri=uri)

    @contextmanager
    def access(self) -> Iterator[None]:
        """Take turns on SQLite, and give any backend's failure as a ``TrackingError``."""
        try:
            with self._lock:
                yield
        except NsdeRiskError:
            raise
        except Exception as error:
            message = f"The tracking store at {self.uri} cannot be used: {_root_cause(error)}"
            raise TrackingError(without_password(message)) from error

    def experiment_id(self, name: str) -> str:
        """The experiment's id, creating it if need be."""
        from mlflow.exceptions import MlflowException

        with self.access():
            if (experiment := self.client.get_experiment_by_name(name)) is None:
                # MLflow's default is relative to the working directory. A server chooses its own.
                location = artifact_folder(self._database).as_uri() if self._database else None
                try:
                    return str(self.client.create_experiment(name, location))
                except MlflowException:  # on a server, another job may have been faster
                    if (experiment := self.client.get_experiment_by_name(name)) is None:
                        raise
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"The MLflow experiment {name!r} is deleted; restore it or set tracking.experiment."
            )
        return str(experiment.experiment_id)

    def runs(self, status: str, experiment: str | None = None, parent: str = "") -> "list[Run]":
        """The jobs with that status, oldest first, in one experiment or in all, or in one sweep."""
        where = f"status = '{status}'" + (
            f" and tags.`{PARENT_TAG}` = '{parent}'" if parent else ""
        )
        return [run for run in self._search(where, experiment) if SWEEP_TAG not in run.data.tags]

    def latest(self, experiment: str | None, count: int) -> "list[Run]":
        """Runs of any kind, the latest first."""
        with self.access():
            found = [
                run
                for ids in self._experiments(experiment)
                for run in self.client.search_runs(ids, max_results=count)
            ]
        return sorted(found, key=lambda run: -run.info.start_time)[:count]

    def _experiments(self, name: str | None) -> list[list[str]]:
        """The ids of one experiment or of all, in batches that one search can take."""
        experiments = _every_page(self.client.search_experiments)
        ids = [e.experiment_id for e in experiments if name in (None, e.name)]
        return [
            ids[i : i + _EXPERIMENTS_PER_SEARCH]
            for i in range(0, len(ids), _EXPERIMENTS_PER_SEARCH)
        ]

    def _search(self, where: str, experiment: str | None) -> "list[Run]":
        found: list[Run] = []
        with self.access():
            for some in self._experiments(experiment):
                found += _every_page(partial(self.client.search_runs, some, where))
        ours = [run for run in found if HOST_TAG in run.data.tags]
        return sorted(ours, key=lambda run: run.info.start_time)

    def download(self, run_id: str, artifact: str, folder: Path) -> Path | None:
        """Fetch a run's file or folder into ``folder``. None if the run has no such artifact."""
        parent = artifact.rpartition("/")[0] or None
        with self.access():
            if artifact not in {item.path for item in self.client.list_artifacts(run_id, parent)}:
                return None
            folder.mkdir(parents=True, exist_ok=True)
            return Path(self.client.download_artifacts(run_id, artifact, str(folder)))

    def download_model(self, run_id: str, folder: str) -> Path:
        """Fetch a run's saved model into ``folder``."""
        from mlflow.exceptions import MlflowException

        with self.access():
            try:
                found = self.client.list_artifacts(run_id, SAVED_MODEL_ARTIFACT)
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
                where = without_password(self.uri)
                raise InputError(
                    f"There is no run {run_id} at {where}; set tracking.uri."
                ) from None
            if not found:
                raise InputError(f"The run {run_id} has no model: it failed, or trained none.")
            return Path(self.client.download_artifacts(run_id, SAVED_MODEL_ARTIFACT, folder))

    def close_orphans(self, experiment: str) -> None:
        """Mark as KILLED the runs whose process on this machine died without a word."""
        for run in self._search("status = 'RUNNING'", experiment):
            lock = Path(run.data.tags[LOCK_TAG])
            if run.data.tags[HOST_TAG] != socket.gethostname() or not lock.exists():
                continue
            try:
                with FileLock(lock, blocking=False), self.access():
                    # It may have finished since the search.
                    if self.client.get_run(run.info.run_id).info.status == "RUNNING":
                        self.client.set_terminated(run.info.run_id, "KILLED")
            except (Timeout, PermissionError):  # alive, or another user's
                continue
            lock.unlink(missing_ok=True)


def _every_page(search: Callable[..., Any]) -> list[Any]:
    page = search()
    found = list(page)
    while page.token:
        page = search(page_token=page.token)
        found += page
    return found


def _create_database(database: Path) -> None:
    """Migrate under another name: a database killed halfway through would never open again."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory(prefix=".creating-", dir=database.parent) as folder:
        draft = Path(folder) / database.name
        artifacts = artifact_folder(database).as_uri()
        SqlAlchemyStore(f"sqlite:///{draft}", artifacts).engine.dispose()
        draft.replace(database)


def _root_cause(error: BaseException) -> str:
    while inner := error.__cause__ or error.__context__:
        error = inner
    return (str(error).strip() or type(error).__name__).splitlines()[0][:300]
