"""Which engine can serve an underlying, and how far a short history allows it to go."""

import math
from collections.abc import Iterator, Mapping

from nsde_risk.api.market import training_days
from nsde_risk.data.history import MIN_HISTORY_DAYS, MIN_TRAINING_DAYS, SurfaceHistory
from nsde_risk.errors import InputError
from nsde_risk.risk.measures import least_scenarios
from nsde_risk.risk.uncertainty import breach_rate_interval
from nsde_risk.scenarios.adaptive import AdaptiveSde
from nsde_risk.scenarios.engine import Engine, Training
from nsde_risk.scenarios.registry import engine_names
from nsde_risk.store.model import SavedModel


def serves_any(engine: Engine) -> bool:
    """Whether it can do without training on the underlying: adaptive networks have no units."""
    return not engine.uses_model or isinstance(engine, AdaptiveSde)


def able_engines(saved: SavedModel) -> str:
    return ", ".join(name for name in engine_names() if serves_any(saved.engine(name)))


def fitted_engine(
    saved: SavedModel, name: str, history: SurfaceHistory, scenarios: int, seed: int
) -> Engine:
    """Fitted on the model's training days, or on all of ``history`` if it lacks those."""
    engine, days = saved.engine(name), history
    is_trained = history.underlying in saved.model.underlyings
    has_days = is_trained and len(saved.training(history)) >= MIN_TRAINING_DAYS
    if engine.uses_model and (has_days or not serves_any(engine)):
        days = training_days(saved, history)
    engine.fit(Training(days.rolled(), saved.model, scenarios, seed))
    return engine


def check_length(histories: Mapping[str, SurfaceHistory], horizon: int, level: float) -> None:
    """Refuse histories on shared days that are too short to show the tail at all."""
    history = next(iter(histories.values()))
    paths = _paths(history, horizon)
    if len(history) >= MIN_TRAINING_DAYS or (
        len(history) >= MIN_HISTORY_DAYS and paths >= least_scenarios(level)
    ):
        return
    remedy = "Give a longer history in market"
    if len(history) >= MIN_HISTORY_DAYS and paths >= 2:
        remedy += f", or set level={math.floor(1000 - 1000 / paths) / 1000:g} or lower"
    raise InputError(
        f"The history of {', '.join(histories)} has {paths} {horizon}-day moves, and the "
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
            f"The history of {', '.join(histories)} has only {len(history)} days, so the result is "
            f"rough: this VaR may be breached {low:.1%} to {high:.1%} of the time (a 90% interval) "
            f"and not {100 * (1 - level):g}%, and ES knows no loss beyond those days'."
        )


def _paths(history: SurfaceHistory, horizon: int) -> int:
    return max(int(history.is_move.sum()) - horizon + 1, 0)
