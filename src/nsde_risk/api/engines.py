"""Which engine can serve an underlying, and how far a short history allows it to go."""

import math
from collections.abc import Iterator, Mapping

from nsde_risk.api.market_warnings import some_names
from nsde_risk.engines.learners import TrainedEngine
from nsde_risk.engines.protocols import Engine
from nsde_risk.errors import InputError
from nsde_risk.market.history import MIN_HISTORY_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.risk.measures import least_scenarios
from nsde_risk.risk.uncertainty import breach_rate_interval
from nsde_risk.store.saved import SavedModel


def able_engines(saved: SavedModel) -> str:
    """Those that can do without training on an underlying."""
    usable = saved.usable_engines()
    return ", ".join(name for name, engine in usable.items() if engine.underlyings is None)


def fitted_engine(
    saved: SavedModel, engine: TrainedEngine, history: SurfaceHistory, scenarios: int, seed: int
) -> Engine:
    """Fitted on the model's training days, or on all of ``history`` if it lacks those."""
    days = history
    is_trained = history.underlying in saved.trained_on
    has_days = is_trained and len(saved.training(history)) >= MIN_TRAINING_DAYS
    if engine.learned and (has_days or engine.underlyings is not None):
        days = _training_days(saved, history)
    return engine.fitted(days.rolled(), scenarios, seed)


def lacking_history(histories: Mapping[str, SurfaceHistory], horizon: int, level: float) -> str:
    """What histories on shared days lack to show the tail at all; empty if they are long enough."""
    history = next(iter(histories.values()))
    paths = _paths(history, horizon)
    if len(history) >= MIN_TRAINING_DAYS or (
        len(history) >= MIN_HISTORY_DAYS and paths >= least_scenarios(level)
    ):
        return ""
    remedy = (
        "Give a longer history in market, or that of a like underlying with "
        f"proxies={{{history.underlying}:OTHER}}"
    )
    if len(history) >= MIN_HISTORY_DAYS and paths >= 2:
        remedy += f", or set level={math.floor(1000 - 1000 / paths) / 1000:g} or lower"
    return (
        f"The history of {some_names(histories)} has {paths} {horizon}-day moves, and the "
        f"{100 * level:g}% level needs {max(least_scenarios(level), MIN_HISTORY_DAYS - 1)}. "
        f"{remedy}."
    )


def length_warnings(
    histories: Mapping[str, SurfaceHistory], horizon: int, level: float
) -> Iterator[str]:
    history = next(iter(histories.values()))
    if len(history) < MIN_TRAINING_DAYS:
        low, high = breach_rate_interval(max(_paths(history, horizon) // horizon, 1), level)
        yield (
            f"The history of {some_names(histories)} has only {len(history)} days, so the "
            f"result is rough: this VaR may be breached {low:.1%} to {high:.1%} of the time (a 90% "
            f"interval) and not {100 * (1 - level):g}%, and ES knows no loss beyond those days'."
        )


def _paths(history: SurfaceHistory, horizon: int) -> int:
    return max(int(history.is_move.sum()) - horizon + 1, 0)


def _training_days(saved: SavedModel, history: SurfaceHistory) -> SurfaceHistory:
    """The days from which a neural engine takes its residuals."""
    days = saved.training(history)
    if len(days) < MIN_TRAINING_DAYS:
        raise InputError(
            f"{history.underlying} has {len(days)} days up to the end of training "
            f"({saved.train_end}) that any other underlyings here have too, and "
            f"{MIN_TRAINING_DAYS} are needed. Take it on its own, or train on a longer history."
        )
    return days
