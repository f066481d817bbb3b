"""Past moves at their own size, applied to today's market: a period, the worst year, or a day.

A move from day s to day t multiplies today's spot by ``S(t) / S(s)``, and the volatility at each
node by its own growth over those days. Nothing is rescaled to how calm or wild today's market is.
Moves are named by ``starts``: the indices of their first days in the history, which all the
underlyings of a book share.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from nsde_risk.engines.protocols import Engine, Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.vols import vol_changes
from nsde_risk.errors import InputError
from nsde_risk.market.history import MAX_GAP_DAYS, SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces
from nsde_risk.risk.books.exposure import Exposure, any_scenario_set
from nsde_risk.risk.books.result_parts import StressedRisk
from nsde_risk.risk.books.totals import book_pnl, scenario_table
from nsde_risk.risk.measures import expected_shortfall, least_scenarios, value_at_risk
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.listed.replay import Replay

logger = logging.getLogger(__name__)

Period = tuple[np.datetime64, np.datetime64] | Literal["worst"]
"""The first and the last date of a stressed period, or ``worst`` for the book's worst year."""

_YEAR = np.timedelta64(365, "D")


@dataclass(frozen=True, eq=False)
class _UnscaledMovesEngine:
    """An engine whose scenarios are the relative moves of spot and volatility from ``starts``."""

    starts: Ints
    uses_model = False

    def fit(self, training: Training) -> None:
        """Do nothing, as there is nothing to learn."""

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Return, for each horizon, a scenario for each of ``starts``."""
        starts = self.starts
        vols_today = history.vols[-1]
        change_so_far = np.cumsum(vol_changes(history.vols), axis=0)
        log_levels = np.vstack([np.zeros(len(vols_today)), change_so_far])
        trading_day = np.append(0, np.cumsum(history.steps))
        by_horizon: dict[int, Scenarios] = {}
        for horizon in horizons:
            # A path that lacks the day on which a contract expires takes the close before it.
            ends = np.searchsorted(trading_day, trading_day[starts] + horizon, side="right") - 1
            vol_growth = np.exp(log_levels[ends] - log_levels[starts])
            vols = np.minimum(vols_today * vol_growth, LARGEST_VOL)
            by_horizon[horizon] = SurfaceScenarios(
                log_return=np.log(history.spot[ends] / history.spot[starts]),
                surfaces=Surfaces(history.lattice, np.ascontiguousarray(vols.T)),
                dates=history.dates[starts],
            )
        return by_horizon


def still_engine(history: SurfaceHistory) -> Engine:
    """Return an engine with one scenario, in which nothing moves: that from today to today."""
    return _UnscaledMovesEngine(np.array([len(history) - 1]))


class HistoricalScenarioSet(ScenarioSet):
    """The moves from ``starts`` as they were, on the market and horizon of the ``usual`` set."""

    def __init__(self, usual: ScenarioSet, starts: Ints) -> None:
        super().__init__(
            usual.history,
            _UnscaledMovesEngine(starts),
            usual.horizon,
            rates=usual.rates,
            past=usual.past,
            threads=usual.threads,
        )
        self._starts = starts

    @cached_property
    def replay(self) -> Replay:
        """The same days' moves of curves and quotes, at their own size."""
        days, moves = self.past.moves(self.history, self._starts, self.horizon)
        return Replay(self.history.dates[days], moves, self.scenarios, self.horizon, rescaled=False)

    def _fx_moves(self, currency: str) -> Floats:
        """Return the (M,) log moves of an exchange rate over the same days, at their own size."""
        ends = self.history.later(self.horizon)[self._starts]
        dates = self.history.dates[np.append(self._starts, ends)]
        start_rate, end_rate = self.rates.on(currency, dates).reshape(2, -1)
        return np.log(end_rate / start_rate)


def historical_scenario_sets(
    exposures: Mapping[str, Exposure], starts: Ints
) -> dict[str, ScenarioSet]:
    """Return each underlying's scenario set of the moves from ``starts``."""
    return {
        name: HistoricalScenarioSet(exposure.scenario_set, starts)
        for name, exposure in exposures.items()
    }


def period_scenario_sets(
    exposures: Mapping[str, Exposure], stressed: StressedRisk
) -> dict[str, ScenarioSet]:
    """Return each underlying's scenario set of the moves that gave a stressed VaR."""
    history_dates = any_scenario_set(exposures).history.dates
    move_dates = stressed.scenarios["date"].to_numpy("datetime64[D]")
    return historical_scenario_sets(exposures, np.searchsorted(history_dates, move_dates) - 1)


def start_of_move(scenario_set: ScenarioSet, date: np.datetime64) -> int:
    """Return the index of the day before ``date``, from whose close the move of that date began.

    Raises:
        InputError: the history has no move of the horizon's length that begins with that date's.
    """
    history = scenario_set.history
    dates = history.dates
    day = int(np.searchsorted(dates, date))
    if not 0 < day < len(dates):
        problem = _span_text(history)
    elif dates[day] != date:
        problem = f"it is not in the history, which has {dates[day - 1]} and {dates[day]}"
    elif not history.is_move[day - 1] or history.later(scenario_set.horizon)[day - 1] < 0:
        problem = f"the history has no {scenario_set.horizon}-day move that begins with it"
    else:
        return day - 1
    raise InputError(f"{date} cannot be replayed: {problem}.")


def stressed_risk(
    exposures: Mapping[str, Exposure], period: Period, level: float, earliest: np.datetime64
) -> StressedRisk:
    """Return the VaR and ES over every move of the horizon's length that lies within ``period``.

    Args:
        earliest: the first day of any underlying, from which a user expects the worst to be sought.
    """
    scenario_set = any_scenario_set(exposures)
    if isinstance(period, str):
        starts = _starts_in_worst_year(exposures, level, earliest)
    else:
        starts = _starts_in_period(scenario_set, period, level)
    first_date, last_date = _dates_spanned(scenario_set, starts)
    table = _replayed_table(exposures, starts)
    return StressedRisk(
        start=str(first_date),
        end=str(last_date),
        var=float(value_at_risk(table["pnl"], level)),
        es=float(expected_shortfall(table["pnl"], level)),
        scenarios=table,
    )


def _starts_in_period(
    scenario_set: ScenarioSet, period: tuple[np.datetime64, np.datetime64], level: float
) -> Ints:
    """Return the starts of the moves within a period, and warn if they cover only part of it."""
    history = scenario_set.history
    wanted_first, wanted_last = period
    ends = history.later(scenario_set.horizon)
    starts = np.flatnonzero(ends >= 0)
    begins_within = history.dates[starts + 1] >= wanted_first
    ends_within = history.dates[ends[starts]] <= wanted_last
    starts = starts[begins_within & ends_within]
    _check_count(len(starts), level, f"[{wanted_first},{wanted_last}]", history)

    first_date, last_date = _dates_spanned(scenario_set, starts)
    if max(first_date - wanted_first, wanted_last - last_date) > MAX_GAP_DAYS:
        text = "stress_period is cut to the days from %s to %s: %s."
        logger.warning(text, first_date, last_date, _span_text(history))
    return starts


def _starts_in_worst_year(
    exposures: Mapping[str, Exposure], level: float, earliest: np.datetime64
) -> Ints:
    """Revalue the book on every past move, and return the starts of those in its worst year."""
    scenario_set = any_scenario_set(exposures)
    history = scenario_set.history
    since = max(history.dates[0], scenario_set.rates.first_date() or earliest)
    if since - earliest > MAX_GAP_DAYS:
        logger.warning(
            "The worst year is sought from %s on, and not from %s: only since then is there a "
            "history of every underlying and exchange rate.",
            since,
            earliest,
        )
    has_move = history.later(scenario_set.horizon) >= 0
    starts = np.flatnonzero(has_move & (history.dates >= since))
    _check_count(len(starts), level, "worst", history)
    return starts[_worst_year(_replayed_table(exposures, starts), level)]


class _YearOfMoves(NamedTuple):
    """A range of scenarios with their risk. Of two, the worse, or else the later, is greater."""

    var: float
    es: float
    first: int
    stop: int


def _worst_year(scenarios: pd.DataFrame, level: float) -> slice:
    """Return the scenarios of the 365 days with the highest VaR, and of those the highest ES."""
    dates = scenarios["date"].to_numpy("datetime64[D]")
    pnl = scenarios["pnl"].to_numpy()
    # A year may begin with any scenario. These are the numbers of moves that each would hold.
    counts = np.searchsorted(dates, dates + _YEAR) - np.arange(len(dates))
    is_whole_year = dates + _YEAR <= dates[-1] + 1
    is_usable = is_whole_year & (counts >= least_scenarios(level))
    if not is_usable.any():
        logger.warning("The history has no whole year that suits the level, so all of it is taken.")
        return slice(None)
    years = []
    for count in np.unique(counts[is_usable]).tolist():  # those of one count fit in one array
        firsts = np.flatnonzero(is_usable & (counts == count))
        pnl_by_year = pnl[firsts[:, None] + np.arange(count)]
        var = value_at_risk(pnl_by_year, level)
        es = expected_shortfall(pnl_by_year, level)
        for row, first in enumerate(firsts.tolist()):
            years.append(_YearOfMoves(var[row], es[row], first, first + count))
    worst = max(years)
    return slice(worst.first, worst.stop)


def _replayed_table(exposures: Mapping[str, Exposure], starts: Ints) -> pd.DataFrame:
    """Return the book's ``scenario_table`` for the moves from ``starts``."""
    scenario_sets = historical_scenario_sets(exposures, starts)
    return scenario_table(scenario_sets, book_pnl(exposures, scenario_sets).by_underlying)


def _dates_spanned(scenario_set: ScenarioSet, starts: Ints) -> tuple[np.datetime64, np.datetime64]:
    """Return the dates of the first and of the last daily move that these moves hold."""
    history = scenario_set.history
    last_end = history.later(scenario_set.horizon)[starts[-1]]
    return history.dates[starts[0] + 1], history.dates[last_end]


def _check_count(moves: int, level: float, period: str, history: SurfaceHistory) -> None:
    """Refuse a period with too few moves to put one in the tail."""
    if moves >= least_scenarios(level):
        return
    remedy = " Choose a longer period or a lower level, or give days to replay." if moves else ""
    raise InputError(
        f"stress_period={period} has {moves} moves, and the {100 * level:g}% level needs "
        f"{least_scenarios(level)}: {_span_text(history)}.{remedy}"
    )


def _span_text(history: SurfaceHistory) -> str:
    return (
        f"the history of the book's underlyings runs from {history.dates[0]} to the valuation "
        f"date, {history.dates[-1]}"
    )
