"""Any metrics of finished runs as one table, with their mean and spread over seeds."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import pandas as pd

from nsde_risk.app.comparing.runs import (
    FinishedRun,
    distinguishing_keys,
    group_runs,
    run_identity,
    warn_of_different_code,
    warn_of_different_data,
)
from nsde_risk.app.console import render_table
from nsde_risk.errors import InputError
from nsde_risk.io.tables.text import guard_formula

_FACTOR_METRICS = ("factors/mape", "factors/pda", "factors/psas")
_BACKTEST_METRICS = ("coverage_mean", "pinball_ratio", "trough_to_peak")
_BACKTEST_NAME = re.compile(r"(backtest|listed)/(.+)/([^/]+)/h(\d+)/(var|es)([\d.]+)/([^/]+)")
_SCENARIO_SCORE_NAME = re.compile(r"simulator/(.+)/([^/]+)/h(\d+)/([^/]+)")
_OVERLAP_TEST = "overlap_fail_upper"
# What pandas leaves unescaped, and LaTeX would misread or misprint.
_LATEX = str.maketrans(
    {"[": "{[}", "]": "{]}", "<": "$<$", ">": "$>$", "|": r"\textbar{}", "±": r"$\pm$"}
)


class _MetricCase(NamedTuple):
    """What a metric of a backtest is about, as its name spells it.

    Attributes:
        level: in per cent; empty for a score of whole scenarios.
    """

    underlying: str
    engine: str
    horizon: str
    level: str

    def order(self) -> tuple[str, str, int, float]:
        """Return a key that sorts by underlying, engine, rising horizon and falling level."""
        return self.underlying, self.engine, int(self.horizon), -float(self.level or 0)


@dataclass(frozen=True)
class MetricTable:
    """Metrics of runs, in three frames with a row for each configuration and backtest case.

    Attributes:
        labels: the parameters that differ, the case, and the number of seeds.
        mean: each metric's mean over seeds.
        spread: its sample standard deviation; NaN with one seed.
    """

    labels: pd.DataFrame
    mean: pd.DataFrame
    spread: pd.DataFrame

    def numbers(self) -> pd.DataFrame:
        """Return one frame at full precision, with each spread beside its mean as ``NAME_std``."""
        frame = self.labels.copy()
        for name in self.mean:
            frame[name] = self.mean[name]
            frame[f"{name}_std"] = self.spread[name]
        return frame

    def cells(self) -> pd.DataFrame:
        """Return one frame of text for reading, with each metric as its mean ± its spread."""
        frame = self.labels.astype(str)
        for name in self.mean:
            frame[name] = list(map(_cell, self.mean[name], self.spread[name]))
        return frame


def tabulate_metrics(
    runs: Sequence[FinishedRun], patterns: Sequence[str] = (), for_terminal: bool = False
) -> MetricTable:
    """Return the metrics of each configuration, over its seeds.

    Args:
        runs: oldest first, since a rerun replaces its earlier self.
        patterns: shell patterns that match a metric's whole name, or its end after a slash. With
            none, the table has the factors' scores and the backtest's main statistics.
        for_terminal: leaves Kupiec's test out of those statistics.
    """
    groups = group_runs(runs)
    kept = [run for group in groups for run in group]
    warn_of_different_data(kept)
    warn_of_different_code(kept)
    available = {name for run in kept for name in run.metrics}
    if patterns:
        names = _matching_metrics(available, patterns)
    else:
        names = _default_metrics(available, for_terminal)
    identities = [run_identity(group[0]) for group in groups]
    label_keys = distinguishing_keys(identities)

    labels = []
    seeds = []
    means = []
    spreads = []
    for group, identity in zip(groups, identities, strict=True):
        settings = {key: identity.get(key, "") for key in label_keys}
        for case_labels, samples in _samples_by_case(group, names):
            labels.append(settings | case_labels)
            seeds.append(len(group))
            means.append({column: statistics.fmean(values) for column, values in samples.items()})
            spreads.append({column: _spread(values) for column, values in samples.items()})
    return MetricTable(
        labels=pd.DataFrame(labels).fillna("").assign(seeds=seeds),
        mean=pd.DataFrame(means),
        spread=pd.DataFrame(spreads),
    )


def _samples_by_case(
    runs: Sequence[FinishedRun], names: Sequence[str]
) -> list[tuple[dict[str, str], dict[str, list[float]]]]:
    """Return one configuration's rows: each case's labels, and its seeds' values by column.

    A metric of no case, such as a score of the factors, is repeated in every row. If there are only
    such metrics, there is one row.
    """
    common: dict[str, list[float]] = {}
    by_case: dict[_MetricCase, dict[str, list[float]]] = {}
    for name in names:
        values = [run.metrics[name] for run in runs if name in run.metrics]
        if not values:
            continue
        case, column = _split_name(name)
        if case is None:
            common[column] = values
        else:
            by_case.setdefault(case, {})[column] = values
    if not by_case:
        return [({}, common)]
    cases = sorted(by_case, key=_MetricCase.order)
    return [(case._asdict(), common | by_case[case]) for case in cases]


def _matching_metrics(available: set[str], patterns: Sequence[str]) -> list[str]:
    """Return the names that match the patterns, in the patterns' order. Each must match some."""
    chosen: list[str] = []
    for pattern in patterns:
        matches = [
            name
            for name in available
            if fnmatchcase(name, pattern) or fnmatchcase(name, f"*/{pattern}")
        ]
        if not matches:
            raise InputError(f"metrics: no run has a metric like {pattern!r}; see metrics.json.")
        chosen += sorted(matches)
    return list(dict.fromkeys(chosen))


def _default_metrics(available: set[str], for_terminal: bool) -> list[str]:
    """Return the factors' scores, and the main statistics at the shortest horizon's top level."""
    columns = [*_BACKTEST_METRICS, _OVERLAP_TEST]
    if not for_terminal:
        columns.append("kupiec_fail_upper")
    horizon_and_level = {}
    for name in sorted(available):
        case, column = _split_name(name)
        if case is not None and column in columns:
            horizon_and_level[name] = (int(case.horizon), -float(case.level or 0))
    leading = min(horizon_and_level.values(), default=None)
    backtest_names = [name for name, order in horizon_and_level.items() if order == leading]
    if not for_terminal:
        # Programs may read the columns by place, so the newer one comes last.
        backtest_names.sort(key=lambda name: name.endswith(f"/{_OVERLAP_TEST}"))
    return [name for name in _FACTOR_METRICS if name in available] + backtest_names


def _split_name(name: str) -> tuple[_MetricCase | None, str]:
    """Return a metric's case, or None if it is of no backtest, and the heading of its column."""
    score = _SCENARIO_SCORE_NAME.fullmatch(name)
    if score:
        underlying, engine, horizon, statistic = score.groups()
        return _MetricCase(underlying, engine, horizon, level=""), statistic
    match = _BACKTEST_NAME.fullmatch(name)
    if not match:
        return None, name
    kind, underlying, engine, horizon, measure, level, statistic = match.groups()
    # VaR and ES have statistics of the same name, and can share a level.
    column = f"es/{statistic}" if measure == "es" else statistic
    if kind == "listed":
        column = f"listed/{column}"
    return _MetricCase(underlying, engine, horizon, level), column


def _spread(values: Sequence[float]) -> float:
    return statistics.stdev(values) if len(values) > 1 else float("nan")


def _cell(mean: float, spread: float) -> str:
    if pd.isna(mean):
        return ""
    return f"{mean:.4f}" if pd.isna(spread) else f"{mean:.4f} ± {spread:.4f}"


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV text, with no cell that a spreadsheet would run as a formula."""
    guarded = table.map(lambda cell: guard_formula(cell) if isinstance(cell, str) else cell)
    return str(guarded.to_csv(index=False, lineterminator="\n"))


def _as_markdown(table: MetricTable) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\|<*`])", r"\\\1", text)

    cells = table.cells().map(escape).rename(columns=escape)
    return f"{cells.to_markdown(index=False, tablefmt='github', disable_numparse=True)}\n"


def _as_latex(table: MetricTable) -> str:
    """Return a LaTeX tabular, with the labels aligned left and the metrics right."""
    escaping = {"formatter": lambda text: text.translate(_LATEX), "escape": "latex"}
    style = table.cells().style.hide()
    style = style.format(**escaping).format_index(**escaping, axis=1)
    alignment = "l" * len(table.labels.columns) + "r" * len(table.mean.columns)
    return str(style.to_latex(column_format=alignment, hrules=True))


FORMATS = {
    "text": lambda table: render_table(table.cells()),
    "csv": lambda table: as_csv(table.numbers()),
    "markdown": _as_markdown,
    "latex": _as_latex,
}
"""By the name of a format, the function that turns a ``MetricTable`` into its text."""
