"""A row's contract as its symbols spell it. Where it has several, they must agree."""

import numpy as np
import pandas as pd

from nsde_risk.io.books.export import Export
from nsde_risk.io.contracts.names import is_other_root
from nsde_risk.io.contracts.symbols import parse_symbols
from nsde_risk.io.tables.text import quoted

NEAR_DAYS = np.timedelta64(1, "D")
"""Two dates of one contract may differ by this much: trading may end the day before the expiry,
and until 2015 symbols named the Saturday after it."""

_ROLES = ("contract", "underlying", "description", "second_symbol")
_STRIKE_ROUNDING = 1e-3


def agreed_symbols(export: Export) -> pd.DataFrame:
    """Return each row's contract, as ``parse_symbols`` does, from all the columns that spell it.

    Raises:
        InputError: if two of a row's symbols name different contracts.
    """
    agreed = parse_symbols(export.text("contract"), futures=True)
    spelled = export.text("contract")
    for role in _ROLES[1:]:
        if role not in export.columns:
            continue
        other = parse_symbols(export.text(role), futures=True)
        is_first = agreed["type"] == ""
        in_both = ~is_first & (other["type"] != "")
        _refuse_conflicts(export, role, agreed[in_both], other[in_both], spelled)

        # Of two symbols, the one that gives the true expiry or the series' own root says more.
        is_exact = in_both & agreed["last_trade"] & ~other["last_trade"]
        own_roots = [root for root in other["root"].unique() if _says_more(root)]
        has_own_root = in_both & other["root"].isin(own_roots)
        root = agreed["root"].mask(is_first | has_own_root, other["root"])
        strike = np.fmin(agreed["strike"], other["strike"])
        agreed = agreed.mask(is_first | is_exact, other, axis=0).assign(root=root, strike=strike)
        spelled = spelled.mask(is_first, export.text(role))
    return agreed.astype({"last_trade": bool})


def is_same_strike(spelled: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Whether two strikes agree. A short symbol may have its strike in thousandths."""
    in_points = np.abs(spelled - given) <= _STRIKE_ROUNDING
    in_thousandths = np.abs(spelled / 1000 - given) <= _STRIKE_ROUNDING / 10
    return np.asarray(in_points | in_thousandths)


def _says_more(root: str) -> bool:
    return is_other_root(root) or root[-1:].isdigit()


def _refuse_conflicts(
    export: Export, role: str, first: pd.DataFrame, second: pd.DataFrame, spelled: pd.Series
) -> None:
    """``first`` and ``second`` are two readings of some rows, and the first was ``spelled`` so."""
    strikes = np.sort([first["strike"], second["strike"]], axis=0)
    conflicts = {
        "type": first["type"] != second["type"],
        "expiry": (first["expiry"] - second["expiry"]).abs() > _allowed_gap(first, second),
        "strike": first["strike"].notna() & ~is_same_strike(strikes[1], strikes[0]),
    }
    for term, differs in conflicts.items():
        if differs.any():
            rows = first.index[differs]
            problem = (
                f"has another {term} than the row's {quoted(spelled[rows[0]])}: "
                f"{_shown(second.loc[rows[0], term])} against {_shown(first.loc[rows[0], term])}. "
                f"Correct the row, or set columns.{role}='' to ignore this column."
            )
            export.table.fail(spelled.index.isin(rows), export.columns[role], problem)


def _allowed_gap(first: pd.DataFrame, second: pd.DataFrame) -> np.ndarray:
    """A day for a last trading day, and another for a Saturday. Daily expiries allow no more."""
    earlier_is_last_trade = np.where(
        first["expiry"] < second["expiry"], first["last_trade"], second["last_trade"]
    )
    later = np.maximum(first["expiry"], second["expiry"])
    is_saturday = (later.dt.day_name() == "Saturday").to_numpy()
    return np.asarray(NEAR_DAYS * (earlier_is_last_trade.astype(int) + is_saturday))


def _shown(term: object) -> str:
    if isinstance(term, pd.Timestamp):
        return f"{term:%Y-%m-%d}"
    return f"{term:.10g}" if isinstance(term, float) else str(term)
