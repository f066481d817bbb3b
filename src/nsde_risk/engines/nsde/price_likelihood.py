"""The likelihood of the next day's spot and prices, by which any two variants can be compared.

Each network's own loss is over its own factors, so that of nSDE-3 says nothing about nSDE-J's.
This one is over the same numbers for all: the log return, and the move of every node's price.
"""

import numpy as np

from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Floats

QUOTE_NOISE = 0.001
"""Every node's move is given this much noise of its own, in volatility. Without it, rounding in
the directions in which smooth surfaces never move would decide the comparison."""


def price_losses(model: MarketModel, history: SurfaceHistory, training: SurfaceHistory) -> Floats:
    """(moves,) the negative log-likelihood of each daily move of ``history``.

    A move is the log return and the N changes of price over vega. It is normal. The primary factors
    have the networks' drift and diffusion, and the secondary ones their AR(1). What no factor
    explains has the covariance that it had in ``training``.
    """
    factors = model.factors
    primary = factors.primary
    basis = factors.loadings / factors.vega
    before = factors.encode(history.prices)[:-1][history.is_move]
    returns = np.diff(np.log(history.spot))[history.is_move]
    changes = np.diff(history.prices / factors.vega, axis=0)[history.is_move]
    changes -= model.secondary.drift(before[:, primary:]) @ basis[primary:]

    # Only the primary factors' covariance changes by the day. So each move is reduced to its best
    # estimate of those factors, and a rest whose law is the same on all days.
    constant = _constant_covariance(model, training)
    weighted_basis = np.linalg.solve(constant, basis[:primary].T)
    estimate_covariance = np.linalg.inv(basis[:primary] @ weighted_basis)
    estimates = changes @ weighted_basis @ estimate_covariance
    rest = changes - estimates @ basis[:primary]
    rest_loss = _normal_loss(rest, constant) - _normal_loss(0 * estimates, estimate_covariance)

    days = model.conditions(history)[np.flatnonzero(history.is_move)]
    drift, diffusion = model.observed_coefficients(history.underlying, days.day.factors, days)
    covariance = STEP * diffusion @ diffusion.transpose(0, 2, 1)
    covariance[:, 1:, 1:] += estimate_covariance
    errors = np.column_stack([returns, estimates]) - STEP * drift
    return rest_loss + _normal_loss(errors, covariance)


def _constant_covariance(model: MarketModel, training: SurfaceHistory) -> Floats:
    """(N, N) of a day's change of price over vega, apart from the primary factors'."""
    factors = model.factors
    unexplained = (training.prices - factors.decode(factors.encode(training.prices))) / factors.vega
    moves = np.diff(unexplained, axis=0)[training.is_move]
    secondary = model.secondary.scale[:, None] * factors.loadings[factors.primary :] / factors.vega
    noise = QUOTE_NOISE**2 * np.eye(len(factors.vega))
    return np.asarray(secondary.T @ secondary + moves.T @ moves / len(moves) + noise)


def _normal_loss(errors: Floats, covariance: Floats) -> Floats:
    """(T,) minus the log density of (T, n) errors, under one (n, n) covariance or T of them."""
    if covariance.ndim == 2:
        solved = np.linalg.solve(covariance, errors.T).T
    else:
        solved = np.linalg.solve(covariance, errors[..., None])[..., 0]
    log_volume = np.linalg.slogdet(2 * np.pi * covariance)[1]
    return np.asarray(((errors * solved).sum(axis=1) + log_volume) / 2)
