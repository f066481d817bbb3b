"""How a backtest's time and memory grow."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.timing import race
from benchmarks.workload import Workload
from nsde_risk.backtest.loop import forecast
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.nsde_engine import NeuralSde
from nsde_risk.risk.portfolios import standard_portfolios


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
