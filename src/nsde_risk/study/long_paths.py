"""The stage that scores long paths, which each engine draws from the last training day."""

import logging
from dataclasses import replace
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
from nsde_risk.engines.learners import Learners, TrainedEngine
from nsde_risk.engines.protocols import Simulates
from nsde_risk.errors import InputError, NsdeRiskError
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.market import Market
from nsde_risk.numerics.arrays import Dates
from nsde_risk.parallel import one_blas_thread
from nsde_risk.study.plan import Plan
from nsde_risk.study.runner import Runner, Trained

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


def score_long_paths(
    plan: Plan, market: Market, trained: Trained, runner: Runner, count: int
) -> Evaluation:
    """Score ``count`` paths from each engine against the test days. Each is as long as those.

    The engines are those of the first fit, and see no test day. The reference is the last
    training days, as many as there are test days. An engine whose paths fail is left out with a
    warning, so that it costs no finished backtest.
    """
    learners = Learners.of(plan.engines, runner.settings)
    engines = {
        name: TrainedEngine.of(plan.engines[name], trained.learned, learners.of_engine.get(name))
        for name in simulating_engines(plan)
    }
    whole_window = replace(plan.first, end=plan.windows[-1].end)
    cards = {}
    for underlying in plan.portfolios:
        history = plan.histories[underlying]
        training = plan.first.training(history)
        days = whole_window.testing(history)
        tested = history[days.start : days.stop].as_known()  # without bad prints
        if min(tested.is_move.sum(), training.is_move.sum()) < MIN_MOVES:
            logger.info("%s: long paths are scored only on %d days or more.", underlying, MIN_MOVES)
            continue

        repaired = _repaired_dates(market, history)
        held_out = ScorecardSource.real(tested, repaired)
        earlier = ScorecardSource.real(training[-len(tested) :], repaired)
        with one_blas_thread():
            card = {
                HELD_OUT: score_source(held_out, held_out),
                TRAINING: score_source(earlier, held_out),
            }
            for name, engine in engines.items():
                inputs = (training, held_out, plan.settings.scenarios, count, runner.settings.seed)
                key = (engine.cache_key, inputs)
                score = partial(_score_engine, engine, *inputs)
                try:
                    card[name] = runner.cache("long paths", key, score)
                except Exception as error:
                    cause = error if isinstance(error, NsdeRiskError) else repr(error)
                    logger.warning("The long paths of %s are not scored: %s", name, cause)
                    logger.info("Its traceback:", exc_info=True)
        cards[underlying] = card
    return scorecard(cards)


def _repaired_dates(market: Market, history: SurfaceHistory) -> Dates:
    """Return the days on which the real surface had static arbitrage.

    Most days of a chain have some among their many quotes, which says nothing of the lattice.
    """
    steps = ["lattice"] if history.listed.any() else ["quotes", "lattice"]
    rows = market.arbitrage[market.arbitrage["underlying"] == history.underlying]
    repairs = rows[rows["step"].isin(steps) & (rows["violated"] > 0)]
    return repairs["date"].to_numpy("datetime64[D]")


def _score_engine(
    engine: TrainedEngine,
    training: SurfaceHistory,
    held_out: ScorecardSource,
    scenarios: int,
    count: int,
    seed: int,
) -> pd.DataFrame:
    """Draw ``count`` paths from the last training day, and score them against ``held_out``."""
    fitted = cast(Simulates, engine.fitted(training, scenarios, seed))
    days = len(held_out.market_paths[0].returns)
    paths = fitted.paths(training, days, count, seed)
    return score_source(ScorecardSource.simulated(paths, training), held_out)
