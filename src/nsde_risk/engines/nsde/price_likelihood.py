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
    """Return the negative log-likelihood of each daily move of ``history``, as (moves,).

    A move is the log return and the N changes of price over vega. Less the drift of the secondary
    factors, those changes are taken to be ``y = G.T x + e``. Here G is the (d, N) primary basis,
    and the return and the factors' move x are normal with the networks' coefficients. The error e
    is normal too, with a constant covariance R: that of the secondary factors' noise, of what no
    factor explained in ``training``, and of ``QUOTE_NOISE``.

    Only the law of x changes by the day, so no day needs an N x N matrix of its own. The weighted
    least-squares estimate of x has the error covariance ``P = (G R^-1 G.T)^-1``, and with p the
    normal density of a given covariance::

        density(y) = density(estimate) * p(y - G.T estimate; R) / p(0; P)
    """
    factors = model.factors
    d = factors.primary
    basis = factors.loadings / factors.vega
    primary_basis = basis[:d]
    before = model.conditions(history)[np.flatnonzero(history.is_move)]
    returns = np.diff(np.log(history.spot))[history.is_move]
    changes = np.diff(history.prices / factors.vega, axis=0)[history.is_move]
    changes -= model.secondary.drift(before.all_factors[:, d:]) @ basis[d:]

    error_covariance = _constant_covariance(model, training)
    weighted_basis = np.linalg.solve(error_covariance, primary_basis.T)
    estimate_covariance = np.linalg.inv(primary_basis @ weighted_basis)
    estimates = changes @ weighted_basis @ estimate_covariance
    remainder = changes - estimates @ primary_basis
    loss_at_zero = _normal_loss(np.zeros_like(estimates), estimate_covariance)
    remainder_loss = _normal_loss(remainder, error_covariance) - loss_at_zero

    drift, diffusion = model.observed_coefficients(history.underlying, before.day.factors, before)
    covariance = STEP * diffusion @ diffusion.transpose(0, 2, 1)
    covariance[:, 1:, 1:] += estimate_covariance
    errors = np.column_stack([returns, estimates]) - STEP * drift
    return remainder_loss + _normal_loss(errors, covariance)


def _constant_covariance(model: MarketModel, training: SurfaceHistory) -> Floats:
    """Return R, the (N, N) covariance of a day's change of price over vega, given the primaries."""
    factors = model.factors
    secondary_loadings = factors.loadings[factors.primary :]
    secondary_noise = model.secondary.scale[:, None] * secondary_loadings / factors.vega
    secondary_covariance = secondary_noise.T @ secondary_noise

    rebuilt_prices = factors.decode(factors.encode(training.prices))
    unexplained = (training.prices - rebuilt_prices) / factors.vega
    unexplained_moves = np.diff(unexplained, axis=0)[training.is_move]
    unexplained_covariance = unexplained_moves.T @ unexplained_moves / len(unexplained_moves)

    quote_covariance = QUOTE_NOISE**2 * np.eye(len(factors.vega))
    return np.asarray(secondary_covariance + unexplained_covariance + quote_covariance)


def _normal_loss(errors: Floats, covariance: Floats) -> Floats:
    """Return minus the log density of (T, n) errors, under one (n, n) covariance or T of them."""
    if covariance.ndim == 2:
        weighted_errors = np.linalg.solve(covariance, errors.T).T
    else:
        weighted_errors = np.linalg.solve(covariance, errors[..., None])[..., 0]
    squared_lengths = (errors * weighted_errors).sum(axis=1)
    log_determinant = np.linalg.slogdet(2 * np.pi * covariance).logabsdet
    return np.asarray((squared_lengths + log_determinant) / 2)
