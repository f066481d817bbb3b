"""The verdict on a backtest: flat metrics and tables, from the forecasts of all engines."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsde_risk.backtest import tables
from nsde_risk.backtest.assessment import BASELINE, Assessment, assess_es, assess_var
from nsde_risk.backtest.forecasts import ES_LEVEL, STANDARD, Forecasts, concatenate
from nsde_risk.backtest.metrics import Scoring
from nsde_risk.backtest.resampling import DateBootstrap, can_resample
from nsde_risk.backtest.tables import KEY
from nsde_risk.errors import InputError

logger = logging.getLogger(__name__)

_MIN_RESAMPLES = 100
_RUN = ["underlying", "engine", "horizon"]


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
    groups = _comparable(concatenate(forecasts))
    portfolios, years, var_rows, es_rows = [], [], [], []
    for (underlying, horizon), runs in groups.items():
        first, bootstrap = next(iter(runs.values())), None
        if resamples and can_resample(len(first), horizon):
            bootstrap = DateBootstrap(len(first), horizon, resamples, seed)
        elif resamples:
            message = "%s: %d forecasts are too few for intervals at the %d-day horizon."
            logger.info(message, underlying, len(first), horizon)
        for level in first.levels:
            result = assess_var(runs, level, bootstrap, scoring)
            portfolios.append(_keyed(result.portfolios, first, level))
            years.append(_keyed(tables.year_table(result.years, scoring), first, level))
            var_rows.append(_by_engine(result, first, level, scoring))
        if with_es := {name: run for name, run in runs.items() if run.has_es_level}:
            result = assess_es(with_es, bootstrap, scoring)
            es_rows.append(_by_engine(result, first, ES_LEVEL, scoring))
    every = [run for runs in groups.values() for run in runs.values()]
    if all(run.engine != BASELINE for run in every):
        logger.info("There are no pinball ratios, because %s is not among the engines.", BASELINE)

    var, shortfall, by_portfolio = _concat(var_rows), _concat(es_rows), _concat(portfolios)
    # Programs may read the columns by place, and this one was released beside the count tests.
    zone = by_portfolio.pop("zone")
    by_portfolio.insert(by_portfolio.columns.get_loc("overlap_upper_p") + 1, "zone", zone)
    summary, flags = _long({"var": var, "es": shortfall}), _flag_table(every)
    found = {
        "verdict": tables.verdict_table(var, shortfall),
        "summary": summary,
        "shortfall": shortfall,
        "families": tables.family_table(by_portfolio, scoring),
        "years": _concat(years),
        "portfolios": by_portfolio,
        "flags": flags,
    }
    if len(errors := summary[summary["statistic"].str.startswith("oracle_")]):
        index = [*_RUN, "measure", "level"]
        wide = errors.pivot_table(index=index, columns="statistic", values="value", sort=False)
        found["oracle"] = wide.rename_axis(columns=None).reset_index()
    safe = safe_names(run.underlying for run in every)
    for (underlying, horizon), rows in var.groupby(["underlying", "horizon"], sort=False):
        found[f"paper_{safe[underlying]}_h{horizon}"] = tables.paper_table(rows, scoring)
    return Evaluation(_metrics(name, every, summary, flags), found)


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """A distinct spelling of each name that suits both an MLflow metric and a file name."""
    cleaned = {name: re.sub(r"[^\w .-]+", "_", name)[:48].strip(" ._") for name in names}
    safe: dict[str, str] = {}
    # Names that need no change choose first, so that they keep their spelling.
    for name in sorted(cleaned, key=lambda name: (cleaned[name] != name, name)):
        taken = {other.casefold() for other in safe.values()}
        stem = cleaned[name] or "unnamed"
        spellings = [stem, *(f"{stem}_{copy}" for copy in range(2, len(taken) + 2))]
        safe[name] = next(text for text in spellings if text.casefold() not in taken)
    return safe


def _comparable(forecasts: list[Forecasts]) -> dict[tuple[str, int], dict[str, Forecasts]]:
    """The engines of each underlying and horizon, which must have faced the same test."""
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


def _keyed(table: pd.DataFrame, run: Forecasts, level: float) -> pd.DataFrame:
    table = table.assign(underlying=run.underlying, horizon=run.horizon, level=level)
    return table[KEY + [name for name in table if name not in KEY]]


def _by_engine(result: Assessment, run: Forecasts, level: float, scoring: Scoring) -> pd.DataFrame:
    table = tables.aggregate(result.portfolios, ["engine"], scoring)
    table = table.merge(result.sampling, on="engine")
    table.insert(1, "days", int(result.portfolios["days"].max()))
    return _keyed(table, run, level)


def _concat(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=KEY)


def _long(measures: dict[str, pd.DataFrame]) -> pd.DataFrame:
    rows = [
        (*(row[name] for name in _RUN), measure, row["level"], statistic, float(value))
        for measure, table in measures.items()
        for row in table.to_dict("records")
        for statistic, value in row.items()
        if statistic not in (*KEY, "days", "portfolios") and pd.notna(value)
    ]
    return pd.DataFrame(rows, columns=[*_RUN, "measure", "level", "statistic", "value"])


def _flag_table(runs: list[Forecasts]) -> pd.DataFrame:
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
    return pd.DataFrame(rows, columns=[*_RUN, "flag", "mean", "max", "days_raised"])


def _metrics(
    name: str, runs: list[Forecasts], summary: pd.DataFrame, flags: pd.DataFrame
) -> dict[str, float]:
    underlyings = safe_names(run.underlying for run in runs)
    engines, flag_names = safe_names(run.engine for run in runs), safe_names(flags["flag"])

    def prefix(run: Forecasts) -> str:
        return f"{name}/{underlyings[run.underlying]}/{engines[run.engine]}/h{run.horizon}"

    metrics = {}
    for run in runs:
        metrics[f"{prefix(run)}/days"] = float(len(run))
        metrics[f"{prefix(run)}/skipped"] = float(run.skipped)
        if run.contracts:
            metrics[f"{prefix(run)}/contracts"] = float(run.contracts)
            metrics[f"{prefix(run)}/unquoted"] = float(run.unquoted)
    for row in summary.itertuples():
        metrics[f"{prefix(row)}/{row.measure}{100 * row.level:g}/{row.statistic}"] = row.value
    for row in flags.itertuples():
        metrics[f"{prefix(row)}/flags/{flag_names[row.flag]}"] = float(row.mean)
    return metrics
