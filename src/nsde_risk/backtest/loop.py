"""The forecast loop: each day's VaR and ES from an engine, beside the P&L that followed."""

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from nsde_risk.arrays import Bools, Dates, Floats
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
from nsde_risk.backtest.windows import check_horizons, has_outcome
from nsde_risk.data.day_market import DayChain
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.risk.horizon import horizon_pnl, path_markets, settlement_steps
from nsde_risk.risk.measures import check_level, portfolio_risk, tail_size
from nsde_risk.risk.portfolios import SIDES, PortfolioSet
from nsde_risk.risk.quoted.marks import later_prices
from nsde_risk.risk.quoted.replay import PastMoves
from nsde_risk.risk.quoted.valuation import QuotedValuation, Revaluation
from nsde_risk.risk.valuation import Convention, Valuation
from nsde_risk.scenarios.engine import Engine, Scenarios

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
    sets = {STANDARD: portfolios}
    made = forecast_sets(engine, name, history, sets, days, horizons, levels, on_day, folder)
    return made[STANDARD]


def forecast_sets(
    engine: Engine,
    name: str,
    history: SurfaceHistory,
    sets: Mapping[str, PortfolioSet],
    days: range,
    horizons: Sequence[int],
    levels: Sequence[float],
    on_day: Callable[[], None] | None = None,
    folder: Path | None = None,
) -> dict[str, list[Forecasts]]:
    """As ``forecast``, for several named sets of portfolios on the same scenarios."""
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
            raise InputError(f"There is no portfolio to backtest on {history.underlying}.")
        if folder is not None:
            clear_manifest(folder, label)
        for h in horizons:
            ledgers[label, h] = _Ledger(portfolios, label, h, int(due[h].sum()), levels, folder)

    later, past = {h: history.later(h) for h in horizons}, PastMoves()
    for i, day in enumerate(days):
        if today := [h for h in horizons if due[h][i]]:
            known = history[: day + 1].as_known()
            books = {label: _Day(held, known, history, day, past) for label, held in sets.items()}
            # Always every horizon: which are due depends on later dates, which must not leak.
            holding = any(book.held.any() for book in books.values())
            scenarios = engine.scenarios(known, horizons) if holding else {}
            for (label, book), h in itertools.product(books.items(), today):
                try:
                    ledgers[label, h].add(book, engine, scenarios.get(h), int(later[h][day]))
                except NumericalError as error:
                    raise NumericalError(f"Engine {name}, {h}-day horizon: {error}") from error
        if on_day is not None:
            on_day()

    results: dict[str, list[Forecasts]] = {label: [] for label in sets}
    for (label, h), ledger in ledgers.items():
        dates = history.dates[np.array(days, dtype=np.int64)[due[h]]]
        results[label].append(ledger.close(history.underlying, name, dates, skipped[h]))
    for h in filter(skipped.get, horizons):
        message = "%s, %s: skipped %d %d-day forecasts that span a gap in the data."
        logger.info(message, history.underlying, name, skipped[h], h)
    if folder is not None:
        for label, made in results.items():
            write_manifest(made, folder, label)
    return results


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
        self._horizon, self._levels = horizon, levels
        self._recorder = Recorder(folder, horizon, days, levels, len(self._columns), label)
        self._spot_var = np.full((days, len(levels), len(SIDES)), np.nan)
        self._fewest: int | None = None
        self._contracts = self._unquoted = 0

    def add(self, book: "_Day", engine: Engine, scenarios: Scenarios | None, later: int) -> None:
        if scenarios is None or not book.held.any():
            nothing = np.zeros((len(stored_levels(self._levels)), len(self._columns)))
            self._recorder.add(nothing[0], book.held, nothing, nothing, {})
            return
        _check_flags(scenarios)
        var, es = book.risk(engine, scenarios, self._horizon, later, self._levels)
        pnl, unquoted = book.realised(later)
        self._contracts += len(unquoted)
        self._unquoted += int(unquoted.sum())
        returns = np.expm1(scenarios.log_return)[None]
        row = len(self._recorder.flags)
        self._spot_var[row] = portfolio_risk(_ONE_UNIT, returns, self._levels)[0][:, 0]
        self._fewest = min(self._fewest or returns.size, returns.size)
        self._recorder.add(pnl, book.held, var, es, scenarios.flags)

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


def _check_flags(scenarios: Scenarios) -> None:
    for flag, share in scenarios.flags.items():
        if not np.isfinite(share):
            raise NumericalError(f"The flag {flag} is not finite.")


class _Day:
    """The portfolios as held on the last day of ``known``, one column a portfolio and side.

    That is day ``day`` of ``history``, whose later days give the outcome and nothing else.
    """

    def __init__(
        self,
        portfolios: PortfolioSet,
        known: SurfaceHistory,
        history: SurfaceHistory,
        day: int,
        past: PastMoves,
    ) -> None:
        positions = portfolios.positions(known)
        self._contracts, self._weights = positions.contracts, positions.weights
        self._known, self._history, self._day, self._past = known, history, day, past
        self._sides = 2 if portfolios.two_sided else 1
        self._valuation = (
            QuotedValuation(positions.contracts, known)
            if portfolios.convention is Convention.QUOTES
            else Valuation(positions.contracts, history, day, portfolios.convention)
        )
        self.held = np.repeat(positions.weights.count_nonzero(axis=1) > 0, self._sides)

    def risk(
        self,
        engine: Engine,
        scenarios: Scenarios,
        horizon: int,
        later: int,
        levels: Sequence[float],
    ) -> tuple[Floats, Floats]:
        """VaR and ES at the stored levels, from the engine's scenarios at ``horizon``."""
        weights, count, dates = self._weights, len(scenarios.log_return), self._history.dates
        elapsed = int((dates[later] - dates[self._day]).astype(int))
        steps = settlement_steps(self._contracts, self._known, horizon, elapsed)
        markets = path_markets(engine, self._known, horizon, scenarios, steps)
        valuer: Valuation | QuotedValuation | Revaluation = self._valuation
        if isinstance(valuer, QuotedValuation):
            valuer = valuer.under(scenarios, horizon, self._past)
        runs = horizon_pnl(valuer, markets, steps, elapsed)
        rows, pnl = next(runs)
        if len(pnl) < len(steps):  # in several runs, so add them up by portfolio
            pnl = weights[:, rows] @ pnl
            for rows, part in runs:
                pnl += weights[:, rows] @ part
            weights = eye_array(len(pnl), format="csr")
        wanted = list(stored_levels(levels))
        if ES_LEVEL not in levels and tail_size(count, ES_LEVEL) < 1:
            wanted[-1] = levels[0]  # a filler that `Forecasts.has_es_level` keeps from being read
        var, es = portfolio_risk(weights, pnl, wanted)
        shape = (len(wanted), -1)
        return var[..., : self._sides].reshape(shape), es[..., : self._sides].reshape(shape)

    def realised(self, later: int) -> tuple[Floats, Bools]:
        """Each column's P&L and, for each listed option held, whether it has no later quote."""
        valuation, unquoted = self._valuation, np.zeros(0, bool)
        if isinstance(valuation, QuotedValuation):
            outcome = later_prices(valuation.marks, self._history, self._day, later)
            change = outcome.price - valuation.price
            if isinstance(valuation.market, DayChain):
                held = valuation.marks.is_option & (self._weights.count_nonzero(axis=0) > 0)
                unquoted = outcome.unquoted[held]
        else:
            change = valuation.realised_pnl(later)
        return np.outer(self._weights @ change, [1.0, -1.0][: self._sides]).ravel(), unquoted
