"""Daily Heston fits to surfaces on the lattice, each starting from the day before."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import scipy

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing import black
from nsde_risk.pricing.heston import heston_calls
from nsde_risk.pricing.lattice import Lattice

LOWER = np.array([0.02**2, 0.1, 0.03**2, 0.02, -0.98])
UPPER = np.array([3.0**2, 20.0, 2.0**2, 5.0, 0.98])
"""Bounds on ``v0, kappa, theta, sigma, rho``. The Feller condition is not imposed."""

_TYPICAL_SHAPE = np.array([2.0, 0.6, -0.5])  # kappa, sigma and rho of a cold start

# What a unit step in each search coordinate costs, as a volatility error at every node. One
# surface hardly tells kappa from sigma and theta; left free they jump together from day to day,
# and historical simulation would take the jumps for risk.
_STIFFNESS = np.array([0.001, 0.03, 0.003, 0.01, 0.01])
_COLD_STIFFNESS = 0.01
"""The share of the stiffness that holds a cold start, so that few quotes still give one answer."""

_LEAST_VEGA = 0.1
"""As a share of the at-the-money vega, so that a far wing cannot dominate the fit."""
_POOR_FIT = 0.15
"""A root mean square error above this share of the mean volatility."""
_BUMP = 1e-4
_MAX_EVALUATIONS = 100


class Status(StrEnum):
    """How a calibration ended."""

    OK = "ok"
    AT_BOUND = "at_bound"
    POOR_FIT = "poor_fit"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class HestonFit:
    """One day's calibration. If it failed, the parameters are those that it started from.

    Attributes:
        parameters: (5,) ``v0, kappa, theta, sigma, rho``.
        mape: mean absolute error of the call prices, as a share of each.
        rmse: root mean square of price error over vega, in units of volatility.
    """

    parameters: Floats
    mape: float
    rmse: float
    status: Status


def _coordinates(parameters: Floats) -> Floats:
    return np.append(np.log(parameters[:4]), np.arctanh(parameters[4]))


def _parameters(x: Floats) -> Floats:
    return np.concatenate([np.exp(x[:4]), np.tanh(x[4:])])


_BOUNDS = (_coordinates(LOWER), _coordinates(UPPER))


def calibrate(
    lattice: Lattice,
    prices: Floats,
    vols: Floats,
    previous: Floats | None = None,
    stiffness: float = 1.0,
) -> HestonFit:
    """Least squares on price errors over vega, with a penalty on moving from ``previous``.

    Args:
        prices, vols: (N,) normalised calls and their implied volatilities.
        previous: (5,) yesterday's parameters, or None for a cold start.
        stiffness: scales the penalty; zero removes it.
    """
    if not (prices.shape == vols.shape == (len(lattice),) and np.isfinite([prices, vols]).all()):
        raise InputError("Heston calibration needs a finite price and volatility at each node.")
    tau, m = lattice.tau, lattice.m
    if previous is None:
        short, long = (np.median(vols[lattice.slices[e]]) ** 2 for e in (0, -1))
        previous = np.array([short, _TYPICAL_SHAPE[0], long, *_TYPICAL_SHAPE[1:]])
        stiffness *= _COLD_STIFFNESS
    start = _coordinates(np.clip(previous, LOWER, UPPER))
    vega = np.maximum(
        black.vega(m, vols * np.sqrt(tau), tau), _LEAST_VEGA * black.vega(0.0, 0.0, tau)
    )
    # Residuals are in volatility points, which suits the solver's absolute gradient tolerance.
    weight, penalty = 100 / (vega * np.sqrt(len(lattice))), 100 * stiffness * _STIFFNESS
    bumps = _BUMP * np.eye(5, 6, 1)

    def model(x: Floats) -> Floats:
        return heston_calls(_parameters(x), tau, m)

    def residuals(x: Floats) -> Floats:
        return np.append(weight * (model(x[:, None])[:, 0] - prices), penalty * (x - start))

    def jacobian(x: Floats) -> Floats:
        bumped = model(x[:, None] + bumps)
        slopes = (bumped[:, 1:] - bumped[:, :1]) * (weight[:, None] / _BUMP)
        return np.vstack([slopes, np.diag(penalty)])

    try:
        result = scipy.optimize.least_squares(
            residuals, start, jacobian, _BOUNDS, ftol=1e-5, xtol=1e-6, max_nfev=_MAX_EVALUATIONS
        )
        converged = result.success
    except NumericalError:
        converged = False
    x = result.x if converged else start

    error = np.abs(model(x[:, None])[:, 0] - prices)
    # A call that is worth next to nothing has no meaningful relative error.
    mape = float(np.mean(error / np.maximum(prices, 1e-6)))
    rmse = float(np.sqrt(np.mean((error / vega) ** 2)))
    status = Status.OK
    if not converged:
        status = Status.FAILED
    elif rmse > _POOR_FIT * vols.mean():
        status = Status.POOR_FIT
    elif min((x - _BOUNDS[0]).min(), (_BOUNDS[1] - x).min()) < 1e-3:
        status = Status.AT_BOUND
    return HestonFit(_parameters(x), mape, rmse, status)


def calibrate_days(
    lattice: Lattice,
    prices: Floats,
    vols: Floats,
    previous: Floats | None = None,
    stiffness: float = 1.0,
) -> list[HestonFit]:
    """Fit (T, N) surfaces in order, so that no fit depends on a later day.

    A warm start that fails, fits poorly or ends at a bound is tried again from cold.
    """
    fits = []
    for day_prices, day_vols in zip(prices, vols, strict=True):
        fit = calibrate(lattice, day_prices, day_vols, previous, stiffness)
        if previous is not None and fit.status is not Status.OK:
            cold = calibrate(lattice, day_prices, day_vols, None, stiffness)
            # A jump of the parameters is worth it only for a clearly better fit.
            better = fit.status is Status.FAILED or cold.rmse < 0.5 * fit.rmse
            if better and cold.status is not Status.FAILED:
                fit = cold
        fits.append(fit)
        previous = fit.parameters
    return fits
