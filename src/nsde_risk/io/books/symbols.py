"""A row's contract as its symbols spell it. Where it has several, they must agree."""

import numpy as np
import pandas as pd

from nsde_risk.io.books.export_table import ExportTable
from nsde_risk.io.contracts.names import is_other_root
from nsde_risk.io.contracts.symbols import parse_symbols
from nsde_risk.io.tables.text import quoted

NEAR_DAYS = np.timedelta64(1, "D")
"""Two dates of one contract may differ by this much: trading may end the day before the expiry,
and until 2015 symbols named the Saturday after it."""

_FURTHER_ROLES = ("underlying", "description", "second_symbol")
"""The columns besides ``contract`` that may hold a symbol, in the order in which they are read."""
_STRIKE_ROUNDING = 1e-3
"""Two strikes that differ by no more than this are the same."""


def agreed_symbols(export: ExportTable) -> pd.DataFrame:
    """Return each row's contract, as ``parse_symbols`` does, from all the columns that spell it.

    Raises:
        InputError: if two of a row's symbols name different contracts.
    """
    agreed = parse_symbols(export.text("contract"), futures=True)
    first_symbol = export.text("contract")
    for role in _FURTHER_ROLES:
        if role not in export.columns:
            continue
        other = parse_symbols(export.text(role), futures=True)
        is_first = agreed["type"] == ""
        in_both = ~is_first & (other["type"] != "")
        _refuse_conflicts(export, role, agreed[in_both], other[in_both], first_symbol)

        # Of two symbols, the one that gives the true expiry or the series' own root says more.
        is_exact = in_both & agreed["last_trade"] & ~other["last_trade"]
        series_roots = [root for root in other["root"].unique() if _is_series_root(root)]
        has_series_root = in_both & other["root"].isin(series_roots)
        root = agreed["root"].mask(is_first | has_series_root, other["root"])
        # Strikes that agree may still differ, if one is in thousandths. The smaller is in points.
        strike = np.fmin(agreed["strike"], other["strike"])
        agreed = agreed.mask(is_first | is_exact, other, axis=0).assign(root=root, strike=strike)
        first_symbol = first_symbol.mask(is_first, export.text(role))
    return agreed.astype({"last_trade": bool})


def is_same_strike(symbol_strike: np.ndarray, strike: np.ndarray) -> np.ndarray:
    """Tell whether strikes agree. A short symbol may have its strike in thousandths."""
    in_points = np.abs(symbol_strike - strike) <= _STRIKE_ROUNDING
    in_thousandths = np.abs(symbol_strike / 1000 - strike) <= _STRIKE_ROUNDING / 10
    return np.asarray(in_points | in_thousandths)


def _is_series_root(root: str) -> bool:
    """Tell whether a root names a series of its own, as SPXW and the adjusted SPX1 do."""
    return is_other_root(root) or root[-1:].isdigit()


def _refuse_conflicts(
    export: ExportTable,
    role: str,
    first: pd.DataFrame,
    second: pd.DataFrame,
    first_symbol: pd.Series,
) -> None:
    """Refuse rows whose two symbols differ in type, expiry or strike.

    Args:
        role: that of the column with the second symbol.
        first, second: the two parsed symbols, for the rows that have both.
        first_symbol: the text of the first, for all the table's rows.
    """
    smaller, larger = np.sort([first["strike"], second["strike"]], axis=0)
    conflicts = {
        "type": first["type"] != second["type"],
        "expiry": (first["expiry"] - second["expiry"]).abs() > _allowed_gap(first, second),
        "strike": first["strike"].notna() & ~is_same_strike(larger, smaller),
    }
    for term, differs in conflicts.items():
        if differs.any():
            rows = first.index[differs]
            row = rows[0]
            problem = (
                f"has another {term} than the row's {quoted(first_symbol[row])}: "
                f"{_as_text(second.loc[row, term])} against {_as_text(first.loc[row, term])}. "
                f"Correct the row, or set columns.{role}='' to ignore this column."
            )
            export.table.fail(first_symbol.index.isin(rows), export.columns[role], problem)


def _allowed_gap(first: pd.DataFrame, second: pd.DataFrame) -> np.ndarray:
    """Return by how much the dates in two symbols of one contract may differ, for each row.

    That is a day if the earlier may be a last trading day, and another if the later is a Saturday.
    Any more would confuse options that expire daily.
    """
    earlier_is_last_trade = np.where(
        first["expiry"] < second["expiry"], first["last_trade"], second["last_trade"]
    )
    later = np.maximum(first["expiry"], second["expiry"])
    is_saturday = (later.dt.day_name() == "Saturday").to_numpy()
    return np.asarray(NEAR_DAYS * (earlier_is_last_trade.astype(int) + is_saturday))


def _as_text(term: object) -> str:
    if isinstance(term, pd.Timestamp):
        return f"{term:%Y-%m-%d}"
    return f"{term:.10g}" if isinstance(term, float) else str(term)
