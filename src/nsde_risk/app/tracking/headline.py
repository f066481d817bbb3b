"""The few metrics without a ``/``, which MLflow shows before the hundreds with one."""

import re
from collections.abc import Mapping

import numpy as np

from nsde_risk.backtest.assessment import BASELINE
from nsde_risk.backtest.tables import headline_rows
from nsde_risk.study.backtesting import Backtest
from nsde_risk.study.plan import Plan

OBJECTIVE = "0_objective"
"""A trial's score. Like the others it starts with a digit, to lead a list sorted by name."""

_MOST = 14
_FIGURES = {
    "pinball_ratio": lambda rows: np.exp(np.log(rows["pinball_ratio"]).mean()),
    "breach_rate": lambda rows: 1 - rows["coverage_mean"].mean(),
    "too_many_breaches": lambda rows: rows["overlap_fail_upper"].mean(),
}
_NAME = re.compile(rf"\d+d_[\d.]+_(?:listed_)?(.+)_({'|'.join(_FIGURES)})")


def headline_names(plan: Plan) -> dict[str, tuple[str, str]]:
    """Three figures for each of the first engines, such as ``1d_99_nsde_pinball_ratio``.

    They are of the shortest horizon and the highest level of the backtest that leads. The name
    says all that, so one column never mixes two meanings.

    Returns:
        By name, the engine and the figure.
    """
    case = f"{min(plan.settings.horizons)}d_{100 * max(plan.settings.levels):g}"
    names: dict[str, tuple[str, str]] = {}
    for engine in plan.engines:
        has_ratio = BASELINE in plan.engines and engine != BASELINE
        figures = ["pinball_ratio"] * has_ratio + ["breach_rate", "too_many_breaches"]
        if len(names) + len(figures) > _MOST:
            break
        prefix = f"{case}_{'listed_' if plan.listed else ''}{engine}"
        names |= {f"{prefix}_{figure}": (engine, figure) for figure in figures}
    return names


def headline_metrics(names: Mapping[str, tuple[str, str]], backtest: Backtest) -> dict[str, float]:
    """Their values, as means over the underlyings."""
    rows = headline_rows((backtest.listed or backtest).evaluation.tables["verdict"])
    return {
        name: float(_FIGURES[figure](rows[rows["engine"] == engine]))
        for name, (engine, figure) in names.items()
    }


def by_interest(names: list[str], engines: list[str]) -> dict[str, str]:
    """The headline metrics among ``names``, with titles: the score, the losses, then the rest."""
    matches = [match for name in names if (match := _NAME.fullmatch(name)) and match[1] in engines]
    matches.sort(key=lambda m: (m[2] != "pinball_ratio", engines.index(m[1]), m[2]))
    titles = {match[0]: f"{match[1]}: {match[2].replace('_', ' ')}" for match in matches}
    return ({OBJECTIVE: "objective"} if OBJECTIVE in names else {}) | titles
