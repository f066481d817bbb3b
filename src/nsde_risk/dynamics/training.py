"""From training histories and a price basis to a market model."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.arrays import Floats
from nsde_risk.data.history import STEP, SurfaceHistory
from nsde_risk.dynamics.boundary import Boundary
from nsde_risk.dynamics.model import MarketModel, Trained, index_network
from nsde_risk.dynamics.moves import Moves
from nsde_risk.dynamics.recipe import Recipe, TrainerSettings
from nsde_risk.dynamics.secondary import Autoregression
from nsde_risk.dynamics.settings import DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.factors.model import FactorModel

logger = logging.getLogger(__name__)

NetworkJob = tuple[Moves, Boundary | None, DynamicsSettings]

_MIN_MOVES = 50
_DIVERGED = 1.0
"""A network whose training loss ends this far above where it began has diverged."""


@dataclass(frozen=True)
class Epoch:
    """One network's losses after the epoch ``number``, counted from zero, of at most ``total``."""

    network: str
    total: int
    number: int
    train: float
    val: float


def train_dynamics(
    factors: FactorModel,
    histories: Mapping[str, SurfaceHistory],
    settings: DynamicsSettings,
    seed: int,
    *,
    ensemble: Mapping[str, NetworkJob] | None = None,
    recipe: Recipe | None = None,
    checkpoint_dir: Path | None = None,
    on_epoch: Callable[[Epoch], None] = lambda epoch: None,
) -> Trained:
    """Fit the neural SDEs and the secondary factors' AR(1) to training histories.

    Args:
        ensemble: further networks to train, by name, which an engine has set up.
        recipe: of the other networks; the ensemble shares only its accelerator.
        checkpoint_dir: a folder for these inputs alone, from which a killed run resumes.
    """
    # Importing torch takes seconds, which a job that finds its model in the cache can skip.
    from nsde_risk.dynamics.data_module import MovesData
    from nsde_risk.dynamics.lightning_module import SdeModule
    from nsde_risk.dynamics.lightning_trainer import fit, isolated_torch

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
    jobs: dict[str, NetworkJob] = {"joint": (pooled, boundary, settings)}
    if not settings.joint:
        jobs = {"factors": (pooled.only(slice(1, None)), boundary, settings)}
        jobs |= {index_network(u): (m.only(slice(1)), None, settings) for u, m in moves.items()}
    members = dict(ensemble or {})
    jobs |= members

    networks, curves, summary = {}, [], {}
    # The ensemble keeps its seeds under `joint`, or their noise would pass for an effect of it.
    first_member = 1 + len(histories)
    drawn = np.random.SeedSequence(seed).generate_state(first_member + len(members)).tolist()
    seeds = drawn[: len(jobs) - len(members)] + drawn[first_member:]
    recipe = recipe or Recipe()
    standard = Recipe(trainer=TrainerSettings(recipe.trainer.accelerator))

    def report(name: str, total: int, number: int, train: float, val: float) -> None:
        on_epoch(Epoch(name, total, number, train, val))

    for number, (name, (sample, region, own)) in enumerate(jobs.items()):
        checkpoint = checkpoint_dir / f"network{number}.ckpt" if checkpoint_dir else None
        with isolated_torch():
            data = MovesData(sample, region, own.batch_size)
            module = SdeModule(data, own, standard if name in members else recipe, seeds[number])
            start = module.loss(data.training[:]).item()
            fit(module, data, checkpoint, partial(report, name, own.epochs))
        kept = module.curve[module.best_epoch][0]
        if kept > start + _DIVERGED:
            raise module.diverged(f"the loss of {name!r} rose from {start:.4g} to {kept:.4g}")
        networks[name], constant = module.export(data), sample.constant_loss(module.drifts)
        # The ensemble only corrects a good forecast, so a member often ties with the constant.
        if module.best_loss >= constant and name not in members:
            logger.warning(
                "The network %r does not beat constant coefficients on the validation days "
                "(loss %.3f against %.3f).",
                *(name, module.best_loss, constant),
            )
        curves += [(name, epoch, *losses) for epoch, losses in enumerate(module.curve)]
        summary[name] = (networks[name].sparsity, module.best_epoch, module.best_loss, constant)

    extra = tuple(networks.pop(name) for name in members)
    secondary = Autoregression.fit(*np.concatenate(pairs, axis=1))
    train_end = max(history.dates[-1] for history in histories.values())
    columns = ["sparsity", "best_epoch", "val", "constant_val"]
    return Trained(
        MarketModel(factors, boundary, networks, extra, index_drift, secondary, train_end),
        pd.DataFrame(curves, columns=["model", "epoch", "train", "val"]),
        pd.DataFrame.from_dict(summary, orient="index", columns=columns).rename_axis("model"),
    )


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
