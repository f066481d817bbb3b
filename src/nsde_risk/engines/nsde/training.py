"""From training histories and a price basis to a market model."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.conditions import Conditions
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.inputs import FACTORS_ALONE, Inputs
from nsde_risk.engines.nsde.model import MarketModel, index_network
from nsde_risk.engines.nsde.moves import Moves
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


def train_dynamics(
    factors: FactorModel,
    histories: Mapping[str, SurfaceHistory],
    settings: DynamicsSettings,
    training_setup: TrainingSetup,
    context: Context,
    inputs: Inputs = FACTORS_ALONE,
) -> MarketModel:
    """Fit the paper's SDEs and the secondary factors' AR(1) to training histories.

    One network learns mu and sigma from the pooled moves of the factors (the paper's section 3.3),
    and one for each index its gamma (section 3.4). With ``joint``, one network learns them all.
    """
    conditions = {
        name: Conditions.observed(inputs, factors, history) for name, history in histories.items()
    }
    points = np.vstack([each.day.factors for each in conditions.values()])
    boundary = Boundary.fit(factors.polytope, points)
    index_drift = {}
    moves = {}
    for name, history in histories.items():
        usable = moves_inside(history, conditions[name].day.factors, boundary)
        index_drift[name], moves[name] = daily_moves(history, conditions[name], usable, settings)

    pooled = Moves.pool(list(moves.values()))
    samples: dict[str, tuple[Moves, Boundary | None]] = {"joint": (pooled, boundary)}
    if not settings.joint:
        samples = {"factors": (pooled.only(slice(1, None)), boundary)}
        samples |= {index_network(u): (m.only(slice(1)), None) for u, m in moves.items()}

    jobs = {}
    seeds = network_seeds(context.seed, len(samples))
    for number, (name, (sample, region)) in enumerate(samples.items()):
        checkpoint = context.checkpoint(f"network{number}")
        jobs[name] = partial(
            _train_sde, name, sample, region, settings, training_setup, seeds[number], checkpoint
        )
    fitted = context.train_networks(jobs, training_setup)
    for name, each in fitted.items():
        if each.val >= each.constant:
            logger.warning(
                "The network %r does not beat constant coefficients on the validation days "
                "(loss %.3f against %.3f).",
                *(name, each.val, each.constant),
            )

    networks = {name: each.network for name, each in fitted.items()}
    secondary = fit_secondary(factors, histories)
    train_end = max(history.dates[-1] for history in histories.values())
    return MarketModel(
        factors, boundary, networks, index_drift, secondary, train_end, inputs=inputs
    )


def fit_secondary(factors: FactorModel, histories: Mapping[str, SurfaceHistory]) -> Autoregression:
    """The secondary factors' AR(1), from the daily moves of all underlyings."""
    pairs = []
    for history in histories.values():
        scores = factors.encode(history.prices)[:, factors.primary :]
        pairs.append(np.stack([scores[:-1], scores[1:]])[:, history.is_move])
    return Autoregression.fit(*np.concatenate(pairs, axis=1))


def _train_sde(
    name: str,
    moves: Moves,
    boundary: Boundary | None,
    settings: DynamicsSettings,
    training_setup: TrainingSetup,
    seed: int,
    checkpoint: Path | None,
    on_epoch: Callable[[Epoch], None],
) -> Fitted:
    # Importing torch takes seconds, which only a process that trains should spend.
    from nsde_risk.engines.nsde.data_module import MovesData
    from nsde_risk.engines.nsde.lightning_module import SdeModule
    from nsde_risk.learning.lightning_trainer import isolated_torch

    with isolated_torch():
        data = MovesData(moves, boundary, settings.batch_size)
        module = SdeModule(data, settings, training_setup, seed)
        constant = moves.constant_loss(module.drifts, module.likelihood)
        return train_network(name, module, data, constant, checkpoint, on_epoch)


def moves_inside(history: SurfaceHistory, points: Floats, boundary: Boundary) -> Bools:
    """(T - 1,) the daily moves whose (T, d) primary factors start and end in the polytope."""
    inside = boundary.polytope.distances(points).min(axis=1) > 0
    return np.asarray(history.is_move & inside[:-1] & inside[1:])


def daily_moves(
    history: SurfaceHistory, conditions: Conditions, usable: Bools, settings: DynamicsSettings
) -> tuple[float, Moves]:
    """One underlying's index drift, and those of its T - 1 moves that are ``usable``."""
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
    drift = float(changes[history.is_move, 0].mean())
    changes[:, 0] -= drift
    held_out = np.arange(count) >= count - max(round(settings.validation * count), 1)
    inputs = conditions.network_inputs(points)
    return drift / STEP, Moves(points[:-1][usable], inputs[:-1][usable], changes[usable], held_out)
