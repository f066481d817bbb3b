"""From training histories and a price basis to a market model."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.arrays import Floats
from nsde_risk.data.history import STEP, SurfaceHistory
from nsde_risk.dynamics.boundary import Boundary
from nsde_risk.dynamics.model import MarketModel, Trained, index_network
from nsde_risk.dynamics.moves import Moves
from nsde_risk.dynamics.network import Network
from nsde_risk.dynamics.recipe import Recipe
from nsde_risk.dynamics.secondary import Autoregression
from nsde_risk.dynamics.settings import AdaptiveSettings, DynamicsSettings
from nsde_risk.errors import InputError
from nsde_risk.factors.model import FactorModel
from nsde_risk.workers import Workers

if TYPE_CHECKING:
    from nsde_risk.dynamics.data_module import RowsData
    from nsde_risk.dynamics.lightning_module import PrunedModule

logger = logging.getLogger(__name__)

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


@dataclass(frozen=True, eq=False)
class Fitted:
    """A network and the record of its training.

    Attributes:
        curve: the training and validation loss of each epoch.
        constant: the validation loss with no network.
    """

    network: Network
    curve: list[tuple[float, float]]
    best_epoch: int
    constant: float

    @property
    def val(self) -> float:
        return self.curve[self.best_epoch][1]


def train_network(
    name: str,
    module: "PrunedModule",
    data: "RowsData",
    constant: float,
    checkpoint: Path | None,
    on_epoch: Callable[[Epoch], None],
) -> Fitted:
    """Train and prune one module, and refuse it if it has diverged."""
    from nsde_risk.dynamics.lightning_trainer import fit

    start, total = module.loss(data.training[:]).item(), module.settings.epochs
    fit(module, data, checkpoint, lambda *losses: on_epoch(Epoch(name, total, *losses)))
    if (kept := module.curve[module.best_epoch][0]) > start + _DIVERGED:
        raise module.diverged(f"the loss of {name!r} rose from {start:.4g} to {kept:.4g}")
    return Fitted(module.export(data), module.curve, module.best_epoch, constant)


def train_dynamics(
    factors: FactorModel,
    histories: Mapping[str, SurfaceHistory],
    settings: DynamicsSettings,
    seed: int,
    *,
    recipe: Recipe | None = None,
    checkpoint_dir: Path | None = None,
    on_epoch: Callable[[Epoch], None] = lambda epoch: None,
    workers: Workers | None = None,
) -> Trained:
    """Fit the paper's SDEs and the secondary factors' AR(1) to training histories.

    One network learns mu and sigma from the pooled moves of the factors (the paper's section 3.3),
    and one for each index its gamma (section 3.4). With ``joint``, one network learns them all.

    Args:
        checkpoint_dir: a folder for these inputs alone, from which a killed run resumes.
        workers: train the networks side by side. The result is the same without.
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

    jobs = []
    seeds = network_seeds(seed, len(samples))
    for number, (name, (sample, region)) in enumerate(samples.items()):
        checkpoint = checkpoint_dir and checkpoint_dir.absolute() / f"network{number}.ckpt"
        how = settings, recipe or Recipe(), seeds[number], checkpoint
        jobs.append(partial(_train_sde, name, sample, region, *how))
    fitted = dict(zip(samples, (workers or Workers()).map(jobs, on_epoch), strict=True))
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
    model = MarketModel(factors, boundary, networks, (), index_drift, secondary, train_end)
    return Trained(model, *_record(fitted))


def network_seeds(seed: int | list[int], count: int) -> list[int]:
    """A seed for each network, so that none depends on which were trained before it, or where.

    ``seed + number`` would not do: the second network of seed 0 would start as the first of seed 1.
    """
    return list(np.random.SeedSequence(seed).generate_state(count).tolist())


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
    from nsde_risk.dynamics.data_module import MovesData
    from nsde_risk.dynamics.lightning_module import SdeModule
    from nsde_risk.dynamics.lightning_trainer import isolated_torch

    with isolated_torch():
        data = MovesData(moves, boundary, settings.batch_size)
        module = SdeModule(data, settings, recipe, seed)
        constant = moves.constant_loss(module.drifts)
        return train_network(name, module, data, constant, checkpoint, on_epoch)


def with_ensemble(
    trained: Trained,
    members: Mapping[str, Fitted],
    settings: AdaptiveSettings,
    metrics: Mapping[str, float],
) -> Trained:
    """The same with the adaptive engine's networks, and the ``metrics`` of its factors."""
    ensemble = tuple(member.network for member in members.values())
    losses, summary = trained.losses, trained.summary
    if members:
        curves, rows = _record(members)
        losses, summary = pd.concat([losses, curves], ignore_index=True), pd.concat([summary, rows])
    model = replace(trained.model, ensemble=ensemble, adaptive=settings)
    return Trained(model, losses, summary, metrics)


def _record(fitted: Mapping[str, Fitted]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ``losses`` and the ``summary`` of ``Trained``."""
    curves = [(k, epoch, *both) for k, v in fitted.items() for epoch, both in enumerate(v.curve)]
    rows = {k: (v.network.sparsity, v.best_epoch, v.val, v.constant) for k, v in fitted.items()}
    columns = ["sparsity", "best_epoch", "val", "constant_val"]
    return (
        pd.DataFrame(curves, columns=["model", "epoch", "train", "val"]),
        pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model"),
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
