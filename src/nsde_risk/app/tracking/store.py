"""The MLflow store: connecting to it safely, and finding runs in it."""

import os
import socket
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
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
COMMIT_TAG = "mlflow.source.git.commit"

# Sweeps: a parent has the first, and its jobs the next two.
SWEEP_TAG = "nsde_risk.sweep"
PARENT_TAG = "mlflow.parentRunId"
SWEPT_TAG = "nsde_risk.swept"
# Sorted downwards it gives the latest command first, and under a sweep its jobs in their order.
ORDER_TAG = "nsde_risk.order"
# The engines whose forecasts do not depend on the seed, so that one seed is enough for a verdict.
SEEDLESS_TAG = "nsde_risk.seedless_engines"
# For people.
NOTE_TAG = "mlflow.note.content"
VERDICT_TAG = "verdict"

MODEL_ARTIFACT = "model"
SAVED_MODEL_ARTIFACT = f"{MODEL_ARTIFACT}/artifacts/model"
"""Where the run folder's ``model/`` lies inside the pyfunc."""

_HIGHEST_RANK = 999_999
"""The second part of an order tag counts down from this, the highest number of its six digits."""
_SHORT_DIGEST_LENGTH = 8
_CAUSE_LENGTH = 300
"""The most characters of a backend's error that are shown."""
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
    """Set MLflow's environment variables, except any that the user has. Call it before import."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def now_in_milliseconds() -> int:
    """Return the time as MLflow counts it, in milliseconds since the epoch."""
    return time.time_ns() // 10**6


def short_digest(digest: str) -> str:
    """Return the start of a fingerprint or a run's id, by which people tell it from others."""
    return digest[:_SHORT_DIGEST_LENGTH]


def is_trial(params: Mapping[str, str]) -> bool:
    """Tell from a run's parameters whether it is a trial of a search."""
    return "search.objective" in params


def order_tag(started: int, job: int | None = None) -> str:
    """Return the value of ``ORDER_TAG`` for a command, or for one job of a sweep.

    Args:
        started: when the command started, in milliseconds since the epoch.
        job: the job's number in its sweep, from 0.
    """
    position = 0 if job is None else job + 1
    return f"{started:015}.{_HIGHEST_RANK - position:06}"


def launch_order(run: "Run") -> tuple[int, int]:
    """Return a key that sorts runs by when their command started, and a sweep's jobs as listed."""
    tag = run.data.tags.get(ORDER_TAG, order_tag(run.info.start_time))
    started, _, rank = tag.partition(".")
    return int(started), _HIGHEST_RANK - int(rank)


def artifact_folder(database: Path) -> Path:
    """Return the folder in which a SQLite store keeps its runs' files."""
    return database.parent / "artifacts"


def require_runs(uri: str) -> None:
    """Refuse a local store that does not exist, rather than leave an empty one behind."""
    database = sqlite_file(uri)
    if database and not database.exists():
        raise InputError(
            f"There are no runs at {uri}. Start one with `nsde-risk run`, or set tracking.uri."
        )


class Store:
    """A connection to the MLflow store at ``uri``. Use ``client`` only within ``access()``.

    Args:
        create: whether to create a SQLite store that does not exist, which is otherwise refused.
    """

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
        """Return the id of the experiment, which is created if need be."""
        from mlflow.exceptions import MlflowException

        with self.access():
            experiment = self.client.get_experiment_by_name(name)
            if experiment is None:
                # MLflow's default is relative to the working directory. A server chooses its own.
                location = artifact_folder(self._database).as_uri() if self._database else None
                try:
                    return str(self.client.create_experiment(name, location))
                except MlflowException:  # on a server, another job may have been faster
                    experiment = self.client.get_experiment_by_name(name)
                    if experiment is None:
                        raise
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"The MLflow experiment {name!r} is deleted; restore it or set tracking.experiment."
            )
        return str(experiment.experiment_id)

    def runs(self, status: str, experiment: str | None = None, parent: str = "") -> "list[Run]":
        """Return the jobs' runs with that status, oldest first, and no sweep's parent run.

        Args:
            experiment: the name of the one to search, or None for all.
            parent: the id of a sweep's run, to get only its jobs.
        """
        condition = f"status = '{status}'"
        if parent:
            condition += f" and tags.`{PARENT_TAG}` = '{parent}'"
        runs = self._search(condition, experiment)
        return [run for run in runs if SWEEP_TAG not in run.data.tags]

    def latest(self, experiment: str | None, count: int) -> "list[Run]":
        """Return the ``count`` latest runs of any kind and status, the latest first."""
        runs: list[Run] = []
        with self.access():
            for ids in self._experiment_batches(experiment):
                runs += self.client.search_runs(ids, max_results=count)
        return sorted(runs, key=lambda run: -run.info.start_time)[:count]

    def _experiment_batches(self, name: str | None) -> list[list[str]]:
        """Return the ids of one experiment or of all, in batches that one search can take."""
        experiments = _every_page(self.client.search_experiments)
        ids = [each.experiment_id for each in experiments if name in (None, each.name)]
        return [
            ids[start : start + _EXPERIMENTS_PER_SEARCH]
            for start in range(0, len(ids), _EXPERIMENTS_PER_SEARCH)
        ]

    def _search(self, condition: str, experiment: str | None) -> "list[Run]":
        """Return the product's runs that meet a condition in MLflow's syntax, oldest first."""
        runs: list[Run] = []
        with self.access():
            for ids in self._experiment_batches(experiment):
                runs += _every_page(partial(self.client.search_runs, ids, condition))
        product_runs = [run for run in runs if HOST_TAG in run.data.tags]
        return sorted(product_runs, key=lambda run: run.info.start_time)

    def download(self, run_id: str, artifact: str, folder: Path) -> Path | None:
        """Fetch a run's file or folder into ``folder``. Return its path, or None if it has none."""
        parent = artifact.rpartition("/")[0] or None
        with self.access():
            if artifact not in {item.path for item in self.client.list_artifacts(run_id, parent)}:
                return None
            folder.mkdir(parents=True, exist_ok=True)
            return Path(self.client.download_artifacts(run_id, artifact, str(folder)))

    def download_model(self, run_id: str, folder: str) -> Path:
        """Fetch a run's saved model into ``folder``, and return its path."""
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
        """Mark as KILLED the runs whose process on this machine died without ending them.

        Such a run is still RUNNING, but nobody holds its lock file.
        """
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
    """Return all the results of one of MLflow's searches, which come a page at a time."""
    page = search()
    found = list(page)
    while page.token:
        page = search(page_token=page.token)
        found += page
    return found


def _create_database(database: Path) -> None:
    """Create a SQLite store under another name, and then move it into place.

    A database whose process was killed halfway through its migrations would never open again.
    """
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    with tempfile.TemporaryDirectory(prefix=".creating-", dir=database.parent) as folder:
        draft = Path(folder) / database.name
        artifacts = artifact_folder(database).as_uri()
        SqlAlchemyStore(f"sqlite:///{draft}", artifacts).engine.dispose()
        draft.replace(database)


def _root_cause(error: BaseException) -> str:
    """Return the first line of the innermost error in a chain of them."""
    inner = error.__cause__ or error.__context__
    if inner:
        return _root_cause(inner)
    message = str(error).strip() or type(error).__name__
    return message.splitlines()[0][:_CAUSE_LENGTH]
