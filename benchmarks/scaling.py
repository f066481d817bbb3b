"""How a backtest's time and memory grow, and what a large book costs."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import nsde_risk
from benchmarks.timing import race
from benchmarks.workload import Workload
from nsde_risk.backtest.loop import forecast
from nsde_risk.risk.portfolios import standard_portfolios
from nsde_risk.scenarios.adaptive import AdaptiveSde
from nsde_risk.scenarios.nsde import NeuralSde

_PEAK_MEMORY = (
    "import sys; from nsde_risk.app.cli import main\n"
    "try: main()\n"
    "finally: print(*(line for line in open('/proc/self/status') if 'VmHWM' in line))"
)


def growth(work: Workload, rounds: int) -> Iterator[str]:
    """The cost of ten times the days, scenarios or portfolios, over the cost of once."""
    standard = standard_portfolios(work.history.lattice)

    def backtest(engine: type, days: int = 20, scenarios: int = 2000, copies: int = 1) -> None:
        portfolios = replace(
            standard,
            names=tuple(f"{name} {copy}" for copy in range(copies) for name in standard.names),
            families=standard.families * copies,
            weights=sparse.vstack([standard.weights] * copies, format="csr"),
        )
        fitted, first = work.fitted(engine(), scenarios), len(work.training)
        with tempfile.TemporaryDirectory() as folder:
            window, place = range(first, first + days), Path(folder)
            forecast(fitted, "bench", work.history, portfolios, window, [1, 5], [0.99], None, place)

    for engine in (NeuralSde, AdaptiveSde):
        sizes: list[dict[str, int]] = [{}, {"days": 200}, {"scenarios": 20_000}, {"copies": 10}]
        once, *larger = race(rounds, *((partial(backtest, engine, **size), 1) for size in sizes))
        days, scenarios, portfolios = np.median(larger / once, axis=1)
        peaks = []
        for size in sizes[:2]:
            tracemalloc.start()
            backtest(engine, **size)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        yield (
            f"{engine.__name__}: time x{days:.1f} for 10x days, x{scenarios:.1f} for 10x "
            f"scenarios, x{portfolios:.1f} for 10x portfolios; "
            f"peak memory x{peaks[1] / peaks[0]:.2f} for 10x days"
        )


def large_book(work: Workload) -> str:
    """``nsde-risk var`` on 10,000 distinct options with 5,000 scenarios, in a new process."""
    rng, history, size = np.random.default_rng(0), work.history, 10_000
    book = {
        "underlying": rng.choice(["SYN1", "SYN2"], size),
        "type": rng.choice(["call", "put"], size),
        "expiry": history.dates[-1] + rng.integers(5, 730, size),
        "strike": (history.spot[-1] * rng.uniform(0.7, 1.3, size)).round(2),
        "quantity": rng.integers(1, 50, size) * rng.choice([-1, 1], size),
    }
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(book).to_csv(Path(folder) / "book.csv", index=False)
        nsde_risk.save_model(replace(work.saved, scenarios=5000), Path(folder) / "model")
        command = [sys.executable, "-c", _PEAK_MEMORY, "var", "model=model", "book=book.csv"]
        for out in ("warm_up", "timed"):
            start = time.perf_counter()
            done = subprocess.run(
                [*command, f"out={out}"], cwd=folder, capture_output=True, text=True, check=True
            )
            seconds = time.perf_counter() - start
    megabytes = int(done.stdout.split()[-2]) / 1024
    return f"var on {size:,} positions: {seconds:.1f} s and {megabytes:.0f} MB, with start-up"
