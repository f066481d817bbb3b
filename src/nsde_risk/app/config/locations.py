"""Where runs, the tracking store and the cache live. Every path that leaves here is absolute."""

import os
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path

from nsde_risk.errors import InputError

_SQLITE = "sqlite:///"


def checkout() -> Path | None:
    """Return the source checkout that this code runs from, or None for an installed package."""
    root = Path(__file__).resolve().parents[4]
    return root if (root / "src" / "nsde_risk").is_dir() and (root / "conf").is_dir() else None


def default_home() -> str:
    """Return the folder that holds ``outputs/`` and ``mlruns/`` if ``home`` is not given."""
    return str(absolute(os.environ.get("NSDE_RISK_HOME") or checkout() or Path.cwd()))


def absolute(path: str | Path) -> Path:
    """Return a path with ``~`` expanded and links resolved."""
    return Path(path).expanduser().resolve()


@dataclass(frozen=True)
class TrackingOptions:
    """The ``tracking.*`` keys.

    Attributes:
        uri: an MLflow server, ``databricks``, a database URI or a folder; None is
            ``$MLFLOW_TRACKING_URI``, else ``mlruns`` under ``home``.
        experiment: the MLflow experiment.
    """

    uri: str | None = None
    experiment: str | None = None

    def __post_init__(self) -> None:
        if self.experiment is not None and not self.experiment.strip():
            raise InputError("tracking.experiment cannot be empty.")


@dataclass(frozen=True, kw_only=True)
class Locations:
    """The keys with which every command finds the runs.

    Attributes:
        home: holds ``outputs/`` and ``mlruns/``. It is ``$NSDE_RISK_HOME``, else the checkout, else
            the working directory.
    """

    home: str = field(default_factory=default_home)
    tracking: TrackingOptions = field(default_factory=TrackingOptions)

    @property
    def uri(self) -> str:
        """The tracking URI. A folder stands for the SQLite store in it."""
        uri = self.tracking.uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{self.home}/mlruns"
        database = sqlite_file(uri)
        if database:
            return f"{_SQLITE}{absolute(database)}"
        if uri == "databricks" or ("://" in uri and not uri.startswith("file://")):
            return uri
        path = absolute(uri.removeprefix("file://").removeprefix("file:"))
        database = path if path.suffix == ".db" else path / "mlflow.db"
        return f"{_SQLITE}{database}"

    @property
    def store_keys(self) -> str:
        """The text to append to another command so that it finds this store; empty by default."""
        if self.uri == Locations().uri:
            return ""
        return f" tracking.uri={shlex.quote(without_password(self.uri))}"


def without_password(text: str) -> str:
    """Remove the user's name and password from each URI in a text."""
    return re.sub(r"://[^/@\s]*@", "://", text)


def sqlite_file(uri: str) -> Path | None:
    """Return the database file of a SQLite URI, or None for any other store."""
    return Path(uri.removeprefix(_SQLITE)) if uri.startswith(_SQLITE) else None
