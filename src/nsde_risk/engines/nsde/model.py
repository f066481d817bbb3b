"""The trained market model: a price basis and the dynamics of (ln S, factors)."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.engines.nsde.secondary import Autoregression
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.learning.network import Network
from nsde_risk.learning.state import LearnedState, finite_array, finite_number, names
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, kernel
from nsde_risk.pricing.lattice import Lattice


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

    @property
    def underlyings(self) -> tuple[str, ...]:
        return tuple(self.index_drift)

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
        }

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        """The inverse of ``state``. It raises ``ValueError`` if the parts do not fit together."""
        factors = _factors(state)
        index_drift = {name: finite_number(drift) for name, drift in state["index_drift"].items()}
        networks = {entry["name"]: Network.from_state(entry) for entry in state["networks"]}
        d = factors.primary
        wanted = {"factors": (d, d, d)} | {index_network(name): (d, 0, 1) for name in index_drift}
        if "joint" in networks:
            wanted = {"joint": (d, d, d + 1)}
        found = {name: network.sizes for name, network in networks.items()}
        if found != wanted or not index_drift:
            raise ValueError(f"its networks have the sizes {found}, and need {wanted}")
        secondary = Autoregression(
            finite_array(state["secondary"], "intercept", factors.secondary),
            finite_array(state["secondary"], "persistence", factors.secondary),
            finite_array(state["secondary"], "scale", factors.secondary),
        )
        kappa = finite_number(state["kappa"])
        boundary = Boundary(factors.polytope, kappa, finite_number(state["margin"]))
        train_end = np.datetime64(datetime.date.fromisoformat(state["train_end"]), "D")
        return cls(factors, boundary, networks, index_drift, secondary, train_end)

    def interior(self, points: Floats) -> Floats:
        """(T, d) the primary factors, moved inside where they are too close to a face."""
        return self.factors.polytope.nearest_inside(points, self.boundary.margin)

    def coefficients(self, underlying: str, points: Floats) -> tuple[Floats, Floats]:
        """Drift (T, 1 + d) and diffusion (T, 1 + d, 1 + d) of (ln S, xi) at (T, d) points.

        Both are for a year of model time. The diffusion is the Cholesky factor of the
        covariance, so that a residual means the same at every point: the index's comes first.
        """
        if underlying not in self.index_drift:
            raise InputError(
                f"The model does not know {underlying!r}, only {', '.join(self.underlyings)}."
            )
        if "joint" in self.networks:
            raw, lower = self.networks["joint"](points)
        else:
            size = points.shape[1] + 1
            lower = np.zeros((len(points), size, size))
            raw, lower[:, 1:, 1:] = self.networks["factors"](points)
            lower[:, :1, :1] = self.networks[index_network(underlying)](points)[1]
        index = np.full((len(points), 1), self.index_drift[underlying])
        drift = np.hstack([index, self.boundary.correct_drift(points, raw)])
        return drift, _diffusion(self.boundary.shrinkage(points), lower)

    def index_volatility(self, history: SurfaceHistory) -> Floats:
        """(T,) gamma on each day, for a year of model time."""
        points = self.interior(self.factors.encode(history.prices)[:, : self.factors.primary])
        return self.coefficients(history.underlying, points)[1][:, 0, 0]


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
    return FactorModel(
        lattice=lattice,
        kinds=kinds,
        vega=finite_array(factors, "vega", len(lattice)),
        mean=finite_array(factors, "mean", len(lattice)),
        basis=finite_array(factors, "basis", None, len(lattice)),
        polytope=Polytope(normals, offsets, centre),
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
