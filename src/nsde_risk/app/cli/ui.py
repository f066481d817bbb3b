"""``nsde-risk ui``: MLflow's server on the product's store, on loopback only."""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from nsde_risk.app.config.locations import Locations, sqlite_file, without_password
from nsde_risk.app.config.words import parse_words
from nsde_risk.app.console import say
from nsde_risk.app.interrupts import interruptible
from nsde_risk.app.tracking.store import (
    Store,
    TrackingError,
    artifact_folder,
    configure_mlflow,
    require_runs,
)
from nsde_risk.app.tracking.view import runs_page
from nsde_risk.errors import InputError
from nsde_risk.validation import build

_HOST = "127.0.0.1"


@dataclass(frozen=True, kw_only=True)
class UiRequest(Locations):
    """The keys of ``ui``: where the runs are, and the port on which to serve them."""

    port: int = 5000

    def __post_init__(self) -> None:
        if not 0 < self.port < 2**16:
            raise InputError(f"port must lie from 1 to 65535, not {self.port}.")


def ui(words: Sequence[str]) -> int:
    """Serve MLflow's UI until it is stopped, or say where a remote store has its own."""
    request = build(UiRequest, parse_words(words))
    if request.uri.startswith("databricks"):
        print("The runs are in Databricks, which has its own UI.")
        return 0
    if request.uri.startswith(("http://", "https://")):
        server = without_password(request.uri).rstrip("/")
        print(f"The runs are on a server, which has its own UI: {server}{_page(request)}")
        return 0
    require_runs(request.uri)
    _require_free_port(request.port)
    configure_mlflow()
    # Background jobs serve MLflow's other products, and would start several more processes.
    os.environ.setdefault("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    link = f"http://{_HOST}:{request.port}{_page(request)}"
    print(
        f"Starting MLflow's UI; Ctrl-C stops it. In a few seconds, open\n\n  {link}\n", flush=True
    )
    return _serve(_server_command(request))


def _require_free_port(port: int) -> None:
    try:
        socket.create_server((_HOST, port)).close()
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(f"Port {port} cannot be used: {reason}. Set port=.") from None


def _server_command(request: UiRequest) -> list[str]:
    """Return the command that starts MLflow's server on the store."""
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", request.uri]
    command += ["--host", _HOST, "--port", str(request.port), "--workers", "1"]
    database = sqlite_file(request.uri)
    if database:
        command += ["--artifacts-destination", str(artifact_folder(database))]
    return command


def _serve(command: Sequence[str]) -> int:
    """Run the server until it ends, or until Ctrl-C or SIGTERM ends it without a traceback."""
    # Ctrl-C would reach MLflow's inner server twice, from the terminal and passed on, and abort it.
    # Both inherit this mask, and so hear only of this process's SIGTERM.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        server = subprocess.Popen(command)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        with interruptible():
            return server.wait()
    finally:
        server.terminate()
        server.wait()


def _page(request: UiRequest) -> str:
    """Return the path of the page that the link opens, and save its view in the store."""
    try:
        return runs_page(Store(request.uri), request.tracking.experiment)
    except TrackingError as error:  # a store that this user can only read is still worth a look
        say(f"warning: {str(error).rstrip('.')}. The link opens on MLflow's own columns.")
        return "/#/experiments"
