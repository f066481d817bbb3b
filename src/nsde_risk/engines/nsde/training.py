"""From training histories and a price basis to a market model: the paper's sections 3.3 and 3.4."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.conditions import MarketConditions
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.inputs import FACTORS_ALONE, NetworkInputs
from nsde_risk.engines.nsde.model import MarketModel, index_network
from nsde_risk.engines.nsde.moves import TrainingMoves
from nsde_risk.engines.nsde.secondary import Autoregression
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.context import Context
from nsde_risk.learning.fitting import Epoch, Fitted, network_seeds, train_network
from nsde_risk.learning.training_setup import TrainingSetup
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats

logger = logging.getLogger(__name__)

_MIN_MOVES = 50
"""Training refuses an underlying that has fewer usable daily moves."""
_INDEX_COLUMN = slice(0, 1)
_FACTOR_COLUMNS = slice(1, None)


class _NetworkSample(NamedTuple):
    """What one network trains on. An index's own network has no factors, and so no boundary."""

    moves: TrainingMoves
    boundary: Boundary | None


def train_dynamics(
    factors: FactorModel,
    histories: Mapping[str, SurfaceHistory],
    settings: DynamicsSettings,
    training_setup: TrainingSetup,
    context: Context,
    inputs: NetworkInputs = FACTORS_ALONE,
) -> MarketModel:
    """Fit the paper's SDEs and the secondary factors' AR(1) to training histories.

    One network learns mu and sigma from the pooled moves of the factors (the paper's section 3.3),
    and one for each index its gamma (section 3.4). With ``joint``, one network learns them all.
    Only moves that start and end inside the polytope train, since the model allows no others.
    """
    conditions = {
        name: MarketConditions.observed(inputs, factors, history)
        for name, history in histories.items()
    }
    points = np.vstack([days.day.factors for days in conditions.values()])
    boundary = Boundary.fit(factors.polytope, points)
    index_drift = {}
    moves = {}
    for name, history in histories.items():
        usable = moves_inside(history, conditions[name].day.factors, boundary)
        index_drift[name], moves[name] = daily_moves(history, conditions[name], usable, settings)

    samples = _samples_by_network(moves, boundary, settings.joint)
    seeds = network_seeds(context.seed, len(samples))
    jobs = {}
    for number, (name, sample) in enumerate(samples.items()):
        checkpoint = context.checkpoint(f"network{number}")
        jobs[name] = partial(
            _train_sde, name, sample, settings, training_setup, seeds[number], checkpoint
        )
    fitted = context.train_networks(jobs, training_setup)
    _warn_of_poor_networks(fitted)

    return MarketModel(
        factors=factors,
        boundary=boundary,
        networks={name: result.network for name, result in fitted.items()},
        index_drift=index_drift,
        secondary=fit_secondary(factors, histories),
        train_end=max(history.dates[-1] for history in histories.values()),
        inputs=inputs,
    )


def fit_secondary(factors: FactorModel, histories: Mapping[str, SurfaceHistory]) -> Autoregression:
    """Fit the secondary factors' AR(1) to the daily moves of all underlyings."""
    pairs = []
    for history in histories.values():
        secondary = factors.encode(history.prices)[:, factors.primary :]
        consecutive_days = np.stack([secondary[:-1], secondary[1:]])
        pairs.append(consecutive_days[:, history.is_move])
    before, after = np.concatenate(pairs, axis=1)
    return Autoregression.fit(before, after)


def moves_inside(history: SurfaceHistory, points: Floats, boundary: Boundary) -> Bools:
    """Return which (T - 1,) changes are daily moves that start and end inside the polytope.

    Args:
        points: (T, d) the primary factors on each day of ``history``.
    """
    inside = boundary.polytope.depth(points) > 0
    return np.asarray(history.is_move & inside[:-1] & inside[1:])


def daily_moves(
    history: SurfaceHistory, conditions: MarketConditions, usable: Bools, settings: DynamicsSettings
) -> tuple[float, TrainingMoves]:
    """Return one underlying's drift of ln S a year, and its moves of (ln S, xi) for training.

    The drift is the mean of all daily returns, and is taken out of the moves. The last
    ``settings.validation`` of the moves, and at least one, are held out.

    Args:
        conditions: those of each of the T days of ``history``.
        usable: (T - 1,) which changes from one day to the next to take.
    """
    points = conditions.day.factors
    changes = np.diff(np.column_stack([np.log(history.spot), points]), axis=0)
    count = int(usable.sum())
    if count < _MIN_MOVES:
        raise InputError(
            f"{history.underlying} has {count} daily moves whose factors are free of arbitrage, "
            f"and training needs {_MIN_MOVES}. Give it a longer daily history, or leave it out."
        )
    if not changes[usable, 0].any():
        raise InputError(f"The spot of {history.underlying} never moves in the training days.")

    mean_return = float(changes[history.is_move, 0].mean())
    changes[:, 0] -= mean_return
    validation_count = max(round(settings.validation * count), 1)
    moves = TrainingMoves(
        points=points[:-1][usable],
        inputs=conditions.network_inputs(points)[:-1][usable],
        changes=changes[usable],
        held_out=np.arange(count) >= count - validation_count,
    )
    return mean_return / STEP, moves


def _samples_by_network(
    moves: Mapping[str, TrainingMoves], boundary: Boundary, joint: bool
) -> dict[str, _NetworkSample]:
    """Share out each underlying's moves among the networks, by the networks' names."""
    pooled = TrainingMoves.pool(list(moves.values()))
    if joint:
        return {"joint": _NetworkSample(pooled, boundary)}
    samples = {"factors": _NetworkSample(pooled.only(_FACTOR_COLUMNS), boundary)}
    for underlying, its_moves in moves.items():
        index_moves = its_moves.only(_INDEX_COLUMN)
        samples[index_network(underlying)] = _NetworkSample(index_moves, boundary=None)
    return samples


def _train_sde(
    name: str,
    sample: _NetworkSample,
    settings: DynamicsSettings,
    training_setup: TrainingSetup,
    seed: int,
    checkpoint: Path | None,
    on_epoch: Callable[[Epoch], None],
) -> Fitted:
    """Train one network. This may run in a worker process."""
    # Importing torch takes seconds, which only a process that trains should spend.
    from nsde_risk.engines.nsde.data_module import MovesData
    from nsde_risk.engines.nsde.lightning_module import SdeModule
    from nsde_risk.learning.lightning_trainer import isolated_torch

    with isolated_torch():
        data = MovesData(sample.moves, sample.boundary, settings.batch_size)
        module = SdeModule(data, settings, training_setup, seed)
        constant_loss = sample.moves.constant_loss(module.drifts, module.likelihood)
        return train_network(name, module, data, constant_loss, checkpoint, on_epoch)


def _warn_of_poor_networks(fitted: Mapping[str, Fitted]) -> None:
    """Warn of each network whose validation loss is no lower than that of constants."""
    for name, result in fitted.items():
        if result.val >= result.constant:
            logger.warning(
                "The network %r does not beat constant coefficients on the validation days "
                "(loss %.3f against %.3f).",
                name,
                result.val,
                result.constant,
            )
