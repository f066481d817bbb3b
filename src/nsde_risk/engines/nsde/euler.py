"""The tamed Euler scheme of the paper's section 3.6. The caller supplies the noise."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.nsde.conditions import MarketConditions
from nsde_risk.engines.nsde.model import MarketModel, SdeCoefficients
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats

_ROOT_STEP = math.sqrt(STEP)


@dataclass(frozen=True, eq=False)
class SdeState:
    """M simulated markets on one day. At the start M is one, since all paths share that market.

    Attributes:
        log_return: (M,) of the index since the start.
        primary: (M, d) factors, strictly inside the polytope of the model's boundary.
        secondary: (M, q) factors.
        reflected: (M,) whether a step so far has left the polytope and been turned back.
        conditions: carried along each path, where the model or its engine reads them.
    """

    log_return: Floats
    primary: Floats
    secondary: Floats
    reflected: Bools
    conditions: MarketConditions | None = None

    @classmethod
    def start(
        cls, model: MarketModel, prices: Floats, today: MarketConditions | None = None
    ) -> Self:
        """Return the state of (N,) normalised calls, with the primary factors off the faces."""
        d = model.factors.primary
        factors = model.factors.encode(prices[None])
        return cls(
            log_return=np.zeros(1),
            primary=model.interior(factors[:, :d]),
            secondary=factors[:, d:],
            reflected=np.zeros(1, bool),
            conditions=today,
        )

    @classmethod
    def at_end_of(cls, history: SurfaceHistory, model: MarketModel) -> Self:
        """Return the state of the last day, with all that the model needs to step on from it."""
        today = model.conditions(history)[-1:] if model.needs_conditions else None
        return cls.start(model, history.prices[-1], today)

    @property
    def factors(self) -> Floats:
        """The (M, d + q) primary and secondary factors, side by side."""
        return np.hstack([self.primary, self.secondary])


def tamed_step(
    model: MarketModel, underlying: str, state: SdeState, shocks: Floats, pull: Floats | None = None
) -> SdeState:
    """Move M paths one day on.

    With ``tame(f) = f / (1 + |f| sqrt(dt))``, which bounds a step wherever a network gives wild
    values, the index and the primary factors move by::

        ln S' = ln S + a dt        + tame(gamma) Z sqrt(dt)
        xi'   = xi   + tame(mu) dt + tame(sigma) Z sqrt(dt)

    The secondary factors follow their AR(1). A step that would leave the polytope is reflected.

    Args:
        shocks: (M, 1 + d + q) the noise Z, of unit variance: the index's, and then each factor's.
        pull: (M, d + q) a further move of the factors, which is not tamed.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> today = SdeState.start(model.model, model.histories["SYN1"].prices[-1])
        >>> shocks = np.random.default_rng(0).normal(size=(1000, 16))
        >>> tomorrow = tamed_step(model.model, "SYN1", today, shocks)
        >>> tomorrow.log_return.shape, tomorrow.primary.shape, tomorrow.secondary.shape
        ((1000,), (1000, 2), (1000, 13))
    """
    d = model.factors.primary
    coefficients = model.coefficients(underlying, state.primary, state.conditions)
    if model.is_tamed:
        _tame_in_place(coefficients)
    noise = np.einsum("...ij,...j->...i", coefficients.diffusion, shocks[:, : 1 + d])
    change = coefficients.drift * STEP + noise * _ROOT_STEP
    daily_return = change[:, 0]
    primary = state.primary + change[:, 1:]

    secondary_noise = model.secondary_scale(state.conditions) * shocks[:, 1 + d :]
    secondary_change = model.secondary.drift(state.secondary) + secondary_noise
    secondary = state.secondary + secondary_change

    if pull is not None:
        primary += pull[:, :d]
        secondary += pull[:, d:]
    reflected = model.boundary.confine(np.broadcast_to(state.primary, primary.shape), primary)

    conditions = state.conditions
    if conditions is not None:
        factor_changes = np.hstack([primary, secondary]) - state.factors
        conditions = conditions.after(daily_return, factor_changes)
    return SdeState(
        log_return=state.log_return + daily_return,
        primary=primary,
        secondary=secondary,
        reflected=state.reflected | reflected,
        conditions=conditions,
    )


def _tame_in_place(coefficients: SdeCoefficients) -> None:
    """Divide each path's mu, gamma and sigma by ``1 + norm * sqrt(dt)``, each with its own norm.

    The norm of a matrix is Frobenius's. The index's drift is a constant, and needs no taming.
    """
    mu = coefficients.drift[:, 1:]
    gamma = coefficients.diffusion[:, :1]
    sigma = coefficients.diffusion[:, 1:]
    for coefficient in (mu, gamma, sigma):
        axes_within_path = tuple(range(1, coefficient.ndim))
        norm = np.sqrt(np.sum(coefficient**2, axis=axes_within_path, keepdims=True))
        coefficient /= 1 + norm * _ROOT_STEP
