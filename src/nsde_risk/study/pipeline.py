"""The study: prepare the market, train each distinct learner once, backtest, and save."""

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from nsde_risk.engines.learners import PAPER, STANDARD_LEARNERS, Learners
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.out_of_sample import factors_on_test_days
from nsde_risk.engines.nsde_learner import cached_factors
from nsde_risk.engines.protocols import Assesses
from nsde_risk.engines.registry import EngineSpec, built_in, built_in_class, engine_names
from nsde_risk.errors import InputError, NsdeRiskError
from nsde_risk.io.tables.sources import Source
from nsde_risk.learning.context import TrainingRecord
from nsde_risk.learning.fitting import Epoch
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.market import Market
from nsde_risk.market.prepare.findings import repaired_days
from nsde_risk.parallel import one_blas_thread
from nsde_risk.store.packing import saved_arguments
from nsde_risk.store.saved import OwnEngine, SavedModel
from nsde_risk.study.backtesting import Backtest, Backtester
from nsde_risk.study.dataset import Dataset
from nsde_risk.study.long_paths import score_long_paths, simulating_engines
from nsde_risk.study.plan import (
    Additions,
    BacktestSettings,
    Plan,
    plan_backtest,
    training_histories,
)
from nsde_risk.study.runner import Histories, Runner, Trained, warn_of_unsaved
from nsde_risk.study.schedule import warn_of_missing_events, warn_of_overlooked_days

logger = logging.getLogger(__name__)

Train = Literal["all", "needed"]


@dataclass(frozen=True, eq=False)
class Design:
    """What a study does.

    Attributes:
        book: positions to test in place of the standard portfolios.
        goal: ``model`` trains, and tests nothing. ``report`` is a ``backtest`` that also describes
            the market by the paper's factors.
        train: ``all`` adds the standard learners to any that the engines need.
        paths: how many long paths of each engine are scored against the test days.
    """

    dataset: Dataset
    engines: Mapping[str, EngineSpec]
    backtest: BacktestSettings = field(default_factory=BacktestSettings)
    book: Source | None = None
    goal: Literal["model", "backtest", "report"] = "report"
    train: Train = "all"
    additions: Additions = field(default_factory=Additions)
    paths: int = 0


@dataclass(frozen=True, eq=False)
class Outcome:
    """What each stage gave; None where it did not run. With refits, the model is the first fit."""

    market: Market
    test_start: np.datetime64
    training: Mapping[str, SurfaceHistory]
    factors: tuple[FactorModel, pd.DataFrame] | None
    trained: Trained
    backtest: Backtest | None
    model: SavedModel | None


class Observer:
    """Hears of each stage and its result. A subclass shows progress, or tracks the run."""

    def stage(self, title: str) -> AbstractContextManager[object]:
        return nullcontext()

    def add_market(self, market: Market, test_start: np.datetime64) -> None: ...

    def add_plan(self, plan: Plan) -> None: ...

    def add_factors(self, by_secondary: pd.DataFrame) -> None: ...

    def add_metrics(self, metrics: Mapping[str, float]) -> None: ...

    def add_epoch(self, epoch: Epoch) -> None: ...

    def add_training(self, records: Mapping[str, TrainingRecord]) -> None: ...

    def add_backtest(self, backtest: Backtest) -> None: ...


def run_study(design: Design, runner: Runner, observer: Observer | None = None) -> Outcome:
    """Run the stages that ``design`` needs."""
    observer = observer or Observer()
    dataset = design.dataset
    settings = design.backtest
    plan = None
    backtest = None

    with observer.stage("Preparing arbitrage-free surfaces"):
        for name, spec in design.engines.items():
            spec.check(name, runner.settings)
        learners = _learners(design, runner)
        own_engines = _own_engines(design, learners)
        if learners.by_name:
            runner.warm_up(backtests=design.goal != "model")
        book = None if design.book is None else dataset.read_book(design.book)
        market, test_start = dataset.load(runner.cache, runner.threads)
        observer.add_market(market, test_start)
        warn_of_missing_events(market)
        # Whatever the data can rule out is refused here, before any training.
        if design.engines and design.goal != "model":
            plan = plan_backtest(
                market.histories, design.engines, test_start, settings, book, design.additions
            )
            Backtester(runner).check_engines(plan)
            warn_of_overlooked_days(plan)
            observer.add_plan(plan)
        training = training_histories(market.histories, test_start, settings.window)

    factors = None
    needs_factors = learners.need_factors or not design.engines
    if design.goal == "report" and (needs_factors or design.train == "all"):
        with observer.stage("Decoding factors"):
            factors = _factors(training, runner, needs_factors, PAPER in learners.by_name)
        if factors is None:
            learners = learners.without(PAPER)
        else:
            observer.add_factors(factors[1])
            with one_blas_thread():
                observer.add_metrics(factors_on_test_days(factors[0], market.histories, test_start))

    trained = Trained()
    with Backtester(runner).started(plan) if plan else nullcontext() as finish:
        if learners.by_name:
            with observer.stage("Training the neural SDEs"):
                trained = runner.train(learners, training, observer.add_epoch)
                observer.add_training(trained.records)
                if design.goal == "report":
                    observer.add_metrics(_assessed(learners, trained, training, market))
        if finish:
            with observer.stage("Backtesting"):
                backtest = finish(trained)
    if plan and backtest:
        if design.paths and simulating_engines(plan):
            with observer.stage("Scoring long paths"):
                long_paths = score_long_paths(plan, market, trained, runner, design.paths)
            backtest = replace(backtest, long_paths=long_paths)
        observer.add_backtest(backtest)

    model = None
    if trained.learned or design.goal == "model":
        model = SavedModel(
            histories=market.histories,
            repairs=repaired_days(market.quality),
            learned=trained.learned,
            train_end=max(history.dates[-1] for history in training.values()),
            trained_on=tuple(training),
            read_settings=replace(dataset.read, events=None),  # the histories hold those
            prepare_settings=dataset.prepare,
            engines={
                name: spec.all_arguments
                for name, spec in design.engines.items()
                if _is_as_shipped(name, spec)
            },
            own_engines=own_engines,
            scenarios=settings.scenarios,
            seed=runner.settings.seed,
            train_days=settings.window,
            synthetic=dataset.made_up,
        )
    return Outcome(market, test_start, training, factors, trained, backtest, model)


def _learners(design: Design, runner: Runner) -> Learners:
    learners = Learners.of(design.engines, runner.settings)
    if design.train == "needed":
        return learners.only_needed()
    if learners.needed:
        return learners
    if design.goal == "model":  # with no engine that learns, the standard ones are what is wanted
        return replace(learners, needed=frozenset(learners.by_name))
    return learners.only_needed()


def _factors(
    training: Histories, runner: Runner, needed: bool, to_be_saved: bool
) -> tuple[FactorModel, pd.DataFrame] | None:
    """The paper's factors and their metrics; None if they cannot be had, and are not ``needed``."""
    try:
        with one_blas_thread():
            return cached_factors(training, runner.settings.factors, runner.cache)
    except NsdeRiskError as error:
        if needed:
            raise
        if to_be_saved:
            warn_of_unsaved(PAPER, error)
        else:
            logger.warning("The paper's factors, which no engine uses, are left out: %s", error)
        return None


def _assessed(
    learners: Learners, trained: Trained, training: Histories, market: Market
) -> dict[str, float]:
    """What the learners that engines need say of themselves, named as their other metrics are."""
    metrics: dict[str, float] = {}
    for name, learner in learners.only_needed().by_name.items():
        if isinstance(learner, Assesses):
            with one_blas_thread():
                own = learner.assess(trained.learned[name], training, market.histories)
            prefix = "" if name in STANDARD_LEARNERS else f"training/{name}/"
            metrics |= {prefix + key: value for key, value in own.items()}
    return metrics


def _is_as_shipped(name: str, spec: EngineSpec) -> bool:
    return name in engine_names() and built_in(name).engine is spec.engine


def _own_engines(design: Design, learners: Learners) -> dict[str, OwnEngine]:
    """The user's engines as a model will keep them, which is checked before any training."""
    kept = {}
    for name, spec in design.engines.items():
        if _is_as_shipped(name, spec):
            continue
        try:
            own = OwnEngine.of(spec, learners.of_engine.get(name))
            saved_arguments(name, own)
        except InputError:
            # One that learns nothing loses nothing: it serves any model as an object.
            if name in learners.of_engine:
                raise
        else:
            if not spec.is_built_in or built_in_class(own.target):
                kept[name] = own
    return kept
