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
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import nsde_risk
from nsde_risk.backtest.simulator.scenario_scores import ScenarioScorer
from nsde_risk.store.saved import SavedModel
from nsde_risk.study import backtest_results, backtesting

BASELINE = "fhs_iv"
NEURAL_ENGINES = ["nsde", "nsde_filtered", "nsde_adaptive"]
PATHS = 10_000
DAYS = 252


class Stopwatch:
    """A total of the processor time that is spent in the functions that it wraps."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def timing(self, owner: object, name: str) -> AbstractContextManager:
        """Return a context in which calls of ``owner.name`` are timed."""
        function: Callable[..., Any] = getattr(owner, name)

        def timed(*arguments: Any, **keywords: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **keywords)
            self.seconds += time.process_time() - start
            return result

        return patch.object(owner, name, timed)


def scoring_cost(
    file: str, start: str, end: str, engines: list[str]
) -> tuple[float, SavedModel | None]:
    """Run a backtest, and return the share that the scores add to its time, and its model.

    Only the forecasts and their tests are timed. To count preparation and training too would only
    make the share smaller.
    """
    scores = Stopwatch()
    whole = Stopwatch()
    with (
        scores.timing(ScenarioScorer, "add"),
        scores.timing(backtest_results, "summarise_scores"),
        whole.timing(backtesting.Backtester, "_forecast"),
        whole.timing(backtesting, "evaluate_backtest"),
    ):
        result = nsde_risk.run_backtest(file, start, end, engines=engines, horizons=[1])
    seconds_without_scores = whole.seconds - scores.seconds
    return scores.seconds / seconds_without_scores, result.model


def resident_bytes() -> int:
    """Return the memory that this process occupies at present. It works on Linux only."""
    resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
    return resident_pages * resource.getpagesize()


def peak_bytes() -> int:
    """Return the most memory that this process has occupied, which Linux counts in KiB."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def path_costs(model: str, engine: str) -> str:
    """Simulate many long paths, and describe their memory, their time and their first day's jump.

    Call it in a process of its own, whose peak memory is then that of the paths.
    """
    nsde_risk.simulate_arrays(model, days=2, paths=2, engine=engine)  # loads every library
    bytes_before = resident_bytes()
    start = time.process_time()
    paths = nsde_risk.simulate_arrays(model, days=DAYS, paths=PATHS, engine=engine)
    seconds = time.process_time() - start
    added_bytes = peak_bytes() - bytes_before
    array_bytes = paths.vols.nbytes + paths.spot.nbytes

    vols_today = paths.vols[0, 0]
    mean_vols_tomorrow = paths.vols[:, 1].mean(axis=0)
    jump = np.abs(mean_vols_tomorrow / vols_today - 1).max()
    return (
        f"{engine}: {paths}: {array_bytes / 1e6:.0f} MB, "
        f"a peak of {added_bytes / array_bytes:.2f} times that, {seconds:.0f} s; "
        f"the first day's mean is within {jump:.1%} of today's volatilities"
    )


def main() -> None:
    """Print the cost of the scores, and then that of each neural engine's paths."""
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "file", "start", "end":
        parser.add_argument(name)
    arguments = parser.parse_args()
    time_backtest = partial(scoring_cost, arguments.file, arguments.start, arguments.end)

    # A child starts with its parent's peak memory, so the server is started while that is small.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(max_workers=1, mp_context=context, max_tasks_per_child=1) as pool:
        pool.submit(int).result()  # any task starts the server
        time_backtest([BASELINE])  # loads the compiled kernels
        for engines in [BASELINE], [*NEURAL_ENGINES, BASELINE]:
            share, model = time_backtest(engines)
            print(f"{', '.join(engines)}: the scores add {share:.1%}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            model_folder = f"{folder}/model"
            nsde_risk.save_model(model, model_folder)
            for engine in NEURAL_ENGINES:
                print(pool.submit(path_costs, model_folder, engine).result(), flush=True)


if __name__ == "__main__":
    main()
