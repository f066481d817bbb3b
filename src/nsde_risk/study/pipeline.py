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
from nsde_risk.io.books.reader import Book
from nsde_risk.io.tables.sources import Source
from nsde_risk.learning.context import TrainingRecord
from nsde_risk.learning.fitting import Epoch
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.market import Market
from nsde_risk.market.prepare.findings import repaired_days
from nsde_risk.parallel import one_blas_thread
from nsde_risk.store.packing import saved_arguments
from nsde_risk.store.saved import OwnEngine, SavedModel
from nsde_risk.study.backtest_results import Backtest, evaluate_backtest
from nsde_risk.study.backtest_settings import Additions, BacktestSettings
from nsde_risk.study.backtesting import Backtester
from nsde_risk.study.dataset import Dataset
from nsde_risk.study.long_paths import simulating_engines, start_long_paths
from nsde_risk.study.plan import Plan, plan_backtest, training_histories
from nsde_risk.study.runner import Histories, Runner, Trained, warn_of_unsaved
from nsde_risk.study.schedule import warn_of_missing_events, warn_of_overlooked_days
from nsde_risk.study.warm_up import warm_up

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
        additions: the user's own metrics and families of portfolios.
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
class StudyResult:
    """What each stage of a study gave, or None where it did not run.

    Attributes:
        training: the days before the test from which the learners learned, by underlying.
        factors: the paper's factors, and their metrics for each number of secondary factors.
        trained, model: those of the first fit, if the backtest refits.
    """

    market: Market
    test_start: np.datetime64
    training: Mapping[str, SurfaceHistory]
    factors: tuple[FactorModel, pd.DataFrame] | None
    trained: Trained
    backtest: Backtest | None
    model: SavedModel | None


class Observer:
    """A listener to a study's stages and results. A subclass shows progress, or tracks the run."""

    def stage(self, title: str) -> AbstractContextManager[object]:
        """Return a context that lasts as long as the stage with this title."""
        return nullcontext()

    def add_market(self, market: Market, test_start: np.datetime64) -> None:
        """Hear of the prepared market."""

    def add_plan(self, plan: Plan) -> None:
        """Hear of the backtest's plan, once it has been checked."""

    def add_factors(self, by_secondary: pd.DataFrame) -> None:
        """Hear of the metrics of the paper's factors, for each number of secondary factors."""

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        """Hear of further numbers, under their full names."""

    def add_epoch(self, epoch: Epoch) -> None:
        """Hear of one network's losses, as soon as an epoch ends."""

    def add_training(self, records: Mapping[str, TrainingRecord]) -> None:
        """Hear of all that the learners logged, whether they were trained now or cached."""

    def add_backtest(self, backtest: Backtest) -> None:
        """Hear of the finished backtest."""


def run_study(design: Design, runner: Runner, observer: Observer | None = None) -> StudyResult:
    """Run the stages that ``design`` needs: prepare, decode factors, train, backtest and save."""
    observer = observer or Observer()
    dataset = design.dataset

    # Whatever the settings or the data can rule out is refused here, before any training.
    with observer.stage("Preparing arbitrage-free surfaces"):
        for name, spec in design.engines.items():
            spec.check(name, runner.settings)
        learners = _learners_to_train(design, runner)
        own_engines = _own_engines(design, learners)
        if learners.by_name:
            warm_up(runner.workers, will_backtest=design.goal != "model")
        book = None if design.book is None else dataset.read_book(design.book)
        market, test_start = dataset.load(runner.cache, runner.threads)
        observer.add_market(market, test_start)
        warn_of_missing_events(market)
        plan = None
        if design.engines and design.goal != "model":
            plan = _checked_plan(design, runner, market, test_start, book)
            observer.add_plan(plan)
        training = training_histories(market.histories, test_start, design.backtest.window)

    factors = None
    needs_factors = learners.need_factors or not design.engines
    if design.goal == "report" and (needs_factors or design.train == "all"):
        with observer.stage("Decoding factors"):
            factors = _decode_factors(training, runner, needs_factors, PAPER in learners.by_name)
        if factors is None:
            learners = learners.without(PAPER)
        else:
            _report_factors(factors, market, test_start, observer)

    trained = Trained()
    if learners.by_name:
        with observer.stage("Training the neural SDEs"):
            trained = runner.train(learners, training, observer.add_epoch)
            observer.add_training(trained.records)
            if design.goal == "report":
                observer.add_metrics(_assess_learners(learners, trained, training, market))

    backtest = None
    if plan:
        backtest = _backtest(plan, market, trained, design.paths, runner, observer)

    model = None
    if trained.learned or design.goal == "model":
        model = _model_to_save(design, runner, market, training, trained, own_engines)
    return StudyResult(market, test_start, training, factors, trained, backtest, model)


def _learners_to_train(design: Design, runner: Runner) -> Learners:
    """Choose the learners: those that engines need, and with ``train=all`` the standard ones too.

    A backtest of engines that learn nothing trains nothing.
    """
    learners = Learners.of(design.engines, runner.settings)
    if design.train == "needed":
        return learners.only_needed()
    if learners.needed:
        return learners
    if design.goal == "model":  # with no engine that learns, the standard ones are what is wanted
        return replace(learners, needed=frozenset(learners.by_name))
    return learners.only_needed()


def _checked_plan(
    design: Design, runner: Runner, market: Market, test_start: np.datetime64, book: Book | None
) -> Plan:
    """Plan the backtest, and refuse or warn of what its engines cannot do."""
    plan = plan_backtest(
        market.histories, design.engines, test_start, design.backtest, book, design.additions
    )
    Backtester(runner).check_engines(plan)
    warn_of_overlooked_days(plan)
    return plan


def _decode_factors(
    training: Histories, runner: Runner, are_needed: bool, would_be_saved: bool
) -> tuple[FactorModel, pd.DataFrame] | None:
    """Return the paper's factors and their metrics.

    If they cannot be decoded and no engine needs them, warn and return None.
    """
    try:
        with one_blas_thread():
            return cached_factors(training, runner.settings.factors, runner.cache)
    except NsdeRiskError as error:
        if are_needed:
            raise
        if would_be_saved:
            warn_of_unsaved(PAPER, error)
        else:
            logger.warning("The paper's factors, which no engine uses, are left out: %s", error)
        return None


def _report_factors(
    factors: tuple[FactorModel, pd.DataFrame],
    market: Market,
    test_start: np.datetime64,
    observer: Observer,
) -> None:
    """Tell the observer how well the factors describe the training days and the test days."""
    factor_model, by_secondary = factors
    observer.add_factors(by_secondary)
    with one_blas_thread():
        observer.add_metrics(factors_on_test_days(factor_model, market.histories, test_start))


def _assess_learners(
    learners: Learners, trained: Trained, training: Histories, market: Market
) -> dict[str, float]:
    """Collect the metrics by which the needed learners judge themselves on the test days."""
    metrics: dict[str, float] = {}
    for name, learner in learners.only_needed().by_name.items():
        if isinstance(learner, Assesses):
            with one_blas_thread():
                assessment = learner.assess(trained.learned[name], training, market.histories)
            prefix = "" if name in STANDARD_LEARNERS else f"training/{name}/"
            metrics |= {prefix + key: value for key, value in assessment.items()}
    return metrics


def _backtest(
    plan: Plan, market: Market, trained: Trained, paths: int, runner: Runner, observer: Observer
) -> Backtest:
    """Backtest the engines' forecasts, and score this many long ``paths`` from each."""
    wait_for_long_paths = None
    with observer.stage("Backtesting"):
        forecasts = Backtester(runner).forecast(plan, trained)
        if paths and simulating_engines(plan):  # a worker can score them during the evaluation
            wait_for_long_paths = start_long_paths(plan, market, trained, runner, paths)
        with one_blas_thread():
            backtest = evaluate_backtest(plan, forecasts)
    if wait_for_long_paths:
        with observer.stage("Scoring long paths"):
            backtest = replace(backtest, long_paths=wait_for_long_paths())
    observer.add_backtest(backtest)
    return backtest


def _model_to_save(
    design: Design,
    runner: Runner,
    market: Market,
    training: Histories,
    trained: Trained,
    own_engines: dict[str, OwnEngine],
) -> SavedModel:
    """Gather all that later commands need: the histories, the engines and what they learned."""
    dataset = design.dataset
    built_in_engines = {
        name: spec.all_arguments
        for name, spec in design.engines.items()
        if _is_as_shipped(name, spec)
    }
    return SavedModel(
        histories=market.histories,
        repairs=repaired_days(market.quality),
        learned=trained.learned,
        train_end=max(history.dates[-1] for history in training.values()),
        trained_on=tuple(training),
        read_settings=replace(dataset.read, events=None),  # the histories hold those
        prepare_settings=dataset.prepare,
        engines=built_in_engines,
        own_engines=own_engines,
        scenarios=design.backtest.scenarios,
        seed=runner.settings.seed,
        train_days=design.backtest.window,
        synthetic=dataset.made_up,
    )


def _is_as_shipped(name: str, spec: EngineSpec) -> bool:
    """Tell whether the engine is a built-in one under its usual name."""
    return name in engine_names() and built_in(name).engine is spec.engine


def _own_engines(design: Design, learners: Learners) -> dict[str, OwnEngine]:
    """Describe the user's engines as a model will keep them.

    An engine whose arguments cannot be saved is refused if it learns. One that learns nothing is
    only left out: it can be handed to any model as an object.
    """
    own_engines = {}
    for name, spec in design.engines.items():
        if _is_as_shipped(name, spec):
            continue
        try:
            engine = OwnEngine.of(spec, learners.of_engine.get(name))
            saved_arguments(name, engine)
        except InputError:
            if name in learners.of_engine:
                raise
            continue
        if not spec.is_built_in or built_in_class(engine.target):
            own_engines[name] = engine
    return own_engines
