"""Breaches by the kind of day on which a forecast was made. Averages hide the few that matter."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from nsde_risk.backtest.forecasts import BLOCK_CELLS, Forecasts
from nsde_risk.backtest.summary import Evaluation, safe_names
from nsde_risk.backtest.tables import KEY
from nsde_risk.engines.schedule.closures import LONG_CLOSURE, closed_days
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Ints

KINDS = ("event", "long_closure", "after_event", "holiday", "weekend", "ordinary")
"""A forecast is of the first kind that fits it. Most say what its horizon holds."""
_DAYS_AFTER = 5
_COLUMNS = [*KEY, "kind", "days", "breaches", "breach_rate", "breach_share"]


def by_day_kind(
    forecasts: Iterable[Forecasts], histories: Mapping[str, Sequence[SurfaceHistory]], name: str
) -> Evaluation:
    """Give the table ``day_kinds``, and each kind's breach rate as a metric.

    Args:
        histories: those behind each of the forecasts' underlyings.
        name: of the set of portfolios, with which each metric's name begins.
    """
    rows = []
    for run in forecasts:
        fits = [_fits(history, run.dates, run.horizon) for history in histories[run.underlying]]
        kinds = np.any(fits, axis=0).argmax(axis=0)
        for level in run.levels:
            held, breaches = _daily_counts(run, level)
            for kind in np.unique(kinds[held > 0]):
                days = (kinds == kind) & (held > 0)
                count = int(breaches[days].sum())
                case = (run.underlying, run.engine, run.horizon, level, KINDS[kind])
                shares = (count / held[days].sum(), count / max(breaches.sum(), 1))
                rows.append((*case, int(days.sum()), count, *shares))
    table = pd.DataFrame(rows, columns=_COLUMNS)

    underlyings = safe_names(table["underlying"])
    engines = safe_names(table["engine"])
    metrics = {}
    for row in table.itertuples():
        prefix = f"{name}/{underlyings[row.underlying]}/{engines[row.engine]}/h{row.horizon}"
        metrics[f"{prefix}/var{100 * row.level:g}/breach_rate_{row.kind}"] = float(row.breach_rate)
    return Evaluation(metrics, {"day_kinds": table})


def _fits(history: SurfaceHistory, dates: Dates, horizon: int) -> Bools:
    """(6, T) whether each of ``KINDS`` fits the forecast of each of these dates."""
    start = np.searchsorted(history.dates, dates)
    end = history.outcome_days(horizon)[start]

    def holds(is_kind: Bools, first: Ints = start, last: Ints = end) -> Bools:
        so_far = np.append(0, np.cumsum(is_kind))
        return np.asarray(so_far[last] > so_far[first])

    weekend_days, holidays = closed_days(history.calendar, history.dates).T
    # A day that the data lack is no holiday.
    holidays = holidays * (history.trading_steps == 1)
    return np.array(
        [
            holds(history.has_event),
            holds(holidays >= LONG_CLOSURE),
            holds(history.has_event, np.maximum(start - _DAYS_AFTER, 0), start),
            holds(holidays > 0),
            holds(weekend_days > 0),
            np.ones(len(dates), bool),
        ]
    )


def _daily_counts(run: Forecasts, level: float) -> tuple[Ints, Ints]:
    """(T,) how many portfolios were held on each day, and how many breached their VaR."""
    held = np.zeros(len(run), np.int64)
    breaches = np.zeros(len(run), np.int64)
    step = max(BLOCK_CELLS // len(run.portfolios), 1)
    for first in range(0, len(run), step):
        days = slice(first, first + step)
        is_held = run.held(days)
        held[days] = is_held.sum(axis=1)
        breaches[days] = (run.breaches(level, days) & is_held).sum(axis=1)
    return held, breaches
