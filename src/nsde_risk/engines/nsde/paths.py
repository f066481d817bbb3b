"""Long paths of the paper's model, as in its section 3.6."""

from dataclasses import replace

import numpy as np

from nsde_risk.engines.nsde.euler import SdeState, tamed_step
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.engines.paths import Paths, tradable
from nsde_risk.errors import InputError
from nsde_risk.market.history import SurfaceHistory

_ANCHOR_FADING = 0.01
"""The share of today's gap to the model's prices that closes in a day."""


def simulate_paths(
    model: MarketModel,
    history: SurfaceHistory,
    days: int,
    paths: int,
    seed: int,
    anchor: bool = True,
) -> Paths:
    """Simulate on from the last day of ``history``, each day drawing one training day's residuals.

    The draws depend on the dates and the seed alone, so histories on one calendar share them.

    Args:
        anchor: start at today's own prices. What the primary factors leave unexplained in them is
            added to each day's prices, and fades slowly. Otherwise prices are rebuilt from the
            factors alone, and jump on the first day if the market is unlike the training days.
    """
    if days < 1 or paths < 1:
        raise InputError(f"days and paths must be at least 1, not {days} and {paths}.")
    residual_pool = residuals(model, history.until(model.train_end))
    if not len(residual_pool):
        raise InputError(f"The history of {history.underlying} holds none of the training days.")
    state = SdeState.at_end_of(history, model)
    if anchor:
        # Secondary factors are centred, and revert within days. From today's values they would
        # pull the surface back to the training days' shape at once.
        state = replace(state, secondary=np.zeros(state.secondary.shape))

    rng = np.random.default_rng(seed)
    log_return = np.zeros((paths, days + 1))
    factors = np.tile(state.factors, (paths, days + 1, 1))
    reflections = 0
    for day in range(1, days + 1):
        shocks = residual_pool[rng.integers(len(residual_pool), size=paths)]
        state = tamed_step(model, history.underlying, state, shocks)
        log_return[:, day] = state.log_return
        factors[:, day] = state.factors
        reflections += int(state.reflected.sum())
        # The mark would stay on a path for good, and here it is days that are counted.
        state.reflected[:] = False

    surface_count = paths * (days + 1)
    prices = model.factors.decode(factors.reshape(surface_count, -1)).reshape(paths, days + 1, -1)
    if anchor:
        todays_gap = history.prices[-1] - prices[0, 0]
        share_left = (1 - _ANCHOR_FADING) ** np.arange(days + 1)
        prices += np.outer(share_left, todays_gap)

    # The repair works in place, on a column for each surface.
    price_columns = np.ascontiguousarray(prices.reshape(surface_count, -1).T)
    repair_flags = tradable(history, price_columns)
    return Paths(
        spot=history.spot[-1] * np.exp(log_return),
        factors=factors,
        prices=price_columns.T.reshape(paths, days + 1, -1),
        flags={"reflected": reflections / (days * paths), **repair_flags},
    )
