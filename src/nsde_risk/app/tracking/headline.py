"""The headline metrics: the few without a ``/``, which MLflow shows before all the others."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.backtest.tables import headline_rows
from nsde_risk.study.backtest_results import Backtest
from nsde_risk.study.plan import Plan

OBJECTIVE = "0_objective"
"""A trial's score. Like the others it starts with a digit, to lead a list sorted by name."""

_MOST_METRICS = 14
"""The most headline metrics of a run, beside the objective."""
# Each statistic, from one engine's rows of the verdict table: a row for each underlying.
_STATISTICS = {
    "pinball_ratio": lambda rows: np.exp(np.log(rows["pinball_ratio"]).mean()),
    "breach_rate": lambda rows: 1 - rows["coverage_mean"].mean(),
    "too_many_breaches": lambda rows: rows["overlap_fail_upper"].mean(),
}
_NAME = re.compile(rf"\d+d_[\d.]+_(?:listed_)?(.+)_({'|'.join(_STATISTICS)})")


class HeadlineMetric(NamedTuple):
    """What a headline metric measures: one statistic of one engine."""

    engine: str
    statistic: str


def headline_names(plan: Plan) -> dict[str, HeadlineMetric]:
    """Choose a job's headline metrics, by names such as ``1d_99_nsde_pinball_ratio``.

    The first engines get up to three each. They are of the shortest horizon and the highest level,
    and of listed contracts if those are tested. The name says all that, so that one column of
    MLflow's table never mixes two meanings.
    """
    case = f"{min(plan.settings.horizons)}d_{100 * max(plan.settings.levels):g}"
    if plan.listed:
        case += "_listed"
    metrics: dict[str, HeadlineMetric] = {}
    for engine in plan.engines:
        statistics = ["breach_rate", "too_many_breaches"]
        if BASELINE in plan.engines and engine != BASELINE:
            statistics.insert(0, "pinball_ratio")
        if len(metrics) + len(statistics) > _MOST_METRICS:
            break
        for statistic in statistics:
            metrics[f"{case}_{engine}_{statistic}"] = HeadlineMetric(engine, statistic)
    return metrics


def headline_metrics(metrics: Mapping[str, HeadlineMetric], backtest: Backtest) -> dict[str, float]:
    """Return the value of each headline metric: a mean over underlyings, geometric for a ratio."""
    leading_backtest = backtest.listed or backtest
    rows = headline_rows(leading_backtest.evaluation.tables["verdict"])
    values = {}
    for name, metric in metrics.items():
        engine_rows = rows[rows["engine"] == metric.engine]
        values[name] = float(_STATISTICS[metric.statistic](engine_rows))
    return values


def headline_titles(names: list[str], engines: list[str]) -> dict[str, str]:
    """Return a title for each headline metric among ``names``, the most interesting first.

    The order is a search's objective, the pinball ratios, and then the rest engine by engine.
    """
    metrics = {}
    for name in names:
        match = _NAME.fullmatch(name)
        if match and match[1] in engines:
            metrics[name] = HeadlineMetric(engine=match[1], statistic=match[2])

    def order(name: str) -> tuple[bool, int, str]:
        engine, statistic = metrics[name]
        return statistic != "pinball_ratio", engines.index(engine), statistic

    titles = {OBJECTIVE: "objective"} if OBJECTIVE in names else {}
    for name in sorted(metrics, key=order):
        engine, statistic = metrics[name]
        titles[name] = f"{engine}: {statistic.replace('_', ' ')}"
    return titles
