"""Past moves at their own size, applied to today's market: a period, the worst year, or a day."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from nsde_risk.engines.protocols import Engine, Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.vols import vol_changes
from nsde_risk.errors import InputError
from nsde_risk.market.history import MAX_GAP_DAYS, SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces
from nsde_risk.risk.books.aggregation import book_pnl, scenario_table
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import Stressed
from nsde_risk.risk.measures import expected_shortfall, least_scenarios, value_at_risk
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.listed.replay import Replay

logger = logging.getLogger(__name__)

Period = tuple[np.datetime64, np.datetime64] | Literal["worst"]

_YEAR = np.timedelta64(365, "D")


@dataclass(frozen=True, eq=False)
class _AsItWas:
    """An engine that gives the relative moves of spot and volatility from the days ``first``."""

    first: Ints
    uses_model = False

    def fit(self, training: Training) -> None:
        """There is nothing to learn."""

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        first, today = self.first, history.vols[-1]
        levels = np.vstack([np.zeros(len(today)), np.cumsum(vol_changes(history.vols), axis=0)])
        result: dict[int, Scenarios] = {}
        for horizon in horizons:
            # A path that lacks the day on which a contract expires takes the close before it.
            clock = np.append(0, np.cumsum(history.steps))
            last = np.searchsorted(clock, clock[first] + horizon, side="right") - 1
            vols = np.minimum(today * np.exp(levels[last] - levels[first]), LARGEST_VOL)
            result[horizon] = SurfaceScenarios(
                np.log(history.spot[last] / history.spot[first]),
                Surfaces(history.lattice, np.ascontiguousarray(vols.T)),
                dates=history.dates[first],
            )
        return result


def still_engine(history: SurfaceHistory) -> Engine:
    """An engine with one scenario, in which nothing moves: the move that begins today."""
    return _AsItWas(np.array([len(history) - 1]))


class HistoricalScenarioSet(ScenarioSet):
    """As ``usual``, but on the moves from the days ``first``, with nothing rescaled."""

    def __init__(self, usual: ScenarioSet, first: Ints) -> None:
        shared = usual.horizon, usual.rates, usual.past
        super().__init__(usual.history, _AsItWas(first), *shared, threads=usual.threads)
        self._first = first

    @cached_property
    def replay(self) -> Replay:
        days, moves = self.past.moves(self.history, self._first, self.horizon)
        return Replay(self.history.dates[days], moves, self.scenarios, self.horizon, rescaled=False)

    def _fx_moves(self, currency: str) -> Floats:
        days = np.append(self._first, self.history.later(self.horizon)[self._first])
        start, end = self.rates.on(currency, self.history.dates[days]).reshape(2, -1)
        return np.log(end / start)


def historical_scenario_sets(
    exposures: Mapping[str, Exposure], first: Ints
) -> dict[str, ScenarioSet]:
    """By underlying, the moves from these days of the shared history."""
    return {
        name: HistoricalScenarioSet(each.scenario_set, first) for name, each in exposures.items()
    }


def period_scenario_sets(
    exposures: Mapping[str, Exposure], stressed: Stressed
) -> dict[str, ScenarioSet]:
    """By underlying, the moves of a stressed period."""
    dates = next(iter(exposures.values())).history.dates
    ends = stressed.scenarios["date"].to_numpy("datetime64[D]")
    return historical_scenario_sets(exposures, np.searchsorted(dates, ends) - 1)


def replayed(exposures: Mapping[str, Exposure], first: Ints) -> pd.DataFrame:
    """The table of scenarios for the moves from these days of the shared history."""
    scenario_sets = historical_scenario_sets(exposures, first)
    return scenario_table(scenario_sets, book_pnl(exposures, scenario_sets)[1])


def day_before(scenario_set: ScenarioSet, date: np.datetime64) -> Ints:
    """(1,) the day from which the move of ``date`` began."""
    history, dates = scenario_set.history, scenario_set.history.dates
    day = int(np.searchsorted(dates, date))
    if not 0 < day < len(dates):
        problem = _span(history)
    elif dates[day] != date:
        problem = f"it is not in the history, which has {dates[day - 1]} and {dates[day]}"
    elif not history.is_move[day - 1] or history.later(scenario_set.horizon)[day - 1] < 0:
        problem = f"the history has no {scenario_set.horizon}-day move that begins with it"
    else:
        return np.array([day - 1])
    raise InputError(f"{date} cannot be replayed: {problem}.")


def stressed_risk(
    exposures: Mapping[str, Exposure], period: Period, level: float, earliest: np.datetime64
) -> Stressed:
    """VaR and ES over every move of the horizon's length that lies within ``period``.

    Args:
        earliest: the first day of any underlying, from which a user expects the worst to be sought.
    """
    scenario_set = next(iter(exposures.values())).scenario_set
    history, later = scenario_set.history, scenario_set.history.later(scenario_set.horizon)
    first = np.flatnonzero(later >= 0)
    if isinstance(period, str):
        since = max(history.dates[0], scenario_set.rates.first_date() or earliest)
        first = first[history.dates[first] >= since]
        if since - earliest > MAX_GAP_DAYS:
            logger.warning(
                "The worst year is sought from %s on, and not from %s: only since then is there a "
                "history of every underlying and exchange rate.",
                *(since, earliest),
            )
        _check_count(len(first), level, "worst", history)
        first = first[_worst_year(replayed(exposures, first), level)]
    else:
        first = first[
            (history.dates[first + 1] >= period[0]) & (history.dates[later[first]] <= period[1])
        ]
        _check_count(len(first), level, f"[{period[0]},{period[1]}]", history)
    start, end = history.dates[[first[0] + 1, later[first[-1]]]]
    if not isinstance(period, str) and max(start - period[0], period[1] - end) > MAX_GAP_DAYS:
        text = "stress_period is cut to the days from %s to %s: %s."
        logger.warning(text, start, end, _span(history))
    table = replayed(exposures, first)
    var, es = (
        float(measure(table["pnl"], level)) for measure in (value_at_risk, expected_shortfall)
    )
    return Stressed(str(start), str(end), var, es, table)


def _worst_year(scenarios: pd.DataFrame, level: float) -> slice:
    """The 365 days with the highest VaR, and of those the highest ES."""
    dates, pnl = scenarios["date"].to_numpy("datetime64[D]"), scenarios["pnl"].to_numpy()
    sizes = np.searchsorted(dates, dates + _YEAR) - np.arange(len(dates))
    whole = (dates + _YEAR <= dates[-1] + 1) & (sizes >= least_scenarios(level))
    if not whole.any():
        logger.warning("The history has no whole year that suits the level, so all of it is taken.")
        return slice(None)
    best = []
    for size in np.unique(sizes[whole]).tolist():
        starts = np.flatnonzero(whole & (sizes == size))
        years = pnl[starts[:, None] + np.arange(size)]
        risks = value_at_risk(years, level), expected_shortfall(years, level)
        best.append(max(zip(*risks, starts.tolist(), starts + size, strict=True)))
    return slice(*max(best)[2:])


def _check_count(moves: int, level: float, period: str, history: SurfaceHistory) -> None:
    if moves < least_scenarios(level):
        remedy = " Choose a longer period or a lower level, or give days to replay." * bool(moves)
        raise InputError(
            f"stress_period={period} has {moves} moves, and the {100 * level:g}% level needs "
            f"{least_scenarios(level)}: {_span(history)}.{remedy}"
        )


def _span(history: SurfaceHistory) -> str:
    return (
        f"the history of the book's underlyings runs from {history.dates[0]} to the valuation "
        f"date, {history.dates[-1]}"
    )
