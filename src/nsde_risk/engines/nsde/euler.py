"""The tamed Euler scheme for a market model. Noise is passed in."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.market.history import STEP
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
    """

    log_return: Floats
    primary: Floats
    secondary: Floats
    reflected: Bools

    @classmethod
    def start(cls, model: MarketModel, prices: Floats) -> Self:
        """The state of (N,) prices, with the primary factors kept off the faces."""
        d, factors = model.factors.primary, model.factors.encode(prices[None])
        return cls(np.zeros(1), model.interior(factors[:, :d]), factors[:, d:], np.zeros(1, bool))

    @property
    def factors(self) -> Floats:
        """(M, d + q)."""
        return np.hstack([self.primary, self.secondary])


def tamed_step(model: MarketModel, underlying: str, state: State, shocks: Floats) -> State:
    """Move one day on, given (M, 1 + d + q) shocks Z of unit variance: the paper's section 3.6.

    ``xi' = xi + tame(mu) dt + tame(sigma) Z sqrt(dt)``, with ``tame(f) = f / (1 + |f| sqrt(dt))``,
    which bounds a step wherever a network gives wild values. Only the diffusion of ln S is tamed.
    A step that would leave the polytope is reflected.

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
    drift, diffusion = model.coefficients(underlying, state.primary)
    for part in (drift[:, 1:], diffusion[:, :1], diffusion[:, 1:]):
        norm = np.sqrt(np.sum(part**2, axis=tuple(range(1, part.ndim)), keepdims=True))
        part /= 1 + norm * _ROOT_STEP
    change = drift * STEP + np.einsum("...ij,...j->...i", diffusion, shocks[:, :size]) * _ROOT_STEP
    primary = state.primary + change[:, 1:]
    reflected = model.boundary.confine(np.broadcast_to(state.primary, primary.shape), primary)
    secondary = model.secondary.drift(state.secondary) + model.secondary.scale * shocks[:, size:]
    return State(
        state.log_return + change[:, 0],
        primary,
        state.secondary + secondary,
        state.reflected | reflected,
    )
