"""The league: one sweep over five real markets, and one table of pinball ratios with intervals.

    python -m benchmarks.league DATA OUT [KEY=VALUE ...]            # the engines
    python -m benchmarks.league DATA OUT --paper [KEY=VALUE ...]    # nSDE-2, nSDE-3 and nSDE-J
    python -m benchmarks.league DATA OUT --steps [KEY=VALUE ...]    # from nsde to nsde_filtered

DATA holds the files that ``markets/dataset`` names. If OUT holds a sweep already, it is only read.
Further words go to ``nsde-risk run``, in place of the defaults for the same keys.
"""

import argparse
import json
import os
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

from nsde_risk.app.cli import dispatch
from nsde_risk.backtest.comparison import VariantLosses, compare_losses
from nsde_risk.backtest.recorded import ForecastCase, read_case, recorded_cases
from nsde_risk.numerics.arrays import Bools
from nsde_risk.risk.portfolios import HEDGED_FAMILIES

CONFIGS = Path(__file__).with_name("markets")
SHARED = {
    "dataset": "spx,sx5e,sse50etf,spx_2020,kospi200",
    "seed": "0,1,2",
    "horizons": "d1",
    "backtest.listed": "false",
    "report.enabled": "false",
}
"""The config keys that every sweep starts from."""

# The three designs of a sweep: the default, that of --paper and that of --steps.
ENGINES = {
    "engines": "[fhs_iv,fhs_scaled,filters,nsde_adaptive]",
    "train": "needed",
}
PAPER = {
    "engines": "[fhs_iv,nsde]",
    "experiment": "nsde2,nsde3,nsde_joint",
    "dynamics.epochs": "60",
    "dynamics.ensemble": "0",
}
STEPS = {"engines": "[fhs_iv,nsde_filtered]", "step": "glob(*)", "train": "needed"}

BASELINE = "fhs_iv"
PAIRS = (
    ("nsde_adaptive", "fhs_scaled"),
    ("nsde_adaptive", "filters"),
    ("nsde_adaptive", "no_closures"),
    ("nsde_filtered", "constants"),
    ("nsde3", "nsde2"),
    ("nsde_joint", "nsde2"),
    ("nsde_joint", "nsde3"),
)
"""The entrants that are compared with each other, where a sweep has both."""


class Run(NamedTuple):
    """One series of forecasts, and the folder of the job that recorded it."""

    folder: Path
    case: ForecastCase


class MarketLosses(NamedTuple):
    """An entrant's pinball losses on one market, for all portfolios and for the hedged ones."""

    all_portfolios: VariantLosses
    hedged: VariantLosses


Runs = dict[str, dict[str, dict[str, Run]]]
"""The runs of one horizon and level, by entrant, market and seed."""


def parse_overrides(overrides: Sequence[str]) -> dict[str, str]:
    """Return the value of each key in a list of ``KEY=VALUE`` words."""
    return dict(override.split("=", 1) for override in overrides)


def job_overrides(folder: Path) -> dict[str, str]:
    """Return the keys and values with which a sweep started the job in this folder."""
    overrides = yaml.safe_load((folder / ".hydra" / "overrides.yaml").read_text())
    return parse_overrides(overrides)


def sweep(data: Path, out: Path, design: Mapping[str, str], overrides: Sequence[str]) -> None:
    """Run a job for each market, seed and variant, and exit if any of them fails.

    Args:
        design: the keys that choose the entrants. They take precedence over ``SHARED``.
        overrides: the user's ``KEY=VALUE`` words, which take precedence over both.
    """
    os.environ["LEAGUE_DATA"] = str(data.resolve())
    keys = SHARED | dict(design) | parse_overrides(overrides)
    command = ["run", "-m", "--config-dir", str(CONFIGS), f"hydra.sweep.dir={out}"]
    command += [f"{key}={value}" for key, value in keys.items()]
    exit_status = dispatch(command)
    if exit_status:
        raise SystemExit("A job of the league failed.")


def find_runs(out: Path) -> dict[tuple[int, float], Runs]:
    """Return the runs that a sweep recorded, by horizon and level.

    An entrant is an engine, or a variant of the paper's model, named after its experiment or step.
    A market is a data set, or one underlying of a data set that tests several.
    """
    runs: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    for file in sorted(out.glob("*/forecasts.parquet"), key=lambda file: int(file.parent.name)):
        keys = job_overrides(file.parent)
        cases = recorded_cases(file)
        has_several_underlyings = len({case.underlying for case in cases}) > 1
        for case in cases:
            market = keys["dataset"]
            if has_several_underlyings:
                market += f" {case.underlying}"
            entrant = case.engine
            if case.engine in ("nsde", "nsde_filtered"):
                entrant = keys.get("experiment") or keys.get("step") or case.engine
            by_seed = runs[case.horizon, case.level][entrant][market]
            by_seed[keys["seed"]] = Run(file.parent, case)
    return runs


def read_losses(by_seed: Mapping[str, Run]) -> MarketLosses:
    """Read one entrant's pinball losses on one market, from the run of each seed."""
    records = {
        seed: read_case(run.folder / "forecasts.parquet", run.case) for seed, run in by_seed.items()
    }
    # The seeds share their dates and portfolios, so the first describes them all.
    first_seed = next(iter(by_seed))
    first_record = records[first_seed]
    portfolios_file = by_seed[first_seed].folder / "tables" / "portfolios.csv"
    portfolios = pd.read_csv(portfolios_file, usecols=["portfolio", "family"])
    hedged_names = portfolios.portfolio[portfolios.family.isin(HEDGED_FAMILIES)]
    is_hedged = first_record.portfolios.get_level_values(0).isin(hedged_names)

    def select(columns: slice | Bools) -> VariantLosses:
        """Return the losses of the portfolios in these columns."""
        losses = {seed: record.loss[:, columns] for seed, record in records.items()}
        return VariantLosses.of(first_record.dates, first_record.held[:, columns], losses)

    return MarketLosses(all_portfolios=select(slice(None)), hedged=select(is_hedged))


def mean_metric(by_market: Mapping[str, Mapping[str, Run]], name: str) -> float:
    """Return one of the backtest's own metrics, as a mean over an entrant's markets and seeds."""
    values = []
    for by_seed in by_market.values():
        for folder, case in by_seed.values():
            metrics = json.loads((folder / "metrics.json").read_text())
            forecast = f"{case.underlying}/{case.engine}/h{case.horizon}/var{100 * case.level:g}"
            values.append(metrics[f"backtest/{forecast}/{name}"])
    return float(np.mean(values))


def ratio_text(
    entrant: Sequence[VariantLosses], reference: Sequence[VariantLosses], horizon: int
) -> str:
    """Format an entrant's loss over a reference's, pooled over markets, with its 95% interval."""
    row = compare_losses({"reference": reference, "entrant": entrant}, horizon).loc["entrant"]
    return f"{row.ratio:.3f} ({row.ratio_low:.3f} to {row.ratio_high:.3f})"


def compared_pairs(entrants: Collection[str]) -> list[tuple[str, str]]:
    """Pair each entrant with ``fhs_iv``, then add ``PAIRS``, and each step with the one before."""
    pairs = [(entrant, BASELINE) for entrant in entrants if entrant != BASELINE]
    pairs += [pair for pair in PAIRS if set(pair) <= set(entrants)]
    steps = sorted(entrant for entrant in entrants if entrant[0].isdigit())
    pairs += [(later, earlier) for earlier, later in pairwise(steps)]
    return pairs


def ratio_cells(
    entrant: Mapping[str, MarketLosses], reference: Mapping[str, MarketLosses], horizon: int
) -> dict[str, str]:
    """Format the ratio of two entrants' losses on each market, and then on all markets pooled."""
    cells = {
        market: ratio_text([losses.all_portfolios], [reference[market].all_portfolios], horizon)
        for market, losses in entrant.items()
    }
    cells["league"] = ratio_text(
        [losses.all_portfolios for losses in entrant.values()],
        [reference[market].all_portfolios for market in entrant],
        horizon,
    )
    cells["league, hedged"] = ratio_text(
        [losses.hedged for losses in entrant.values()],
        [reference[market].hedged for market in entrant],
        horizon,
    )
    return cells


def league_table(runs: Runs, horizon: int) -> pd.DataFrame:
    """Tabulate the pinball ratios, with a column for each pair of entrants that is compared.

    A column against ``fhs_iv`` also gives the entrant's breaches and its trough-to-peak ratio.
    """
    losses = {}
    for entrant, by_market in runs.items():
        losses[entrant] = {market: read_losses(by_seed) for market, by_seed in by_market.items()}
    columns = {}
    for entrant, reference in compared_pairs(runs):
        cells = ratio_cells(losses[entrant], losses[reference], horizon)
        if reference == BASELINE:
            by_market = runs[entrant]
            cells["breach rate"] = f"{1 - mean_metric(by_market, 'coverage_mean'):.2%}"
            cells["too many breaches"] = f"{mean_metric(by_market, 'overlap_fail_upper'):.1%}"
            cells["trough to peak"] = f"{mean_metric(by_market, 'trough_to_peak'):.2f}"
        columns[f"{entrant} / {reference}"] = cells
    return pd.DataFrame(columns).fillna("")


def main() -> None:
    """Run the sweep unless it has been run, and print a table for each horizon and level."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--paper", dest="design", action="store_const", const=PAPER)
    parser.add_argument("--steps", dest="design", action="store_const", const=STEPS)
    parser.add_argument("words", nargs="*")
    arguments = parser.parse_intermixed_args()
    if not (arguments.out / "comparison.csv").exists():
        sweep(arguments.data, arguments.out, arguments.design or ENGINES, arguments.words)
    for (horizon, level), runs in find_runs(arguments.out).items():
        print(f"\n{horizon}-day {level:.0%} VaR: pinball ratios, with 95% intervals\n")
        print(league_table(runs, horizon).to_markdown(), flush=True)


if __name__ == "__main__":
    main()
