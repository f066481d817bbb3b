"""Any metrics of finished runs as one table, with their mean and spread over seeds."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import pandas as pd

from nsde_risk.app.comparing.runs import (
    Result,
    differing,
    group_runs,
    identity_of,
    warn_of_differences,
)
from nsde_risk.app.console import render
from nsde_risk.errors import InputError
from nsde_risk.io.tables.text import guard_formula

_FACTOR_METRICS = ("factors/mape", "factors/pda", "factors/psas")
_BACKTEST_METRICS = ("coverage_mean", "pinball_ratio", "trough_to_peak")
_BACKTEST_NAME = re.compile(r"(backtest|listed)/(.+)/([^/]+)/h(\d+)/(var|es)([\d.]+)/([^/]+)")
_SCENARIO_SCORE_NAME = re.compile(r"simulator/(.+)/([^/]+)/h(\d+)/([^/]+)")
_OVERLAP_TEST = "overlap_fail_upper"
_CASE_COLUMNS = ("underlying", "engine", "horizon", "level")
# What pandas leaves unescaped, and LaTeX would misread or misprint.
_LATEX = str.maketrans(
    {"[": "{[}", "]": "{]}", "<": "$<$", ">": "$>$", "|": r"\textbar{}", "±": r"$\pm$"}
)


@dataclass(frozen=True)
class Comparison:
    """Frames with the same rows: one for each configuration and backtest case.

    Attributes:
        labels: the parameters that differ, the case, and the number of seeds.
        mean: each metric's mean over seeds.
        spread: its sample standard deviation; NaN with one seed.
    """

    labels: pd.DataFrame
    mean: pd.DataFrame
    spread: pd.DataFrame

    def numbers(self) -> pd.DataFrame:
        """At full precision, with each spread beside its mean."""
        frame = self.labels.copy()
        for name in self.mean:
            frame[name], frame[f"{name}_std"] = self.mean[name], self.spread[name]
        return frame

    def cells(self) -> pd.DataFrame:
        """As text, for reading."""
        frame = self.labels.astype(str)
        for name in self.mean:
            frame[name] = list(map(_cell, self.mean[name], self.spread[name]))
        return frame


def line_up(
    results: Sequence[Result], patterns: Sequence[str] = (), to_read: bool = False
) -> Comparison:
    """Group ``results``, oldest first, into configurations that differ in more than the seed.

    A table ``to_read`` has the terminal's test of too many breaches. Files have Kupiec's too.
    """
    groups = group_runs(results)
    kept = [result for group in groups for result in group]
    warn_of_differences(kept)
    names = _choose_metrics({name for result in kept for name in result.metrics}, patterns, to_read)
    identities = [identity_of(group[0]) for group in groups]
    columns = differing(identities)
    labels, samples = [], []
    for group, identity in zip(groups, identities, strict=True):
        cases: dict[tuple[str, ...], dict[str, list[float]]] = {}
        for name in names:
            if values := [result.metrics[name] for result in group if name in result.metrics]:
                case, column = _split(name)
                cases.setdefault(case, {})[column] = values
        shared = cases.pop((), {})
        for case in sorted(cases, key=_case_order) or [()]:
            label = {key: identity.get(key, "") for key in columns}
            labels.append(label | dict(zip(_CASE_COLUMNS, case, strict=False)))
            samples.append((len(group), shared | cases.get(case, {})))
    return Comparison(
        pd.DataFrame(labels).fillna("").assign(seeds=[seeds for seeds, _ in samples]),
        pd.DataFrame([{k: statistics.fmean(v) for k, v in row.items()} for _, row in samples]),
        pd.DataFrame([{k: _spread(v) for k, v in row.items()} for _, row in samples]),
    )


def _choose_metrics(available: set[str], patterns: Sequence[str], to_read: bool) -> list[str]:
    chosen: list[str] = []
    for pattern in patterns:
        matches = [
            n for n in available if fnmatchcase(n, pattern) or fnmatchcase(n, f"*/{pattern}")
        ]
        if not matches:
            raise InputError(f"metrics: no run has a metric like {pattern!r}; see metrics.json.")
        chosen += sorted(matches)
    if patterns:
        return list(dict.fromkeys(chosen))
    # The headline: the shortest horizon at the highest level.
    backtests = [(name, *_split(name)) for name in sorted(available)]
    wanted = [*_BACKTEST_METRICS, _OVERLAP_TEST]
    if not to_read:
        wanted.append("kupiec_fail_upper")
        # Programs may read the columns by place, so the newer one comes last.
        backtests.sort(key=lambda entry: entry[2] == _OVERLAP_TEST)
    backtests = [entry for entry in backtests if entry[1] and entry[2] in wanted]
    first = min((_case_order(case)[2:] for _, case, _ in backtests), default=None)
    return [name for name in _FACTOR_METRICS if name in available] + [
        name for name, case, _ in backtests if _case_order(case)[2:] == first
    ]


def _split(name: str) -> tuple[tuple[str, ...], str]:
    """A metric's backtest case, empty if it has none, and the rest of its name."""
    score = _SCENARIO_SCORE_NAME.fullmatch(name)
    if score:
        underlying, engine, horizon, statistic = score.groups()
        return (underlying, engine, horizon, ""), statistic
    if not (match := _BACKTEST_NAME.fullmatch(name)):
        return (), name
    kind, underlying, engine, horizon, measure, level, statistic = match.groups()
    # VaR and ES have statistics of the same name, and can share a level.
    column = f"es/{statistic}" if measure == "es" else statistic
    return (underlying, engine, horizon, level), f"listed/{column}" if kind == "listed" else column


def _case_order(case: tuple[str, ...]) -> tuple[Any, ...]:
    underlying, engine, horizon, level = case
    return underlying, engine, int(horizon), -float(level or 0)


def _spread(values: Sequence[float]) -> float:
    return statistics.stdev(values) if len(values) > 1 else float("nan")


def _cell(mean: float, spread: float) -> str:
    if pd.isna(mean):
        return ""
    return f"{mean:.4f}" if pd.isna(spread) else f"{mean:.4f} ± {spread:.4f}"


def as_csv(table: pd.DataFrame) -> str:
    """With no text that a spreadsheet would run as a formula."""
    guarded = table.map(lambda c: guard_formula(c) if isinstance(c, str) else c)
    return str(guarded.to_csv(index=False, lineterminator="\n"))


def _markdown(comparison: Comparison) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\|<*`])", r"\\\1", text)

    cells = comparison.cells().map(escape).rename(columns=escape)
    return f"{cells.to_markdown(index=False, tablefmt='github', disable_numparse=True)}\n"


def _latex(comparison: Comparison) -> str:
    escaping = {"formatter": lambda text: text.translate(_LATEX), "escape": "latex"}
    style = comparison.cells().style.hide().format(**escaping).format_index(**escaping, axis=1)
    align = "l" * comparison.labels.shape[1] + "r" * comparison.mean.shape[1]
    return str(style.to_latex(column_format=align, hrules=True))


FORMATS = {
    "text": lambda comparison: render(comparison.cells()),
    "csv": lambda comparison: as_csv(comparison.numbers()),
    "markdown": _markdown,
    "latex": _latex,
}
