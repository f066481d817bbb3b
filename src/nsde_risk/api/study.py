"""Fit a model to a market, and backtest engines on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nsde_risk.api.arguments import Keys, dataset_settings, day, underlying_names, whole, with_keys
from nsde_risk.backtest.forecasts import Forecasts
from nsde_risk.backtest.plan import BacktestSettings, EngineSpec, plan_backtest, training_histories
from nsde_risk.backtest.runner import ModelSettings, Runner, one_blas_thread
from nsde_risk.data.market import Market
from nsde_risk.data.period import quoted_dates, quotes_until
from nsde_risk.data.prepare import PrepareSettings, prepare_market
from nsde_risk.data.read import ReadSettings, read_quotes
from nsde_risk.data.tables import Source
from nsde_risk.dynamics.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.factors.decode import FactorSettings
from nsde_risk.risk.book import read_book
from nsde_risk.scenarios.builtin import engine_arguments, engine_class
from nsde_risk.scenarios.saved import SavedModel

Engines = str | Sequence[str] | Mapping[str, Keys]
"""Names of built-in engines, or names with the arguments that differ from their defaults."""


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """What ``nsde-risk run`` writes, in memory.

    Attributes:
        metrics: under the flat names of ``metrics.json``.
        tables: by name, ``verdict`` and ``quality`` among them.
        model: that of the first fit; None if no engine needed one.
    """

    metrics: dict[str, float]
    tables: dict[str, pd.DataFrame]
    model: SavedModel | None
    _forecasts: list[Forecasts]

    @property
    def verdict(self) -> pd.DataFrame:
        """One row for each underlying, engine, horizon and level."""
        return self.tables["verdict"]

    def forecasts(self) -> pd.DataFrame:
        """The rows of ``forecasts.parquet``, which can run to millions."""
        return pd.concat([part.frame() for part in self._forecasts], ignore_index=True)

    def __repr__(self) -> str:
        return self.verdict.to_string(index=False)


def fit(
    market: Source,
    test_start: object = None,
    *,
    dataset: Keys = None,
    factors: Keys = None,
    dynamics: Keys = None,
    engines: Engines = (),
    seed: int = 0,
) -> SavedModel:
    """Prepare a market, decode its factors and train their dynamics.

    Args:
        market: surfaces or chains, as data frames or files.
        test_start: train on the days before it; by default on all days.
        dataset, factors, dynamics: config keys of these groups, such as ``{"epochs": 50}``.
        engines: arguments to keep with the model, such as ``{"fhs_iv": {"decay": 0.97}}``.
    """
    runner = _runner(factors, dynamics, seed)
    specs = _engines(engines, runner)
    read, prepare = dataset_settings(dataset, ReadSettings(), PrepareSettings())
    prepared, start = _prepare(market, test_start, None, read, prepare)
    model = runner.fit(training_histories(prepared.histories, start)).model
    arguments = {name: spec.arguments for name, spec in specs.items()}
    return SavedModel(
        model, prepared.histories, read, prepare, arguments, seed=seed, synthetic=_made_up(market)
    )


def run_backtest(
    market: Source,
    test_start: object,
    test_end: object = None,
    *,
    engines: Engines = ("nsde_adaptive", "fhs_iv"),
    book: Source | None = None,
    dataset: Keys = None,
    factors: Keys = None,
    dynamics: Keys = None,
    seed: int = 0,
    threads: int = 1,
    **settings: Any,
) -> BacktestResult:
    """Train on the days before ``test_start``, and test each engine's forecasts from it on.

    Args:
        book: positions to test in place of the standard portfolios.
        settings: ``horizons``, ``levels``, ``scenarios``, ``underlyings``, ``refit_every`` and
            ``window``, as in the config. The other arguments are as in ``fit``.
    """
    runner = replace(_runner(factors, dynamics, seed), threads=whole(threads, "threads", 1))
    if not (specs := _engines(engines, runner)):
        raise InputError("engines is empty, so there is nothing to backtest.")
    if settings.get("underlyings") is not None:
        settings["underlyings"] = underlying_names(settings["underlyings"])
    chosen = with_keys(BacktestSettings(), settings, "backtest")
    read, prepare = dataset_settings(dataset, ReadSettings(), PrepareSettings())
    held = None if book is None else read_book(book, replace(read.spelling(), sheet=None))
    prepared, start = _prepare(market, day(test_start, "test_start"), test_end, read, prepare)
    plan = plan_backtest(prepared.histories, specs, start, chosen, held)
    runner.check_engines(plan)
    model = runner.fit(plan.training(plan.first)).model if plan.uses_model else None
    result = runner.backtest(plan, model)
    saved = None
    if model is not None:
        saved = SavedModel(
            model,
            prepared.histories,
            read,
            prepare,
            engines={name: spec.arguments for name, spec in specs.items()},
            scenarios=chosen.scenarios,
            seed=seed,
            train_days=chosen.window,
            synthetic=_made_up(market),
        )
    tables = {**result.evaluation.tables, "quality": prepared.quality}
    return BacktestResult(dict(result.evaluation.metrics), tables, saved, result.forecasts)


def _runner(factors: Keys, dynamics: Keys, seed: int) -> Runner:
    return Runner(
        ModelSettings(
            with_keys(FactorSettings(), factors, "factors"),
            with_keys(DynamicsSettings(), dynamics, "dynamics"),
            whole(seed, "seed", 0),
        )
    )


def _engines(engines: Engines, runner: Runner) -> dict[str, EngineSpec]:
    if not isinstance(engines, Mapping):
        engines = dict.fromkeys([engines] if isinstance(engines, str) else engines)
    specs = {
        name: EngineSpec(engine_class(name), engine_arguments(name, overrides))
        for name, overrides in engines.items()
    }
    for name, spec in specs.items():  # a bad argument should not wait for the training
        spec.check(name, runner.settings.dynamics)
    return specs


def _prepare(
    market: Source, start: object, end: object, read: ReadSettings, prepare: PrepareSettings
) -> tuple[Market, np.datetime64]:
    """The prepared market, and the first day after its training days."""
    first = None if start is None else day(start, "test_start")
    quotes = read_quotes(market, read)
    if end is not None:
        quotes = quotes_until(quotes, day(end, "test_end"), "test_end")
    if first is None:
        first = quoted_dates(quotes)[-1] + np.timedelta64(1, "D")
    with one_blas_thread():
        return prepare_market(quotes, first, prepare), first


def _made_up(market: Source) -> bool:
    return isinstance(market, pd.DataFrame) and bool(market.attrs.get("synthetic"))
