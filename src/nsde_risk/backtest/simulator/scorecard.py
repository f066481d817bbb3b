"""The scorecard of long paths: each engine beside the held-out days, and the training days too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.backtest.simulator.classifier import classifier_auc
from nsde_risk.backtest.simulator.score_summary import SIMULATOR
from nsde_risk.backtest.simulator.stylised_facts import COMPONENTS, MarketPath, stylised_facts
from nsde_risk.backtest.summary import Evaluation, safe_names
from nsde_risk.engines.paths import Paths, path_vols
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates

SCORECARD_TABLE = f"{SIMULATOR}_paths"
HELD_OUT = "held-out days"
TRAINING = "training days"
"""The names of the two real sources have a space, which no engine's name can have."""
MIN_MOVES = 100
"""Fewer held-out days say nothing of tails, and leave a classifier nothing to learn from."""

_NUMBERS = range(1, COMPONENTS + 1)
STATISTICS = {
    "return_volatility": "Return: volatility",
    "return_kurtosis": "Return: kurtosis",
    "return_left_tail": "Return: 1% quantile, in deviations",
    "return_right_tail": "Return: 99% quantile, in deviations",
    "level_change_kurtosis": "Level's change: kurtosis",
    "return_clustering": "Clustering of returns",
    "level_clustering": "Clustering of the level's changes",
    "leverage": "Leverage: same day",
    "lagged_leverage": "Leverage: next ten days",
    "level_mean": "Level: mean",
    "level_std": "Level: deviation",
    "skew_std": "Skew: deviation",
    "term_slope_std": "Term slope: deviation",
    "level_change_std": "Level's change: deviation",
    "skew_change_std": "Skew's change: deviation",
    "term_slope_change_std": "Term slope's change: deviation",
    **{f"pc{number}_share": f"Component {number}: share of variance" for number in _NUMBERS},
    **{f"pc{number}_alignment": f"Component {number}: alignment" for number in _NUMBERS},
    "arbitrage_before_repair": "Days with arbitrage, before repair",
    "arbitrage": "Days with arbitrage, as delivered",
    "classifier_auc": "Classifier's AUC",
}
"""The label of each statistic, by its name."""
_GUESSING = 0.5
"""The AUC of a classifier that cannot tell two samples apart."""
_CLASSIFIED_PATHS = 8
"""Only so many of an engine's paths are put to the classifier."""
_LOW_QUANTILE = 0.05
_HIGH_QUANTILE = 0.95
"""Nine paths in ten lie between these."""


@dataclass(frozen=True, eq=False)
class ScorecardSource:
    """One real period, or one engine's paths.

    Attributes:
        market_paths: the engine's paths, or the one path that the real market took.
        repaired: the share of days that held static arbitrage and were repaired.
        arbitrage: the share of days that still hold some.
    """

    market_paths: Sequence[MarketPath]
    repaired: float
    arbitrage: float

    @classmethod
    def real(cls, history: SurfaceHistory, repaired_dates: Dates) -> Self:
        """Wrap prepared days, of which those on ``repaired_dates`` had arbitrage at first."""
        repaired = np.isin(history.dates, repaired_dates).mean()
        arbitrage = lattice_constraints(history.lattice).violated(history.prices.T).mean()
        return cls([MarketPath.of(history)], float(repaired), float(arbitrage))

    @classmethod
    def simulated(cls, paths: Paths, start: SurfaceHistory) -> Self:
        """Wrap paths from the last day of ``start``. An engine reports its repairs as a flag."""
        lattice = start.lattice
        vols = path_vols(paths, start)
        every_step = np.ones(vols.shape[1] - 1, bool)
        market_paths = [
            MarketPath(lattice, spot, surfaces, every_step)
            for spot, surfaces in zip(paths.spot, vols, strict=True)
        ]
        prices = paths.prices[:, 1:].reshape(-1, len(lattice))
        arbitrage = lattice_constraints(lattice).violated(prices.T).mean()
        return cls(market_paths, paths.flags.get("repaired", 0.0), float(arbitrage))


def score_source(source: ScorecardSource, held_out: ScorecardSource) -> pd.DataFrame:
    """Return a row for each statistic that ``source`` defines.

    Returns:
        ``statistic``; its ``value``, which is the median over paths; and ``low`` and ``high``,
        between which nine paths in ten lie. The last two are NaN for a single path.
    """
    (real,) = held_out.market_paths
    by_path = pd.DataFrame([stylised_facts(each, real) for each in source.market_paths])
    # Each path is classified alone, as the training days are: more windows would show more.
    areas = [_GUESSING]
    if source is not held_out:
        areas = [classifier_auc(real, each) for each in source.market_paths[:_CLASSIFIED_PATHS]]
    by_path["classifier_auc"] = pd.Series(areas)
    by_path = by_path.dropna(axis=1, how="all")
    table = pd.DataFrame({"value": by_path.median(), "low": np.nan, "high": np.nan})
    if len(by_path) > 1:
        table["low"] = by_path.quantile(_LOW_QUANTILE)
        table["high"] = by_path.quantile(_HIGH_QUANTILE)
    before_repair = min(source.repaired + source.arbitrage, 1.0)
    table.loc["arbitrage_before_repair", "value"] = before_repair
    table.loc["arbitrage", "value"] = source.arbitrage
    in_order = [name for name in STATISTICS if name in table.index]
    return table.loc[in_order].rename_axis("statistic").reset_index()


def scorecard(cards: Mapping[str, Mapping[str, pd.DataFrame]]) -> Evaluation:
    """Join the rows of ``score_source``, by underlying and source, into a table and its metrics.

    A source's ``error`` is the distance of its value from that of the held-out days.
    """
    parts = []
    for underlying, by_source in cards.items():
        target = by_source[HELD_OUT].set_index("statistic")["value"]
        for source, rows in by_source.items():
            error = (rows["value"] - rows["statistic"].map(target)).abs()
            parts.append(rows.assign(underlying=underlying, source=source, error=error))
    if not parts:
        return Evaluation({}, {})
    columns = ["underlying", "source", "statistic", "value", "low", "high", "error"]
    table = pd.concat(parts, ignore_index=True)[columns]

    underlyings = safe_names(cards)
    sources = safe_names(table["source"])
    metrics = {}
    for row in table.itertuples():
        name = f"{SIMULATOR}/{underlyings[row.underlying]}/{sources[row.source]}/paths"
        metrics[f"{name}/{row.statistic}"] = float(row.value)
        if row.source != HELD_OUT and pd.notna(row.error):
            metrics[f"{name}/{row.statistic}_error"] = float(row.error)
    return Evaluation(metrics, {SCORECARD_TABLE: table})
