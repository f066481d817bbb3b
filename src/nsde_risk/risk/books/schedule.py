"""The events and closures that lie within a book's horizon."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.engines.schedule.listing import calendar_table
from nsde_risk.risk.outlook import Outlook


def schedule_table(outlooks: Mapping[str, Outlook]) -> pd.DataFrame:
    """The ``calendar_table`` of every underlying, with each event's ``implied_move``.

    That is the deviation of its jump as prices imply it, where the engine has allowed for it.
    """
    tables = []
    for outlook in outlooks.values():
        history = outlook.history
        today = history.dates[-1]
        table = calendar_table(history, today, outlook.end).assign(implied_move=np.nan)
        if outlook.events is not None and history.events is not None:
            variances = outlook.events.lumps.variances[history.events.between(today, outlook.end)]
            table.loc[table["kind"] == "event", "implied_move"] = np.sqrt(variances)
        tables.append(table)
    return pd.concat(tables).sort_values("date", kind="stable", ignore_index=True)


def schedule_lines(schedule: pd.DataFrame, underlyings: int) -> list[str]:
    """A sentence for each entry. One that several of the book's underlyings share stands once."""
    lines = []
    for (date, kind, detail), rows in schedule.groupby(["date", "kind", "detail"]):
        names = [
            name if np.isnan(move) else f"{name} (priced at {move:.1%})"
            for name, move in zip(rows["underlying"], rows["implied_move"], strict=True)
        ]
        subject = ", ".join(names)
        if len(names) == underlyings > 1 and rows["implied_move"].isna().all():
            subject = "all underlyings"
        if kind == "event":
            lines.append(f"Event on {date:%F}, {detail}: {subject}")
        else:
            lines.append(f"After {date:%F}, {detail}: {subject}")
    return lines
