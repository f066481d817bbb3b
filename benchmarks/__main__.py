"""Time each stage beside its peer, and whole jobs beside the release, and print the ratios."""

import argparse
import json
import math
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.linalg import LinAlgWarning

from benchmarks import books, chains, networks, pricing, release, scaling
from benchmarks.timing import race
from benchmarks.workload import Workload
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.baselines.fhs_heston import HestonFhs
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.nsde_engine import NeuralSde
from nsde_risk.engines.protocols import Engine

STAGES = {
    pricing.revaluation_vs_rbf: 50,
    pricing.repair_vs_full_lp: 20,
    pricing.heston_vs_quantlib: 30,
    networks.training_vs_bare_torch: 0.8,
    books.book_vs_numpy_black: 1 / 3,
    books.book_vs_compiled_black: None,
    books.book_vs_quantlib: None,
    pricing.highs_repair_vs_full_lp: None,
}
"""The comparisons with peers. A target is the least ratio of the peer's time to ours."""
_ROUNDS_FOR_ONE_RUN = 9
"""The default run takes minutes, so it is timed once in this many rounds."""


def scenario_times(work: Workload, rounds: int) -> Iterator[str]:
    """Yield the paper's timing table: each engine's time to simulate and revalue one scenario."""
    engines: dict[str, Engine] = {
        "nsde without repair": NeuralSde(repair=False),
        "nsde with repair": NeuralSde(),
        "nsde_adaptive with repair": AdaptiveSde(),
        "fhs_heston": HestonFhs(),
        "fhs_iv": HistoricalIv(),
    }
    jobs = [pricing.revaluation(work, engine) for engine in engines.values()]
    # An engine sets its own number of scenarios, so each job is run once to count them.
    scenario_counts = [job().shape[1] for job in jobs]
    microseconds = 1e6 * race(3 * rounds, *zip(jobs, scenario_counts, strict=True))
    for name, times in zip(engines, microseconds, strict=True):
        yield f"{name:26} {times.mean():6.1f} us a scenario, standard deviation {times.std():.1f}"


def against_peers(rounds: int, scale: bool) -> dict[str, float]:
    """Time each stage beside its peer on one thread, and return the median ratios by name.

    With ``scale``, also print how the cost of a backtest grows.
    """
    print("Training a model of the synthetic market...", flush=True)
    work = Workload.build()
    medians = {}
    for compare, target in STAGES.items():
        result = compare(work, rounds)
        print(result.line(compare.__name__, target), flush=True)
        medians[compare.__name__] = float(np.median(result.ratios))
    print("", *scenario_times(work, rounds), sep="\n", flush=True)
    if scale:
        print("", *scaling.growth(work, min(rounds, 3)), sep="\n", flush=True)
    return medians


def against_the_release(rounds: int) -> dict[str, float]:
    """Time whole jobs beside the release on all cores, and return the median ratios by name."""
    print(f"Timing whole jobs beside the release, {release.RELEASE}...", flush=True)
    medians = {}
    with tempfile.TemporaryDirectory() as scratch:
        today = release.Version.of(Path(scratch) / "today", commit=None)
        released = release.Version.of(Path(scratch) / "release", commit=release.RELEASE)
        for compare, largest_slowdown in release.SLOWDOWNS.items():
            job_rounds = rounds
            if compare is release.default_run_vs_release:
                job_rounds = math.ceil(rounds / _ROUNDS_FOR_ONE_RUN)
            result = compare(today, released, job_rounds)
            print(result.line(compare.__name__, target=1 / largest_slowdown), flush=True)
            medians[compare.__name__] = float(np.median(result.ratios))
    return medians


def long_chains(rounds: int) -> dict[str, float]:
    """Print the time and memory that full chains take to prepare, and return the memory ratio."""
    print("Preparing full chains...", flush=True)
    figures = chains.full_chain_figures(rounds=math.ceil(rounds / 3))
    print(*figures.lines(), sep="\n", flush=True)
    return {"chains_memory_for_10x_days": figures.memory_ratio}


def main() -> None:
    """Run the parts that the command line selects, and write their ratios if it asks for them."""
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--json", type=Path, metavar="F", help="write the median ratios to F")
    parser.add_argument("--rounds", type=int, default=9, help="timed rounds of each comparison")
    parser.add_argument("--only", choices=["peers", "release", "chains"], help="one part only")
    parser.add_argument("--scaling", action="store_true", help="also time larger backtests")
    options = parser.parse_args()
    # The radial basis peer is ill-conditioned on this lattice; its answers are checked anyway.
    warnings.filterwarnings("ignore", category=LinAlgWarning)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")

    medians = {}
    if options.only in (None, "peers"):
        medians |= against_peers(options.rounds, options.scaling)
    if options.only in (None, "release"):
        medians |= against_the_release(options.rounds)
    if options.only in (None, "chains"):
        medians |= long_chains(options.rounds)
    if options.json:
        options.json.write_text(json.dumps(medians, indent=2) + "\n")


if __name__ == "__main__":
    main()
