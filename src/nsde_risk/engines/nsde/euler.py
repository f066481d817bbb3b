"""The tamed Euler scheme for a market model. Noise is passed in."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.nsde.conditions import Conditions
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.market.history import STEP, SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats

_ROOT_STEP = math.sqrt(STEP)


@dataclass(frozen=True, eq=False)
class State:
    """M simulated markets, or one that all scenarios still share.

    Attributes:
        log_return: (M,) since the start.
        primary: (M, d) factors, strictly inside the polytope.
        secondary: (M, q) factors.
        reflected: (M,) whether a step so far has left the polytope and been turned back.
        conditions: carried along each path, where the model or its engine reads them.
    """

    log_return: Floats
    primary: Floats
    secondary: Floats
    reflected: Bools
    conditions: Conditions | None = None

    @classmethod
    def start(cls, model: MarketModel, prices: Floats, today: Conditions | None = None) -> Self:
        """The state of (N,) prices, with the primary factors kept off the faces."""
        d = model.factors.primary
        factors = model.factors.encode(prices[None])
        primary = model.interior(factors[:, :d])
        return cls(np.zeros(1), primary, factors[:, d:], np.zeros(1, bool), today)

    @classmethod
    def at_end_of(cls, history: SurfaceHistory, model: MarketModel) -> Self:
        """The state of the last day, with all that the model needs to step on from it."""
        today = model.conditions(history)[-1:] if model.needs_conditions else None
        return cls.start(model, history.prices[-1], today)

    @property
    def factors(self) -> Floats:
        """(M, d + q)."""
        return np.hstack([self.primary, self.secondary])


def tamed_step(
    model: MarketModel, underlying: str, state: State, shocks: Floats, pull: Floats | None = None
) -> State:
    """Move one day on, given (M, 1 + d + q) shocks Z of unit variance: the paper's section 3.6.

    ``xi' = xi + tame(mu) dt + tame(sigma) Z sqrt(dt)``, with ``tame(f) = f / (1 + |f| sqrt(dt))``,
    which bounds a step wherever a network gives wild values. Only the diffusion of ln S is tamed.
    A step that would leave the polytope is reflected.

    Args:
        pull: (M, d + q) a further move of the factors, which is not tamed.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> today = State.start(model.model, model.histories["SYN1"].prices[-1])
        >>> shocks = np.random.default_rng(0).normal(size=(1000, 16))
        >>> tomorrow = tamed_step(model.model, "SYN1", today, shocks)
        >>> tomorrow.log_return.shape, tomorrow.primary.shape, tomorrow.secondary.shape
        ((1000,), (1000, 2), (1000, 13))
    """
    size = 1 + model.factors.primary
    drift, diffusion = model.coefficients(underlying, state.primary, state.conditions)
    if model.is_tamed:
        for part in (drift[:, 1:], diffusion[:, :1], diffusion[:, 1:]):
            norm = np.sqrt(np.sum(part**2, axis=tuple(range(1, part.ndim)), keepdims=True))
            part /= 1 + norm * _ROOT_STEP
    change = drift * STEP + np.einsum("...ij,...j->...i", diffusion, shocks[:, :size]) * _ROOT_STEP
    primary = state.primary + change[:, 1:]
    secondary_change = model.secondary.drift(state.secondary)
    secondary_change = secondary_change + model.secondary_scale(state.conditions) * shocks[:, size:]
    secondary = state.secondary + secondary_change
    if pull is not None:
        primary += pull[:, : size - 1]
        secondary += pull[:, size - 1 :]
    reflected = model.boundary.confine(np.broadcast_to(state.primary, primary.shape), primary)

    conditions = state.conditions
    if conditions is not None:
        conditions = conditions.after(change[:, 0], np.hstack([primary, secondary]) - state.factors)
    log_return = state.log_return + change[:, 0]
    return State(log_return, primary, secondary, state.reflected | reflected, conditions)
