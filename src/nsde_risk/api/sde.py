"""The fitted SDE itself: its state, its coefficients and its paths."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsde_risk.api.arguments import Keys, Model, as_model, as_whole_number, underlying_names
from nsde_risk.api.market import current_market
from nsde_risk.engines.nsde.euler import SdeState, tamed_step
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
    """The SDE ``dX = drift(X) dt + diffusion(X) dW`` of one underlying.

    A state is ``X = (ln S, xi_1, ..., xi_d)``, for the spot S and the d primary factors xi, so an
    array of states has the shape (..., 1 + d). Time is in years of the model, in which a trading
    day is ``day``.
    """

    _saved: SavedModel
    underlying: str
    day = STEP

    @property
    def names(self) -> list[str]:
        """The coordinates of a state."""
        return ["log_spot", *(f"xi{i + 1}" for i in range(self._saved.model.factors.primary))]

    def factors(self, market: Source | None = None, dataset: Keys = None) -> pd.DataFrame:
        """Return the state on each day of the model's history, continued by any ``market``."""
        current = current_market(self._saved, [self.underlying], market, None, dataset)
        for warning in current.warnings:
            logger.warning("%s", warning)
        history = current.histories[self.underlying]
        factors = self._saved.model.factors
        primary = factors.encode(history.prices)[:, : factors.primary]
        states = np.column_stack([np.log(history.spot), primary])
        dates = pd.DatetimeIndex(history.dates, name="date")
        return pd.DataFrame(states, index=dates, columns=self.names)

    def inside(self, states: ArrayLike) -> Bools:
        """Tell whether each state's factors lie strictly inside their arbitrage-free region."""
        primary = self._as_states(states)[..., 1:]
        face_distances = self._saved.model.factors.polytope.distances(primary)
        return np.asarray(face_distances.min(axis=-1) > 0)

    def drift(self, states: ArrayLike) -> Floats:
        """Return the drift a year at each state, with shape (..., 1 + d)."""
        drift, _ = self._coefficients(states)
        return drift

    def diffusion(self, states: ArrayLike) -> Floats:
        """Return the lower Cholesky factor of a year's covariance, as (..., 1 + d, 1 + d)."""
        _, diffusion = self._coefficients(states)
        return diffusion

    def paths(
        self, days: int, paths: int = 1, *, start: ArrayLike | None = None, seed: int = 0
    ) -> Floats:
        """Simulate daily tamed Euler steps on Gaussian noise, reflected at the region's faces.

        Args:
            start: one state, by default the last known. It is moved inside if too near a face.

        Returns:
            (paths, 1 + days, 1 + d) states, of which each path's first is the start.
        """
        model = self._saved.model
        days = as_whole_number(days, "days", least=1, most=limits.MAX_SIMULATED_DAYS)
        paths = as_whole_number(paths, "paths", least=1)
        check_rows(days * paths, "The simulation (days x paths)")
        first = self._as_states(self.factors().iloc[-1] if start is None else start)
        if first.ndim != 1:
            raise InputError(f"start must be one state, not an array of shape {first.shape}.")
        rng = np.random.default_rng(as_whole_number(seed, "seed", least=0))

        # The step adds to a log return, so starting that at ln S makes it follow ln S.
        log_spot = first[:1]
        primary = model.interior(first[None, 1:])
        secondary = np.zeros((1, model.factors.secondary))
        reflected = np.zeros(1, bool)
        state = SdeState(log_spot, primary, secondary, reflected)
        dimension = len(first)
        # The secondary factors are no part of this SDE, so their shocks stay zero.
        shocks = np.zeros((paths, dimension + model.factors.secondary))
        states = np.empty((paths, 1 + days, dimension))
        for day in range(1 + days):
            if day > 0:
                shocks[:, :dimension] = rng.standard_normal((paths, dimension))
                state = tamed_step(model, self.underlying, state, shocks)
            states[:, day, 0] = state.log_return
            states[:, day, 1:] = state.primary
        return states

    def torch(self) -> "_TorchSde":
        """Return an object with ``f`` and ``g`` for ``torchsde.sdeint``. It passes no gradients."""
        return _TorchSde(self)

    def __repr__(self) -> str:
        return f"<MarketSde of {self.underlying}: {', '.join(self.names)}>"

    def _coefficients(self, states: ArrayLike) -> tuple[Floats, Floats]:
        """Return the drift and the diffusion at each state, from one pass of the networks."""
        array = self._as_states(states)
        dimension = array.shape[-1]
        primary = np.ascontiguousarray(array.reshape(-1, dimension)[:, 1:])
        drift, diffusion = self._saved.model.coefficients(self.underlying, primary)
        return drift.reshape(array.shape), diffusion.reshape(*array.shape, dimension)

    def _as_states(self, states: ArrayLike) -> Floats:
        """Return finite states as an array of shape (..., 1 + d), and refuse anything else."""
        problem = f"A state is {len(self.names)} finite numbers: {', '.join(self.names)}."
        try:
            array = np.asarray(states, dtype=float)
        except (TypeError, ValueError):
            raise InputError(problem) from None
        if array.shape[-1:] != (len(self.names),) or not np.isfinite(array).all():
            raise InputError(problem)
        return array


@dataclass(frozen=True)
class _TorchSde:
    """A ``MarketSde`` under the names that torchsde expects. The time ``t`` plays no part."""

    sde: MarketSde
    noise_type = "general"
    sde_type = "ito"

    def f(self, t: Any, y: Any) -> Any:
        """Return the drift at the states ``y``."""
        return y.new_tensor(self.sde.drift(_as_array(y)))

    def g(self, t: Any, y: Any) -> Any:
        """Return the diffusion at the states ``y``."""
        return y.new_tensor(self.sde.diffusion(_as_array(y)))

    def f_and_g(self, t: Any, y: Any) -> tuple[Any, Any]:
        """Return both, from one pass of the networks."""
        drift, diffusion = self.sde._coefficients(_as_array(y))
        return y.new_tensor(drift), y.new_tensor(diffusion)


def _as_array(tensor: Any) -> Floats:
    if tensor.requires_grad:
        raise InputError("The fitted SDE runs in NumPy and passes no gradients; detach the state.")
    return np.asarray(tensor.cpu())


def market_sde(model: Model, underlying: str | None = None) -> MarketSde:
    """Return the SDE that a model has learnt, the paper's section 2.1.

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
