"""Checks of a trained model against the data, as flat metrics and as tables."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from nsde_risk.backtest.summary import safe_names
from nsde_risk.errors import InputError
from nsde_risk.parallel import one_blas_thread
from nsde_risk.report.diagnostics.garch import VolatilityCheck, check_volatility
from nsde_risk.report.diagnostics.long_path import RealismCheck, check_realism
from nsde_risk.report.diagnostics.residual_tests import NoiseCheck, check_noise
from nsde_risk.report.inputs import Study
from nsde_risk.workers import Job, Listener

logger = logging.getLogger(__name__)

_MIN_STEPS, _MAX_STEPS = 100, 1_000_000


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Everything is empty for a study without the paper's model.

    Attributes:
        metrics: finite, by flat name. What does not apply is left out.
        tables: by a name that is safe for a file.
        volatility, noise, realism: the checks of each underlying.
        failures: the checks that could not be made, with the cause.
    """

    metrics: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    volatility: dict[str, VolatilityCheck] = field(default_factory=dict)
    noise: dict[str, NoiseCheck] = field(default_factory=dict)
    realism: dict[str, RealismCheck] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)


def check_steps(steps: int) -> None:
    """Refuse a path too short for statistics, or too long for memory."""
    if not _MIN_STEPS <= steps <= _MAX_STEPS:
        raise InputError(f"report.steps must lie from {_MIN_STEPS} to {_MAX_STEPS}, not {steps}.")


def diagnose(study: Study, steps: int = 10_000, seed: int = 0) -> Diagnostics:
    """Check volatility and residuals of every underlying, and a long path of each featured one.

    A check that fails is logged and listed in the result, so that it costs no finished backtest.
    """
    check_steps(steps)
    result = Diagnostics()
    model = study.model
    if model is None:
        return result

    def attempt(what: str, into: dict[str, Any], name: str, check: Callable[[], object]) -> None:
        try:
            with one_blas_thread():
                into[name] = check()
        except (ValueError, ArithmeticError) as error:
            result.failures.append(f"The {what} of {name} failed: {error}")
            logger.warning("%s", result.failures[-1])

    for name, training in study.training.items():
        whole = study.market.histories[name]
        inputs = model, whole[whole.dates >= training.dates[0]], len(training)
        attempt("GARCH comparison", result.volatility, name, partial(check_volatility, *inputs))
        attempt("residual tests", result.noise, name, partial(check_noise, *inputs))
        if name in study.featured:
            path = partial(check_realism, model, study.training, name, steps, seed)
            attempt("long simulation", result.realism, name, path)

    parts = defaultdict(list)
    for name, safe in safe_names(study.market.histories).items():
        for key, table in _tables(result, name):
            parts[f"diagnostics_{key}"].append(
                table.assign(underlying=name)[["underlying", *table]]
            )
        for key, value in _metrics(result, name):
            if math.isfinite(value):
                result.metrics[f"diagnostics/{safe}/{key}"] = float(value)
    result.tables.update({key: pd.concat(rows, ignore_index=True) for key, rows in parts.items()})
    return result


def diagnostics_job(study: Study, steps: int, seed: int) -> Job[Diagnostics]:
    """``diagnose`` for ``Workers``. Years of quotes, and a user's own tables, are not sent."""
    histories, training = (
        {name: replace(history, markets=None) for name, history in each.items()}
        for each in (study.market.histories, study.training)
    )
    market = replace(study.market, histories=histories)
    backtest = study.backtest and replace(study.backtest, engine_tables={}, listed=None)
    light = replace(
        study, market=market, training=training, backtest=backtest, records={}, parameters={}
    )
    return partial(_diagnosed, light, steps, seed)


def _diagnosed(study: Study, steps: int, seed: int, _: Listener) -> Diagnostics:
    return diagnose(study, steps, seed)


def _tables(result: Diagnostics, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if volatility := result.volatility.get(name):
        yield "volatility", volatility.scores
        yield "volatility_series", volatility.series
    if noise := result.noise.get(name):
        yield "residuals", noise.marginals
        yield "cross_correlation", noise.pairs
    if realism := result.realism.get(name):
        yield "simulation", realism.marginals
        yield "dependence", realism.dependence
        yield "clustering", realism.clustering
        yield "distances", pd.DataFrame(realism.scores.items(), columns=["statistic", "value"])


def _metrics(result: Diagnostics, name: str) -> Iterator[tuple[str, float]]:
    if volatility := result.volatility.get(name):
        yield from _cells("volatility", volatility.scores)
    if noise := result.noise.get(name):
        yield from _cells("residuals", _secondary_median(noise.marginals))
        pairs, minor = noise.pairs, _is_secondary(noise.pairs["second"])
        named = pairs.assign(first=pairs["first"] + "_" + pairs["second"]).drop(columns="second")
        yield from _cells("residuals", named[~minor])
        yield "residuals/secondary/max_abs_correlation", pairs["correlation"][minor].abs().max()
    if realism := result.realism.get(name):
        distances = realism.marginals[["series", "wasserstein", "ks"]]
        yield from _cells("simulation", _secondary_median(distances))
        yield from _cells("simulation/correlation", realism.dependence)
        yield from ((f"simulation/{key}", value) for key, value in realism.scores.items())


def _cells(prefix: str, table: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """Each number, named after the first cell of its row and then its column."""
    for row, values in table.set_index(table.columns[0]).iterrows():
        yield from ((f"{prefix}/{row}/{column}", value) for column, value in values.items())


def _is_secondary(names: pd.Series) -> pd.Series:
    return names.str.startswith("secondary")


def _secondary_median(table: pd.DataFrame) -> pd.DataFrame:
    """One row for all secondary factors, so that metric names do not depend on their number."""
    series = table["series"].mask(_is_secondary(table["series"]), "secondary")
    return table.assign(series=series).groupby("series", sort=False).median().reset_index()
