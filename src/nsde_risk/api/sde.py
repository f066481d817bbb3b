"""The fitted SDE itself: its state, its coefficients and its paths."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsde_risk.api.arguments import Keys, Model, as_model, underlying_names, whole
from nsde_risk.api.market import current_market
from nsde_risk.engines.nsde.euler import State, tamed_step
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.io.tables.limits import check_rows
from nsde_risk.io.tables.sources import Source
from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.store.saved import SavedModel

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class MarketSde:
    """``dX = drift(X) dt + diffusion(X) dW`` for ``X = (ln S, xi_1, ..., xi_d)`` of one underlying.

    Time is in years of the model, in which a trading day is ``day``. States are (..., 1 + d).
    """

    _saved: SavedModel
    underlying: str
    day = STEP

    @property
    def names(self) -> list[str]:
        """The coordinates of a state."""
        return ["log_spot", *(f"xi{i + 1}" for i in range(self._saved.model.factors.primary))]

    def factors(self, market: Source | None = None, dataset: Keys = None) -> pd.DataFrame:
        """The state on each day of the model's history, continued by ``market`` if given."""
        current = current_market(self._saved, [self.underlying], market, None, dataset)
        for warning in current.warnings:
            logger.warning("%s", warning)
        history, factors = current.histories[self.underlying], self._saved.model.factors
        primary = factors.encode(history.prices)[:, : factors.primary]
        states = np.column_stack([np.log(history.spot), primary])
        return pd.DataFrame(states, pd.DatetimeIndex(history.dates, name="date"), self.names)

    def inside(self, states: ArrayLike) -> Bools:
        """(...) whether the factors lie strictly inside their arbitrage-free region."""
        points = self._checked(states)[..., 1:]
        return np.asarray(self._saved.model.factors.polytope.distances(points).min(axis=-1) > 0)

    def drift(self, states: ArrayLike) -> Floats:
        """(..., 1 + d), a year."""
        return self._coefficients(states)[0]

    def diffusion(self, states: ArrayLike) -> Floats:
        """(..., 1 + d, 1 + d) the lower Cholesky factor of a year's covariance."""
        return self._coefficients(states)[1]

    def paths(
        self, days: int, paths: int = 1, *, start: ArrayLike | None = None, seed: int = 0
    ) -> Floats:
        """(paths, 1 + days, 1 + d) daily tamed Euler steps on Gaussian noise, reflected at faces.

        Args:
            start: one state, by default the last known. It is moved inside if too near a face.
        """
        model = self._saved.model
        days, paths = whole(days, "days", 1, limits.MAX_SIMULATED_DAYS), whole(paths, "paths", 1)
        check_rows(days * paths, "The simulation (days x paths)")
        first = self._checked(self.factors().iloc[-1] if start is None else start)
        if first.ndim != 1:
            raise InputError(f"start must be one state, not an array of shape {first.shape}.")
        rng, rest = np.random.default_rng(whole(seed, "seed", 0)), model.factors.secondary
        state = State(
            first[:1], model.interior(first[None, 1:]), np.zeros((1, rest)), np.zeros(1, bool)
        )
        result = np.empty((paths, 1 + days, len(first)))
        shocks = np.zeros((paths, len(first) + rest))
        for day in range(1 + days):
            if day:
                shocks[:, : len(first)] = rng.standard_normal((paths, len(first)))
                state = tamed_step(model, self.underlying, state, shocks)
            result[:, day, 0], result[:, day, 1:] = state.log_return, state.primary
        return result

    def torch(self) -> "_TorchSde":
        """An object with ``f`` and ``g`` for ``torchsde.sdeint``. It passes no gradients."""
        return _TorchSde(self)

    def __repr__(self) -> str:
        return f"<MarketSde of {self.underlying}: {', '.join(self.names)}>"

    def _coefficients(self, states: ArrayLike) -> tuple[Floats, Floats]:
        x = self._checked(states)
        points = np.ascontiguousarray(x.reshape(-1, x.shape[-1])[:, 1:])
        drift, diffusion = self._saved.model.coefficients(self.underlying, points)
        return drift.reshape(x.shape), diffusion.reshape(*x.shape, x.shape[-1])

    def _checked(self, states: ArrayLike) -> Floats:
        try:
            x = np.asarray(states, dtype=float)
        except (TypeError, ValueError):
            x = np.empty(0)
        if x.shape[-1:] != (len(self.names),) or not np.isfinite(x).all():
            raise InputError(
                f"A state is {len(self.names)} finite numbers: {', '.join(self.names)}."
            )
        return x


@dataclass(frozen=True)
class _TorchSde:
    sde: MarketSde
    noise_type = "general"
    sde_type = "ito"

    def f(self, t: Any, y: Any) -> Any:
        return y.new_tensor(self.sde.drift(_as_array(y)))

    def g(self, t: Any, y: Any) -> Any:
        return y.new_tensor(self.sde.diffusion(_as_array(y)))

    def f_and_g(self, t: Any, y: Any) -> tuple[Any, Any]:
        drift, diffusion = self.sde._coefficients(_as_array(y))
        return y.new_tensor(drift), y.new_tensor(diffusion)


def _as_array(tensor: Any) -> Floats:
    if tensor.requires_grad:
        raise InputError("The fitted SDE runs in NumPy and passes no gradients; detach the state.")
    return np.asarray(tensor.cpu())


def market_sde(model: Model, underlying: str | None = None) -> MarketSde:
    """The SDE that a model has learnt, the paper's section 2.1.

    ``d ln S = a dt + gamma(xi) dW_0`` and ``d xi = mu(xi) dt + sigma(xi) dW``, for the d primary
    factors xi. ``underlying`` may be left out if the model knows only one.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> sde = nr.market_sde(model)
        >>> today = sde.factors().iloc[-1]
        >>> sde.names, sde.drift(today).shape, sde.diffusion(today).shape
        (['log_spot', 'xi1', 'xi2'], (3,), (3, 3))
        >>> paths = sde.paths(days=10, paths=100)
        >>> paths.shape, bool(sde.inside(paths).all())
        ((100, 11, 3), True)
    """
    saved = as_model(model)
    known = saved.model.underlyings
    names = known if underlying is None else underlying_names(underlying)
    if len(names) != 1 or names[0] not in known:
        raise InputError(f"underlying must be one of {', '.join(known)}, not {underlying!r}.")
    return MarketSde(saved, names[0])
