"""Preparing full chains: the time, the peak memory, and the cost of one more day (Linux)."""

import gzip
import json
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

MEMORY_TARGET = 1.5
"""Ten times the days may take at most this many times the memory."""


@dataclass(frozen=True)
class ChainFigures:
    """The cost of going from one gzipped CSV file a day to the histories on their lattice.

    Attributes:
        days: the length of the short history. The long one has ten times as many.
        short_seconds, long_seconds: the time for each, with an empty cache.
        added_seconds: the time for the long one once it is cached, and has gained a day.
        short_peak, long_peak: the peak memory for each, in bytes.
    """

    days: int
    short_seconds: float
    long_seconds: float
    added_seconds: float
    short_peak: int
    long_peak: int

    @property
    def memory_ratio(self) -> float:
        """The peak memory for the long history, over that for the short one."""
        return self.long_peak / self.short_peak

    def lines(self) -> Iterator[str]:
        """Yield the report: a line on memory and its target, and a line on time."""
        verdict = "met" if self.memory_ratio <= MEMORY_TARGET else "MISSED"
        yield (
            f"ten times the days {self.memory_ratio:.2f}x the memory, target {MEMORY_TARGET:g} "
            f"{verdict}; {self.short_peak / 1e6:.0f} MB for {self.days} days and "
            f"{self.long_peak / 1e6:.0f} MB for {10 * self.days}"
        )
        yield (
            f"{self.days} days take {self.short_seconds:.1f} s, {10 * self.days} days "
            f"{self.long_seconds:.1f} s, and with one more {self.added_seconds:.1f} s"
        )


def write_days(folder: Path, days: int) -> list[Path]:
    """Write a gzipped CSV file for each day of the made-up history, and return them in order."""
    folder.mkdir(parents=True)
    files = []
    for frame in full_chains(days):
        path = folder / f"spx_{frame.date[0]}.csv.gz"
        with gzip.open(path, "wb", compresslevel=1) as file:
            csv.write_csv(pa.Table.from_pandas(frame), file, csv.WriteOptions(quoting_style="none"))
        files.append(path)
    return files


def _prepare(days: int, warm_up_file: Path, source: Path, cache: Path) -> tuple[float, int]:
    """Run ``chains_job`` in a process of its own, and return its seconds and its peak bytes.

    Args:
        days: how many days the job must find in ``source``.
        warm_up_file: a small file on which the job loads its kernels before it is timed.
    """
    script = Path(__file__).with_name("chains_job.py")
    command = [sys.executable, "-P", script, warm_up_file, source, cache]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    result = json.loads(done.stdout)
    if result["days"] != days:
        raise SystemExit(f"Only {result['days']} of {days} days were prepared.")
    return result["seconds"], result["peak"]


def full_chain_figures(days: int = 20, rounds: int = 3) -> ChainFigures:
    """Measure a history of ``days`` days ``rounds`` times, and one ten times as long once."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        short_folder = root / "short"
        long_folder = root / "long"
        long_days = 10 * days
        write_days(short_folder, days)
        first_file, *_, last_file = write_days(long_folder, long_days + 1)
        # The last day is put aside, to be added once the others are cached.
        put_aside = last_file.rename(root / last_file.name)

        # Compiling kernels takes more memory than the work does, so it has a process of its own.
        _prepare(1, first_file, source=first_file, cache=root / "compiling")
        short_runs = [
            _prepare(days, first_file, short_folder, cache=root / str(turn))
            for turn in range(rounds)
        ]
        long_cache = root / "cache"
        long_seconds, long_peak = _prepare(long_days, first_file, long_folder, long_cache)
        put_aside.rename(last_file)
        added_seconds, _ = _prepare(long_days + 1, first_file, long_folder, long_cache)
    short_seconds, short_peak = np.median(short_runs, axis=0)
    return ChainFigures(
        days=days,
        short_seconds=short_seconds,
        long_seconds=long_seconds,
        added_seconds=added_seconds,
        short_peak=int(short_peak),
        long_peak=long_peak,
    )
