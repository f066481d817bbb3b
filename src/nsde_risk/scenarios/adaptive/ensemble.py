"""The adaptive engine's networks: what they train on, and the correction that they give."""

from collections.abc import Mapping, Sequence

import numpy as np

from nsde_risk.arrays import Floats
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.dynamics.moves import Moves
from nsde_risk.dynamics.network import Network
from nsde_risk.dynamics.settings import DynamicsSettings
from nsde_risk.dynamics.training import NetworkJob
from nsde_risk.scenarios.adaptive.activity import RESPONSE, Activity


def ensemble_jobs(
    histories: Mapping[str, SurfaceHistory], settings: DynamicsSettings
) -> dict[str, NetworkJob]:
    """Small networks for what the adaptive engine's plain volatility forecast leaves unexplained.

    There is little to learn and much to overfit, so each holds out a different quarter of the
    months, from all over the training period.
    """
    features, shocks = [], []
    for history in histories.values():
        activity, z = Activity.of(history)
        features.append(activity.features[:-1])
        shocks.append(z / activity.realised_ratio[:-1] ** RESPONSE)
    points, changes = np.vstack(features), np.concatenate(shocks)[:, None]
    months = np.arange(len(points)) // 20
    small = DynamicsSettings(
        sparsity=settings.sparsity,
        epochs=min(settings.epochs, 60),
        prune_epochs=10,
        learning_rate=3e-3,
        dropout=0.2,
        depth=1,
        index_width=32,
    )
    return {
        f"adaptive_{k}": (Moves(points, changes, (months + k) % 4 == 1), None, small)
        for k in range(1, settings.ensemble + 1)
    }


def volatility_correction(ensemble: Sequence[Network], activity: Activity) -> Floats:
    """(T,) the ensemble's geometric mean volatility, over the constant it started from."""
    features, total = activity.features, np.zeros(len(activity.log_atm))
    for network in ensemble:
        # A network knows nothing about markets far from those it was trained on.
        reach = 3 * network.spread
        seen = np.clip(features, network.centre - reach, network.centre + reach)
        total += np.log(network(seen)[1][:, 0, 0] / network.noise_scale[0])
    return np.exp(total / len(ensemble))
