"""Preparing full chains beside the release: time, peak memory, and one more day (Linux).

``python -m benchmarks.chains RELEASE/src`` runs it alone.
"""

import gzip
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.full_chains import full_chains
from benchmarks.timing import Comparison

SPEED_TARGET, MEMORY_TARGET = 4.0, 1.5
"""The least speed over the release's, and the most memory for ten times the days."""


@dataclass(frozen=True)
class ChainFigures:
    """For one gzipped CSV file a day, from the files to the histories on their lattice.

    Attributes:
        speed: seconds a day over ``days`` days, with an empty cache.
        peaks: bytes at ``days`` days, and at ten times as many.
        long_seconds: for the longer history with an empty cache, and then with one more day.
    """

    days: int
    speed: Comparison
    peaks: tuple[int, int]
    release_peak: int
    long_seconds: tuple[float, float]

    @property
    def speed_ratio(self) -> float:
        return float(np.median(self.speed.ratios))

    @property
    def memory_ratio(self) -> float:
        return self.peaks[1] / self.peaks[0]

    def lines(self) -> Iterator[str]:
        yield self.speed.line("chains_vs_release", SPEED_TARGET)
        lean = self.memory_ratio <= MEMORY_TARGET
        yield (
            f"ten times the days {self.memory_ratio:.2f}x the memory, target {MEMORY_TARGET:g} "
            f"{'met' if lean else 'MISSED'}; {self.peaks[0] / 1e6:.0f} MB for {self.days} days "
            f"(the release {self.release_peak / 1e6:.0f} MB) and {self.peaks[1] / 1e6:.0f} MB "
            f"for {10 * self.days}"
        )
        yield (
            f"{10 * self.days} days take {self.long_seconds[0]:.1f} s, and with one more "
            f"{self.long_seconds[1]:.1f} s"
        )


def write_days(folder: Path, days: int) -> list[Path]:
    """One file for each day of the made-up history."""
    folder.mkdir(parents=True)
    files = []
    for frame in full_chains(days):
        files.append(folder / f"spx_{frame.date[0]}.csv.gz")
        with gzip.open(files[-1], "wb", compresslevel=1) as file:
            csv.write_csv(pa.Table.from_pandas(frame), file, csv.WriteOptions(quoting_style="none"))
    return files


def _job(days: int, *arguments: Path, source: Path | None = None) -> tuple[float, int]:
    """The seconds and peak bytes of ``chains_job``, with the code in ``source`` or today's."""
    command = [sys.executable, "-P", Path(__file__).with_name("chains_job.py"), *arguments]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    result = json.loads(done.stdout)
    if result["days"] != days:
        raise SystemExit(f"Only {result['days']} of {days} days were prepared.")
    return result["seconds"], result["peak"]


def full_chain_figures(release: Path, days: int = 20, rounds: int = 3) -> ChainFigures:
    """Measure today's code and the ``release``, which is the folder that holds its package."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        short, long = root / "short", root / "long"
        first, *_, today = write_days(long, 10 * days + 1)
        today = today.rename(root / today.name)
        write_days(short, days)
        # Compiling kernels takes more memory than the work does, so it has a process of its own.
        _job(1, first, first, root / "compiling")
        _job(1, first, first, source=release)
        runs = np.array(
            [
                (
                    _job(days, first, short, root / f"{turn}"),
                    _job(days, first, short, source=release),
                )
                for turn in range(rounds)
            ]
        )
        cold, long_peak = _job(10 * days, first, long, root / "cache")
        today.rename(long / today.name)
        added, _ = _job(10 * days + 1, first, long, root / "cache")
    peak, release_peak = np.median(runs[:, :, 1], axis=0).astype(int).tolist()
    speed = Comparison(runs[:, :, 0].T / days, f"both keep all {days} days")
    return ChainFigures(days, speed, (peak, long_peak), release_peak, (cold, added))


if __name__ == "__main__":
    print(*full_chain_figures(Path(sys.argv[1])).lines(), sep="\n")
