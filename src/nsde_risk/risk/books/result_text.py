"""The paragraphs in which the parts of a book's result are printed. A missing part gives none."""

import pandas as pd

from nsde_risk.io.books.previous import RiskFigures
from nsde_risk.risk.books.formats import amount, parts_text, table_text, trades_text
from nsde_risk.risk.books.result_parts import (
    BreachRecord,
    Hedge,
    PnlAttribution,
    StressedRisk,
    VarChange,
)


def change_text(
    previous: RiskFigures | None,
    pnl: PnlAttribution | None,
    var_change: VarChange | None,
    record: BreachRecord | None,
) -> str:
    """Write the lines that compare today with an earlier day."""
    lines = []
    if pnl is not None and previous is not None:
        lines.append(f"P&L since {previous.date}: {amount(pnl.total)}, {pnl.verdict}")
        lines.append(f"  {parts_text(pnl.parts)}")
    if var_change is not None:
        lines.append(f"Change in VaR: {amount(var_change.total)}")
        lines.append(f"  {parts_text(var_change.parts)}")
    if record is not None:
        lines.append(record.text)
    return "\n".join(lines)


def limits_text(limits: pd.DataFrame | None) -> str:
    """Write how many limits are broken, and which."""
    if limits is None:
        return ""
    broken = limits[limits["broken"].fillna(False)]
    unchecked = int(limits["broken"].isna().sum())
    text = f"Limits broken: {len(broken):,} of {len(limits):,}"
    if unchecked:
        text += f", and {unchecked:,} not checked"
    if len(broken):
        columns = ["measure", "portfolio", "underlying", "limit", "value"]
        text += f"\n{table_text(broken[columns])}"
    return text


def stressed_text(stressed: StressedRisk | None) -> str:
    """Write the risk under the moves of a past period."""
    if stressed is None:
        return ""
    figures = f"VaR {amount(stressed.var)}, ES {amount(stressed.es)}"
    return f"On the moves of {stressed.start} to {stressed.end}: {figures}"


def hedge_text(hedge: Hedge | None) -> str:
    """Write the risk that a hedge leaves, and then its trades."""
    if hedge is None:
        return ""
    return (
        f"Hedged at a cost of {amount(hedge.cost)}: VaR {amount(hedge.var)}, ES "
        f"{amount(hedge.es)}, and on days held out {amount(hedge.es_held_out)}\n\n"
        f"{trades_text(hedge.trades)}"
    )
