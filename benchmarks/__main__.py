"""Time each stage beside its peer in one run, and print the ratios with their spread."""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.linalg import LinAlgWarning

from benchmarks import networks, pricing, scaling
from benchmarks.timing import race
from benchmarks.workload import Workload
from nsde_risk.scenarios.adaptive import AdaptiveSde
from nsde_risk.scenarios.engine import Engine
from nsde_risk.scenarios.fhs_heston import HestonFhs
from nsde_risk.scenarios.historical import HistoricalIv
from nsde_risk.scenarios.nsde import NeuralSde

TARGETS = {
    pricing.revaluation_vs_rbf: 50,
    pricing.repair_vs_full_lp: 20,
    pricing.heston_vs_quantlib: 30,
    networks.training_vs_bare_torch: 0.8,
}
CONTEXT = (pricing.highs_repair_vs_full_lp, networks.network_vs_matmul)


def scenario_times(work: Workload, rounds: int) -> Iterator[str]:
    """The paper's timing table: the time to simulate and revalue one scenario."""
    engines: dict[str, Engine] = {
        "nsde without repair": NeuralSde(repair=False),
        "nsde with repair": NeuralSde(),
        "nsde_adaptive with repair": AdaptiveSde(),
        "fhs_heston": HestonFhs(),
        "fhs_iv": HistoricalIv(),
    }
    jobs = [pricing.revaluation(work, engine) for engine in engines.values()]
    seconds = race(3 * rounds, *((job, job().shape[1]) for job in jobs))
    for name, times in zip(engines, 1e6 * seconds, strict=True):
        yield f"{name:26} {times.mean():6.1f} us a scenario, standard deviation {times.std():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--json", type=Path, metavar="F", help="write the median ratios to F")
    parser.add_argument("--rounds", type=int, default=9, help="timed rounds of each comparison")
    parser.add_argument("--scaling", action="store_true", help="also time larger jobs (Linux)")
    options = parser.parse_args()
    # The radial basis peer is ill-conditioned on this lattice; its answers are checked anyway.
    warnings.filterwarnings("ignore", category=LinAlgWarning)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")

    print("Training a model of the synthetic market...", flush=True)
    work, medians = Workload.build(), {}
    for compare in (*TARGETS, *CONTEXT):
        result = compare(work, options.rounds)
        low, median, high = np.quantile(result.ratios, [0, 0.5, 1])
        line = f"{compare.__name__:26} {median:7.2f}x ({low:.2f} to {high:.2f})"
        if compare in TARGETS:
            medians[compare.__name__] = float(median)
            line += (
                f", target {TARGETS[compare]} {'met' if median >= TARGETS[compare] else 'MISSED'}"
            )
        ours, peer = 1e3 * np.median(result.seconds, axis=1)
        print(f"{line}; {ours:.3g} ms against {peer:.3g} ms; {result.agreement}", flush=True)
    if options.json:
        options.json.write_text(json.dumps(medians, indent=2) + "\n")
    print("", *scenario_times(work, options.rounds), sep="\n", flush=True)
    if options.scaling:
        print("", *scaling.growth(work, min(options.rounds, 3)), scaling.large_book(work), sep="\n")


if __name__ == "__main__":
    main()
