"""How a backtest's time and memory grow."""

import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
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


def _peak_bytes(job: Callable[[], None]) -> int:
    """Run a job, and return the most memory that ``tracemalloc`` saw it hold at once."""
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def growth(work: Workload, rounds: int) -> Iterator[str]:
    """Yield a line an engine on the cost of ten times the days, scenarios or portfolios."""
    standard = standard_portfolios(work.history.lattice)

    def backtest(engine: type, days: int = 20, scenarios: int = 2000, copies: int = 1) -> None:
        """Fit a new engine, and backtest it on ``copies`` copies of the standard portfolios."""
        portfolios = replace(
            standard,
            names=tuple(f"{name} {copy}" for copy in range(copies) for name in standard.names),
            families=standard.families * copies,
            weights=sparse.vstack([standard.weights] * copies, format="csr"),
        )
        fitted = work.fitted(engine(), scenarios)
        first_test_day = len(work.training)
        with tempfile.TemporaryDirectory() as folder:
            forecast(
                fitted,
                name="bench",
                history=work.history,
                portfolios=portfolios,
                days=range(first_test_day, first_test_day + days),
                horizons=[1, 5],
                levels=[0.99],
                folder=Path(folder),
            )

    for engine in (NeuralSde, AdaptiveSde):
        base = partial(backtest, engine)
        more_days = partial(base, days=200)
        more_scenarios = partial(base, scenarios=20_000)
        more_portfolios = partial(base, copies=10)
        seconds = race(rounds, (base, 1), (more_days, 1), (more_scenarios, 1), (more_portfolios, 1))
        time_ratios = seconds[1:] / seconds[0]
        days_ratio, scenarios_ratio, portfolios_ratio = np.median(time_ratios, axis=1)
        base_peak = _peak_bytes(base)
        memory_ratio = _peak_bytes(more_days) / base_peak
        yield (
            f"{engine.__name__}: time x{days_ratio:.1f} for 10x days, "
            f"x{scenarios_ratio:.1f} for 10x scenarios, "
            f"x{portfolios_ratio:.1f} for 10x portfolios; "
            f"peak memory x{memory_ratio:.2f} for 10x days"
        )
