"""Data frames as the text of a page's tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nsde_risk.backtest.metrics import METRICS

MAX_ROWS = 400
"""A longer table is cut short on a page. Its CSV file has every row."""

_LABEL_BY_METRIC = {metric.name: metric.label for metric in METRICS}
_METRIC_BY_LABEL = {label: name for name, label in _LABEL_BY_METRIC.items()}
_HEADINGS = _LABEL_BY_METRIC | {"mape": "MAPE", "pda": "PDA", "psas": "PSAS", "ks": "KS"}
_SHARES = {"mape", "pda", "psas", "magnitude", "sparsity", "oracle_error", "oracle_bias"}
_ROUNDS_TO_ZERO = 0.0005
"""At three decimals, a smaller number would be printed as 0.000."""


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are plain text, which a template or LaTeX still has to escape.

    Attributes:
        note: what stands under the table.
        numeric: for each column, whether it is aligned to the right.
        breaks: the rows that start a group.
        folded: whether a page shows only the title until it is clicked.
    """

    title: str
    note: str
    headings: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    breaks: set[int]
    folded: bool


def tabulate(
    frame: pd.DataFrame,
    title: str,
    note: str = "",
    *,
    groups: Sequence[str] = (),
    headings: dict[str, str] | None = None,
    folded: bool = False,
) -> TextTable:
    """Format each cell by the name of its column, or by its row in a table shaped as the paper's.

    Args:
        groups: columns whose change starts a group of rows.
        headings: by column, those that replace the usual ones.
        folded: show only the title until it is clicked.
    """
    if len(frame) > MAX_ROWS:
        note = f"{note} The first {MAX_ROWS} of {len(frame):,} rows; tables/ has them all.".strip()
        frame = frame.head(MAX_ROWS)
    rows = []
    for row in frame.to_dict("records"):
        row_metric = _METRIC_BY_LABEL.get(row.get("statistic", ""))
        rows.append([cell_text(value, row_metric or column) for column, value in row.items()])
    group_keys = frame[list(groups)].to_numpy().tolist()
    heading_by_column = _HEADINGS | (headings or {})
    return TextTable(
        title=title,
        note=note,
        headings=[heading_by_column.get(column, column.replace("_", " ")) for column in frame],
        numeric=[pd.api.types.is_numeric_dtype(frame[column]) for column in frame],
        rows=rows,
        breaks={row for row in range(1, len(group_keys)) if group_keys[row] != group_keys[row - 1]},
        folded=folded,
    )


def cell_text(value: Any, name: str) -> str:
    """Format one value of the statistic ``name``. A missing value is left blank."""
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, int):
        return str(value) if name == "year" else f"{value:,}"
    if name == "level":
        return f"{100 * value:g}%"
    if "_fail" in name or name.startswith("basel_"):
        return f"{value:.1%}"
    if name in _SHARES or name.endswith(("_share", "_rate")):
        return f"{value:.2%}"
    if name.startswith("coverage"):
        return f"{value:.4f}"
    if name.endswith(("_p", "_pvalue")) and value < _ROUNDS_TO_ZERO:
        return "<0.001"
    return f"{value:.3f}" if value == 0 or abs(value) >= _ROUNDS_TO_ZERO else f"{value:.1e}"
