"""The few metrics without a ``/``, which MLflow shows before the hundreds with one."""

import re

import numpy as np

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.report.verdict_text import headline_rows
from nsde_risk.study.backtesting import Backtest

OBJECTIVE = "0_objective"
"""A trial's score. Like the others it starts with a digit, since MLflow sorts by name."""

_MOST = 11
_NAME = re.compile(r"\d+d_[\d.]+_(?:listed_)?(.+)_(pinball_ratio|breach_rate|too_many_breaches)")


def headline_metrics(backtest: Backtest) -> dict[str, float]:
    """Three figures for each of the first engines, such as ``1d_99_nsde_pinball_ratio``.

    They are means over the underlyings, at the shortest horizon and the highest level of the
    backtest that leads. The name says all that, so one column never mixes two meanings.
    """
    rows = headline_rows((backtest.listed or backtest).evaluation.tables["verdict"])
    case = f"{rows['horizon'].iloc[0]}d_{100 * rows['level'].iloc[0]:g}"
    metrics: dict[str, float] = {}
    for engine, own in rows.groupby("engine", sort=False):
        figures = {
            "breach_rate": 1 - own["coverage_mean"].mean(),
            "too_many_breaches": own["overlap_fail_upper"].mean(),
        }
        if "pinball_ratio" in own and engine != BASELINE:
            figures["pinball_ratio"] = np.exp(np.log(own["pinball_ratio"]).mean())
        if len(metrics) + len(figures) > _MOST:
            break
        prefix = f"{case}_{'listed_' if backtest.listed else ''}{engine}"
        metrics |= {f"{prefix}_{name}": float(value) for name, value in figures.items()}
    return metrics


def by_interest(names: list[str], engines: list[str]) -> list[str]:
    """The headline metrics among ``names``: the score, the losses, then the rest, by engine."""
    matches = [match for name in names if (match := _NAME.fullmatch(name)) and match[1] in engines]
    matches.sort(key=lambda m: (m[2] != "pinball_ratio", engines.index(m[1]), m[2]))
    return [OBJECTIVE] * (OBJECTIVE in names) + [match[0] for match in matches]
