"""Running the command line in this process, which saves seconds of imports each time."""

import io
import json
import os
import subprocess
import sys
import uuid
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pytest

from nsde_risk.app.cli import dispatch
from nsde_risk.app.tracking.store import FOLDER_TAG, Store
from nsde_risk.market.synthetic import SyntheticSettings

ROOT = Path(__file__).resolve().parents[2]

MARKET = SyntheticSettings(
    start="2017-11-01",
    end="2019-01-31",
    underlyings=("SYN1",),
    days=(30, 91, 182),
    deltas=(0.2, 0.35, 0.5, 0.65, 0.8),
)
TINY_MARKET = (
    "dataset=synthetic_small",
    f"dataset.start={MARKET.start}",
    f"dataset.end={MARKET.end}",
    "dataset.underlyings=[SYN1]",
    f"dataset.days={list(MARKET.days)}",
    f"dataset.deltas={list(MARKET.deltas)}",
)
TINY_MODEL = (
    "budget=smoke",
    "dynamics.width=16",
    "dynamics.index_width=8",
    "secondary.count=3",
    "report.enabled=false",
)
TINY = (*TINY_MARKET, *TINY_MODEL, "engines=[nsde,fhs_iv]")
BOOK = pd.DataFrame(
    {
        "underlying": "SYN1",
        "type": ["call", "put"],
        "expiry": ["2020-03-20", "2020-06-19"],
        "strike": [2100.0, 1900.0],
        "quantity": [10, -5],
    }
)


@dataclass(frozen=True)
class CommandResult:
    """A command's exit status and output, and the folder that it wrote to if it was ``run``."""

    status: int
    out: str
    err: str
    folder: Path | None = None

    def check(self):
        """Assert that the command succeeded, and return the result."""
        assert self.status == 0, self.err
        return self

    def job(self, number):
        """Return the result with the folder of one job of the sweep."""
        return replace(self, folder=self.folder / str(number))

    @property
    def metrics(self):
        return json.loads((self.folder / "metrics.json").read_text())

    @property
    def forecasts(self):
        return pd.read_parquet(self.folder / "forecasts.parquet")

    @property
    def log(self):
        return (self.folder / "run.log").read_text()

    @property
    def built(self):
        """The stages that did not come from the cache."""
        return [
            line.split("Building ")[1].split()[0]
            for line in self.log.splitlines()
            if "Building " in line
        ]

    def refusal(self):
        """The message of a command that failed as it should: with one error and no traceback."""
        errors = [line for line in self.err.splitlines() if "error: " in line]
        assert self.status == 1 and len(errors) == 1 and "raceback" not in self.err, self.err
        return errors[0]


@dataclass(frozen=True)
class Cli:
    """The ``nsde-risk`` command, with its runs, store and cache under ``home``."""

    home: Path

    def __call__(self, *words):
        out = io.StringIO()
        err = io.StringIO()
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(out), redirect_stderr(err):
            patch.setenv("NSDE_RISK_HOME", str(self.home))
            patch.delenv("MLFLOW_TRACKING_URI", raising=False)
            status = dispatch([str(word) for word in words])
        return CommandResult(status, out.getvalue(), err.getvalue())

    def run(self, *words, folder=None):
        """Call ``nsde-risk run``, into a new folder unless one is given."""
        folder = folder or self.new_folder()
        return replace(self("run", *words, *_into(folder)), folder=folder)

    def spawn(self, *words, module=("nsde_risk.app",)):
        """Call ``nsde-risk run`` in a process of its own."""
        folder = self.new_folder()
        environment = os.environ | {"NSDE_RISK_HOME": str(self.home)}
        environment.pop("MLFLOW_TRACKING_URI", None)
        command = [sys.executable, "-m", *module, "run", *words, *_into(folder)]
        done = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900
        )
        return CommandResult(done.returncode, done.stdout, done.stderr, folder)

    def new_folder(self):
        return self.home / "outputs" / f"run-{uuid.uuid4().hex[:8]}"

    @property
    def store(self):
        return Store(f"sqlite:///{self.home}/mlruns/mlflow.db")

    def tracked(self, result, store=None):
        """The latest MLflow run that wrote to a result's folder."""
        client = (store or self.store).client
        experiments = [experiment.experiment_id for experiment in client.search_experiments()]
        return client.search_runs(experiments, f"tags.`{FOLDER_TAG}` = '{result.folder}'")[0]


def _into(folder):
    return f"hydra.run.dir='{folder}'", f"hydra.sweep.dir='{folder}'"
