"""Daily Heston fits to surfaces on the lattice, each starting from the day before.

The search runs in *coordinates*: the logarithms of ``v0, kappa, theta, sigma``, and the inverse
hyperbolic tangent of ``rho``.
"""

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

# A cold start takes its two variances from the surface, and these for the rest.
_TYPICAL_KAPPA = 2.0
_TYPICAL_SIGMA = 0.6
_TYPICAL_RHO = -0.5

# What a unit step in each search coordinate costs, as a volatility error at every node. One
# surface hardly tells kappa from sigma and theta; left free they jump together from day to day,
# and historical simulation would take the jumps for risk.
_STIFFNESS = np.array([0.001, 0.03, 0.003, 0.01, 0.01])
_COLD_STIFFNESS = 0.01
"""The share of the stiffness that holds a cold start, so that few quotes still give one answer."""

_LEAST_VEGA = 0.1
"""A floor on vega, as a share of that at the money, so that a far wing cannot dominate the fit."""
_LEAST_PRICE = 1e-6
"""A floor on prices in the MAPE: a call worth next to nothing has no meaningful relative error."""
_POINTS = 100
"""Residuals are in volatility points, which suits the solver's absolute gradient tolerance."""
_POOR_FIT = 0.15
"""A fit is poor if its root mean square error is above this share of the mean volatility."""
_NEAR_BOUND = 1e-3
"""A coordinate within this of a bound is at it."""
_CLEARLY_BETTER = 0.5
"""A jump of the parameters is worth it only if it cuts the error to less than this share."""
_BUMP = 1e-4
"""The step in each coordinate from which the Jacobian is worked out."""
_MAX_EVALUATIONS = 100
"""A search that needs more evaluations of the residuals has failed."""


class Status(StrEnum):
    """The way in which a calibration ended."""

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
        status: how the search ended.
    """

    parameters: Floats
    mape: float
    rmse: float
    status: Status


def _to_coordinates(parameters: Floats) -> Floats:
    return np.append(np.log(parameters[:4]), np.arctanh(parameters[4]))


def _to_parameters(coordinates: Floats) -> Floats:
    return np.concatenate([np.exp(coordinates[:4]), np.tanh(coordinates[4:])])


_LOWER_COORDINATES = _to_coordinates(LOWER)
_UPPER_COORDINATES = _to_coordinates(UPPER)


def calibrate(
    lattice: Lattice,
    prices: Floats,
    vols: Floats,
    previous: Floats | None = None,
    stiffness: float = 1.0,
) -> HestonFit:
    """Fit one surface by least squares on price errors over vega, with a penalty on moving.

    Args:
        prices, vols: (N,) normalised calls and their implied volatilities.
        previous: (5,) yesterday's parameters, from which the search starts and the penalty is
            measured; or None for a cold start.
        stiffness: scales the penalty; zero removes it.
    """
    if not (prices.shape == vols.shape == (len(lattice),) and np.isfinite([prices, vols]).all()):
        raise InputError("Heston calibration needs a finite price and volatility at each node.")
    if previous is None:
        previous = _cold_start(lattice, vols)
        stiffness *= _COLD_STIFFNESS
    start = _to_coordinates(np.clip(previous, LOWER, UPPER))
    tau = lattice.tau
    least_vega = _LEAST_VEGA * black.vega(0.0, 0.0, tau)
    vega = np.maximum(black.vega(lattice.m, vols * np.sqrt(tau), tau), least_vega)

    solution = _search(lattice, prices, vega, start, stiffness)
    coordinates = start if solution is None else solution
    errors = np.abs(_model_prices(lattice, coordinates[:, None])[:, 0] - prices)
    mape = float(np.mean(errors / np.maximum(prices, _LEAST_PRICE)))
    rmse = float(np.sqrt(np.mean((errors / vega) ** 2)))
    room = np.minimum(coordinates - _LOWER_COORDINATES, _UPPER_COORDINATES - coordinates)
    if solution is None:
        status = Status.FAILED
    elif rmse > _POOR_FIT * vols.mean():
        status = Status.POOR_FIT
    elif room.min() < _NEAR_BOUND:
        status = Status.AT_BOUND
    else:
        status = Status.OK
    return HestonFit(_to_parameters(coordinates), mape, rmse, status)


def _cold_start(lattice: Lattice, vols: Floats) -> Floats:
    """Return (5,) typical parameters, with the variances of the first and the last expiry."""
    v0 = np.median(vols[lattice.slices[0]]) ** 2
    theta = np.median(vols[lattice.slices[-1]]) ** 2
    return np.array([v0, _TYPICAL_KAPPA, theta, _TYPICAL_SIGMA, _TYPICAL_RHO])


def _model_prices(lattice: Lattice, coordinates: Floats) -> Floats:
    """Return (N, M) normalised calls at the nodes, for (5, M) coordinates."""
    return heston_calls(_to_parameters(coordinates), lattice.tau, lattice.m)


def _search(
    lattice: Lattice, prices: Floats, vega: Floats, start: Floats, stiffness: float
) -> Floats | None:
    """Return the (5,) coordinates that fit best, or None if the search or the pricer fails."""
    weights = _POINTS / (vega * np.sqrt(len(lattice)))
    penalty = _POINTS * stiffness * _STIFFNESS
    bumps = _BUMP * np.eye(5, 6, k=1)  # no bump, and then one of each coordinate

    def residuals(coordinates: Floats) -> Floats:
        errors = _model_prices(lattice, coordinates[:, None])[:, 0] - prices
        return np.append(weights * errors, penalty * (coordinates - start))

    def jacobian(coordinates: Floats) -> Floats:
        bumped = _model_prices(lattice, coordinates[:, None] + bumps)
        slopes = (bumped[:, 1:] - bumped[:, :1]) * (weights[:, None] / _BUMP)
        return np.vstack([slopes, np.diag(penalty)])

    try:
        result = scipy.optimize.least_squares(
            residuals,
            start,
            jac=jacobian,
            bounds=(_LOWER_COORDINATES, _UPPER_COORDINATES),
            ftol=1e-5,
            xtol=1e-6,
            max_nfev=_MAX_EVALUATIONS,
        )
    except NumericalError:
        return None
    return result.x if result.success else None


def calibrate_days(
    lattice: Lattice,
    prices: Floats,
    vols: Floats,
    previous: Floats | None = None,
    stiffness: float = 1.0,
) -> list[HestonFit]:
    """Fit (T, N) surfaces in order, so that no fit depends on a later day.

    A warm start that fails, fits poorly or ends at a bound is tried again from cold. The
    other arguments are those of ``calibrate`` for the first day.
    """
    fits = []
    for day_prices, day_vols in zip(prices, vols, strict=True):
        fit = calibrate(lattice, day_prices, day_vols, previous, stiffness)
        if previous is not None and fit.status is not Status.OK:
            cold = calibrate(lattice, day_prices, day_vols, None, stiffness)
            is_better = fit.status is Status.FAILED or cold.rmse < _CLEARLY_BETTER * fit.rmse
            if is_better and cold.status is not Status.FAILED:
                fit = cold
        fits.append(fit)
        previous = fit.parameters
    return fits
