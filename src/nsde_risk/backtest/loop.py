"""The forecast loop: each day's VaR and ES from an engine, beside the P&L that followed."""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from nsde_risk.backtest.forecasts import (
    ES_LEVEL,
    STANDARD,
    Forecasts,
    Recorder,
    clear_manifest,
    flag_table,
    stored_levels,
    write_manifest,
)
from nsde_risk.backtest.held_day import HeldDay
from nsde_risk.backtest.simulator.scenario_scores import ScenarioScorer
from nsde_risk.backtest.windows import check_horizons, has_outcome
from nsde_risk.engines.protocols import Engine
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.market.exchange_rates import ExchangeRates
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.risk.measures import check_level, portfolio_risk, tail_size
from nsde_risk.risk.portfolios import SIDES, PortfolioSet
from nsde_risk.risk.scenario_set import ScenarioSet, check_shared
from nsde_risk.valuation.listed.replay import PastMoves

logger = logging.getLogger(__name__)

_ONE_UNIT = eye_array(1, format="csr")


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
        history: up to the end of the test window. A day whose outcome lies beyond has no forecast.
        days: the forecast days, as positions in ``history``.
        on_day: called after each of ``days``. It may raise to cancel the loop.
        folder: where the results are streamed, for ``load_forecasts``. None keeps them in memory.

    Returns:
        The forecasts of each horizon.
    """
    legs = [Leg(engine, history, {STANDARD: portfolios})]
    made = forecast_legs(history.underlying, name, legs, days, horizons, levels, on_day, folder)
    return made[STANDARD]


@dataclass(frozen=True, eq=False)
class Leg:
    """One underlying's part in some sets of portfolios, and the engine that is fitted to it.

    Attributes:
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
    legs: Sequence[Leg],
    days: range,
    horizons: Sequence[int],
    levels: Sequence[float],
    on_day: Callable[[], None] | None = None,
    folder: Path | None = None,
    rates: ExchangeRates | None = None,
) -> dict[str, list[Forecasts]]:
    """As ``forecast``, for each set, summed over legs with the same days and portfolio names.

    Args:
        subject: what the results give as their underlying.
        rates: in whose currency the legs are added.
    """
    history, sets = legs[0].history, legs[0].sets
    check_horizons(horizons)
    check_levels(levels)
    if days and not (days.step > 0 and days[0] >= 0 and days[-1] < len(history)):
        raise InputError(f"Forecast days {days} do not lie in a history of {len(history)} days.")
    horizons, levels = [int(h) for h in horizons], tuple(float(level) for level in levels)
    due, skipped = {}, {}
    for h in horizons:
        due[h], skipped[h] = has_outcome(history, days, h)
    ledgers = {}
    for label, portfolios in sets.items():
        if not portfolios.names:
            raise InputError(f"There is no portfolio to backtest on {subject}.")
        if folder is not None:
            clear_manifest(folder, label)
        for h in horizons:
            ledgers[label, h] = _Ledger(portfolios, label, h, int(due[h].sum()), levels, folder)

    later = {h: history.outcome_days(h) for h in horizons}
    for i, day in enumerate(days):
        if today := {h: int(later[h][day]) for h in horizons if due[h][i]}:
            opened = [_open(leg, day, horizons, today, rates) for leg in legs]
            for label, h in itertools.product(sets, today):
                parts = [(held[label], ahead[h]) for held, ahead in opened if label in held]
                try:
                    ledgers[label, h].add(parts, today[h])
                except NumericalError as error:
                    raise NumericalError(f"Engine {name}, {h}-day horizon: {error}") from error
        if on_day is not None:
            on_day()

    results: dict[str, list[Forecasts]] = {label: [] for label in sets}
    for (label, h), ledger in ledgers.items():
        dates = history.dates[np.array(days, dtype=np.int64)[due[h]]]
        results[label].append(ledger.close(subject, name, dates, skipped[h]))
    for h in filter(skipped.get, horizons):
        message = "%s, %s: skipped %d %d-day forecasts that span a gap in the data."
        logger.info(message, subject, name, skipped[h], h)
    if folder is not None:
        for label, made in results.items():
            write_manifest(made, folder, label)
    return results


def _open(
    leg: Leg, day: int, horizons: list[int], later: Mapping[int, int], rates: ExchangeRates | None
) -> tuple[dict[str, HeldDay], dict[int, ScenarioSet]]:
    """The portfolio sets that hold something on a day, and their scenarios at each due horizon."""
    known, held = leg.history[: day + 1].as_known(), {}
    for label, portfolios in leg.sets.items():
        if (positions := portfolios.positions(known)).weights.count_nonzero():
            held[label] = HeldDay(positions, portfolios.convention, known, leg.history, day)
    if not held:
        return {}, {}
    # Always every horizon: which are due depends on later dates, which must not leak.
    scenarios = leg.engine.scenarios(known.rolled(), horizons)
    if leg.scorer is not None:
        leg.scorer.add(known.rolled(), day, later, scenarios)
    return held, {
        h: ScenarioSet(known, leg.engine, h, rates, leg.past, scenarios[h], leg.history.dates[end])
        for h, end in later.items()
    }


class _Ledger:
    """The forecasts of one set of portfolios at one horizon, as they are made."""

    def __init__(
        self,
        portfolios: PortfolioSet,
        label: str,
        horizon: int,
        days: int,
        levels: tuple[float, ...],
        folder: Path | None,
    ) -> None:
        sides = SIDES if portfolios.two_sided else SIDES[:1]
        pairs = zip(portfolios.names, portfolios.families, strict=True)
        self._columns = pd.DataFrame(
            [(portfolio, family, side) for portfolio, family in pairs for side in sides],
            columns=["portfolio", "family", "side"],
        )
        self._horizon, self._levels, self._sides = horizon, levels, len(sides)
        self._recorder = Recorder(folder, horizon, days, levels, len(self._columns), label)
        self._spot_var = np.full((days, len(levels), len(SIDES)), np.nan)
        self._fewest: int | None = None
        self._contracts = self._unquoted = 0

    def add(self, parts: Sequence[tuple[HeldDay, ScenarioSet]], later: int) -> None:
        """The sum of the legs that hold something, whose outcome is on day ``later``."""
        if not parts:
            nothing = np.zeros((len(stored_levels(self._levels)), len(self._columns)))
            self._recorder.add(nothing[0], nothing[0] > 0, nothing, nothing, {})
            return
        scenario_sets = [scenario_set for _, scenario_set in parts]
        check_shared(scenario_sets)
        flags, count = _flags(scenario_sets), scenario_sets[0].count
        var, es = self._risk([day.scenario_pnl(scenario_set) for day, scenario_set in parts], count)
        pnl, held = np.zeros(len(parts[0][0].held)), np.any([day.held for day, _ in parts], axis=0)
        for day, scenario_set in parts:
            own, unquoted = day.realised(scenario_set, later)
            pnl += own
            self._contracts += len(unquoted)
            self._unquoted += int(unquoted.sum())
        if len(parts) == 1:
            returns = np.expm1(scenario_sets[0].scenarios.log_return)[None]
            row = len(self._recorder.flags)
            self._spot_var[row] = portfolio_risk(_ONE_UNIT, returns, self._levels)[0][:, 0]
        self._fewest = min(self._fewest or count, count)
        signs = [1.0, -1.0][: self._sides]
        self._recorder.add(np.outer(pnl, signs).ravel(), held.repeat(self._sides), var, es, flags)

    def _risk(self, parts: list[tuple[csr_array, Floats]], count: int) -> tuple[Floats, Floats]:
        """VaR and ES at the stored levels, from each leg's weights and the P&L that they weigh."""
        weights, pnl = parts[0]
        if len(parts) > 1:
            pnl = np.sum([units @ amounts for units, amounts in parts], axis=0)
            weights = eye_array(len(pnl), format="csr")
        wanted = list(stored_levels(self._levels))
        if ES_LEVEL not in self._levels and tail_size(count, ES_LEVEL) < 1:
            wanted[-1] = wanted[0]  # a filler that `Forecasts.has_es_level` keeps from being read
        var, es = portfolio_risk(weights, pnl, wanted)
        shape = (len(wanted), -1)
        return var[..., : self._sides].reshape(shape), es[..., : self._sides].reshape(shape)

    def close(self, underlying: str, engine: str, dates: Dates, skipped: int) -> Forecasts:
        return Forecasts(
            underlying=underlying,
            engine=engine,
            horizon=self._horizon,
            levels=self._levels,
            dates=dates,
            portfolios=self._columns,
            spot_var=self._spot_var,
            flags=flag_table(self._recorder.flags, dates),
            skipped=skipped,
            scenarios=self._fewest,
            parts=(self._recorder.part,),
            contracts=self._contracts,
            unquoted=self._unquoted,
        )


def _flags(scenario_sets: Sequence[ScenarioSet]) -> dict[str, float]:
    """Each flag's largest share on any leg."""
    flags: dict[str, float] = {}
    for scenario_set in scenario_sets:
        for flag, share in scenario_set.scenarios.flags.items():
            if not np.isfinite(share):
                raise NumericalError(
                    f"On {scenario_set.history.dates[-1]}, the flag {flag} is not finite."
                )
            flags[flag] = max(share, flags.get(flag, share))
    return flags
