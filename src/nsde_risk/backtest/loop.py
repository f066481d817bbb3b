"""The forecast loop: each day's VaR and ES from an engine, beside the P&L that followed."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from nsde_risk.arrays import Floats
from nsde_risk.backtest.forecasts import (
    ES_LEVEL,
    Forecasts,
    Recorder,
    clear_manifest,
    flag_table,
    stored_levels,
    write_manifest,
)
from nsde_risk.backtest.windows import check_horizons, has_outcome
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.risk.horizon import horizon_pnl, path_markets
from nsde_risk.risk.measures import check_level, portfolio_risk, tail_size
from nsde_risk.risk.portfolios import SIDES, PortfolioSet
from nsde_risk.risk.valuation import Valuation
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
    check_horizons(horizons)
    check_levels(levels)
    if days and not (days.step > 0 and days[0] >= 0 and days[-1] < len(history)):
        raise InputError(f"Forecast days {days} do not lie in a history of {len(history)} days.")
    horizons, levels = [int(h) for h in horizons], tuple(float(level) for level in levels)
    sides = SIDES if portfolios.two_sided else SIDES[:1]
    pairs = zip(portfolios.names, portfolios.families, strict=True)
    columns = pd.DataFrame(
        [(portfolio, family, side) for portfolio, family in pairs for side in sides],
        columns=["portfolio", "family", "side"],
    )
    if columns.empty:
        raise InputError(f"There is no portfolio to backtest on {history.underlying}.")
    if folder is not None:
        clear_manifest(folder)
    due, skipped, recorders = {}, {}, {}
    for h in horizons:
        due[h], skipped[h] = has_outcome(history, days, h)
        recorders[h] = Recorder(folder, h, int(due[h].sum()), levels, len(columns))
    fewest: dict[int, int] = {}
    spot_var = {h: np.full((len(days), len(levels), len(SIDES)), np.nan) for h in horizons}

    for i, day in enumerate(days):
        if today := [h for h in horizons if due[h][i]]:
            known = history[: day + 1]
            book = _Day(portfolios, known, history, len(sides))
            # Always every horizon: which are due depends on later dates, which must not leak.
            scenarios = engine.scenarios(known, horizons) if book.held.any() else {}
            for h in today:
                if not book.held.any():
                    nothing = np.zeros((len(stored_levels(levels)), len(columns)))
                    recorders[h].add(nothing[0], book.held, nothing, nothing, {})
                    continue
                try:
                    _check_flags(scenarios[h])
                    var, es = book.risk(engine, scenarios[h], h, levels)
                except NumericalError as error:
                    raise NumericalError(f"Engine {name}, {h}-day horizon: {error}") from error
                recorders[h].add(book.realised(day + h), book.held, var, es, scenarios[h].flags)
                returns = np.expm1(scenarios[h].log_return)[None]
                spot_var[h][i] = portfolio_risk(_ONE_UNIT, returns, levels)[0][:, 0]
                count = returns.size
                fewest[h] = min(fewest.get(h, count), count)
        if on_day is not None:
            on_day()

    results = []
    for h, recorder in recorders.items():
        dates = history.dates[np.array(days, dtype=np.int64)[due[h]]]
        results.append(
            Forecasts(
                underlying=history.underlying,
                engine=name,
                horizon=h,
                levels=levels,
                dates=dates,
                portfolios=columns,
                spot_var=spot_var[h][due[h]],
                flags=flag_table(recorder.flags, dates),
                skipped=skipped[h],
                scenarios=fewest.get(h),
                parts=(recorder.part,),
            )
        )
        if skipped[h]:
            message = "%s, %s: skipped %d %d-day forecasts that span a gap in the data."
            logger.info(message, history.underlying, name, skipped[h], h)
    if folder is not None:
        write_manifest(results, folder)
    return results


def _check_flags(scenarios: Scenarios) -> None:
    for flag, share in scenarios.flags.items():
        if not np.isfinite(share):
            raise NumericalError(f"The flag {flag} is not finite.")


class _Day:
    """The portfolios as held on the last day of ``known``, one column a portfolio and side."""

    def __init__(
        self, portfolios: PortfolioSet, known: SurfaceHistory, history: SurfaceHistory, sides: int
    ) -> None:
        positions = portfolios.positions(known)
        self._weights, self._sides, self._known = positions.weights, sides, known
        self._valuation = Valuation(
            positions.contracts, history, len(known) - 1, portfolios.convention
        )
        self.held = np.repeat(positions.weights.count_nonzero(axis=1) > 0, sides)

    def risk(
        self, engine: Engine, scenarios: Scenarios, horizon: int, levels: Sequence[float]
    ) -> tuple[Floats, Floats]:
        """VaR and ES at the stored levels, from the engine's scenarios at ``horizon``."""
        valuation, weights, count = self._valuation, self._weights, len(scenarios.log_return)
        later = len(self._known) - 1 + horizon
        steps = valuation.steps(later)
        markets = path_markets(engine, self._known, horizon, scenarios, steps)
        runs = horizon_pnl(valuation, markets, steps, valuation.elapsed(later))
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

    def realised(self, later: int) -> Floats:
        pnl = self._weights @ self._valuation.realised_pnl(later)
        return np.outer(pnl, [1.0, -1.0][: self._sides]).ravel()
