"""The verdict on a backtest: flat metrics and tables, from the forecasts of all engines."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.backtest import tables
from nsde_risk.backtest.assessment import BASELINE, Assessment, assess_es, assess_var
from nsde_risk.backtest.forecasts import ES_LEVEL, STANDARD, Forecasts, concatenate
from nsde_risk.backtest.metrics import Scoring
from nsde_risk.backtest.resampling import DateBootstrap, can_resample
from nsde_risk.backtest.tables import KEY, RUN_KEY
from nsde_risk.errors import InputError

logger = logging.getLogger(__name__)

_MIN_RESAMPLES = 100
_LONGEST_NAME = 48
"""The characters of a name that are kept in those of metrics and files."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Finite metrics by flat name, and tables by a name that is safe for a file."""

    metrics: dict[str, float]
    tables: dict[str, pd.DataFrame]


def evaluate(
    forecasts: Iterable[Forecasts],
    seed: int = 0,
    resamples: int = 1000,
    name: str = STANDARD,
    scoring: Scoring | None = None,
) -> Evaluation:
    """Test and rank the engines. What does not apply is left out of the metrics, never NaN.

    Args:
        forecasts: of any underlyings, engines and horizons. Refits are joined.
        seed: of the bootstrap.
        resamples: of the bootstrap. Zero leaves out intervals and the model confidence set.
        name: of the set of portfolios, with which each metric's name begins.
        scoring: by default the built-in metrics.
    """
    scoring = scoring or Scoring()
    if resamples != 0 and resamples < _MIN_RESAMPLES:
        raise InputError(f"The bootstrap needs 0 or at least {_MIN_RESAMPLES} resamples.")
    groups = _comparable_groups(concatenate(forecasts))
    results = _assess_groups(groups, resamples, seed, scoring)
    runs = [run for by_engine in groups.values() for run in by_engine.values()]
    if all(run.engine != BASELINE for run in runs):
        logger.info("There are no pinball ratios, because %s is not among the engines.", BASELINE)

    summary = _long_table({"var": results.var, "es": results.shortfall})
    flags = _flag_table(runs)
    portfolios = _with_zone_in_place(results.portfolios)
    by_name = {
        "verdict": tables.verdict_table(results.var, results.shortfall),
        "summary": summary,
        "shortfall": results.shortfall,
        "families": tables.family_table(portfolios, scoring),
        "years": results.years,
        "portfolios": portfolios,
        "flags": flags,
    }
    against_oracle = summary[summary["statistic"].str.startswith("oracle_")]
    if len(against_oracle):
        by_name["oracle"] = _wide_table(against_oracle)
    file_names = safe_names(run.underlying for run in runs)
    for (underlying, horizon), rows in results.var.groupby(["underlying", "horizon"], sort=False):
        by_name[f"paper_{file_names[underlying]}_h{horizon}"] = tables.paper_table(rows, scoring)
    return Evaluation(_flat_metrics(name, runs, summary, flags), by_name)


@dataclass(frozen=True, eq=False)
class _AssessedTables:
    """The assessments of all underlyings, horizons and levels. Each table begins with ``KEY``.

    Attributes:
        var, shortfall: the metrics of VaR and of ES, with a row for each ``KEY``.
        portfolios, years: those of VaR, with a row for each portfolio too, or for each year.
    """

    var: pd.DataFrame
    shortfall: pd.DataFrame
    portfolios: pd.DataFrame
    years: pd.DataFrame


def _assess_groups(
    groups: Mapping[tuple[str, int], Mapping[str, Forecasts]],
    resamples: int,
    seed: int,
    scoring: Scoring,
) -> _AssessedTables:
    """Assess the engines of each underlying and horizon: their VaR at each level, and their ES."""
    var = []
    shortfall = []
    portfolios = []
    years = []
    for runs in groups.values():
        first = next(iter(runs.values()))
        bootstrap = _bootstrap(first, resamples, seed)
        for level in first.levels:
            assessment = assess_var(runs, level, bootstrap, scoring)
            portfolios.append(_with_key(assessment.portfolios, first, level))
            years.append(_with_key(tables.year_table(assessment.years, scoring), first, level))
            var.append(_with_key(_by_engine(assessment, scoring), first, level))
        runs_with_es = {engine: run for engine, run in runs.items() if run.has_es_level}
        if runs_with_es:
            assessment = assess_es(runs_with_es, bootstrap, scoring)
            shortfall.append(_with_key(_by_engine(assessment, scoring), first, ES_LEVEL))
    return _AssessedTables(_concat(var), _concat(shortfall), _concat(portfolios), _concat(years))


def _bootstrap(run: Forecasts, resamples: int, seed: int) -> DateBootstrap | None:
    """Return resamples of a run's dates, or None if none are wanted or the dates are too few."""
    if not resamples:
        return None
    if not can_resample(len(run), run.horizon):
        message = "%s: %d forecasts are too few for intervals at the %d-day horizon."
        logger.info(message, run.underlying, len(run), run.horizon)
        return None
    return DateBootstrap(len(run), run.horizon, resamples, seed)


def _with_zone_in_place(portfolios: pd.DataFrame) -> pd.DataFrame:
    """Move the column ``zone`` to where it was released, since programs may read by position."""
    columns = [name for name in portfolios if name != "zone"]
    columns.insert(columns.index("overlap_upper_p") + 1, "zone")
    return portfolios[columns]


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """Give each name a distinct spelling that suits both an MLflow metric and a file name.

    Spellings differ even where case is ignored. A name that would clash gains ``_2``, ``_3``...
    """
    cleaned = {name: re.sub(r"[^\w .-]+", "_", name)[:_LONGEST_NAME].strip(" ._") for name in names}
    spellings: dict[str, str] = {}
    taken = set()
    # Names that need no change choose first, so that they keep their spelling.
    for name in sorted(cleaned, key=lambda name: (cleaned[name] != name, name)):
        stem = cleaned[name] or "unnamed"
        spelling = stem
        copy = 1
        while spelling.casefold() in taken:
            copy += 1
            spelling = f"{stem}_{copy}"
        spellings[name] = spelling
        taken.add(spelling.casefold())
    return spellings


def _comparable_groups(forecasts: list[Forecasts]) -> dict[tuple[str, int], dict[str, Forecasts]]:
    """Group runs by underlying and horizon, and then by engine.

    Raises:
        InputError: a run has no forecast, or the engines of a group did not face the same test.
    """
    if not forecasts:
        raise InputError("There are no forecasts to evaluate.")
    groups: dict[tuple[str, int], dict[str, Forecasts]] = {}
    for run in forecasts:
        if run.scenarios is None:
            raise InputError(
                f"There is no {run.horizon}-day forecast for {run.underlying}: the test window is "
                "too short, or every position expired before it."
            )
        runs = groups.setdefault((run.underlying, run.horizon), {})
        first = next(iter(runs.values()), run)
        if not (
            np.array_equal(first.dates, run.dates)
            and set(first.levels) == set(run.levels)
            and first.portfolios.equals(run.portfolios)
        ):
            raise InputError(
                f"{first.engine} and {run.engine} differ in their dates, levels or portfolios for "
                f"{run.underlying}, so they cannot be compared."
            )
        runs[run.engine] = run
    return groups


def _with_key(table: pd.DataFrame, run: Forecasts, level: float) -> pd.DataFrame:
    """Put the columns of ``KEY`` first in a table that has only ``engine`` of them."""
    table = table.assign(underlying=run.underlying, horizon=run.horizon, level=level)
    return table[KEY + [name for name in table if name not in KEY]]


def _by_engine(assessment: Assessment, scoring: Scoring) -> pd.DataFrame:
    """Return a row for each engine, with its metrics over all portfolios and their intervals."""
    table = tables.aggregate(assessment.portfolios, ["engine"], scoring)
    table = table.merge(assessment.sampling, on="engine")
    table.insert(1, "days", int(assessment.portfolios["days"].max()))
    return table


def _concat(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=KEY)


def _long_table(by_measure: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Turn tables with a column for each statistic into one with a row for each that applies."""
    other_columns = (*KEY, "days", "portfolios")
    rows = []
    for measure, table in by_measure.items():
        for row in table.to_dict("records"):
            labels = {name: row[name] for name in KEY} | {"measure": measure}
            for statistic, value in row.items():
                if statistic not in other_columns and pd.notna(value):
                    rows.append(labels | {"statistic": statistic, "value": float(value)})
    return pd.DataFrame(rows, columns=[*RUN_KEY, "measure", "level", "statistic", "value"])


def _wide_table(long: pd.DataFrame) -> pd.DataFrame:
    """Give each statistic in some rows of the long table a column of its own."""
    index = [*RUN_KEY, "measure", "level"]
    wide = long.pivot_table(index=index, columns="statistic", values="value", sort=False)
    return wide.rename_axis(columns=None).reset_index()


def _flag_table(runs: list[Forecasts]) -> pd.DataFrame:
    """Return each flag's mean and largest share over the days, and on how many it was raised."""
    rows = [
        (
            run.underlying,
            run.engine,
            run.horizon,
            flag,
            share.mean(),
            share.max(),
            share.gt(0).sum(),
        )
        for run in runs
        for flag, share in run.flags.items()
    ]
    return pd.DataFrame(rows, columns=[*RUN_KEY, "flag", "mean", "max", "days_raised"])


def _flat_metrics(
    set_name: str, runs: list[Forecasts], summary: pd.DataFrame, flags: pd.DataFrame
) -> dict[str, float]:
    """Name every number, as in ``backtest/SYN1/fhs_iv/h1/var99/coverage_mean``."""
    underlyings = safe_names(run.underlying for run in runs)
    engines = safe_names(run.engine for run in runs)
    flag_names = safe_names(flags["flag"])

    def prefix(underlying: str, engine: str, horizon: int) -> str:
        return f"{set_name}/{underlyings[underlying]}/{engines[engine]}/h{horizon}"

    metrics = {}
    for run in runs:
        start = prefix(run.underlying, run.engine, run.horizon)
        metrics[f"{start}/days"] = float(len(run))
        metrics[f"{start}/skipped"] = float(run.skipped)
        if run.contracts:
            metrics[f"{start}/contracts"] = float(run.contracts)
            metrics[f"{start}/unquoted"] = float(run.unquoted)
    for row in summary.itertuples():
        start = prefix(row.underlying, row.engine, row.horizon)
        metrics[f"{start}/{row.measure}{100 * row.level:g}/{row.statistic}"] = row.value
    for row in flags.itertuples():
        start = prefix(row.underlying, row.engine, row.horizon)
        metrics[f"{start}/flags/{flag_names[row.flag]}"] = float(row.mean)
    return metrics
