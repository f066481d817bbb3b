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
        """Copy a commit of this repository, or else its working tree."""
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
        return self.folder / "src"

    @property
    def latest(self) -> Path:
        return self.folder / "home" / "outputs" / "latest"

    def command(self, *words: str) -> None:
        inherited = {key: text for key, text in os.environ.items() if key not in _NOT_INHERITED}
        own = {
            "PYTHONPATH": str(self.source),
            "NSDE_RISK_HOME": str(self.folder / "home"),
            "NUMBA_CACHE_DIR": str(self.folder / "kernels"),
        }
        command = [sys.executable, "-m", "nsde_risk.app", *words]
        done = subprocess.run(command, cwd=self.folder, env=inherited | own, capture_output=True)
        if done.returncode:
            raise SystemExit(f"{self.folder.name}: {words[0]} failed:\n{done.stderr.decode()}")

    def cold_run(self) -> None:
        """Do the default run with no stage cached, no kernel compiled and no MLflow store."""
        for name in "home", "kernels":
            shutil.rmtree(self.folder / name, ignore_errors=True)
        self.command("run")


def default_run_vs_release(today: Version, release: Version, rounds: int) -> Comparison:
    """Time the default run. The engine ``nsde`` has not changed, so it must score as it did."""
    seconds = race(rounds, (today.cold_run, 1), (release.cold_run, 1), warm_up=False)
    key = "backtest/SYN1/nsde/h1/var99/pinball_ratio"
    ours, theirs = (json.loads((v.latest / "metrics.json").read_text()) for v in (today, release))
    return Comparison(seconds, agree("gap in nsde's loss", abs(ours[key] - theirs[key]), 1e-3))


def example_var_vs_release(today: Version, release: Version, rounds: int) -> Comparison:
    return _var(today, release, "example", rounds)


def large_var_vs_release(today: Version, release: Version, rounds: int) -> Comparison:
    book = today.folder / "book.csv"
    history = nsde_risk.load_model(today.latest).histories["SYN1"]
    random_book(history, 50_000).to_csv(book, index=False)
    return _var(today, release, str(book), rounds)


def _var(today: Version, release: Version, book: str, rounds: int) -> Comparison:
    """Time ``var``, each with the model of its own default run. Their marks must agree."""
    versions = today, release
    jobs = (
        partial(v.command, "var", f"model={v.latest}", f"book={book}", "out=risk") for v in versions
    )
    seconds = race(rounds, *((job, 1) for job in jobs))
    counts = [len(pd.read_csv(v.folder / "risk" / "scenarios.csv")) for v in versions]
    agree("gap in the number of scenarios", np.ptp(counts), 0)
    ours, theirs = (pd.read_csv(v.folder / "risk" / "positions.csv")["value"] for v in versions)
    gap = np.abs(ours - theirs).sum() / np.abs(theirs).sum()
    return Comparison(seconds, agree("relative gap in values", gap, 1e-3))


SLOWDOWNS = {
    default_run_vs_release: 1.25,
    example_var_vs_release: 1.15,
    large_var_vs_release: 1.15,
}
"""Each job, with the most that its time may be over the release's. The run must come first."""
