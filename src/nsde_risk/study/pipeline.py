"""The study, in the order of the paper: data, factors, dynamics, backtest."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from nsde_risk.data.history import SurfaceHistory
from nsde_risk.data.market import Market
from nsde_risk.dynamics.model import Trained
from nsde_risk.dynamics.training import Epoch
from nsde_risk.factors.model import FactorModel
from nsde_risk.scenarios.registry import EngineSpec, built_in, engine_names
from nsde_risk.store.model import SavedModel
from nsde_risk.study.backtesting import Backtest, Backtester
from nsde_risk.study.dataset import Dataset
from nsde_risk.study.plan import BacktestSettings, Plan, plan_backtest, training_histories
from nsde_risk.study.runner import Runner
from nsde_risk.tables.sources import Source


@dataclass(frozen=True, eq=False)
class Design:
    """What a study does.

    Attributes:
        book: positions to test in place of the standard portfolios.
        goal: ``model`` trains and tests nothing. ``backtest`` does only what its engines need,
            and ``report`` also decodes factors where none needs them.
    """

    dataset: Dataset
    engines: Mapping[str, EngineSpec]
    backtest: BacktestSettings = field(default_factory=BacktestSettings)
    book: Source | None = None
    goal: Literal["model", "backtest", "report"] = "report"


@dataclass(frozen=True, eq=False)
class Outcome:
    """What each stage gave; None where it did not run. With refits, the model is the first fit."""

    market: Market
    test_start: np.datetime64
    training: Mapping[str, SurfaceHistory]
    factors: tuple[FactorModel, pd.DataFrame] | None
    trained: Trained | None
    backtest: Backtest | None
    model: SavedModel | None


class Observer:
    """Hears of each stage and its result. A subclass shows progress, or tracks the run."""

    def stage(self, title: str) -> AbstractContextManager[object]:
        return nullcontext()

    def add_market(self, market: Market, test_start: np.datetime64) -> None: ...

    def add_plan(self, plan: Plan) -> None: ...

    def add_factors(self, by_secondary: pd.DataFrame) -> None: ...

    def add_epoch(self, epoch: Epoch) -> None: ...

    def add_training(self, trained: Trained) -> None: ...

    def add_backtest(self, backtest: Backtest) -> None: ...


def run_study(design: Design, runner: Runner, observer: Observer | None = None) -> Outcome:
    """Run the stages that ``design`` needs."""
    observer, dataset, settings = observer or Observer(), design.dataset, design.backtest
    plan = factors = trained = backtest = None

    with observer.stage("Preparing arbitrage-free surfaces"):
        for name, spec in design.engines.items():
            spec.check(name, runner.settings.dynamics)
        trains = design.goal == "model" or any(s.uses_model for s in design.engines.values())
        if trains:
            runner.warm_up(backtests=design.goal != "model")
        book = None if design.book is None else dataset.read_book(design.book)
        market, test_start = dataset.load(runner.cache, runner.threads)
        observer.add_market(market, test_start)
        # Whatever the data can rule out is refused here, before any training.
        if design.engines and design.goal != "model":
            plan = plan_backtest(market.histories, design.engines, test_start, settings, book)
            Backtester(runner).check_engines(plan)
            observer.add_plan(plan)
        training = training_histories(market.histories, test_start, settings.window)

    if trains or design.goal == "report":
        with observer.stage("Decoding factors"):
            factors = runner.decode(training)
            observer.add_factors(factors[1])
    with Backtester(runner).started(plan) if plan else nullcontext() as finish:
        if trains and factors:
            with observer.stage("Training the neural SDEs"):
                trained = runner.train(factors[0], training, observer.add_epoch)
                observer.add_training(trained)
        if finish:
            with observer.stage("Backtesting"):
                backtest = finish(trained.model if trained else None)
                observer.add_backtest(backtest)

    model = _saved_model(design, trained, market, runner.settings.seed) if trained else None
    return Outcome(market, test_start, training, factors, trained, backtest, model)


def _saved_model(design: Design, trained: Trained, market: Market, seed: int) -> SavedModel:
    # Loading a model runs no code from it, so it cannot carry an engine of the user's own.
    engines = {
        name: spec.arguments
        for name, spec in design.engines.items()
        if name in engine_names() and built_in(name).engine is spec.engine
    }
    return SavedModel(
        trained.model,
        market.histories,
        design.dataset.read,
        design.dataset.prepare,
        engines,
        scenarios=design.backtest.scenarios,
        seed=seed,
        train_days=design.backtest.window,
        synthetic=design.dataset.made_up,
    )
