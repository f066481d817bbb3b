"""The league's engines and the example flow as simulators: their scenarios, long paths and VaR.

    python -m benchmarks.simulators DATA OUT [KEY=VALUE ...]

The arguments are those of ``benchmarks.league``. Run it from the root of the checkout.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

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
    """One of the tables of every job, with the job's ``market`` and ``seed``."""
    parts = []
    for file in sorted(out.glob(f"*/tables/{name}.csv")):
        words = yaml.safe_load((file.parents[1] / ".hydra" / "overrides.yaml").read_text())
        keys = dict(word.split("=", 1) for word in words)
        parts.append(pd.read_csv(file).assign(market=keys["dataset"], seed=keys["seed"]))
    return pd.concat(parts, ignore_index=True)


def losses(days: pd.DataFrame, score: str) -> list[VariantLosses]:
    """One engine's daily scores, on each market."""
    found = []
    for _, rows in days.groupby("market"):
        by_seed = rows.pivot(index="date", columns="seed", values=score)
        dates = by_seed.index.to_numpy("datetime64[D]")
        columns = {seed: by_seed[[seed]].to_numpy() for seed in by_seed}
        found.append(VariantLosses.of(dates, np.ones((len(dates), 1), bool), columns))
    return found


def score_ratios(days: pd.DataFrame) -> pd.DataFrame:
    """Each score of each engine over the baseline's, pooled over the markets."""
    baseline = days[days.engine == league.BASELINE]
    columns = {}
    for engine, rows in days[days.engine != league.BASELINE].groupby("engine", sort=False):
        columns[engine] = {
            label: league.ratio(losses(rows, score), losses(baseline, score), horizon=1)
            for score, label in SCORES.items()
        }
    return pd.DataFrame(columns)


def pit_distances(bins: pd.DataFrame) -> pd.DataFrame:
    """The distance of each PIT histogram from a flat one, as a mean over the markets."""
    bins = bins.assign(distance=(bins.share - 1 / PIT_BINS).abs() * PIT_BINS / 2)
    return bins.pivot_table("distance", "series", "engine", sort=False).round(3)


def scorecard(cards: pd.DataFrame, column: str) -> pd.DataFrame:
    """The mean over the markets of each statistic's ``value`` or ``error``."""
    means = cards.pivot_table(column, "statistic", "source", sort=False)
    texts = {
        STATISTICS[name]: row.map(lambda value, name=name: statistic_text(name, value))
        for name, row in means.iterrows()
    }
    return pd.DataFrame(texts).T


def main() -> None:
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
    cards = read_table(out, SCORECARD_TABLE)
    areas = cards[cards.statistic == "classifier_auc"]
    tables = {
        "1-day scores over those of fhs_iv, with 95% intervals": score_ratios(days),
        "Distance of the PIT histograms from flat": pit_distances(bins),
        "Long paths: mean values": scorecard(cards, "value"),
        "Long paths: mean distances from the held-out days": scorecard(cards, "error"),
        "The classifier's AUC": areas.pivot_table("value", "market", "source", sort=False).round(2),
        "1-day 99% VaR": league.table(league.find_runs(out)[1, 0.99], horizon=1),
    }
    for title, table in tables.items():
        print(f"\n{title}\n\n{table.to_markdown(disable_numparse=True)}")


if __name__ == "__main__":
    main()
