"""The events and closures that lie within a book's horizon."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.engines.schedule.listing import calendar_table
from nsde_risk.risk.scenario_set import ScenarioSet


def schedule_table(scenario_sets: Mapping[str, ScenarioSet]) -> pd.DataFrame:
    """Return the ``calendar_table`` of every underlying, with each event's ``implied_move``.

    That is the deviation of its jump as prices imply it, where the engine has allowed for it.
    """
    tables = []
    for scenario_set in scenario_sets.values():
        history = scenario_set.history
        today = history.dates[-1]
        table = calendar_table(history, today, scenario_set.end).assign(implied_move=np.nan)
        if scenario_set.events is not None and history.events is not None:
            within_horizon = history.events.between(today, scenario_set.end)
            variances = scenario_set.events.lumps.variances[within_horizon]
            table.loc[table["kind"] == "event", "implied_move"] = np.sqrt(variances)
        tables.append(table)
    return pd.concat(tables).sort_values("date", kind="stable", ignore_index=True)


def schedule_lines(schedule: pd.DataFrame, underlying_count: int) -> list[str]:
    """Return a sentence for each entry of a ``schedule_table``.

    An entry that several of the book's underlyings share stands once.
    """
    lines = []
    for (date, kind, detail), rows in schedule.groupby(["date", "kind", "detail"]):
        names = [
            name if np.isnan(move) else f"{name} (priced at {move:.1%})"
            for name, move in zip(rows["underlying"], rows["implied_move"], strict=True)
        ]
        is_shared_by_all = underlying_count > 1 and len(names) == underlying_count
        if is_shared_by_all and rows["implied_move"].isna().all():
            subject = "all underlyings"
        else:
            subject = ", ".join(names)
        if kind == "event":
            lines.append(f"Event on {date:%F}, {detail}: {subject}")
        else:
            lines.append(f"After {date:%F}, {detail}: {subject}")
    return lines
