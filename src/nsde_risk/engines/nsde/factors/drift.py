"""The drift ``z`` that no dynamic arbitrage asks of normalised prices: the paper's section 2.2."""

import numpy as np
import scipy

from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.surface import Surfaces

_MONEYNESS_STEP = 0.2
"""In standard deviations of the return to expiry. So wide a step keeps quote noise out of the
second derivative."""
_SHORTER_EXPIRY = 0.98
_LONGER_EXPIRY = 1.02
"""The derivative in tau is the difference between these multiples of each expiry."""
_LEAST_LEVEL = 0.01
"""The floor under the volatility whose power gives the index's variance."""
_POWER_BOUNDS = (0, 4)
"""The range in which that power is sought. At 2, the index's variance is a multiple of implied."""


def no_arbitrage_drift(history: SurfaceHistory) -> Floats:
    """Return ``z = -dc/dtau + gamma^2 (d2c/dm2 - dc/dm) / 2`` on each day and node, as (T, N).

    Here c is the normalised call, m its log moneyness, tau its years to expiry, and gamma the
    index's volatility. The derivatives are central differences, and z is a rate for a year.
    """
    lattice = history.lattice
    tau = lattice.tau
    m = lattice.m
    surfaces = Surfaces(lattice, history.vols.T)

    step = _MONEYNESS_STEP * np.sqrt(tau) * history.vols.mean()
    below = surfaces.calls(tau, m - step).T
    above = surfaces.calls(tau, m + step).T
    d2c_dm2 = (above - 2 * history.prices + below) / step**2
    dc_dm = (above - below) / (2 * step)

    shorter = _SHORTER_EXPIRY * tau
    longer = _LONGER_EXPIRY * tau
    if len(lattice.expiry_tau) > 1:
        # Beyond the end expiries volatility is flat by assumption, so difference inwards.
        shorter = np.maximum(shorter, tau[0])
        longer = np.minimum(longer, tau[-1])
    dc_dtau = (surfaces.calls(longer, m) - surfaces.calls(shorter, m)).T / (longer - shorter)
    return 0.5 * _index_variance(history)[:, None] * (d2c_dm2 - dc_dm) - dc_dtau


def _index_variance(history: SurfaceHistory) -> Floats:
    """Return a preliminary gamma^2 for each day, (T,), since no network has been trained yet.

    It is ``a * level**b``, where the level is the mean volatility of the shortest expiry, and a and
    b maximise the normal likelihood of the daily returns.
    """
    shortest_expiry = history.lattice.slices[0]
    level = np.maximum(history.vols[:, shortest_expiry].mean(axis=1), _LEAST_LEVEL)
    level_before = level[:-1][history.is_move]
    realised_variance = np.diff(np.log(history.spot))[history.is_move] ** 2 / STEP

    def best_multiple(power: float) -> np.floating:
        return np.mean(realised_variance / level_before**power)

    def profile_loss(power: float) -> float:
        return float(np.log(best_multiple(power)) + power * np.mean(np.log(level_before)))

    power = scipy.optimize.minimize_scalar(profile_loss, bounds=_POWER_BOUNDS, method="bounded").x
    return np.asarray(best_multiple(power) * level**power)
