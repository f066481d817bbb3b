"""The adaptive engine's networks: their training, and the corrections that they give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arrays import Bools, Floats
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.dynamics.network import Network
from nsde_risk.dynamics.recipe import Recipe, TrainerSettings
from nsde_risk.dynamics.settings import AdaptiveSettings, DynamicsSettings
from nsde_risk.dynamics.training import Epoch, Fitted, network_seeds, train_network
from nsde_risk.factors.metrics import reconstruction_metrics
from nsde_risk.pricing import black
from nsde_risk.scenarios.adaptive.activity import LEAST_VOL, Activity
from nsde_risk.scenarios.adaptive.filters import Filtered
from nsde_risk.scenarios.adaptive.inputs import Inputs
from nsde_risk.scenarios.adaptive.parameters import Parameters
from nsde_risk.workers import Workers

_RUN_IN = 20
"""Moves that only start the filters."""
_MONTH = 20


def member_settings(settings: DynamicsSettings) -> DynamicsSettings:
    """All of ``dynamics.*`` that the ensemble depends on."""
    return DynamicsSettings(
        sparsity=settings.sparsity,
        epochs=min(settings.epochs, settings.adaptive.epochs),
        prune_epochs=8,
        batch_size=256,
        learning_rate=0.01,
        dropout=0.1,
        depth=1,
        ensemble=settings.ensemble,
        adaptive=settings.adaptive,
        patience=None,
    )


def train_ensemble(
    histories: Mapping[str, SurfaceHistory],
    settings: DynamicsSettings,
    seed: int,
    trainer: TrainerSettings | None = None,
    checkpoint_dir: Path | None = None,
    on_epoch: Callable[[Epoch], None] = lambda epoch: None,
    workers: Workers | None = None,
) -> tuple[dict[str, Fitted], dict[str, float]]:
    """Small networks that correct the default filters, on the days of all underlyings.

    There is little to learn and much to overfit, so each holds out a different quarter of the
    months, from all over the training period.

    Returns:
        The networks by name, and the MAPE and PSAS of the factors that they work on.
    """
    settings, recipe = member_settings(settings), Recipe(trainer=trainer or TrainerSettings())
    filtered = [(h, filter_history(h, settings.adaptive)) for h in histories.values()]
    metrics = _factor_metrics(filtered)
    if not settings.ensemble:
        return {}, metrics
    rows, mix = training_rows(filtered, settings.adaptive)
    count, jobs = len(rows["errors"]), {}
    months = np.arange(count) // min(_MONTH, count // 4)  # each member needs days to hold out
    # The 1 keeps these seeds apart from those of the paper's networks.
    for number, own_seed in enumerate(network_seeds([seed, 1], settings.ensemble), start=1):
        name, held_out = f"adaptive_{number}", (months + number) % 4 == 1
        checkpoint = checkpoint_dir and checkpoint_dir.absolute() / f"{name}.ckpt"
        how = settings, recipe, own_seed, checkpoint
        jobs[name] = partial(_train_member, name, rows, held_out, mix, *how)
    members = (workers or Workers()).map(jobs.values(), on_epoch)
    return dict(zip(jobs, members, strict=True)), metrics


def _train_member(
    name: str,
    rows: Mapping[str, np.ndarray],
    held_out: Bools,
    mix: Floats,
    settings: DynamicsSettings,
    recipe: Recipe,
    seed: int,
    checkpoint: Path | None,
    on_epoch: Callable[[Epoch], None],
) -> Fitted:
    from nsde_risk.dynamics.data_module import RowsData
    from nsde_risk.dynamics.lightning_trainer import isolated_torch
    from nsde_risk.scenarios.adaptive.lightning_module import CorrectionModule

    with isolated_torch():
        data = RowsData(rows, held_out, settings.batch_size)
        module = CorrectionModule(data, mix, settings, recipe, seed)
        constant = module.filters_loss(data.validation[:])
        return train_network(name, module, data, constant, checkpoint, on_epoch)


def training_rows(
    every: Sequence[tuple[SurfaceHistory, Filtered]], settings: AdaptiveSettings
) -> tuple[dict[str, np.ndarray], Floats]:
    """The batches of ``CorrectionModule``, a row a day, and the filter's mix of covariances."""
    size = min(filtered.errors.shape[1] for _, filtered in every)
    parts: list[dict[str, np.ndarray]] = []
    for history, filtered in every:
        inputs, days = Inputs.of(history, filtered, settings.inputs), slice(_RUN_IN, -1)
        errors = filtered.errors[_RUN_IN:, :size]
        parts.append(
            {
                "inputs": inputs.values[days, :size],
                "terms": inputs.terms[days, :size],
                "errors": errors,
                # Single precision needs room for factors that have been still for long.
                "covariances": filtered.covariances[days, :, :size, :size] + 1e-4 * np.eye(size),
                "leverage": np.tile(filtered.factors.leverage_scores[: size - 1], (len(errors), 1)),
            }
        )
    rows = {key: np.concatenate([p[key] for p in parts], dtype=np.float32) for key in parts[0]}
    return rows, filtered.mix


def _factor_metrics(every: Sequence[tuple[SurfaceHistory, Filtered]]) -> dict[str, float]:
    """MAPE and PSAS of surfaces rebuilt from the factors alone, with no remainder and no repair."""
    scores = []
    for history, filtered in every:
        lattice, factors = history.lattice, filtered.factors
        vols = np.exp(factors.project(np.log(np.maximum(history.vols, LEAST_VOL))))
        rebuilt = black.call_price(lattice.m, vols * np.sqrt(lattice.tau))
        scores.append(reconstruction_metrics(history.prices, rebuilt, lattice_constraints(lattice)))
    days = [len(history) for history, _ in every]
    return {str(k): float(np.average(v, weights=days)) for k, v in pd.DataFrame(scores).items()}


def filter_history(history: SurfaceHistory, settings: AdaptiveSettings) -> Filtered:
    """Every day of it, through the default filters."""
    parameters, (activity, z) = Parameters(), Activity.of(history)
    parameters = replace(parameters, window=max(len(history), parameters.window))
    relative = activity.realised_ratio**parameters.response
    return Filtered.of(history, activity, z, relative, parameters, settings)


def corrections(ensemble: Sequence[Network], inputs: Inputs) -> Floats:
    """(W + 1, n, 15) the members' mean outputs."""
    flat = inputs.values.reshape(-1, inputs.values.shape[2])
    mean = sum(network.forward(flat) for network in ensemble) * ensemble[0].drift_scale
    return np.asarray(mean / len(ensemble)).reshape(*inputs.values.shape[:2], -1)


def format_1_correction(ensemble: Sequence[Network], activity: Activity) -> Floats:
    """(T,) a multiple of the index's volatility, which is all that format 1's networks give."""
    features, total = activity.features, np.zeros(len(activity.log_atm))
    for network in ensemble:
        # A network knows nothing about markets far from those it was trained on.
        reach = 3 * network.spread
        seen = np.clip(features, network.centre - reach, network.centre + reach)
        total += np.log(network(seen)[1][:, 0, 0] / network.noise_scale[0])
    return np.exp(total / len(ensemble))
