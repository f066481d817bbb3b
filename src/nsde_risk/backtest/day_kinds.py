"""Breaches by the kind of day on which a forecast was made. Averages hide the few that matter."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from nsde_risk.backtest.forecasts import Forecasts
from nsde_risk.backtest.summary import Evaluation, safe_names
from nsde_risk.backtest.tables import KEY
from nsde_risk.engines.schedule.closures import LONG_CLOSURE, closed_days
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Dates, Ints

KINDS = ("event", "long_closure", "after_event", "holiday", "weekend", "ordinary")
"""A forecast is of the first kind that fits it. Most say what its horizon holds."""
_DAYS_AFTER = 5
"""A forecast on one of so many days after an event is of the kind ``after_event``."""
_COLUMNS = [*KEY, "kind", "days", "breaches", "breach_rate", "breach_share"]


def by_day_kind(
    forecasts: Iterable[Forecasts], histories: Mapping[str, Sequence[SurfaceHistory]], name: str
) -> Evaluation:
    """Return the table ``day_kinds``, and each kind's breach rate as a metric.

    Args:
        histories: those behind each of the forecasts' underlyings.
        name: of the set of portfolios, with which each metric's name begins.
    """
    rows = []
    for run in forecasts:
        fits_by_history = [
            _fitting_kinds(history, run.dates, run.horizon) for history in histories[run.underlying]
        ]
        kinds = np.any(fits_by_history, axis=0).argmax(axis=0)
        for level in run.levels:
            rows += _rows_by_kind(run, level, kinds)
    table = pd.DataFrame(rows, columns=_COLUMNS)

    underlyings = safe_names(table["underlying"])
    engines = safe_names(table["engine"])
    metrics = {}
    for row in table.itertuples():
        prefix = f"{name}/{underlyings[row.underlying]}/{engines[row.engine]}/h{row.horizon}"
        metrics[f"{prefix}/var{100 * row.level:g}/breach_rate_{row.kind}"] = float(row.breach_rate)
    return Evaluation(metrics, {"day_kinds": table})


def _rows_by_kind(run: Forecasts, level: float, kinds: Ints) -> list[dict[str, object]]:
    """Return a row for each kind of day on which something was held.

    Args:
        kinds: (T,) each forecast's kind, as a position in ``KINDS``.
    """
    held, breaches = _daily_counts(run, level)
    rows = []
    for kind in np.unique(kinds[held > 0]):
        days = (kinds == kind) & (held > 0)
        count = int(breaches[days].sum())
        rows.append(
            {
                "underlying": run.underlying,
                "engine": run.engine,
                "horizon": run.horizon,
                "level": level,
                "kind": KINDS[kind],
                "days": int(days.sum()),
                "breaches": count,
                "breach_rate": count / held[days].sum(),
                "breach_share": count / max(breaches.sum(), 1),
            }
        )
    return rows


def _fitting_kinds(history: SurfaceHistory, dates: Dates, horizon: int) -> Bools:
    """Return, as (6, T), whether each of ``KINDS`` fits the forecast of each of T dates."""
    start = np.searchsorted(history.dates, dates)
    end = history.outcome_days(horizon)[start]
    weekend_days, holidays = closed_days(history.calendar, history.dates).T
    # A day that the data lack is no holiday.
    holidays = np.where(history.trading_steps == 1, holidays, 0)
    fits = {
        "event": _any_between(history.has_event, start, end),
        "long_closure": _any_between(holidays >= LONG_CLOSURE, start, end),
        "after_event": _any_between(history.has_event, np.maximum(start - _DAYS_AFTER, 0), start),
        "holiday": _any_between(holidays > 0, start, end),
        "weekend": _any_between(weekend_days > 0, start, end),
        "ordinary": np.ones(len(dates), bool),
    }
    return np.array([fits[kind] for kind in KINDS])


def _any_between(is_marked: Bools, first: Ints, last: Ints) -> Bools:
    """Return whether any step from each day ``first`` to its day ``last`` is a marked one."""
    marked_so_far = np.append(0, np.cumsum(is_marked))
    return np.asarray(marked_so_far[last] > marked_so_far[first])


def _daily_counts(run: Forecasts, level: float) -> tuple[Ints, Ints]:
    """Count the portfolios that were held on each of T days, and those that breached their VaR."""
    held = np.zeros(len(run), np.int64)
    breaches = np.zeros(len(run), np.int64)
    for days in run.day_blocks():
        is_held = run.held(days)
        held[days] = is_held.sum(axis=1)
        breaches[days] = (run.breaches(level, days) & is_held).sum(axis=1)
    return held, breaches
