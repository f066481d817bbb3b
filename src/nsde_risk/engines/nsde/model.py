"""The trained market model: a price basis and the dynamics of (ln S, factors)."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.conditions import Conditions
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.engines.nsde.inputs import FACTORS_ALONE, Inputs
from nsde_risk.engines.nsde.secondary import Autoregression
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.learning.network import Network
from nsde_risk.learning.state import LearnedState, finite_array, finite_number, names
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, kernel
from nsde_risk.pricing.lattice import Lattice

Sizes = tuple[int, int, int]
"""As in ``Network.sizes``."""


def index_network(underlying: str) -> str:
    """The name of the network for one index's volatility."""
    return f"index_{underlying}"


@dataclass(frozen=True, eq=False)
class MarketModel:
    """Factor dynamics that all underlyings share, and each one's index dynamics.

    ``d ln S = a dt + gamma(xi) dW_0`` and ``d xi = mu(xi) dt + sigma(xi) dW``: the paper's
    section 2.1. With a ``joint`` network the two noises are correlated, as in its appendix B.2.

    Attributes:
        networks: ``joint`` alone, or ``factors`` and ``index_<underlying>`` for each index.
        index_drift: the constant drift of ln S for each underlying, a year.
        train_end: the last date that any part of the model has seen.
        inputs: what the networks read. With more than the factors, the coefficients also need the
            ``Conditions`` of the day.

    Example:
        >>> import nsde_risk as nr
        >>> market = nr.synthetic_market(small=True, underlyings=["SYN1"])
        >>> model = nr.fit(market, dynamics={"epochs": 2})  # too few for real use
        >>> drift, diffusion = model.model.coefficients("SYN1", np.zeros((4, 2)))
        >>> drift.shape, diffusion.shape
        ((4, 3), (4, 3, 3))
    """

    factors: FactorModel
    boundary: Boundary
    networks: Mapping[str, Network]
    index_drift: Mapping[str, float]
    secondary: Autoregression
    train_end: np.datetime64
    inputs: Inputs = field(default=FACTORS_ALONE, kw_only=True)

    is_tamed: ClassVar[bool] = True
    """Whether the Euler step must guard against wild coefficients."""

    @property
    def underlyings(self) -> tuple[str, ...]:
        return tuple(self.index_drift)

    @property
    def needs_conditions(self) -> bool:
        """Whether the coefficients depend on more than the factors."""
        return bool(self.inputs.formulas)

    def state(self) -> LearnedState:
        """The model as plain values and arrays.

        Every entry is named here, so that renaming a field cannot change the saved format.
        """
        factors = self.factors
        return {
            "lattice": {
                "days": np.asarray(factors.lattice.days, np.float64),
                "m": factors.lattice.m,
                "labels": factors.lattice.labels,
            },
            "factors": {
                "kinds": factors.kinds,
                "vega": factors.vega,
                "mean": factors.mean,
                "basis": factors.basis,
                "liquid": factors.liquid,
            },
            "polytope": {
                "normals": factors.polytope.normals,
                "offsets": factors.polytope.offsets,
                "centre": factors.polytope.centre,
            },
            "kappa": self.boundary.kappa,
            "margin": self.boundary.margin,
            "networks": [{"name": name, **each.state()} for name, each in self.networks.items()],
            "index_drift": self.index_drift,
            "secondary": {
                "intercept": self.secondary.intercept,
                "persistence": self.secondary.persistence,
                "scale": self.secondary.scale,
            },
            "train_end": str(self.train_end.astype("datetime64[D]")),
            "inputs": self.inputs.state(),
        }

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        """The inverse of ``state``. It raises ``ValueError`` if the parts do not fit together."""
        model = cls(**read_parts(state))
        model.check_networks()
        return model

    def network_sizes(self) -> dict[str, Sizes]:
        """The networks that the model needs."""
        d = self.factors.primary
        inputs = self.inputs.count(d)
        if "joint" in self.networks:
            return {"joint": (inputs, d, d + 1)}
        of_indices = {index_network(name): (inputs, 0, 1) for name in self.index_drift}
        return {"factors": (inputs, d, d), **of_indices}

    def check_networks(self) -> None:
        found = {name: network.sizes for name, network in self.networks.items()}
        wanted = self.network_sizes()
        if found != wanted or not self.index_drift:
            raise ValueError(f"its networks have the sizes {found}, and need {wanted}")

    def check_underlying(self, underlying: str) -> None:
        if underlying not in self.index_drift:
            raise InputError(
                f"The model does not know {underlying!r}, only {', '.join(self.underlyings)}."
            )

    def conditions(self, history: SurfaceHistory) -> Conditions:
        """Those of each day of ``history``."""
        return Conditions.observed(self.inputs, self.factors, history)

    def seen_from(self, underlying: str, today: Conditions) -> Self:
        """The model that simulates on from one day. The paper's is the same on every day."""
        return self

    def interior(self, points: Floats) -> Floats:
        """(T, d) the primary factors, moved inside where they are too close to a face."""
        return self.factors.polytope.nearest_inside(points, self.boundary.margin)

    def coefficients(
        self, underlying: str, points: Floats, conditions: Conditions | None = None
    ) -> tuple[Floats, Floats]:
        """Drift (T, 1 + d) and diffusion (T, 1 + d, 1 + d) of (ln S, xi) at (T, d) points.

        Both are for a year of model time. The diffusion is the Cholesky factor of the
        covariance, so that a residual means the same at every point: the index's comes first.
        """
        raw, lower = self.free_coefficients(underlying, points, conditions)
        index = np.full((len(points), 1), self.index_drift[underlying])
        drift = np.hstack([index, self.boundary.correct_drift(points, raw)])
        return drift, _diffusion(self.boundary.shrinkage(points), lower)

    def observed_coefficients(
        self, underlying: str, points: Floats, conditions: Conditions | None
    ) -> tuple[Floats, Floats]:
        """The coefficients with which forecasts from observed days would start."""
        return self.coefficients(underlying, self.interior(points), conditions)

    def free_coefficients(
        self, underlying: str, points: Floats, conditions: Conditions | None
    ) -> tuple[Floats, Floats]:
        """The factors' drift (T, d) and the triangle L (T, 1 + d, 1 + d), with no boundary."""
        self.check_underlying(underlying)
        inputs = required(conditions).network_inputs(points) if self.needs_conditions else points
        if "joint" in self.networks:
            return self.networks["joint"](inputs)
        size = points.shape[1] + 1
        lower = np.zeros((len(points), size, size))
        drift, lower[:, 1:, 1:] = self.networks["factors"](inputs)
        lower[:, :1, :1] = self.networks[index_network(underlying)](inputs)[1]
        return drift, lower

    def secondary_scale(self, conditions: Conditions | None) -> Floats:
        """(q,) or (T, q) the standard deviation of the secondary factors' daily moves."""
        return self.secondary.scale

    def index_volatility(self, history: SurfaceHistory) -> Floats:
        """(T,) gamma on each day, for a year of model time."""
        days = self.conditions(history)
        return self.observed_coefficients(history.underlying, days.day.factors, days)[1][:, 0, 0]


def required(conditions: Conditions | None) -> Conditions:
    """The conditions, for a model that cannot do without them."""
    if conditions is None:
        raise InputError(
            "This model's coefficients depend on the market's path, through dynamics.inputs, and "
            "so are no function of the factors alone. Draw its paths with simulate."
        )
    return conditions


def read_parts(state: LearnedState) -> dict[str, Any]:
    """The fields of a ``MarketModel`` from its state, each checked on its own."""
    factors = _factors(state)
    secondary = Autoregression(
        finite_array(state["secondary"], "intercept", factors.secondary),
        finite_array(state["secondary"], "persistence", factors.secondary),
        finite_array(state["secondary"], "scale", factors.secondary),
    )
    kappa = finite_number(state["kappa"])
    return {
        "factors": factors,
        "boundary": Boundary(factors.polytope, kappa, finite_number(state["margin"])),
        "networks": {entry["name"]: Network.from_state(entry) for entry in state["networks"]},
        "index_drift": {name: finite_number(each) for name, each in state["index_drift"].items()},
        "secondary": secondary,
        "train_end": np.datetime64(datetime.date.fromisoformat(state["train_end"]), "D"),
        "inputs": Inputs.from_state(state["inputs"]),
    }


def lattice_from_state(state: LearnedState) -> Lattice:
    """From the ``days``, ``m`` and ``labels`` of its nodes."""
    labels = names(state["labels"])
    nodes = len(labels)
    limits.check_lattice(nodes)
    return Lattice(finite_array(state, "days", nodes), finite_array(state, "m", nodes), labels)


def _factors(state: LearnedState) -> FactorModel:
    lattice = lattice_from_state(state["lattice"])
    factors = state["factors"]
    kinds = names(factors["kinds"])
    offsets = finite_array(state["polytope"], "offsets", None)
    normals = finite_array(state["polytope"], "normals", len(offsets), len(kinds))
    centre = finite_array(state["polytope"], "centre", len(kinds))
    liquid = None
    if factors["liquid"] is not None:
        liquid = finite_array(factors, "liquid", len(lattice), dtype=np.bool_)
    return FactorModel(
        lattice=lattice,
        kinds=kinds,
        vega=finite_array(factors, "vega", len(lattice)),
        mean=finite_array(factors, "mean", len(lattice)),
        basis=finite_array(factors, "basis", None, len(lattice)),
        polytope=Polytope(normals, offsets, centre),
        liquid=liquid,
    )


@kernel
def _diffusion(omega: Floats, lower: Floats) -> Floats:
    """The Cholesky factor of ``sigma sigma.T`` for ``sigma = diag(1, omega) @ lower``."""
    size = lower.shape[1]
    result, sigma = np.zeros(lower.shape), np.empty((size, size))
    for t in range(len(lower)):
        for j in range(size):
            sigma[0, j] = lower[t, 0, j]
            for i in range(1, size):
                sigma[i, j] = 0.0
                for k in range(1, size):
                    sigma[i, j] += omega[t, i - 1, k - 1] * lower[t, k, j]
        # Gram-Schmidt on sigma's rows, which stays exact on a face, where sigma is singular.
        for i in range(size):
            for k in range(i + 1):
                overlap = 0.0
                for j in range(size):
                    overlap += sigma[i, j] * sigma[k, j]
                result[t, i, k] = overlap if k < i else math.sqrt(overlap)
                for j in range(size):
                    if k < i:
                        sigma[i, j] -= overlap * sigma[k, j]
                    else:
                        sigma[i, j] *= 1 / result[t, i, i] if overlap > 1e-26 else 0.0
    return result
