"""From training histories and a price basis to a market model."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.model import MarketModel, index_network
from nsde_risk.engines.nsde.moves import Moves
from nsde_risk.engines.nsde.secondary import Autoregression
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.learning.context import Context
from nsde_risk.learning.fitting import Epoch, Fitted, network_seeds, train_network
from nsde_risk.learning.recipe import Recipe
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats

logger = logging.getLogger(__name__)

_MIN_MOVES = 50


def train_dynamics(
    factors: FactorModel,
    histories: Mapping[str, SurfaceHistory],
    settings: DynamicsSettings,
    recipe: Recipe,
    context: Context,
) -> MarketModel:
    """Fit the paper's SDEs and the secondary factors' AR(1) to training histories.

    One network learns mu and sigma from the pooled moves of the factors (the paper's section 3.3),
    and one for each index its gamma (section 3.4). With ``joint``, one network learns them all.
    """
    d = factors.primary
    scores = {name: factors.encode(history.prices) for name, history in histories.items()}
    boundary = Boundary.fit(factors.polytope, np.vstack([s[:, :d] for s in scores.values()]))
    index_drift, moves, pairs = {}, {}, []
    for name, history in histories.items():
        index_drift[name], moves[name] = daily_moves(
            history, scores[name][:, :d], boundary, settings
        )
        pairs.append(np.stack([scores[name][:-1, d:], scores[name][1:, d:]])[:, history.is_move])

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
            _train_sde, name, sample, region, settings, recipe, seeds[number], checkpoint
        )
    fitted = context.train_networks(jobs, recipe)
    for name, each in fitted.items():
        if each.val >= each.constant:
            logger.warning(
                "The network %r does not beat constant coefficients on the validation days "
                "(loss %.3f against %.3f).",
                *(name, each.val, each.constant),
            )

    networks = {name: each.network for name, each in fitted.items()}
    secondary = Autoregression.fit(*np.concatenate(pairs, axis=1))
    train_end = max(history.dates[-1] for history in histories.values())
    return MarketModel(factors, boundary, networks, index_drift, secondary, train_end)


def _train_sde(
    name: str,
    moves: Moves,
    boundary: Boundary | None,
    settings: DynamicsSettings,
    recipe: Recipe,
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
        module = SdeModule(data, settings, recipe, seed)
        constant = moves.constant_loss(module.drifts)
        return train_network(name, module, data, constant, checkpoint, on_epoch)


def daily_moves(
    history: SurfaceHistory, points: Floats, boundary: Boundary, settings: DynamicsSettings
) -> tuple[float, Moves]:
    """One underlying's index drift, and its daily moves that start and end in the polytope."""
    changes = np.diff(np.column_stack([np.log(history.spot), points]), axis=0)
    inside = boundary.polytope.distances(points).min(axis=1) > 0
    usable = history.is_move & inside[:-1] & inside[1:]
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
    return drift / STEP, Moves(points[:-1][usable], changes[usable], held_out)
