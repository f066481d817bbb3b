"""Data frames as the text of a page's tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nsde_risk.backtest.metrics import METRICS

MAX_ROWS = 400

_LABELS = {metric.name: metric.label for metric in METRICS}
_STATISTICS = {label: name for name, label in _LABELS.items()}
_HEADINGS = _LABELS | {"mape": "MAPE", "pda": "PDA", "psas": "PSAS", "ks": "KS"}
_SHARES = {"mape", "pda", "psas", "magnitude", "sparsity", "oracle_error", "oracle_bias"}


@dataclass(frozen=True)
class Table:
    """Plain text, which the template escapes.

    Attributes:
        numeric: for each column, whether it is aligned to the right.
        breaks: the rows that start a group.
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
) -> Table:
    """Format each cell by the name of its column, or by its row in a table shaped as the paper's.

    Args:
        groups: columns whose change starts a group of rows.
        folded: show only the title until it is clicked.
    """
    if len(frame) > MAX_ROWS:
        note = f"{note} The first {MAX_ROWS} of {len(frame):,} rows; tables/ has them all.".strip()
        frame = frame.head(MAX_ROWS)
    rows = [
        [
            cell(value, _STATISTICS.get(row.get("statistic", ""), name))
            for name, value in row.items()
        ]
        for row in frame.to_dict("records")
    ]
    keys, named = frame[list(groups)].to_numpy().tolist(), _HEADINGS | (headings or {})
    return Table(
        title,
        note,
        [named.get(name, name.replace("_", " ")) for name in frame],
        [pd.api.types.is_numeric_dtype(frame[name]) for name in frame],
        rows,
        {row for row in range(1, len(keys)) if keys[row] != keys[row - 1]},
        folded,
    )


def cell(value: Any, name: str) -> str:
    """One value of the statistic ``name``; blank if it does not apply."""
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
    if name.endswith(("_p", "_pvalue")) and value < 0.0005:
        return "<0.001"
    return f"{value:.3f}" if value == 0 or abs(value) >= 0.0005 else f"{value:.1e}"
