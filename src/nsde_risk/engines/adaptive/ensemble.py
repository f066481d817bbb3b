"""The adaptive engine's networks: their training, and the corrections that they give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.engines.activity import LEAST_VOL, Activity
from nsde_risk.engines.adaptive.filters import Filtered
from nsde_risk.engines.adaptive.inputs import Inputs
from nsde_risk.engines.adaptive.parameters import Parameters
from nsde_risk.engines.nsde.factors.metrics import reconstruction_metrics
from nsde_risk.engines.schedule.days import MoveSizes, Schedule
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.learning.context import Context
from nsde_risk.learning.fitting import Epoch, Fitted, network_seeds, train_network
from nsde_risk.learning.network import Network
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing import black

_RUN_IN = 20
"""Moves that only start the filters."""
_MONTH = 20


def train_ensemble(
    histories: Mapping[str, SurfaceHistory],
    settings: AdaptiveSettings,
    members: int,
    network: NetworkSettings,
    context: Context,
) -> tuple[Network, ...]:
    """Small networks that correct the default filters, on the days of all underlyings.

    There is little to learn and much to overfit, so each holds out a different quarter of the
    months, from all over the training period. The MAPE and PSAS of their factors are logged.
    """
    schedules = [Schedule.of(history, 1) for history in histories.values()]
    filtered = [
        (each.ordinary, filter_history(each.ordinary, settings, each.sizes)) for each in schedules
    ]
    metrics = _factor_metrics(filtered)
    context.log_metrics({f"factors/adaptive/{name}": value for name, value in metrics.items()})
    if not members:
        return ()
    rows, mix = training_rows(filtered, settings)
    count = len(rows["errors"])
    months = np.arange(count) // min(_MONTH, count // 4)  # each member needs days to hold out
    jobs = {}
    # The 1 keeps these seeds apart from those of the paper's networks.
    for number, seed in enumerate(network_seeds([context.seed, 1], members), start=1):
        name = f"adaptive_{number}"
        held_out = (months + number) % 4 == 1
        checkpoint = context.checkpoint(name)
        jobs[name] = partial(
            _train_member, name, rows, held_out, mix, settings, network, seed, checkpoint
        )
    fitted = context.train_networks(jobs, network.training_setup)
    return tuple(each.network for each in fitted.values())


def _train_member(
    name: str,
    rows: Mapping[str, np.ndarray],
    held_out: Bools,
    mix: Floats,
    settings: AdaptiveSettings,
    network: NetworkSettings,
    seed: int,
    checkpoint: Path | None,
    on_epoch: Callable[[Epoch], None],
) -> Fitted:
    from nsde_risk.engines.adaptive.lightning_module import CorrectionModule
    from nsde_risk.learning.lightning_trainer import isolated_torch
    from nsde_risk.learning.rows_data import RowsData

    with isolated_torch():
        data = RowsData(rows, held_out, network.batch_size)
        module = CorrectionModule(data, mix, settings, network, seed)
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


def filter_history(
    history: SurfaceHistory, settings: AdaptiveSettings, sizes: MoveSizes
) -> Filtered:
    """Every day of it, through the default filters."""
    parameters, (activity, z) = Parameters(), Activity.of(history)
    parameters = replace(parameters, window=max(len(history), parameters.window))
    relative = activity.realised_ratio**parameters.response * sizes.until_tomorrow
    return Filtered.of(history, activity, z, relative, parameters, settings)


def corrections(ensemble: Sequence[Network], inputs: Inputs) -> Floats:
    """(W + 1, n, 15) the members' mean outputs."""
    flat = inputs.values.reshape(-1, inputs.values.shape[2])
    mean = sum(network.forward(flat) for network in ensemble) * ensemble[0].drift_scale
    return np.asarray(mean / len(ensemble)).reshape(*inputs.values.shape[:2], -1)
