"""The backtest stage: every engine on every underlying, on a pool of threads."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy.linalg  # noqa: F401 (threadpoolctl can limit only the BLAS libraries already loaded)

from nsde_risk.backtest.assessment import ORACLE
from nsde_risk.backtest.cautions import cautions
from nsde_risk.backtest.day_kinds import by_day_kind
from nsde_risk.backtest.forecasts import LISTED, STANDARD, Forecasts, concatenate, load_forecasts
from nsde_risk.backtest.loop import Leg, forecast_legs
from nsde_risk.backtest.simulator.scenario_scores import ScenarioScorer
from nsde_risk.backtest.simulator.score_summary import summarise_scores
from nsde_risk.backtest.summary import Evaluation, evaluate
from nsde_risk.backtest.windows import Window
from nsde_risk.engines.learners import Learners, TrainedEngine
from nsde_risk.engines.protocols import Diagnosable, Engine
from nsde_risk.errors import InputError
from nsde_risk.market.history import MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.parallel import one_blas_thread
from nsde_risk.risk.measures import check_scenarios, tail_size
from nsde_risk.study.book_plan import WHOLE_BOOK
from nsde_risk.study.plan import Plan
from nsde_risk.study.runner import Progress, Runner, Trained
from nsde_risk.study.schedule import tested_calendar

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Backtest:
    """Forecasts joined over refits, their evaluation, and what engines have to show.

    Attributes:
        engine_tables: by underlying and engine, the tables of each ``Diagnosable`` engine.
        listed: the same for strategies in listed contracts, if they were tested.
        scenario_scores, long_paths: how the engines do as simulators of the market.
    """

    forecasts: list[Forecasts]
    evaluation: Evaluation
    engine_tables: dict[tuple[str, str], dict[str, pd.DataFrame]]
    listed: "Backtest | None" = None
    hedged_families: tuple[str, ...] = ()
    scenario_scores: Evaluation = field(default_factory=lambda: Evaluation({}, {}))
    long_paths: Evaluation = field(default_factory=lambda: Evaluation({}, {}))

    @property
    def metrics(self) -> dict[str, float]:
        """Of both backtests, and of the engines as simulators."""
        listed = self.listed.metrics if self.listed else {}
        as_simulators = self.scenario_scores.metrics | self.long_paths.metrics
        return self.evaluation.metrics | listed | as_simulators

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """As ``metrics``. Those of the listed backtest begin with ``listed_``."""
        listed = self.listed.tables if self.listed else {}
        listed = {f"{LISTED}_{name}": table for name, table in listed.items()}
        as_simulators = self.scenario_scores.tables | self.long_paths.tables
        return self.evaluation.tables | listed | as_simulators


@dataclass(frozen=True, eq=False)
class Backtester:
    """Runs a plan with the settings, the cache and the threads of ``runner``, which also refits."""

    runner: Runner

    def check_engines(self, plan: Plan) -> None:
        """Refuse, before any training, what would stop an engine after it."""
        horizon, level, window = max(plan.settings.horizons), max(plan.settings.levels), plan.first
        # A trial forecast can take seconds, and at the usual levels even the shortest history
        # gives a baseline enough scenarios. The oracle has a count, and needs, of its own.
        enough = tail_size(MIN_TRAINING_DAYS - horizon, level) >= 1
        for underlying, name in plan.pairs:
            history = plan.legs(underlying)[0][0]
            training = window.training(history)
            if plan.engines[name].needs_training:
                if tail_size(moves := int(training.is_move.sum()), level) < 1:
                    logger.warning(
                        "%s has %d daily moves to draw from, too few to show a %g%% tail: more "
                        "scenarios only repeat them. Use a longer history or a lower level.",
                        *(underlying, moves, 100 * level),
                    )
            elif name == ORACLE or not enough:
                with one_blas_thread(), _blaming(underlying, name):
                    untrained = TrainedEngine(plan.engines[name], {}, None)
                    engine = self._fitted(plan, untrained, training)
                    first = history[: window.testing(history).start + 1]
                    trial = engine.scenarios(first, [horizon])[horizon]
                    check_scenarios(len(trial.log_return), level)

    def backtest(self, plan: Plan, trained: Trained | None = None) -> Backtest:
        """Run every engine on every underlying. ``trained``, if given, serves the first window."""
        with self.started(plan) as finish:
            return finish(trained)

    @contextmanager
    def started(self, plan: Plan) -> Iterator[Callable[[Trained | None], Backtest]]:
        """``backtest`` in two steps. Engines that learn nothing use idle cores in between."""
        tally, threads = _Tally(plan, self.runner.progress), self.runner.threads
        tasks: dict[tuple[Window, tuple[str, str]], Future[_Piece]] = {}
        learners = Learners.of(plan.engines, self.runner.settings).only_needed()

        def submit(window: Window, pair: tuple[str, str], trained: Trained) -> None:
            if (window, pair) in tasks:
                return
            name = pair[1]
            own = learners.of_engine.get(name)
            engine = TrainedEngine.of(plan.engines[name], trained.learned, own)
            tasks[window, pair] = pool.submit(self._forecast, plan, window, pair, engine, tally)

        def finish(trained: Trained | None) -> Backtest:
            for window in plan.windows:
                for task in tasks.values():
                    if task.done():
                        task.result()  # a failure should not wait for the remaining refits
                if not learners.by_name:
                    trained = Trained()
                elif trained is None or window is not plan.first:
                    trained = self.runner.train(learners, plan.training(window))
                for pair in plan.pairs:
                    submit(window, pair, trained)
            for task in as_completed(tasks.values()):
                task.result()
            return _joined(plan, {key: task.result() for key, task in tasks.items()})

        # More engines are under way than there are cores. They take turns by the day, and so end
        # together, where the last of a queue would run alone.
        with one_blas_thread(), _pool(2 * threads if threads > 1 else 1, tally.cancelled) as pool:
            for pair in plan.pairs if threads > 1 else ():
                if not plan.engines[pair[1]].needs_training:
                    submit(plan.first, pair, Trained())
            yield finish

    def _forecast(
        self,
        plan: Plan,
        window: Window,
        pair: tuple[str, str],
        trained: TrainedEngine,
        tally: "_Tally",
    ) -> "_Piece":
        """One engine on one underlying, from one fit."""
        underlying, name = pair
        settings = plan.settings
        held = plan.legs(underlying)
        histories, sets = [history for history, _ in held], held[0][1]
        rates = plan.joint.rates if plan.joint and underlying == WHOLE_BOOK else None
        if not (days := window.testing(histories[0])):
            return _Piece({}, {})
        key = (
            (
                underlying,
                name,
                trained.cache_key,
                histories,
                days,
                settings.window,
                plan.book,
                rates,
            ),
            (settings.horizons, settings.levels, settings.marks, list(sets)),
            sets[STANDARD] if plan.book is None else None,  # a user's families may be among them
            (settings.scenarios, self.runner.settings.seed) if trained.spec.uses_seed else None,
        )
        folder = self.runner.cache.attachments("forecasts", key)
        counted = 0

        def build() -> _Piece:
            with self.runner.turns.taken() as give_way:
                return run(give_way)

        def run(give_way: Callable[[], None]) -> _Piece:
            def on_day() -> None:
                nonlocal counted
                counted += 1
                tally.add(pair, 1)
                give_way()

            legs = [
                Leg(self._fitted(plan, trained, window.training(history)), history, own)
                for history, own in held
            ]
            # The whole book's scenarios are those of its underlyings, which are scored apart.
            scorer = ScenarioScorer(histories[0])
            if underlying != WHOLE_BOOK:
                legs[0] = replace(legs[0], scorer=scorer)
            asked = days, settings.horizons, settings.levels
            made = forecast_legs(underlying, name, legs, *asked, on_day, folder, rates)
            engine = legs[0].engine
            shows = isinstance(engine, Diagnosable) and underlying != WHOLE_BOOK
            tables = cast(Diagnosable, engine).tables() if shows else {}
            return _Piece({} if folder else made, tables, scorer.table())

        with _blaming(underlying, name):
            piece: _Piece = self.runner.cache("forecasts", key, build)
        tally.add(pair, len(days) - counted)
        if folder is None:
            return piece
        return replace(piece, forecasts={label: load_forecasts(folder, label) for label in sets})

    def _fitted(self, plan: Plan, trained: TrainedEngine, history: SurfaceHistory) -> Engine:
        def cached(stage: str, key: object, build: Callable[[], Any]) -> Any:
            return self.runner.cache(stage, (trained.spec.engine, key), build)

        return trained.fitted(history, plan.settings.scenarios, self.runner.settings.seed, cached)


@dataclass(frozen=True, eq=False)
class _Piece:
    forecasts: dict[str, list[Forecasts]]
    tables: dict[str, pd.DataFrame]
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)


def _joined(plan: Plan, done: Mapping[tuple[Window, tuple[str, str]], _Piece]) -> Backtest:
    pieces = [done[window, pair].forecasts for window in plan.windows for pair in plan.pairs]
    tables = {
        pair: _join([done[window, pair].tables for window in plan.windows]) for pair in plan.pairs
    }
    return replace(
        _evaluated(pieces, STANDARD, plan),
        engine_tables={pair: own for pair, own in tables.items() if own},
        listed=_evaluated(pieces, LISTED, plan) if plan.listed else None,
        scenario_scores=summarise_scores(_daily_scores(plan, done)),
    )


def _daily_scores(
    plan: Plan, done: Mapping[tuple[Window, tuple[str, str]], _Piece]
) -> pd.DataFrame:
    """Those of every underlying and engine, over all refits."""
    parts = []
    for underlying, engine in plan.pairs:
        for window in plan.windows:
            scores = done[window, (underlying, engine)].scores
            if len(scores):
                labelled = scores.assign(underlying=underlying, engine=engine)
                parts.append(labelled[["underlying", "engine", *scores]])
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _evaluated(pieces: Sequence[Mapping[str, list[Forecasts]]], name: str, plan: Plan) -> Backtest:
    """The backtest of the set of portfolios ``name``."""
    forecasts = concatenate(part for piece in pieces for part in piece.get(name, ()))
    for run in {(run.underlying, run.horizon): run for run in forecasts}.values():
        if run.unquoted:
            logger.warning(
                "%s: %s of the %s listed options held have no quote after %d trading day%s. Their "
                "P&L comes from that day's smile.",
                *(run.underlying, f"{run.unquoted:,}", f"{run.contracts:,}", run.horizon),
                "s" * (run.horizon > 1),
            )
    evaluation = evaluate(forecasts, name=name, scoring=plan.scoring)
    histories = {subject: [leg[0] for leg in plan.legs(subject)] for subject, _ in plan.pairs}
    kinds = by_day_kind(forecasts, histories, name)
    tables = evaluation.tables | kinds.tables
    if name == STANDARD:
        tables["calendar"] = tested_calendar(plan)
    evaluation = Evaluation(evaluation.metrics | kinds.metrics, tables)
    for caution in cautions(evaluation.tables["portfolios"], evaluation.tables["flags"]):
        logger.warning("%s", caution)
    return Backtest(forecasts, evaluation, {}, hedged_families=plan.scoring.hedged_families)


class _Tally:
    """Forecast days done, over all refits. Counting a day is also where a loop learns to stop."""

    def __init__(self, plan: Plan, progress: Progress) -> None:
        self.cancelled = threading.Event()
        self._progress, self._lock = progress, threading.Lock()
        self._done = dict.fromkeys(plan.pairs, 0)
        self._total = {
            name: sum(len(window.testing(plan.legs(name)[0][0])) for window in plan.windows)
            for name, _ in plan.pairs
        }

    def add(self, pair: tuple[str, str], days: int) -> None:
        if self.cancelled.is_set():
            raise CancelledError
        with self._lock:
            self._done[pair] += days
            self._progress(" ".join(pair), self._done[pair], self._total[pair[0]])


@contextmanager
def _pool(threads: int, cancelled: threading.Event) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(threads, thread_name_prefix="backtest")
    try:
        yield pool
    finally:
        # After Ctrl-C or a failure, do not wait: an engine's fit cannot be cut short.
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _blaming(underlying: str, engine: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Engine {engine} on {underlying}: {error}") from error


def _join(refits: Sequence[Mapping[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Each table over all refits. A date's rows come from the first fit that has them."""
    joined: dict[str, pd.DataFrame] = {}
    for tables in refits:
        for name, table in tables.items():
            if name in joined:
                new = table[~np.isin(table["date"], joined[name]["date"])]
                table = pd.concat([joined[name], new], ignore_index=True)
            joined[name] = table
    return joined
