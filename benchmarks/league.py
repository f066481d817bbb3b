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
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from nsde_risk.app.cli import dispatch
from nsde_risk.backtest.comparison import VariantLosses, compare_losses
from nsde_risk.backtest.recorded import ForecastCase, read_case, recorded_cases
from nsde_risk.risk.portfolios import HEDGED_FAMILIES

CONFIGS = Path(__file__).with_name("markets")
SHARED = {
    "dataset": "spx,sx5e,sse50etf,spx_2020,kospi200",
    "seed": "0,1,2",
    "horizons": "d1",
    "backtest.listed": "false",
    "report.enabled": "false",
}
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

Runs = dict[str, dict[str, dict[str, tuple[Path, ForecastCase]]]]
"""By entrant, market and seed: a job's folder, and the case in it."""


def sweep(data: Path, out: Path, design: Mapping[str, str], words: Sequence[str]) -> None:
    os.environ["LEAGUE_DATA"] = str(data.resolve())
    keys = SHARED | dict(design) | dict(word.split("=", 1) for word in words)
    overrides = [f"{key}={value}" for key, value in keys.items()]
    if dispatch(["run", "-m", "--config-dir", str(CONFIGS), f"hydra.sweep.dir={out}", *overrides]):
        raise SystemExit("A job of the league failed.")


def find_runs(out: Path) -> dict[tuple[int, float], Runs]:
    """By horizon and level. An entrant is an engine, or a variant of the paper's model."""
    found: dict = defaultdict(lambda: defaultdict(lambda: defaultdict(dict)))
    for file in sorted(out.glob("*/forecasts.parquet"), key=lambda file: int(file.parent.name)):
        words = yaml.safe_load((file.parent / ".hydra" / "overrides.yaml").read_text())
        keys = dict(word.split("=", 1) for word in words)
        for case in recorded_cases(file):
            name = case.engine
            if name in ("nsde", "nsde_filtered"):
                name = keys.get("experiment") or keys.get("step") or name
            seeds = found[case.horizon, case.level][name][keys["dataset"]]
            seeds[keys["seed"]] = file.parent, case
    return found


def losses(seeds: Mapping[str, tuple[Path, ForecastCase]]) -> tuple[VariantLosses, VariantLosses]:
    """Of all portfolios, and of the hedged ones."""
    records = {s: read_case(folder / "forecasts.parquet", c) for s, (folder, c) in seeds.items()}
    (folder, _), first = next(iter(seeds.values())), next(iter(records.values()))
    table = pd.read_csv(folder / "tables" / "portfolios.csv", usecols=["portfolio", "family"])
    names = table.portfolio[table.family.isin(HEDGED_FAMILIES)]
    hedged = first.portfolios.get_level_values(0).isin(names)
    every, some = (
        VariantLosses.of(
            first.dates, first.held[:, k], {s: r.loss[:, k] for s, r in records.items()}
        )
        for k in (slice(None), hedged)
    )
    return every, some


def statistic(markets: Mapping[str, Mapping[str, tuple[Path, ForecastCase]]], name: str) -> float:
    """The backtest's own figure, as a mean over markets and seeds."""
    values = []
    for folder, case in (run for seeds in markets.values() for run in seeds.values()):
        key = f"backtest/{case.underlying}/{case.engine}/h{case.horizon}/var{100 * case.level:g}"
        values.append(json.loads((folder / "metrics.json").read_text())[f"{key}/{name}"])
    return float(np.mean(values))


def ratio(ours: Sequence[VariantLosses], theirs: Sequence[VariantLosses], horizon: int) -> str:
    row = compare_losses({"theirs": theirs, "ours": ours}, horizon).loc["ours"]
    return f"{row.ratio:.3f} ({row.ratio_low:.3f} to {row.ratio_high:.3f})"


def table(runs: Runs, horizon: int) -> pd.DataFrame:
    """A column for each entrant against ``fhs_iv``, each of ``PAIRS``, and each step."""
    loss = {name: {m: losses(s) for m, s in markets.items()} for name, markets in runs.items()}
    pairs = [(name, BASELINE) for name in runs if name != BASELINE]
    pairs += [pair for pair in PAIRS if set(pair) <= set(runs)]
    steps = sorted(name for name in runs if name[0].isdigit())
    pairs += [(later, earlier) for earlier, later in pairwise(steps)]
    columns = {}
    for ours, theirs in pairs:
        cells = {m: ratio([loss[ours][m][0]], [loss[theirs][m][0]], horizon) for m in loss[ours]}
        for part, label in enumerate(["league", "league, hedged"]):
            sides = ([both[part] for both in loss[name].values()] for name in (ours, theirs))
            cells[label] = ratio(next(sides), next(sides), horizon)
        if theirs == BASELINE:
            cells["breach rate"] = f"{1 - statistic(runs[ours], 'coverage_mean'):.2%}"
            cells["too many breaches"] = f"{statistic(runs[ours], 'overlap_fail_upper'):.1%}"
            cells["trough to peak"] = f"{statistic(runs[ours], 'trough_to_peak'):.2f}"
        columns[f"{ours} / {theirs}"] = cells
    return pd.DataFrame(columns).fillna("")


def main() -> None:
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
        print(table(runs, horizon).to_markdown(), flush=True)


if __name__ == "__main__":
    main()
