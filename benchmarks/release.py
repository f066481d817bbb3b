"""Whole commands beside the release: the default run from cold, and ``var``."""

import compileall
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

import nsde_risk
from benchmarks.timing import Comparison, agree, race
from benchmarks.workload import random_book

RELEASE = "828f4b8"
"""The latest release. A change may cost some speed beside it, within ``SLOWDOWNS``."""
_ROOT = Path(__file__).resolve().parents[1]
# Whole jobs run as a user's would, and not on the single thread of the other benchmarks.
_NOT_INHERITED = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MLFLOW_TRACKING_URI")


@dataclass(frozen=True)
class Version:
    """A copy of the package, laid out and byte-compiled as pip would, on today's libraries."""

    folder: Path

    @classmethod
    def of(cls, folder: Path, commit: str | None) -> Self:
        """Copy a commit of this repository into ``folder``, or the working tree if it is None."""
        if commit is None:
            for part in "src", "conf":
                shutil.copytree(_ROOT / part, folder / part, ignore=lambda *_: ["__pycache__"])
        else:
            command = ["git", "-C", str(_ROOT), "archive", commit, "src", "conf"]
            archive = subprocess.run(command, stdout=subprocess.PIPE)
            if archive.returncode:
                raise SystemExit(f"The release, {commit}, is not in this clone's history.")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        (folder / "conf").rename(folder / "src" / "nsde_risk" / "conf")
        compileall.compile_dir(folder / "src", quiet=1)
        return cls(folder)

    @property
    def source(self) -> Path:
        """The folder from which this version's package is imported."""
        return self.folder / "src"

    @property
    def latest(self) -> Path:
        """The output folder of this version's latest run."""
        return self.folder / "home" / "outputs" / "latest"

    def command(self, *words: str) -> None:
        """Run this version's ``nsde-risk`` with its own home and kernels, and stop if it fails."""
        inherited = {key: text for key, text in os.environ.items() if key not in _NOT_INHERITED}
        folders = {
            "PYTHONPATH": str(self.source),
            "NSDE_RISK_HOME": str(self.folder / "home"),
            "NUMBA_CACHE_DIR": str(self.folder / "kernels"),
        }
        command = [sys.executable, "-m", "nsde_risk.app", *words]
        environment = inherited | folders
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True)
        if done.returncode:
            raise SystemExit(f"{self.folder.name}: {words[0]} failed:\n{done.stderr.decode()}")

    def cold_run(self) -> None:
        """Do the default run with no stage cached, no kernel compiled and no MLflow store."""
        for name in "home", "kernels":
            shutil.rmtree(self.folder / name, ignore_errors=True)
        self.command("run")

    def metric(self, key: str) -> float:
        """Return one of the metrics of this version's latest run."""
        metrics = json.loads((self.latest / "metrics.json").read_text())
        return metrics[key]

    def var_table(self, name: str) -> pd.DataFrame:
        """Return one of the CSV files that this version's latest ``var`` wrote."""
        return pd.read_csv(self.folder / "risk" / name)


def default_run_vs_release(today: Version, release: Version, rounds: int) -> Comparison:
    """Time the default run. The engine ``nsde`` has not changed, so it must score as it did."""
    seconds = race(rounds, (today.cold_run, 1), (release.cold_run, 1), warm_up=False)
    key = "backtest/SYN1/nsde/h1/var99/pinball_ratio"
    gap = abs(today.metric(key) - release.metric(key))
    return Comparison(seconds, agree("gap in nsde's loss", gap, limit=1e-3))


def example_var_vs_release(today: Version, release: Version, rounds: int) -> Comparison:
    """Time ``var`` on the example book."""
    return _time_var(today, release, "example", rounds)


def large_var_vs_release(today: Version, release: Version, rounds: int) -> Comparison:
    """Time ``var`` on a random book of 50,000 options."""
    book = today.folder / "book.csv"
    history = nsde_risk.load_model(today.latest).histories["SYN1"]
    random_book(history, 50_000).to_csv(book, index=False)
    return _time_var(today, release, str(book), rounds)


def _time_var(today: Version, release: Version, book: str, rounds: int) -> Comparison:
    """Time ``var``, each with the model of its own default run. Their marks must agree."""
    versions = (today, release)
    rivals = []
    for version in versions:
        job = partial(version.command, "var", f"model={version.latest}", f"book={book}", "out=risk")
        rivals.append((job, 1))
    seconds = race(rounds, *rivals)

    scenario_counts = [len(version.var_table("scenarios.csv")) for version in versions]
    agree("gap in the number of scenarios", np.ptp(scenario_counts), limit=0)
    values = today.var_table("positions.csv")["value"]
    released_values = release.var_table("positions.csv")["value"]
    gap = np.abs(values - released_values).sum() / np.abs(released_values).sum()
    return Comparison(seconds, agree("relative gap in values", gap, limit=1e-3))


SLOWDOWNS = {
    default_run_vs_release: 1.25,
    example_var_vs_release: 1.15,
    large_var_vs_release: 1.15,
}
"""The largest ratio of each job's time to the release's that meets the target.

The default run must come first, since the other jobs use the models that it trains.
"""
