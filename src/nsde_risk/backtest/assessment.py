"""Tests and scores of every portfolio, for the engines that share an underlying and a horizon.

The work goes through blocks of portfolios, so a longer test window means narrower blocks.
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
from nsde_risk.numerics.arrays import Bools, Floats, Ints

BASELINE = "fhs_iv"
"""The engine that losses are compared with."""

ORACLE = "oracle"
"""The engine that knows the true law. It is a yardstick, and no candidate for the best."""

Table = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Assessment:
    """Results of one measure at one level. Each frame has an ``engine`` column.

    Attributes:
        portfolios: a row for each engine and portfolio.
        years: the coverage and loss of each engine and portfolio in each year; VaR only.
        sampling: a row for each engine, with bootstrap intervals and its confidence-set p-value.
    """

    portfolios: pd.DataFrame
    years: pd.DataFrame
    sampling: pd.DataFrame


@dataclass(frozen=True, eq=False)
class _Block:
    """Some portfolios that are held on the same days, and their (days held, columns) P&L."""

    columns: Ints
    held: Bools
    labels: Table
    pnl: Floats

    def records(
        self, runs: Mapping[str, Forecasts], level: float, measure: Measure
    ) -> dict[str, TrackRecord]:
        """Each engine's, with the baseline's and the oracle's beside it."""
        alone = {}
        for engine, run in runs.items():
            var = run.var(level, columns=self.columns)[self.held]
            es = run.es(level, columns=self.columns)[self.held] if measure == "es" else None
            alone[engine] = TrackRecord(self.pnl, var, es, level, run.horizon)
        return {
            engine: replace(
                record,
                baseline=alone.get(BASELINE),
                oracle=None if engine == ORACLE else alone.get(ORACLE),
            )
            for engine, record in alone.items()
        }


class _Sampling:
    """Means over portfolios, built up block by block: for each resample, and for each date."""

    def __init__(self, bootstrap: DateBootstrap | None) -> None:
        self._bootstrap = bootstrap
        self._sums: dict[tuple[str, str], Any] = defaultdict(float)
        self._counts: dict[tuple[str, str], int] = defaultdict(int)
        self._daily: dict[str, Any] = defaultdict(float)

    def add(self, engine: str, name: str, draws: Floats) -> None:
        """Count (B, portfolios) resampled values towards the mean called ``name``."""
        if draws.size:
            self._sums[engine, name] += draws.sum(axis=1)
            self._counts[engine, name] += draws.shape[1]

    def weights(self, block: _Block) -> Floats:
        """(B, days held) weights of the resampled means; B is zero with no bootstrap."""
        if self._bootstrap is None:
            return np.empty((0, len(block.pnl)))
        return self._bootstrap.weights(block.held)

    def compete(self, engine: str, block: _Block, loss: Floats) -> None:
        """Enter a block's daily losses, in comparable units, for the model confidence set."""
        if engine != ORACLE:
            daily = np.zeros(len(block.held))
            daily[block.held] = loss.sum(axis=1)
            self._daily[engine] += daily

    def table(self, engines: list[str]) -> pd.DataFrame:
        rows: dict[str, Table] = {engine: {"engine": engine} for engine in engines}
        for (engine, name), total in self._sums.items():
            mean = total / self._counts[engine, name]
            # Ratios are averaged as logarithms.
            rows[engine] |= interval(name, np.exp(mean) if "ratio" in name else mean)
        if self._bootstrap is not None and len(self._daily) > 1:
            for engine, pvalue in self._bootstrap.confidence_set(self._daily).items():
                rows[engine]["mcs_pvalue"] = pvalue
        return pd.DataFrame(list(rows.values()))


def assess_var(
    runs: Mapping[str, Forecasts], level: float, bootstrap: DateBootstrap | None, scoring: Scoring
) -> Assessment:
    """The metrics of the engines' VaR, with intervals for its coverage and its pinball loss."""
    dates = next(iter(runs.values())).dates
    sampling = _Sampling(bootstrap)
    portfolios, years = [], []
    for block in _blocks(runs):
        records = block.records(runs, level, "var")
        weights = sampling.weights(block)
        year = pd.DatetimeIndex(dates[block.held]).year.to_numpy()
        hedged = np.isin(block.labels["family"], scoring.hedged_families)
        loss = {engine: record.pinball_loss for engine, record in records.items()}
        unit = np.mean([value.mean(axis=0) for value in loss.values()], axis=0)
        resampled = {engine: np.log(weights @ value) for engine, value in loss.items()}
        for engine, record in records.items():
            labels = {"engine": engine} | block.labels
            counts = {"days": record.days, "breaches": record.breach_count}
            portfolios.append(labels | counts | scoring.columns(record, "var"))
            for value in np.unique(year):
                of_year = record.on(slice(*np.searchsorted(year, [value, value + 1])))
                columns = scoring.columns(of_year, "var", yearly=True)
                years.append(labels | {"year": value, "days": of_year.days} | columns)

            sampling.add(engine, "coverage_mean", 1 - weights @ record.breaches.astype(float))
            sampling.compete(engine, block, loss[engine] / unit)
            if BASELINE in runs:
                log_ratio = resampled[engine] - resampled[BASELINE]
                sampling.add(engine, "pinball_ratio", log_ratio)
                sampling.add(engine, "pinball_ratio_hedged", log_ratio[:, hedged])
    return Assessment(_stack(portfolios), _stack(years), sampling.table(list(runs)))


def assess_es(
    runs: Mapping[str, Forecasts], bootstrap: DateBootstrap | None, scoring: Scoring
) -> Assessment:
    """The metrics of the engines' ES at 97.5%, with intervals for its Fissler-Ziegel loss."""
    sampling = _Sampling(bootstrap)
    portfolios = []
    for block in _blocks(runs):
        weights = sampling.weights(block)
        for engine, record in block.records(runs, ES_LEVEL, "es").items():
            labels = {"engine": engine} | block.labels
            portfolios.append(labels | {"days": record.days} | scoring.columns(record, "es"))
            sampling.compete(engine, block, record.fissler_ziegel_loss)
            if record.baseline is not None:
                difference = record.fissler_ziegel_loss - record.baseline.fissler_ziegel_loss
                sampling.add(engine, "fz_difference", weights @ difference)
    return Assessment(_stack(portfolios), pd.DataFrame(), sampling.table(list(runs)))


def _blocks(runs: Mapping[str, Forecasts]) -> Iterator[_Block]:
    first, *others = runs.values()
    width, step = len(first.portfolios), max(BLOCK_CELLS // len(first), 1)
    for start in range(0, width, step):
        columns = np.arange(start, min(start + step, width))
        held, pnl = first.held(columns=columns), first.pnl(columns=columns)
        for other in others:
            if not np.allclose(other.pnl(columns=columns), pnl):
                raise InputError(
                    f"{first.engine} and {other.engine} were backtested on different data for "
                    f"{first.underlying}, so they cannot be compared."
                )
        waiting = held.any(axis=0)
        while waiting.any():
            days = held[:, waiting.argmax()]
            alike = (held == days[:, None]).all(axis=0)
            waiting &= ~alike
            labels = first.portfolios.iloc[columns[alike]]
            table = {str(name): column.to_numpy() for name, column in labels.items()}
            yield _Block(columns[alike], days, table, pnl[days][:, alike])


def _stack(tables: list[Table]) -> pd.DataFrame:
    return pd.concat(map(pd.DataFrame, tables), ignore_index=True)
