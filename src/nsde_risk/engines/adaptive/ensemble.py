"""The adaptive engine's networks: their training, and the corrections that they give."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.engines.activity import LEAST_VOL, Activity
from nsde_risk.engines.adaptive.filters import AdaptiveFilters
from nsde_risk.engines.adaptive.inputs import AdaptiveInputs
from nsde_risk.engines.adaptive.parameters import AdaptiveParameters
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
"""The first moves of a history only start the filters, and are not trained on."""
_MONTH = 20
"""The trading days that are held out together."""
_FOLDS = 4
"""Each member is validated on one month in this many."""
_SEED_STREAM = 1
"""Keeps the members' seeds apart from those of the paper's networks."""
_RIDGE = 1e-4
"""Added to each variance: single precision needs room for factors that have been still for long."""


def train_ensemble(
    histories: Mapping[str, SurfaceHistory],
    settings: AdaptiveSettings,
    members: int,
    network: NetworkSettings,
    context: Context,
) -> tuple[Network, ...]:
    """Train small networks that correct the default filters, on the days of all underlyings.

    There is little to learn and much to overfit, so each holds out a different quarter of the
    months, from all over the training period. The MAPE and PSAS of the factors are logged, even
    if there are no members to train.
    """
    filtered_histories = []
    for history in histories.values():
        schedule = Schedule.of(history, days=1)
        filtered = filter_history(schedule.ordinary, settings, schedule.sizes)
        filtered_histories.append((schedule.ordinary, filtered))
    metrics = _factor_metrics(filtered_histories)
    context.log_metrics({f"factors/adaptive/{name}": value for name, value in metrics.items()})
    if not members:
        return ()

    rows, mix = training_rows(filtered_histories, settings)
    days = len(rows["errors"])
    month_length = min(_MONTH, days // _FOLDS)  # each member needs days to hold out
    months = np.arange(days) // month_length
    seeds = network_seeds([context.seed, _SEED_STREAM], members)
    jobs = {}
    for number, seed in enumerate(seeds, start=1):
        name = f"adaptive_{number}"
        held_out = (months + number) % _FOLDS == 1
        checkpoint = context.checkpoint(name)
        jobs[name] = partial(
            _train_member, name, rows, held_out, mix, settings, network, seed, checkpoint
        )
    fitted = context.train_networks(jobs, network.training_setup)
    return tuple(member.network for member in fitted.values())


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
    """Train one network, and validate it on the ``held_out`` rows. Only here is torch imported."""
    from nsde_risk.engines.adaptive.lightning_module import CorrectionModule
    from nsde_risk.learning.lightning_trainer import isolated_torch
    from nsde_risk.learning.rows_data import RowsData

    with isolated_torch():
        data = RowsData(rows, held_out, network.batch_size)
        module = CorrectionModule(data, mix, settings, network, seed)
        filters_loss = module.filters_loss(data.validation[:])
        return train_network(name, module, data, filters_loss, checkpoint, on_epoch)


def training_rows(
    filtered_histories: Sequence[tuple[SurfaceHistory, AdaptiveFilters]], settings: AdaptiveSettings
) -> tuple[dict[str, np.ndarray], Floats]:
    """Stack the days of all underlyings, each cut to the fewest coordinates that any has.

    Returns:
        The arrays that ``CorrectionModule`` reads, with a row for each day and in single
        precision; and the filters' (4,) weights on the covariances, which all underlyings share.
    """
    coordinates = min(filtered.errors.shape[1] for _, filtered in filtered_histories)
    days = slice(_RUN_IN, -1)  # the last row is today's, whose move is not known
    ridge = _RIDGE * np.eye(coordinates)
    parts: list[dict[str, np.ndarray]] = []
    for history, filtered in filtered_histories:
        inputs = AdaptiveInputs.of(history, filtered, settings.inputs)
        errors = filtered.errors[_RUN_IN:, :coordinates]
        leverage = filtered.factors.leverage_scores[: coordinates - 1]
        parts.append(
            {
                "inputs": inputs.values[days, :coordinates],
                "terms": inputs.terms[days, :coordinates],
                "errors": errors,
                "covariances": filtered.covariances[days, :, :coordinates, :coordinates] + ridge,
                "leverage": np.tile(leverage, (len(errors), 1)),
            }
        )
    rows = {
        name: np.concatenate([part[name] for part in parts], dtype=np.float32) for name in parts[0]
    }
    return rows, filtered.mix


def _factor_metrics(
    filtered_histories: Sequence[tuple[SurfaceHistory, AdaptiveFilters]],
) -> dict[str, float]:
    """Return the MAPE and PSAS of surfaces that are rebuilt from the factors alone.

    They have no remainder and no repair. Each underlying counts by its number of days.
    """
    by_underlying = []
    for history, filtered in filtered_histories:
        lattice = history.lattice
        log_vols = np.log(np.maximum(history.vols, LEAST_VOL))
        rebuilt_vols = np.exp(filtered.factors.project(log_vols))
        rebuilt_prices = black.call_price(lattice.m, rebuilt_vols * np.sqrt(lattice.tau))
        constraints = lattice_constraints(lattice)
        by_underlying.append(reconstruction_metrics(history.prices, rebuilt_prices, constraints))
    days = [len(history) for history, _ in filtered_histories]
    table = pd.DataFrame(by_underlying)
    return {str(name): float(np.average(values, weights=days)) for name, values in table.items()}


def filter_history(
    history: SurfaceHistory, settings: AdaptiveSettings, sizes: MoveSizes
) -> AdaptiveFilters:
    """Run the default filters over every day of a history, as training needs."""
    parameters = AdaptiveParameters(window=max(len(history), AdaptiveParameters.window))
    activity, standard_returns = Activity.of(history)
    relative_vol = activity.realised_ratio**parameters.response * sizes.until_tomorrow
    return AdaptiveFilters.of(
        history, activity, standard_returns, relative_vol, parameters, settings
    )


def corrections(ensemble: Sequence[Network], inputs: AdaptiveInputs) -> Floats:
    """Return the members' (W + 1, n, 15) mean outputs, in the units of ``output_units``."""
    days, coordinates, width = inputs.values.shape
    rows = inputs.values.reshape(-1, width)
    units = ensemble[0].drift_scale
    total = sum(network.forward(rows) for network in ensemble) * units
    return np.asarray(total / len(ensemble)).reshape(days, coordinates, -1)
