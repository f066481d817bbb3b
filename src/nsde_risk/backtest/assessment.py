"""Tests and scores of every portfolio, for the engines that share an underlying and a horizon.

The work goes through blocks of portfolios, so a longer test window means narrower blocks.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.arrays import Bools, Floats, Ints
from nsde_risk.backtest import scores, statistics
from nsde_risk.backtest.forecasts import BLOCK_CELLS, ES_LEVEL, Forecasts
from nsde_risk.backtest.resampling import DateBootstrap, interval
from nsde_risk.errors import InputError
from nsde_risk.risk.portfolios import HEDGED_FAMILIES

BASELINE = "fhs_iv"
"""The engine that losses are compared with."""

ORACLE = "oracle"
"""The engine that knows the true law. It is a yardstick, and no candidate for the best."""

_MIN_DYNAMIC_DAYS = 30
"""Fewer days leave the duration and dynamic quantile tests nothing to fit."""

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

    @property
    def hedged(self) -> Bools:
        return np.isin(self.labels["family"], HEDGED_FAMILIES)

    def var(self, runs: Mapping[str, Forecasts], level: float) -> dict[str, Floats]:
        return {name: f.var(level, columns=self.columns)[self.held] for name, f in runs.items()}

    def es(self, runs: Mapping[str, Forecasts], level: float) -> dict[str, Floats]:
        return {name: f.es(level, columns=self.columns)[self.held] for name, f in runs.items()}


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
    runs: Mapping[str, Forecasts], level: float, bootstrap: DateBootstrap | None
) -> Assessment:
    """Coverage, independence, pinball loss and stability of the engines' VaR."""
    first = next(iter(runs.values()))
    horizon, sampling = first.horizon, _Sampling(bootstrap)
    portfolios, years = [], []
    for block in _blocks(runs):
        var, weights = block.var(runs, level), sampling.weights(block)
        year = pd.DatetimeIndex(first.dates[block.held]).year.to_numpy()
        # A speck of loss for all makes the ratio of two perfect forecasts 1, and not 0 / 0.
        speck = 1e-12 * scores.typical_size(block.pnl)
        loss = {name: scores.pinball_loss(block.pnl, v, level) + speck for name, v in var.items()}
        unit = np.mean([value.mean(axis=0) for value in loss.values()], axis=0)
        resampled = {name: np.log(weights @ value) for name, value in loss.items()}
        for engine in runs:
            breaches, labels = block.pnl < -var[engine], {"engine": engine} | block.labels
            portfolios.append(
                labels
                | _coverage(breaches, level, horizon)
                | (_independence(breaches, var[engine], level) if horizon == 1 else {})
                | _stability(var[engine])
                | _pinball(loss, engine, slice(None))
                | _against_oracle(var, engine)
            )
            for value in np.unique(year):
                days = slice(*np.searchsorted(year, [value, value + 1]))
                coverage = _coverage(breaches[days], level, horizon)
                years.append(labels | {"year": value} | coverage | _pinball(loss, engine, days))

            sampling.add(engine, "coverage_mean", 1 - weights @ breaches.astype(float))
            sampling.compete(engine, block, loss[engine] / unit)
            if BASELINE in runs:
                log_ratio = resampled[engine] - resampled[BASELINE]
                sampling.add(engine, "pinball_ratio", log_ratio)
                sampling.add(engine, "pinball_ratio_hedged", log_ratio[:, block.hedged])
    return Assessment(_stack(portfolios), _stack(years), sampling.table(list(runs)))


def assess_es(runs: Mapping[str, Forecasts], bootstrap: DateBootstrap | None) -> Assessment:
    """Acerbi and Szekely's test and the Fissler-Ziegel loss of the engines' ES at 97.5%."""
    horizon, sampling = next(iter(runs.values())).horizon, _Sampling(bootstrap)
    portfolios = []
    for block in _blocks(runs):
        var, es = block.var(runs, ES_LEVEL), block.es(runs, ES_LEVEL)
        loss = {e: scores.fissler_ziegel_loss(block.pnl, var[e], es[e], ES_LEVEL) for e in runs}
        weights = sampling.weights(block)
        for engine in runs:
            test = statistics.acerbi_szekely(block.pnl, var[engine], es[engine], ES_LEVEL, horizon)
            row = {
                "days": len(block.pnl),
                "acerbi_szekely": test.statistic,
                "acerbi_szekely_p": test.pvalue,
                "fz_loss": loss[engine].mean(axis=0),
            }
            sampling.compete(engine, block, loss[engine])
            if BASELINE in runs:
                difference = loss[engine] - loss[BASELINE]
                row["fz_difference"] = difference.mean(axis=0)
                sampling.add(engine, "fz_difference", weights @ difference)
            portfolios.append({"engine": engine} | block.labels | row | _against_oracle(es, engine))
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


def _coverage(breaches: Bools, level: float, horizon: int) -> Table:
    count, days = breaches.sum(axis=0), len(breaches)
    return {
        "days": days,
        "breaches": count,
        "coverage": 1 - count / days,
        "kupiec_p": statistics.kupiec(count, days, level).pvalue,
        "kupiec_upper_p": statistics.kupiec(count, days, level, upper=True).pvalue,
        "band_p": statistics.kupiec_band(count, days, level).pvalue,
        "binomial_p": statistics.count_test(count, days, level).pvalue,
        "overlap_p": statistics.count_test(count, days, level, horizon).pvalue,
        "overlap_upper_p": statistics.count_test(count, days, level, horizon, upper=True).pvalue,
        "zone": np.take(statistics.ZONES, statistics.traffic_light(count, days, level, horizon)),
    }


def _independence(breaches: Bools, var: Floats, level: float) -> Table:
    pvalues = {
        "independence_p": statistics.christoffersen(breaches).pvalue,
        "conditional_p": statistics.conditional_coverage(breaches, level).pvalue,
    }
    if len(breaches) >= _MIN_DYNAMIC_DAYS:
        pvalues["duration_p"] = statistics.duration(breaches, level).pvalue
        pvalues["dq_p"] = statistics.dynamic_quantile(breaches, var, level).pvalue
    return pvalues


def _stability(var: Floats) -> Table:
    rises = {f"rise_{n}d": scores.largest_rise(var, n) for n in (5, 30) if len(var) > n}
    return {"trough_to_peak": scores.trough_to_peak(var)} | rises


def _pinball(loss: Mapping[str, Floats], engine: str, days: slice) -> Table:
    mean = loss[engine][days].mean(axis=0)
    if BASELINE not in loss:
        return {"pinball": mean}
    return {"pinball": mean, "pinball_ratio": mean / loss[BASELINE][days].mean(axis=0)}


def _against_oracle(risk: Mapping[str, Floats], engine: str) -> Table:
    if ORACLE not in risk or engine == ORACLE:
        return {}
    error, bias = scores.relative_error(risk[engine], risk[ORACLE])
    return {"oracle_error": error, "oracle_bias": bias}
