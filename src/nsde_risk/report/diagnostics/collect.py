"""Checks of a trained model against the data, as flat metrics and as tables."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from nsde_risk.backtest.summary import safe_names
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.parallel import one_blas_thread
from nsde_risk.report.diagnostics.garch import VolatilityCheck, check_volatility
from nsde_risk.report.diagnostics.long_path import RealismCheck, check_realism
from nsde_risk.report.diagnostics.residual_tests import NoiseCheck, check_noise
from nsde_risk.report.inputs import ReportInputs
from nsde_risk.workers import Job, Listener

logger = logging.getLogger(__name__)

_MIN_STEPS = 100
_MAX_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The checks of one study. Everything is empty for a study without the paper's model.

    Attributes:
        metrics: finite numbers, by flat name. What does not apply is left out.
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


def diagnose(study: ReportInputs, steps: int = 10_000, seed: int = 0) -> Diagnostics:
    """Check volatility and residuals of every underlying, and a long path of each featured one.

    A check that fails is logged and listed in the result, so that it costs no finished backtest.
    """
    check_steps(steps)
    result = Diagnostics()
    model = study.model
    if model is None:
        return result

    for name, training in study.training.items():
        history = study.market.histories[name]
        since_training_began = history[history.dates >= training.dates[0]]
        with _attempt("GARCH comparison", name, result.failures):
            result.volatility[name] = check_volatility(model, since_training_began, len(training))
        with _attempt("residual tests", name, result.failures):
            result.noise[name] = check_noise(model, since_training_began, len(training))
        if name in study.featured:
            with _attempt("long simulation", name, result.failures):
                result.realism[name] = check_realism(model, study.training, name, steps, seed)

    tables_by_name = defaultdict(list)
    for name, safe_name in safe_names(study.market.histories).items():
        for key, table in _tables(result, name):
            labelled = table.assign(underlying=name)[["underlying", *table]]
            tables_by_name[f"diagnostics_{key}"].append(labelled)
        for key, value in _metrics(result, name):
            if math.isfinite(value):
                result.metrics[f"diagnostics/{safe_name}/{key}"] = float(value)
    for key, tables in tables_by_name.items():
        result.tables[key] = pd.concat(tables, ignore_index=True)
    return result


def diagnostics_job(study: ReportInputs, steps: int, seed: int) -> Job[Diagnostics]:
    """Return ``diagnose`` as a job for ``Workers``.

    Years of quotes, a user's own tables and all else that it does not read are not sent.
    """
    backtest = study.backtest
    if backtest is not None:
        backtest = replace(backtest, engine_tables={}, listed=None)
    light_study = replace(
        study,
        market=replace(study.market, histories=_without_quotes(study.market.histories)),
        training=_without_quotes(study.training),
        backtest=backtest,
        records={},
        parameters={},
    )
    return partial(_diagnose_in_worker, light_study, steps, seed)


def _diagnose_in_worker(study: ReportInputs, steps: int, seed: int, _: Listener) -> Diagnostics:
    return diagnose(study, steps, seed)


def _without_quotes(histories: Mapping[str, SurfaceHistory]) -> dict[str, SurfaceHistory]:
    return {name: replace(history, markets=None) for name, history in histories.items()}


@contextmanager
def _attempt(check: str, underlying: str, failures: list[str]) -> Iterator[None]:
    """Run a check on one thread. If its numbers fail, log that and add it to ``failures``."""
    try:
        with one_blas_thread():
            yield
    except (ValueError, ArithmeticError) as error:
        failures.append(f"The {check} of {underlying} failed: {error}")
        logger.warning("%s", failures[-1])


def _tables(result: Diagnostics, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the named tables of one underlying's checks, for those that succeeded."""
    if name in result.volatility:
        yield "volatility", result.volatility[name].scores
        yield "volatility_series", result.volatility[name].series
    if name in result.noise:
        yield "residuals", result.noise[name].marginals
        yield "cross_correlation", result.noise[name].pairs
    if name in result.realism:
        realism = result.realism[name]
        yield "simulation", realism.marginals
        yield "dependence", realism.dependence
        yield "clustering", realism.clustering
        yield "distances", pd.DataFrame(realism.scores.items(), columns=["statistic", "value"])


def _metrics(result: Diagnostics, name: str) -> Iterator[tuple[str, float]]:
    """Yield the named numbers of one underlying's checks, for those that succeeded."""
    if name in result.volatility:
        yield from _flatten("volatility", result.volatility[name].scores)
    if name in result.noise:
        yield from _flatten("residuals", _merge_secondary(result.noise[name].marginals))
        pairs = result.noise[name].pairs
        has_secondary = _is_secondary(pairs["second"])
        pair_names = pairs["first"] + "_" + pairs["second"]
        named_pairs = pairs.assign(first=pair_names).drop(columns="second")
        yield from _flatten("residuals", named_pairs[~has_secondary])
        largest = pairs["correlation"][has_secondary].abs().max()
        yield "residuals/secondary/max_abs_correlation", largest
    if name in result.realism:
        realism = result.realism[name]
        distances = realism.marginals[["series", "wasserstein", "ks"]]
        yield from _flatten("simulation", _merge_secondary(distances))
        yield from _flatten("simulation/correlation", realism.dependence)
        for key, value in realism.scores.items():
            yield f"simulation/{key}", value


def _flatten(prefix: str, table: pd.DataFrame) -> Iterator[tuple[str, float]]:
    """Yield each number of a table, named after the first cell of its row and then its column."""
    for row, values in table.set_index(table.columns[0]).iterrows():
        for column, value in values.items():
            yield f"{prefix}/{row}/{column}", value


def _is_secondary(names: pd.Series) -> pd.Series:
    return names.str.startswith("secondary")


def _merge_secondary(table: pd.DataFrame) -> pd.DataFrame:
    """Replace the secondary factors' rows by their median.

    The names of metrics then do not depend on the number of those factors.
    """
    series = table["series"].mask(_is_secondary(table["series"]), "secondary")
    return table.assign(series=series).groupby("series", sort=False).median().reset_index()
