"""The stage that scores long paths, which each engine draws from the last training day."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import pandas as pd

from nsde_risk.backtest.simulator.scorecard import (
    HELD_OUT,
    MIN_MOVES,
    TRAINING,
    ScorecardSource,
    score_source,
    scorecard,
)
from nsde_risk.backtest.summary import Evaluation
from nsde_risk.backtest.windows import whole_test
from nsde_risk.engines.learners import Learners, TrainedEngine
from nsde_risk.engines.protocols import Simulates
from nsde_risk.errors import InputError, NsdeRiskError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.market import Market
from nsde_risk.numerics.arrays import Dates
from nsde_risk.parallel import one_blas_thread
from nsde_risk.study.plan import Plan
from nsde_risk.study.runner import Cache, Runner, Trained
from nsde_risk.workers import Listener, Workers

logger = logging.getLogger(__name__)

MAX_PATHS = 256
"""All paths of one engine are held in memory at once, each as long as the test window."""


def check_paths(count: int, key: str) -> None:
    """Refuse a number of paths that is negative, or too large for memory."""
    if not 0 <= count <= MAX_PATHS:
        raise InputError(f"{key} must lie from 0 to {MAX_PATHS}, not {count}.")


def simulating_engines(plan: Plan) -> list[str]:
    """Name the engines that can draw long paths."""
    return [name for name, spec in plan.engines.items() if isinstance(spec.build(), Simulates)]


def start_long_paths(
    plan: Plan, market: Market, trained: Trained, runner: Runner, count: int
) -> Callable[[], Evaluation]:
    """Begin to score ``count`` paths from each engine, and return a function that waits for that.

    Each path is as long as the test window. The engines are those of the first fit, and see no
    test day. The reference is the last training days, as many as there are test days. An engine
    whose paths fail is left out with a warning, so that it costs no finished backtest.
    """
    engines = trained.engines(plan.engines, Learners.of(plan.engines, runner.settings))
    engines = {name: engines[name] for name in simulating_engines(plan)}
    # Only built-in engines can go to a worker. Their paths read no quotes, which may be many.
    are_built_in = all(engine.spec.is_built_in for engine in engines.values())
    tests = {}
    for underlying in plan.portfolios:
        history = plan.histories[underlying]
        training = plan.first.training(history)
        days = whole_test(plan.windows).testing(history)
        tested = history[days.start : days.stop].as_known()  # without bad prints
        if min(tested.is_move.sum(), training.is_move.sum()) < MIN_MOVES:
            logger.info("%s: long paths are scored only on %d days or more.", underlying, MIN_MOVES)
            continue
        repaired = _repaired_dates(market, history)
        tests[underlying] = _PathTest(
            training=replace(training, markets=None) if are_built_in else training,
            held_out=ScorecardSource.real(tested, repaired),
            reference=ScorecardSource.real(training[-len(tested) :], repaired),
            scenarios=plan.settings.scenarios,
            count=count,
            seed=runner.settings.seed,
        )
    workers = runner.workers if are_built_in else Workers()
    return workers.started(partial(_run_tests, tests, engines, runner.cache))


@dataclass(frozen=True, eq=False)
class _PathTest:
    """A test of ``count`` paths from the last day of ``training``, against the days that came."""

    training: SurfaceHistory
    held_out: ScorecardSource
    reference: ScorecardSource
    scenarios: int
    count: int
    seed: int

    def score(self, engine: TrainedEngine) -> pd.DataFrame:
        """Fit one engine, draw its paths, and score them."""
        fitted = cast(Simulates, engine.fitted(self.training, self.scenarios, self.seed))
        days = len(self.held_out.market_paths[0].returns)
        paths = fitted.paths(self.training, days, self.count, self.seed)
        return score_source(ScorecardSource.simulated(paths, self.training), self.held_out)


def _run_tests(
    tests: Mapping[str, _PathTest], engines: Mapping[str, TrainedEngine], cache: Cache, _: Listener
) -> Evaluation:
    """Return the scorecard of each underlying's test. This may run in a worker process."""
    with one_blas_thread():
        return scorecard({name: _score_sources(tests[name], engines, cache) for name in tests})


def _score_sources(
    test: _PathTest, engines: Mapping[str, TrainedEngine], cache: Cache
) -> dict[str, pd.DataFrame]:
    """Return the scores of the real days, and of each engine whose paths do not fail."""
    scores = {
        HELD_OUT: score_source(test.held_out, test.held_out),
        TRAINING: score_source(test.reference, test.held_out),
    }
    for name, engine in engines.items():
        key = (engine.cache_key, test)
        try:
            scores[name] = cache("long paths", key, partial(test.score, engine))
        except Exception as error:
            cause = error if isinstance(error, NsdeRiskError) else repr(error)
            logger.warning("The long paths of %s are not scored: %s", name, cause)
            logger.info("Its traceback:", exc_info=True)
    return scores


def _repaired_dates(market: Market, history: SurfaceHistory) -> Dates:
    """Return the days on which the real surface had static arbitrage.

    Most days of a chain have some among their many quotes, which says nothing of the lattice.
    """
    steps = ["lattice"] if history.listed.any() else ["quotes", "lattice"]
    rows = market.arbitrage[market.arbitrage["underlying"] == history.underlying]
    repairs = rows[rows["step"].isin(steps) & (rows["violated"] > 0)]
    return repairs["date"].to_numpy("datetime64[D]")
