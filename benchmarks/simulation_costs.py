"""What the scores of scenarios add to a backtest's time, and the memory of many long paths.

    python -m benchmarks.simulation_costs FILE TEST_START TEST_END

FILE holds one underlying. The paths start on TEST_END.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import nsde_risk
from nsde_risk.backtest.simulator.scenario_scores import ScenarioScorer
from nsde_risk.study import backtest_results, backtesting

ENGINES = ["nsde", "nsde_filtered", "nsde_adaptive", "fhs_iv"]
PATHS = 10_000
DAYS = 252


class Stopwatch:
    """Adds up the processor time of the functions that it wraps."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def timing(self, owner: object, name: str) -> Any:
        """A context in which calls of ``owner.name`` are timed."""
        function: Callable[..., Any] = getattr(owner, name)

        def timed(*arguments: Any, **named: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **named)
            self.seconds += time.process_time() - start
            return result

        return patch.object(owner, name, timed)


def scoring_cost(file: str, start: str, end: str, engines: list[str]) -> tuple[float, Any]:
    """The scores' time over that of the forecasts and their tests, and the model.

    Preparation and training are left out, which would only make the share smaller.
    """
    scores = Stopwatch()
    whole = Stopwatch()
    with ExitStack() as stack:
        stack.enter_context(scores.timing(ScenarioScorer, "add"))
        stack.enter_context(scores.timing(backtest_results, "summarise_scores"))
        stack.enter_context(whole.timing(backtesting.Backtester, "_forecast"))
        stack.enter_context(whole.timing(backtesting, "evaluate_backtest"))
        result = nsde_risk.run_backtest(file, start, end, engines=engines, horizons=[1])
    return scores.seconds / (whole.seconds - scores.seconds), result.model


def path_costs(model: str, engine: str) -> str:
    """For a process of its own, whose peak memory is then that of the paths. Linux only."""
    nsde_risk.simulate_arrays(model, days=2, paths=2, engine=engine)  # loads every library
    resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
    before = resident_pages * resource.getpagesize()
    start = time.process_time()
    paths = nsde_risk.simulate_arrays(model, days=DAYS, paths=PATHS, engine=engine)
    seconds = time.process_time() - start
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    size = paths.vols.nbytes + paths.spot.nbytes
    jump = np.abs(paths.vols[:, 1].mean(axis=0) / paths.vols[0, 0] - 1).max()
    return (
        f"{engine}: {paths}: {size / 1e6:.0f} MB, a peak of {(peak - before) / size:.2f} times "
        f"that, {seconds:.0f} s; the first day's mean is within {jump:.1%} of today's volatilities"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "file", "start", "end":
        parser.add_argument(name)
    arguments = parser.parse_args()
    market = arguments.file, arguments.start, arguments.end

    # A child starts with its parent's peak memory, so the server is started while that is small.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        pool.submit(int).result()
        scoring_cost(*market, ["fhs_iv"])  # loads the compiled kernels
        for engines in ["fhs_iv"], ENGINES:
            share, model = scoring_cost(*market, engines)
            print(f"{', '.join(engines)}: the scores add {share:.1%}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            nsde_risk.save_model(model, f"{folder}/model")
            for engine in ENGINES[:-1]:
                print(pool.submit(path_costs, f"{folder}/model", engine).result(), flush=True)


if __name__ == "__main__":
    main()
