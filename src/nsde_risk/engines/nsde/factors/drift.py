"""The drift ``z`` that no dynamic arbitrage asks of normalised prices: the paper's section 2.2."""

import numpy as np
import scipy

from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.surface import Surfaces


def no_arbitrage_drift(history: SurfaceHistory) -> Floats:
    """(T, N) ``z = -dc/dtau + gamma^2 (d2c/dm2 - dc/dm) / 2``, a year, by finite differences."""
    lattice = history.lattice
    surfaces, tau, m = Surfaces(lattice, history.vols.T), lattice.tau, lattice.m
    # A fifth of a standard deviation keeps quote noise out of the second derivative.
    h = 0.2 * np.sqrt(tau) * history.vols.mean()
    down, up = surfaces.calls(tau, m - h).T, surfaces.calls(tau, m + h).T
    convexity = (up - 2 * history.prices + down) / h**2 - (up - down) / (2 * h)
    before, after = 0.98 * tau, 1.02 * tau
    if len(lattice.expiry_tau) > 1:
        # Beyond the end expiries volatility is flat by assumption, so difference inwards.
        before, after = np.maximum(before, tau[0]), np.minimum(after, tau[-1])
    theta = (surfaces.calls(after, m) - surfaces.calls(before, m)).T / (after - before)
    return 0.5 * _index_variance(history)[:, None] * convexity - theta


def _index_variance(history: SurfaceHistory) -> Floats:
    """(T,) a preliminary gamma^2: the likeliest ``a sigma^b``, sigma the shortest expiry's vol."""
    level = np.maximum(history.vols[:, history.lattice.slices[0]].mean(axis=1), 0.01)
    squares = np.diff(np.log(history.spot))[history.is_move] ** 2 / STEP
    before = level[:-1][history.is_move]

    def profile_loss(power: float) -> float:
        return float(np.log(np.mean(squares / before**power)) + power * np.mean(np.log(before)))

    power = scipy.optimize.minimize_scalar(profile_loss, bounds=(0, 4), method="bounded").x
    return np.asarray(np.mean(squares / before**power) * level**power)
