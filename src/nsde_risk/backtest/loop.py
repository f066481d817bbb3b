"""The forecast loop: each day's VaR and ES from an engine, beside the P&L that followed.

On each forecast day the history is cut at that day. The portfolios are struck on it, and the engine
draws its scenarios from it. Only the realised P&L and the scores of scenarios read later days.
"""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nsde_risk.backtest.day_positions import DayPositions
from nsde_risk.backtest.forecast_builder import ForecastBuilder, LegForecast
from nsde_risk.backtest.forecasts import STANDARD, Forecasts, clear_manifest, write_manifest
from nsde_risk.backtest.simulator.scenario_scores import ScenarioScorer
from nsde_risk.backtest.windows import check_horizons, has_outcome
from nsde_risk.engines.protocols import Engine
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.risk.measures import check_level
from nsde_risk.risk.portfolios import PortfolioSet
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.listed.replay import PastMoves

logger = logging.getLogger(__name__)


def check_levels(levels: Sequence[float]) -> None:
    """Refuse VaR levels that are not distinct confidence levels."""
    if len(levels) == 0 or len(set(levels)) < len(levels):
        raise InputError(f"backtest.levels must list distinct levels; got {list(levels)}.")
    for level in levels:
        check_level(level)


def forecast(
    engine: Engine,
    name: str,
    history: SurfaceHistory,
    portfolios: PortfolioSet,
    days: range,
    horizons: Sequence[int],
    levels: Sequence[float],
    on_day: Callable[[], None] | None = None,
    folder: Path | None = None,
) -> list[Forecasts]:
    """Backtest a fitted engine, which sees the history up to each forecast day and no further.

    Args:
        name: the engine's, as the results give it.
        history: up to the end of the test window. A day whose outcome lies beyond has no forecast.
        days: the forecast days, as positions in ``history``.
        on_day: called after each of ``days``. It may raise to cancel the loop.
        folder: where the results are streamed, for ``load_forecasts``. None keeps them in memory.

    Returns:
        The forecasts of each horizon.
    """
    legs = [BacktestLeg(engine, history, {STANDARD: portfolios})]
    by_set = forecast_legs(history.underlying, name, legs, days, horizons, levels, on_day, folder)
    return by_set[STANDARD]


@dataclass(frozen=True, eq=False)
class BacktestLeg:
    """One underlying's part in some sets of portfolios, and the engine that is fitted to it.

    Attributes:
        sets: what the portfolios hold of this underlying, by the name of their set.
        past: keeps the past moves of listed quotes from one forecast day to the next.
        scorer: is shown the scenarios of each day on which something is held.
    """

    engine: Engine
    history: SurfaceHistory
    sets: Mapping[str, PortfolioSet]
    past: PastMoves = field(default_factory=PastMoves)
    scorer: ScenarioScorer | None = None


def forecast_legs(
    subject: str,
    name: str,
    legs: Sequence[BacktestLeg],
    days: range,
    horizons: Sequence[int],
    levels: Sequence[float],
    on_day: Callable[[], None] | None = None,
    folder: Path | None = None,
    rates: ExchangeRates | None = None,
) -> dict[str, list[Forecasts]]:
    """Backtest several sets of portfolios, whose P&L is summed over the underlyings of ``legs``.

    The legs must have the same days, and the same names of sets and portfolios. ``forecast``
    describes the other arguments.

    Args:
        subject: what the results give as their underlying.
        rates: in whose currency the legs are added.

    Returns:
        By the name of each set, the forecasts of each horizon.
    """
    history = legs[0].history
    sets = legs[0].sets
    check_horizons(horizons)
    check_levels(levels)
    if days and not (days.step > 0 and days[0] >= 0 and days[-1] < len(history)):
        raise InputError(f"Forecast days {days} do not lie in a history of {len(history)} days.")
    horizons = [int(horizon) for horizon in horizons]
    levels = tuple(float(level) for level in levels)
    tested = {horizon: _TestedDays.of(history, days, horizon) for horizon in horizons}
    builders = _start_builders(subject, sets, tested, levels, folder)

    for day in days:
        outcome_days = {
            horizon: tested[horizon].outcome_day[day]
            for horizon in horizons
            if day in tested[horizon].outcome_day
        }
        if outcome_days:
            by_leg = [_forecast_leg(leg, day, horizons, outcome_days, rates) for leg in legs]
            for key in itertools.product(sets, outcome_days):
                _, horizon = key
                holding_legs = [forecasts[key] for forecasts in by_leg if key in forecasts]
                try:
                    builders[key].add(holding_legs, outcome_days[horizon])
                except NumericalError as error:
                    message = f"Engine {name}, {horizon}-day horizon: {error}"
                    raise NumericalError(message) from error
        if on_day is not None:
            on_day()

    by_set: dict[str, list[Forecasts]] = {set_name: [] for set_name in sets}
    for (set_name, horizon), builder in builders.items():
        dates = history.dates[list(tested[horizon].outcome_day)]
        by_set[set_name].append(builder.finish(subject, name, dates, tested[horizon].skipped))
    _log_skipped(subject, name, tested)
    if folder is not None:
        for set_name, forecasts in by_set.items():
            write_manifest(forecasts, folder, set_name)
    return by_set


@dataclass(frozen=True)
class _TestedDays:
    """The forecast days that have an outcome at one horizon. Days are positions in the history.

    Attributes:
        outcome_day: the day on which the horizon ends, by forecast day and in their order.
        skipped: how many others have none because a gap in the data lies within the horizon.
    """

    outcome_day: dict[int, int]
    skipped: int

    @classmethod
    def of(cls, history: SurfaceHistory, days: range, horizon: int) -> "_TestedDays":
        """Find the outcome of each of ``days`` that has one."""
        is_tested, skipped = has_outcome(history, days, horizon)
        ends = history.outcome_days(horizon)
        return cls({day: int(ends[day]) for day in itertools.compress(days, is_tested)}, skipped)


def _start_builders(
    subject: str,
    sets: Mapping[str, PortfolioSet],
    tested: Mapping[int, _TestedDays],
    levels: tuple[float, ...],
    folder: Path | None,
) -> dict[tuple[str, int], ForecastBuilder]:
    """Return an empty builder for each set and horizon, and make ``folder`` ready for them."""
    builders = {}
    for set_name, portfolios in sets.items():
        if not portfolios.names:
            raise InputError(f"There is no portfolio to backtest on {subject}.")
        if folder is not None:
            clear_manifest(folder, set_name)
        for horizon, days in tested.items():
            builders[set_name, horizon] = ForecastBuilder(
                portfolios, set_name, horizon, len(days.outcome_day), levels, folder
            )
    return builders


def _forecast_leg(
    leg: BacktestLeg,
    day: int,
    horizons: list[int],
    outcome_days: Mapping[int, int],
    rates: ExchangeRates | None,
) -> dict[tuple[str, int], LegForecast]:
    """Strike one leg's portfolios on a day, draw its scenarios, and have them scored.

    Args:
        outcome_days: the day on which each horizon ends, for those that have an outcome.

    Returns:
        The positions and the scenarios, by each set that holds something and each such horizon.
    """
    known = leg.history[: day + 1].as_known()
    positions_by_set = {}
    for set_name, portfolios in leg.sets.items():
        positions = portfolios.positions(known)
        if positions.weights.count_nonzero():
            positions_by_set[set_name] = DayPositions(
                positions, portfolios.convention, known, leg.history, day
            )
    if not positions_by_set:
        return {}

    # Always every horizon: which have an outcome depends on later dates, which must not leak.
    scenarios = leg.engine.scenarios(known.rolled(), horizons)
    if leg.scorer is not None:
        leg.scorer.add(known.rolled(), day, outcome_days, scenarios)
    forecasts = {}
    for horizon, outcome_day in outcome_days.items():
        scenario_set = ScenarioSet(
            known,
            leg.engine,
            horizon,
            rates,
            leg.past,
            scenarios[horizon],
            end=leg.history.dates[outcome_day],
        )
        for set_name, day_positions in positions_by_set.items():
            forecasts[set_name, horizon] = LegForecast(day_positions, scenario_set)
    return forecasts


def _log_skipped(subject: str, engine: str, tested: Mapping[int, _TestedDays]) -> None:
    """Say how many forecasts the gaps in the data ruled out at each horizon, if any."""
    for horizon, days in tested.items():
        if days.skipped:
            message = "%s, %s: skipped %d %d-day forecasts that span a gap in the data."
            logger.info(message, subject, engine, days.skipped, horizon)
