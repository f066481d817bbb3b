"""Which engine can serve an underlying, and how far a short history allows it to go."""

import math
from collections.abc import Iterator, Mapping

from nsde_risk.api.market_warnings import join_names
from nsde_risk.engines.learners import TrainedEngine
from nsde_risk.engines.protocols import Engine
from nsde_risk.errors import InputError
from nsde_risk.market.history import MIN_HISTORY_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.risk.measures import least_scenarios
from nsde_risk.risk.uncertainty import breach_rate_interval
from nsde_risk.store.saved import SavedModel


def engines_for_any_underlying(saved: SavedModel) -> list[str]:
    """Return the model's engines that can serve an underlying which they were not trained on."""
    return [name for name, engine in saved.usable_engines().items() if engine.underlyings is None]


def fitted_engine(
    saved: SavedModel, engine: TrainedEngine, history: SurfaceHistory, scenarios: int, seed: int
) -> Engine:
    """Fit an engine to one underlying.

    An engine that has learned something is fitted on the model's training days. All of ``history``
    is used if it learns nothing, or if it serves any underlying and this one lacks those days.
    """
    was_in_training = history.underlying in saved.trained_on
    has_training_days = was_in_training and len(saved.training(history)) >= MIN_TRAINING_DAYS
    if engine.learned and (has_training_days or engine.underlyings is not None):
        history = _training_days(saved, history)
    return engine.fitted(history.rolled(), scenarios, seed)


def why_too_short(histories: Mapping[str, SurfaceHistory], horizon: int, level: float) -> str:
    """Say what histories on shared days lack to show the tail. The text is empty if nothing."""
    history = next(iter(histories.values()))
    moves = _count_moves(history, horizon)
    has_least_days = len(history) >= MIN_HISTORY_DAYS
    if len(history) >= MIN_TRAINING_DAYS or (has_least_days and moves >= least_scenarios(level)):
        return ""
    remedy = (
        "Give a longer history in market, or that of a like underlying with "
        f"proxies={{{history.underlying}:OTHER}}"
    )
    if has_least_days and moves >= 2:
        # This is 1 - 1 / moves, which leaves one move in the tail, rounded down to three decimals.
        highest_level = math.floor(1000 - 1000 / moves) / 1000
        remedy += f", or set level={highest_level:g} or lower"
    needed_moves = max(least_scenarios(level), MIN_HISTORY_DAYS - 1)
    return (
        f"The history of {join_names(histories)} has {moves} {horizon}-day moves, and the "
        f"{100 * level:g}% level needs {needed_moves}. {remedy}."
    )


def short_history_warnings(
    histories: Mapping[str, SurfaceHistory], horizon: int, level: float
) -> Iterator[str]:
    """Warn how rough a VaR is if the histories, on shared days, cover less than a year."""
    history = next(iter(histories.values()))
    if len(history) < MIN_TRAINING_DAYS:
        independent_moves = max(_count_moves(history, horizon) // horizon, 1)
        low, high = breach_rate_interval(independent_moves, level)
        yield (
            f"The history of {join_names(histories)} has only {len(history)} days, so the "
            f"result is rough: this VaR may be breached {low:.1%} to {high:.1%} of the time (a 90% "
            f"interval) and not {100 * (1 - level):g}%, and ES knows no loss beyond those days'."
        )


def _count_moves(history: SurfaceHistory, horizon: int) -> int:
    """Count the overlapping runs of ``horizon`` daily moves, taking the moves as consecutive."""
    return max(int(history.is_move.sum()) - horizon + 1, 0)


def _training_days(saved: SavedModel, history: SurfaceHistory) -> SurfaceHistory:
    """Return the days from which a neural engine takes its residuals, or refuse too few."""
    days = saved.training(history)
    if len(days) < MIN_TRAINING_DAYS:
        raise InputError(
            f"{history.underlying} has {len(days)} days up to the end of training "
            f"({saved.train_end}) that any other underlyings here have too, and "
            f"{MIN_TRAINING_DAYS} are needed. Take it on its own, or train on a longer history."
        )
    return days
