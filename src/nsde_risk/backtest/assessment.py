"""Tests and scores of every portfolio, for the engines that share an underlying and a horizon.

The work goes through blocks of portfolios, so a longer test window means narrower blocks. The
bootstrap draws B resamples of the dates, which all engines and portfolios share.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.backtest.forecasts import BLOCK_CELLS, ES_LEVEL, Forecasts
from nsde_risk.backtest.metrics import Measure, Scoring
from nsde_risk.backtest.resampling import DateBootstrap, interval
from nsde_risk.backtest.track_record import TrackRecord
from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints

BASELINE = "fhs_iv"
"""The engine that losses are compared with."""

ORACLE = "oracle"
"""The engine that knows the true law. It is a yardstick, and no candidate for the best."""

_Columns = dict[str, Any]
"""Some rows of a table, by column. A column is an array, or one value for all the rows."""


@dataclass(frozen=True, eq=False)
class Assessment:
    """The results of one measure at one level. Each frame has an ``engine`` column.

    Attributes:
        portfolios: a row for each engine and portfolio.
        years: the coverage and loss of each engine and portfolio in each year; VaR only.
        sampling: a row for each engine, with bootstrap intervals and its confidence-set p-value.
    """

    portfolios: pd.DataFrame
    years: pd.DataFrame
    sampling: pd.DataFrame


def assess_var(
    runs: Mapping[str, Forecasts], level: float, bootstrap: DateBootstrap | None, scoring: Scoring
) -> Assessment:
    """Compute the metrics of the engines' VaR, with intervals for coverage and pinball loss.

    Args:
        runs: by engine, forecasts of the same portfolios on the same dates.
        bootstrap: None leaves out the intervals and the model confidence set.
    """
    dates = next(iter(runs.values())).dates
    sampling = _SamplingError(bootstrap)
    portfolios: list[_Columns] = []
    years: list[_Columns] = []
    for block in _portfolio_blocks(runs):
        records = block.track_records(runs, level, "var")
        weights = sampling.weights(block)
        is_hedged = np.isin(block.labels["family"], scoring.hedged_families)
        losses = {engine: record.pinball_loss for engine, record in records.items()}
        # Each portfolio's mean loss over all engines puts the portfolios into comparable units.
        loss_unit = np.mean([loss.mean(axis=0) for loss in losses.values()], axis=0)
        resampled_log_loss = {engine: np.log(weights @ loss) for engine, loss in losses.items()}
        for engine, record in records.items():
            labels = {"engine": engine} | block.labels
            counts = {"days": record.days, "breaches": record.breach_count}
            portfolios.append(labels | counts | scoring.columns(record, "var"))
            years += [labels | year for year in _by_year(record, dates[block.held], scoring)]

            sampling.add_draws(engine, "coverage_mean", 1 - weights @ record.breaches.astype(float))
            sampling.add_losses(engine, block, losses[engine] / loss_unit)
            if BASELINE in runs:
                log_ratio = resampled_log_loss[engine] - resampled_log_loss[BASELINE]
                sampling.add_draws(engine, "pinball_ratio", log_ratio)
                sampling.add_draws(engine, "pinball_ratio_hedged", log_ratio[:, is_hedged])
    return Assessment(_stack(portfolios), _stack(years), sampling.table(list(runs)))


def assess_es(
    runs: Mapping[str, Forecasts], bootstrap: DateBootstrap | None, scoring: Scoring
) -> Assessment:
    """Compute the metrics of the engines' ES at 97.5%, with intervals for its Fissler-Ziegel loss.

    The arguments are those of ``assess_var``.
    """
    sampling = _SamplingError(bootstrap)
    portfolios = []
    for block in _portfolio_blocks(runs):
        weights = sampling.weights(block)
        for engine, record in block.track_records(runs, ES_LEVEL, "es").items():
            labels = {"engine": engine} | block.labels
            portfolios.append(labels | {"days": record.days} | scoring.columns(record, "es"))
            sampling.add_losses(engine, block, record.fissler_ziegel_loss)
            if record.baseline is not None:
                difference = record.fissler_ziegel_loss - record.baseline.fissler_ziegel_loss
                sampling.add_draws(engine, "fz_difference", weights @ difference)
    return Assessment(_stack(portfolios), pd.DataFrame(), sampling.table(list(runs)))


@dataclass(frozen=True, eq=False)
class _PortfolioBlock:
    """P portfolios that are held on the same days, out of T forecast days.

    Attributes:
        columns: (P,) their positions among all portfolios.
        held: (T,) the days on which they hold something.
        labels: their ``portfolio``, ``family`` and ``side``.
        pnl: (days held, P) what followed the forecasts.
    """

    columns: Ints
    held: Bools
    labels: _Columns
    pnl: Floats

    def track_records(
        self, runs: Mapping[str, Forecasts], level: float, measure: Measure
    ) -> dict[str, TrackRecord]:
        """Return each engine's record, with the baseline's and the oracle's attached."""
        records = {}
        for engine, run in runs.items():
            var = run.var(level, columns=self.columns)[self.held]
            es = run.es(level, columns=self.columns)[self.held] if measure == "es" else None
            records[engine] = TrackRecord(self.pnl, var, es, level, run.horizon)
        return {
            engine: replace(
                record,
                baseline=records.get(BASELINE),
                oracle=None if engine == ORACLE else records.get(ORACLE),
            )
            for engine, record in records.items()
        }


def _portfolio_blocks(runs: Mapping[str, Forecasts]) -> Iterator[_PortfolioBlock]:
    """Yield all portfolios that are ever held, in blocks that fit in memory.

    Raises:
        InputError: the engines did not face the same P&L.
    """
    first, *others = runs.values()
    count = len(first.portfolios)
    width = max(BLOCK_CELLS // len(first), 1)
    for start in range(0, count, width):
        columns = np.arange(start, min(start + width, count))
        held = first.held(columns=columns)
        pnl = first.pnl(columns=columns)
        for other in others:
            if not np.allclose(other.pnl(columns=columns), pnl):
                raise InputError(
                    f"{first.engine} and {other.engine} were backtested on different data for "
                    f"{first.underlying}, so they cannot be compared."
                )
        is_waiting = held.any(axis=0)
        while is_waiting.any():
            days = held[:, is_waiting.argmax()]
            has_same_days = (held == days[:, None]).all(axis=0)
            is_waiting &= ~has_same_days
            portfolios = first.portfolios.iloc[columns[has_same_days]]
            labels = {str(name): column.to_numpy() for name, column in portfolios.items()}
            yield _PortfolioBlock(columns[has_same_days], days, labels, pnl[days][:, has_same_days])


class _SamplingError:
    """The intervals of means over portfolios, and the model confidence set, built up by block."""

    def __init__(self, bootstrap: DateBootstrap | None) -> None:
        self._bootstrap = bootstrap
        # By engine and metric: the (B,) sums over portfolios, and how many portfolios are in them.
        self._sums: dict[tuple[str, str], Any] = defaultdict(float)
        self._counts: dict[tuple[str, str], int] = defaultdict(int)
        # By engine: the (T,) loss of each date, summed over portfolios.
        self._daily_losses: dict[str, Any] = defaultdict(float)

    def weights(self, block: _PortfolioBlock) -> Floats:
        """Return the (B, days held) weights of the resampled means. With no bootstrap, B is 0."""
        if self._bootstrap is None:
            return np.empty((0, len(block.pnl)))
        return self._bootstrap.weights(block.held)

    def add_draws(self, engine: str, metric: str, draws: Floats) -> None:
        """Count (B, P) resampled values towards a metric's mean. A ratio comes as its logarithm."""
        if draws.size:
            self._sums[engine, metric] += draws.sum(axis=1)
            self._counts[engine, metric] += draws.shape[1]

    def add_losses(self, engine: str, block: _PortfolioBlock, losses: Floats) -> None:
        """Enter (days held, P) losses, in comparable units, for the model confidence set."""
        if engine != ORACLE:
            by_date = np.zeros(len(block.held))
            by_date[block.held] = losses.sum(axis=1)
            self._daily_losses[engine] += by_date

    def table(self, engines: list[str]) -> pd.DataFrame:
        """Return a row for each engine, with its metrics' intervals and its ``mcs_pvalue``."""
        rows: dict[str, _Columns] = {engine: {"engine": engine} for engine in engines}
        for (engine, metric), total in self._sums.items():
            mean = total / self._counts[engine, metric]
            rows[engine] |= interval(metric, np.exp(mean) if "ratio" in metric else mean)
        if self._bootstrap is not None and len(self._daily_losses) > 1:
            for engine, pvalue in self._bootstrap.confidence_set(self._daily_losses).items():
                rows[engine]["mcs_pvalue"] = pvalue
        return pd.DataFrame(list(rows.values()))


def _by_year(record: TrackRecord, dates: Dates, scoring: Scoring) -> Iterator[_Columns]:
    """Yield the yearly metrics of VaR for each calendar year of a record's ``dates``."""
    years = pd.DatetimeIndex(dates).year.to_numpy()
    for year in np.unique(years):
        start, stop = np.searchsorted(years, [year, year + 1])
        of_year = record.on(slice(start, stop))
        yield {"year": year, "days": of_year.days} | scoring.columns(of_year, "var", yearly=True)


def _stack(parts: list[_Columns]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(part) for part in parts], ignore_index=True)
