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
        return self.long_peak / self.short_peak

    def lines(self) -> Iterator[str]:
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
    """One file for each day of the made-up history."""
    folder.mkdir(parents=True)
    files = []
    for frame in full_chains(days):
        files.append(folder / f"spx_{frame.date[0]}.csv.gz")
        with gzip.open(files[-1], "wb", compresslevel=1) as file:
            csv.write_csv(pa.Table.from_pandas(frame), file, csv.WriteOptions(quoting_style="none"))
    return files


def _prepare(days: int, first: Path, source: Path, cache: Path) -> tuple[float, int]:
    """Run ``chains_job`` in a process of its own, and return its seconds and its peak bytes."""
    script = Path(__file__).with_name("chains_job.py")
    command = [sys.executable, "-P", script, first, source, cache]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    result = json.loads(done.stdout)
    if result["days"] != days:
        raise SystemExit(f"Only {result['days']} of {days} days were prepared.")
    return result["seconds"], result["peak"]


def full_chain_figures(days: int = 20, rounds: int = 3) -> ChainFigures:
    """Measure a history of ``days`` days ``rounds`` times, and one ten times as long once."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        short = root / "short"
        long = root / "long"
        write_days(short, days)
        first, *_, last = write_days(long, 10 * days + 1)
        held_back = last.rename(root / last.name)

        # Compiling kernels takes more memory than the work does, so it has a process of its own.
        _prepare(1, first, first, root / "compiling")
        short_runs = [_prepare(days, first, short, root / str(turn)) for turn in range(rounds)]
        long_seconds, long_peak = _prepare(10 * days, first, long, root / "cache")
        held_back.rename(last)
        added_seconds, _ = _prepare(10 * days + 1, first, long, root / "cache")
    short_seconds, short_peak = np.median(short_runs, axis=0)
    return ChainFigures(
        days, short_seconds, long_seconds, added_seconds, int(short_peak), long_peak
    )
