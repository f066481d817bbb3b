"""The events and closures of a backtest's window, and what its engines make of them."""

import logging

import pandas as pd

from nsde_risk.backtest.assessment import ORACLE
from nsde_risk.engines.schedule.listing import calendar_table, overlooked
from nsde_risk.engines.schedule.missing import past_event_warnings
from nsde_risk.market.market import Market
from nsde_risk.study.plan import Plan

logger = logging.getLogger(__name__)

_LONG_CLOSURE_DAYS = 4
"""A closure of fewer working days draws no warning, since nearly every test holds a Christmas."""


def tested_calendar(plan: Plan) -> pd.DataFrame:
    """List the events and the closures that lie within some forecast's horizon."""
    legs = [leg for subject, _ in plan.pairs for leg in plan.legs(subject)]
    histories = {leg.history.underlying: leg.history for leg in legs}
    tables = []
    for history in histories.values():
        first_day = history.dates[plan.first.testing(history).start]
        tables.append(calendar_table(history, first_day, history.dates[-1]))
    return pd.concat(tables, ignore_index=True)


def warn_of_missing_events(market: Market) -> None:
    """Warn of each underlying whose history shows regular news that its calendar lacks."""
    for history in market.histories.values():
        for warning in past_event_warnings(history, "dataset.events"):
            logger.warning("%s", warning)


def warn_of_overlooked_days(plan: Plan) -> None:
    """Warn of the engines that take the test's events or long closures for ordinary days."""
    calendar = tested_calendar(plan)
    is_event = calendar["kind"] == "event"
    is_long_closure = calendar["holidays"] >= _LONG_CLOSURE_DAYS
    calendar = calendar[is_event | is_long_closure]
    engines_by_missed: dict[str, list[str]] = {}
    for name, spec in plan.engines.items():
        missed = overlooked(calendar, spec.build())
        if missed and name != ORACLE:
            engines_by_missed.setdefault(missed, []).append(name)
    for missed, names in engines_by_missed.items():
        logger.warning(
            "These are ordinary days to %s: %s. The table day_kinds shows the breaches there.",
            ", ".join(names),
            missed,
        )
