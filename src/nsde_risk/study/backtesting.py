"""The backtest stage: every engine forecasts every underlying, on a pool of threads."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from nsde_risk.backtest.assessment import ORACLE
from nsde_risk.backtest.forecasts import STANDARD, load_forecasts
from nsde_risk.backtest.loop import BacktestLeg, forecast_legs
from nsde_risk.backtest.simulator.scenario_scores import ScenarioScorer
from nsde_risk.backtest.windows import Window
from nsde_risk.engines.learners import Learners, TrainedEngine
from nsde_risk.engines.protocols import Diagnosable, Engine
from nsde_risk.errors import InputError
from nsde_risk.market.history import MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.parallel import Turns, one_blas_thread
from nsde_risk.risk.measures import check_scenarios, tail_size
from nsde_risk.study.backtest_results import WindowResult, WindowResults
from nsde_risk.study.book_plan import WHOLE_BOOK
from nsde_risk.study.plan import Pair, Plan
from nsde_risk.study.runner import Progress, Runner, Trained

logger = logging.getLogger(__name__)

_FORECASTS_STAGE = "forecasts"
_TASKS_PER_CORE = 3
"""This many engines share a core, a day at a time, so that no slow one is left to run alone."""


@dataclass(frozen=True, eq=False)
class Backtester:
    """The runner of a plan's forecasts. It uses the seed, cache and threads of ``runner``."""

    runner: Runner

    def check_engines(self, plan: Plan) -> None:
        """Refuse, before any training, what would stop an engine after it."""
        horizon = max(plan.settings.horizons)
        level = max(plan.settings.levels)
        # A trial forecast can take seconds, and at the usual levels even the shortest history
        # gives a baseline enough scenarios. The oracle has a count, and needs, of its own.
        any_history_suffices = tail_size(MIN_TRAINING_DAYS - horizon, level) >= 1
        for pair in plan.pairs:
            if plan.engines[pair.engine].needs_training:
                training = plan.first.training(plan.history(pair.subject))
                _warn_of_few_moves(pair.subject, training, level)
            elif pair.engine == ORACLE or not any_history_suffices:
                with one_blas_thread(), _naming_in_errors(pair):
                    check_scenarios(self._count_scenarios(plan, pair, horizon), level)

    def forecast(self, plan: Plan, trained: Trained | None = None) -> WindowResults:
        """Walk forward through the plan's windows: train for each, and forecast its test days.

        Args:
            trained: the learners of the first window, if they have been trained already.
        """
        learners = Learners.of(plan.engines, self.runner.settings).only_needed()
        counter = _DayCounter(plan, self.runner.progress)
        results = []
        with one_blas_thread():
            for window in plan.windows:
                if not learners.by_name:
                    trained = Trained()
                elif trained is None or window is not plan.first:
                    trained = self.runner.train(learners, plan.training(window))
                engines = trained.engines(plan.engines, learners)
                results.append(self._forecast_window(plan, window, engines, counter))
        return results

    def _forecast_window(
        self, plan: Plan, window: Window, engines: dict[str, TrainedEngine], counter: "_DayCounter"
    ) -> dict[Pair, WindowResult]:
        """Forecast one window's test days, with a task for each underlying and engine."""
        cores = self.runner.threads
        turns = Turns(cores)

        def forecast(pair: Pair) -> WindowResult:
            return self._cached_forecast(plan, window, pair, engines[pair.engine], counter, turns)

        tasks_at_once = _TASKS_PER_CORE * cores if cores > 1 else 1
        pool = ThreadPoolExecutor(tasks_at_once, thread_name_prefix="backtest")
        try:
            tasks = {pair: pool.submit(forecast, pair) for pair in plan.pairs}
            for task in as_completed(tasks.values()):
                task.result()  # raises the first failure at once
        except BaseException:
            counter.cancel()
            raise
        finally:
            # After Ctrl-C or a failure, do not wait: an engine's fit cannot be cut short.
            pool.shutdown(wait=False, cancel_futures=True)
        return {pair: task.result() for pair, task in tasks.items()}

    def _cached_forecast(
        self,
        plan: Plan,
        window: Window,
        pair: Pair,
        trained: TrainedEngine,
        counter: "_DayCounter",
        turns: Turns,
    ) -> WindowResult:
        """Return one engine's forecasts of one underlying, from the cache if they are there."""
        days = window.testing(plan.history(pair.subject))
        if not days:
            return WindowResult()
        key = self._cache_key(plan, pair, trained, days)
        folder = self.runner.cache.attachments(_FORECASTS_STAGE, key)
        days_before = counter.days_done(pair)

        def on_day() -> None:
            counter.add_day(pair)
            turns.give_way()

        # The turn is taken only here. A thread that held one while it waited for another job's
        # entry in the cache could keep that job waiting in turn, for ever.
        def forecast() -> WindowResult:
            with turns.taken():
                return self._forecast(plan, window, pair, trained, on_day, folder)

        with _naming_in_errors(pair):
            result: WindowResult = self.runner.cache(_FORECASTS_STAGE, key, forecast)
        counter.set_days(pair, days_before + len(days))  # a cached result has counted none
        if folder is None:
            return result
        set_names = plan.legs(pair.subject)[0].portfolio_sets
        return replace(result, forecasts={name: load_forecasts(folder, name) for name in set_names})

    def _cache_key(self, plan: Plan, pair: Pair, trained: TrainedEngine, days: range) -> object:
        """Return all that one engine's forecasts of one underlying depend on."""
        settings = plan.settings
        legs = plan.legs(pair.subject)
        portfolio_sets = legs[0].portfolio_sets
        key = {
            "pair": pair,
            "engine": trained.cache_key,
            "histories": [leg.history for leg in legs],
            "test days": days,
            "training days": settings.window,
            "book": plan.book,
            "exchange rates": plan.exchange_rates(pair.subject),
            "horizons": settings.horizons,
            "levels": settings.levels,
            "marks": settings.marks,
            "portfolio sets": list(portfolio_sets),
        }
        if plan.book is None:  # a user's families may be among the standard portfolios
            key["portfolios"] = portfolio_sets[STANDARD]
        if trained.spec.uses_seed:
            key["draws"] = (settings.scenarios, self.runner.settings.seed)
        return key

    def _forecast(
        self,
        plan: Plan,
        window: Window,
        pair: Pair,
        trained: TrainedEngine,
        on_day: Callable[[], None],
        folder: Path | None,
    ) -> WindowResult:
        """Fit one engine to the window's training days, and forecast each of its test days.

        Args:
            folder: if given, the forecasts are written there, and are not in the result.
        """
        legs = []
        for history, portfolio_sets in plan.legs(pair.subject):
            engine = self._fit(plan, trained, window.training(history))
            legs.append(BacktestLeg(engine, history, portfolio_sets))

        # The whole book's scenarios are those of its underlyings, which are scored apart.
        is_underlying = pair.subject != WHOLE_BOOK
        scorer = ScenarioScorer(legs[0].history)
        if is_underlying:
            legs[0] = replace(legs[0], scorer=scorer)
        forecasts = forecast_legs(
            subject=pair.subject,
            name=pair.engine,
            legs=legs,
            days=window.testing(legs[0].history),
            horizons=plan.settings.horizons,
            levels=plan.settings.levels,
            on_day=on_day,
            folder=folder,
            rates=plan.exchange_rates(pair.subject),
        )
        engine = legs[0].engine
        tables = engine.tables() if is_underlying and isinstance(engine, Diagnosable) else {}
        return WindowResult({} if folder else forecasts, tables, scorer.table())

    def _count_scenarios(self, plan: Plan, pair: Pair, horizon: int) -> int:
        """Count the scenarios of an engine that learns nothing, by a trial on the first day."""
        history = plan.history(pair.subject)
        untrained = TrainedEngine(plan.engines[pair.engine], {}, None)
        engine = self._fit(plan, untrained, plan.first.training(history))
        first_day = plan.first.testing(history).start
        scenarios = engine.scenarios(history[: first_day + 1], [horizon])[horizon]
        return len(scenarios.log_return)

    def _fit(self, plan: Plan, trained: TrainedEngine, training: SurfaceHistory) -> Engine:
        """Fit a new engine to one underlying. What it caches is kept apart from other engines'."""

        def cached(stage: str, key: object, build: Callable[[], Any]) -> Any:
            if trained.spec.is_built_in:  # a long fit in this process would hold up the others
                build = partial(self.runner.workers.call, build)
            return self.runner.cache(stage, (trained.spec.engine, key), build)

        return trained.fitted(training, plan.settings.scenarios, self.runner.settings.seed, cached)


class _DayCounter:
    """A count of the days forecast, over all windows, which moves the progress bars.

    Once it is cancelled, counting a day raises ``CancelledError``. That is how the other engines
    learn to stop after a failure or Ctrl-C.
    """

    def __init__(self, plan: Plan, progress: Progress) -> None:
        self._progress = progress
        self._lock = threading.Lock()
        self._is_cancelled = False
        self._done = dict.fromkeys(plan.pairs, 0)
        self._total = {}
        for pair in plan.pairs:
            history = plan.history(pair.subject)
            self._total[pair] = sum(len(window.testing(history)) for window in plan.windows)

    def days_done(self, pair: Pair) -> int:
        """Return how many days one engine has forecast on one underlying."""
        return self._done[pair]

    def add_day(self, pair: Pair) -> None:
        """Count one more day."""
        self.set_days(pair, self._done[pair] + 1)

    def set_days(self, pair: Pair, days: int) -> None:
        """Set the count, and show it."""
        if self._is_cancelled:
            raise CancelledError
        with self._lock:
            self._done[pair] = days
            self._progress(f"{pair.subject} {pair.engine}", days, self._total[pair])

    def cancel(self) -> None:
        """Make every engine that is still forecasting stop at the end of its day."""
        self._is_cancelled = True


def _warn_of_few_moves(subject: str, training: SurfaceHistory, level: float) -> None:
    """Warn if an engine that draws past moves has too few to put one in the tail."""
    moves = int(training.is_move.sum())
    if tail_size(moves, level) < 1:
        logger.warning(
            "%s has %d daily moves to draw from, too few to show a %g%% tail: more "
            "scenarios only repeat them. Use a longer history or a lower level.",
            subject,
            moves,
            100 * level,
        )


@contextmanager
def _naming_in_errors(pair: Pair) -> Iterator[None]:
    """Put the engine and the underlying in front of any ``InputError`` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Engine {pair.engine} on {pair.subject}: {error}") from error
