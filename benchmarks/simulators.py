"""The league's engines and the example flow as simulators: their scenarios, long paths and VaR.

    python -m benchmarks.simulators DATA OUT [KEY=VALUE ...]

The arguments are those of ``benchmarks.league``. Run it from the root of the checkout.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import league
from nsde_risk.backtest.comparison import VariantLosses
from nsde_risk.backtest.simulator.scenario_scores import SCORES
from nsde_risk.backtest.simulator.score_summary import DAYS_TABLE, PIT_BINS, PIT_TABLE
from nsde_risk.backtest.simulator.scorecard import SCORECARD_TABLE, STATISTICS
from nsde_risk.report.simulator_tables import statistic_text

DESIGN = {
    "engines": "[fhs_iv,fhs_scaled,nsde,nsde_filtered,nsde_adaptive,flow]",
    "engine.flow._target_": "examples.rival.flow.ConditionalFlow",
    "seed": "0",
    "backtest.scenarios": "1000",
    "train": "needed",
    "report.enabled": "true",
}


def read_table(out: Path, name: str) -> pd.DataFrame:
    """Stack the table of this name from every job, with the job's ``market`` and ``seed``."""
    tables = []
    for file in sorted(out.glob(f"*/tables/{name}.csv")):
        keys = league.job_overrides(file.parents[1])
        tables.append(pd.read_csv(file).assign(market=keys["dataset"], seed=keys["seed"]))
    return pd.concat(tables, ignore_index=True)


def score_losses(days: pd.DataFrame, score: str) -> list[VariantLosses]:
    """Return one engine's daily score on each market, as the losses of a single portfolio."""
    losses = []
    for _, rows in days.groupby("market"):
        by_seed = rows.pivot(index="date", columns="seed", values=score)
        dates = by_seed.index.to_numpy("datetime64[D]")
        every_day = np.ones((len(dates), 1), bool)
        columns = {seed: by_seed[[seed]].to_numpy() for seed in by_seed}
        losses.append(VariantLosses.of(dates, held=every_day, seeds=columns))
    return losses


def score_ratios(days: pd.DataFrame) -> pd.DataFrame:
    """Tabulate each score of each engine over the baseline's, pooled over the markets."""
    baseline = days[days.engine == league.BASELINE]
    rivals = days[days.engine != league.BASELINE]
    columns = {}
    for engine, rows in rivals.groupby("engine", sort=False):
        cells = {}
        for score, label in SCORES.items():
            engine_losses = score_losses(rows, score)
            baseline_losses = score_losses(baseline, score)
            cells[label] = league.ratio_text(engine_losses, baseline_losses, horizon=1)
        columns[engine] = cells
    return pd.DataFrame(columns)


def pit_distances(bins: pd.DataFrame) -> pd.DataFrame:
    """Tabulate the total variation distance of each PIT histogram from a flat one.

    The PIT (probability integral transform) is the rank of what happened among the scenarios.
    Each distance is a mean over the markets.
    """
    gap = (bins.share - 1 / PIT_BINS).abs()
    # The distance is half the sum of the gaps, and the pivot takes their mean over the bins.
    bins = bins.assign(distance=gap * PIT_BINS / 2)
    return bins.pivot_table("distance", index="series", columns="engine", sort=False).round(3)


def mean_scorecard(scorecards: pd.DataFrame, column: str) -> pd.DataFrame:
    """Format the mean over the markets of each statistic's ``value`` or ``error``."""
    means = scorecards.pivot_table(column, index="statistic", columns="source", sort=False)
    texts = {}
    for name, row in means.iterrows():
        texts[STATISTICS[name]] = row.map(partial(statistic_text, name))
    return pd.DataFrame(texts).T


def classifier_aucs(scorecards: pd.DataFrame) -> pd.DataFrame:
    """Tabulate by market how well a classifier tells each source from the held-out days."""
    aucs = scorecards[scorecards.statistic == "classifier_auc"]
    return aucs.pivot_table("value", index="market", columns="source", sort=False).round(2)


def main() -> None:
    """Run the sweep unless it has been run, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("words", nargs="*")
    arguments = parser.parse_args()
    out = arguments.out
    if not (out / "comparison.csv").exists():
        league.sweep(arguments.data, out, DESIGN, arguments.words)

    days = read_table(out, DAYS_TABLE).query("horizon == 1")
    bins = read_table(out, PIT_TABLE).query("horizon == 1")
    scorecards = read_table(out, SCORECARD_TABLE)
    var_runs = league.find_runs(out)[1, 0.99]
    tables = {
        "1-day scores over those of fhs_iv, with 95% intervals": score_ratios(days),
        "Distance of the PIT histograms from flat": pit_distances(bins),
        "Long paths: mean values": mean_scorecard(scorecards, "value"),
        "Long paths: mean distances from the held-out days": mean_scorecard(scorecards, "error"),
        "The classifier's AUC": classifier_aucs(scorecards),
        "1-day 99% VaR": league.league_table(var_runs, horizon=1),
    }
    for title, table in tables.items():
        print(f"\n{title}\n\n{table.to_markdown(disable_numparse=True)}")


if __name__ == "__main__":
    main()
