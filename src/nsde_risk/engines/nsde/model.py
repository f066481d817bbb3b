"""The trained market model: a price basis and the dynamics of (ln S, factors)."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.conditions import MarketConditions, require_conditions
from nsde_risk.engines.nsde.factors.model import FactorModel
from nsde_risk.engines.nsde.factors.polytope import Polytope
from nsde_risk.engines.nsde.inputs import FACTORS_ALONE, NetworkInputs
from nsde_risk.engines.nsde.kernels import shrunk_diffusion
from nsde_risk.engines.nsde.secondary import Autoregression
from nsde_risk.errors import InputError
from nsde_risk.io import limits
from nsde_risk.learning.network import Network
from nsde_risk.learning.state import LearnedState, finite_array, finite_number, names
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import Lattice

NetworkSizes = tuple[int, int, int]
"""A network's number of inputs, its number of drifts, and the size n of its n x n matrix L."""


class SdeCoefficients(NamedTuple):
    """The coefficients of (ln S, xi) at T points, for a year of model time.

    Attributes:
        drift: (T, 1 + d).
        diffusion: (T, 1 + d, 1 + d) the lower Cholesky factor of the covariance, so that a
            residual means the same at every point. The index comes first.
    """

    drift: Floats
    diffusion: Floats


def index_network(underlying: str) -> str:
    """Return the name of the network for one index's volatility."""
    return f"index_{underlying}"


@dataclass(frozen=True, eq=False)
class MarketModel:
    """The dynamics of the factors, which all underlyings share, and those of each one's index.

    As in the paper's section 2.1, networks of the primary factors xi give gamma, mu and sigma in::

        d ln S = a dt      + gamma(xi) dW_0
        d xi   = mu(xi) dt + sigma(xi) dW

    With a ``joint`` network the two noises are correlated, as in the paper's appendix B.2.

    Attributes:
        factors: the price basis, which turns prices into factors and back.
        boundary: what makes mu and sigma keep the factors free of static arbitrage.
        networks: ``joint`` alone, or ``factors`` and ``index_<underlying>`` for each index.
        index_drift: the constant drift a of ln S for each underlying, a year.
        secondary: the AR(1) of the secondary factors.
        train_end: the last date that any part of the model has seen.
        inputs: what the networks read. With more than the factors, the coefficients also need the
            ``MarketConditions`` of the day.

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
    inputs: NetworkInputs = field(default=FACTORS_ALONE, kw_only=True)

    is_tamed: ClassVar[bool] = True
    """Whether the Euler step must guard against wild coefficients."""

    @property
    def underlyings(self) -> tuple[str, ...]:
        """The underlyings on which the model was trained, and which it can simulate."""
        return tuple(self.index_drift)

    @property
    def needs_conditions(self) -> bool:
        """Whether the coefficients depend on more than the factors."""
        return bool(self.inputs.formulas)

    def coefficients(
        self, underlying: str, points: Floats, conditions: MarketConditions | None = None
    ) -> SdeCoefficients:
        """Return the drift and the diffusion at (T, d) primary factors, held to the polytope."""
        raw_drift, lower = self.free_coefficients(underlying, points, conditions)
        factor_drift = self.boundary.correct_drift(points, raw_drift)
        return SdeCoefficients(
            drift=self.with_index_drift(underlying, factor_drift),
            diffusion=shrunk_diffusion(self.boundary.shrinkage(points), lower),
        )

    def observed_coefficients(
        self, underlying: str, points: Floats, conditions: MarketConditions | None
    ) -> SdeCoefficients:
        """Return the coefficients with which forecasts from T observed days would start.

        A day that is too close to a face, or beyond one, is first moved inside.
        """
        return self.coefficients(underlying, self.interior(points), conditions)

    def free_coefficients(
        self, underlying: str, points: Floats, conditions: MarketConditions | None
    ) -> tuple[Floats, Floats]:
        """Return what the networks give at (T, d) points, before any boundary condition acts.

        Returns:
            The factors' raw drift (T, d), and the lower triangle L (T, 1 + d, 1 + d).
        """
        self.check_underlying(underlying)
        inputs = points
        if self.needs_conditions:
            inputs = require_conditions(conditions).network_inputs(points)
        if "joint" in self.networks:
            return self.networks["joint"](inputs)

        raw_drift, factor_lower = self.networks["factors"](inputs)
        _, gamma = self.networks[index_network(underlying)](inputs)
        size = 1 + points.shape[1]
        lower = np.zeros((len(points), size, size))
        lower[:, :1, :1] = gamma
        lower[:, 1:, 1:] = factor_lower
        return raw_drift, lower

    def with_index_drift(self, underlying: str, factor_drift: Floats) -> Floats:
        """Return the (T, 1 + d) drift of (ln S, xi), given that of the factors."""
        index_drift = np.full((len(factor_drift), 1), self.index_drift[underlying])
        return np.hstack([index_drift, factor_drift])

    def secondary_scale(self, conditions: MarketConditions | None) -> Floats:
        """Return the standard deviations of the secondary factors' daily moves, (q,) or (T, q)."""
        return self.secondary.scale

    def index_volatility(self, history: SurfaceHistory) -> Floats:
        """Return the (T,) volatility gamma of the index on each day, for a year of model time."""
        days = self.conditions(history)
        coefficients = self.observed_coefficients(history.underlying, days.day.factors, days)
        return coefficients.diffusion[:, 0, 0]

    def conditions(self, history: SurfaceHistory) -> MarketConditions:
        """Return the factors and the networks' other inputs on each day of ``history``."""
        return MarketConditions.observed(self.inputs, self.factors, history)

    def seen_from(self, underlying: str, today: MarketConditions) -> Self:
        """Return the model that simulates on from one day. The paper's is the same on every day."""
        return self

    def interior(self, points: Floats) -> Floats:
        """Return (T, d) primary factors, moved inside where they are too close to a face."""
        return self.factors.polytope.nearest_inside(points, self.boundary.margin)

    def check_underlying(self, underlying: str) -> None:
        """Refuse an underlying on which the model was not trained."""
        if underlying not in self.index_drift:
            raise InputError(
                f"The model does not know {underlying!r}, only {', '.join(self.underlyings)}."
            )

    def network_sizes(self) -> dict[str, NetworkSizes]:
        """Return, by name, the sizes of the networks that the model needs."""
        d = self.factors.primary
        inputs = self.inputs.count(d)
        if "joint" in self.networks:
            return {"joint": (inputs, d, d + 1)}
        index_sizes = {index_network(name): (inputs, 0, 1) for name in self.index_drift}
        return {"factors": (inputs, d, d), **index_sizes}

    def check_networks(self) -> None:
        """Raise ``ValueError`` unless the model has an underlying and the networks it needs."""
        found = {name: network.sizes for name, network in self.networks.items()}
        needed = self.network_sizes()
        if found != needed or not self.index_drift:
            raise ValueError(f"its networks have the sizes {found}, and need {needed}")

    def state(self) -> LearnedState:
        """Return the model as plain values and arrays.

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
            "networks": [
                {"name": name, **network.state()} for name, network in self.networks.items()
            ],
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
        """Rebuild a model from its ``state``, or raise ``ValueError`` if the parts do not fit."""
        model = cls(**fields_from_state(state))
        model.check_networks()
        return model


def fields_from_state(state: LearnedState) -> dict[str, Any]:
    """Return the fields of a ``MarketModel`` from its state, each checked on its own."""
    factors = _factors_from_state(state)
    secondary = Autoregression(
        intercept=finite_array(state["secondary"], "intercept", factors.secondary),
        persistence=finite_array(state["secondary"], "persistence", factors.secondary),
        scale=finite_array(state["secondary"], "scale", factors.secondary),
    )
    boundary = Boundary(
        factors.polytope, kappa=finite_number(state["kappa"]), margin=finite_number(state["margin"])
    )
    return {
        "factors": factors,
        "boundary": boundary,
        "networks": {entry["name"]: Network.from_state(entry) for entry in state["networks"]},
        "index_drift": {name: finite_number(drift) for name, drift in state["index_drift"].items()},
        "secondary": secondary,
        "train_end": np.datetime64(datetime.date.fromisoformat(state["train_end"]), "D"),
        "inputs": NetworkInputs.from_state(state["inputs"]),
    }


def lattice_from_state(state: LearnedState) -> Lattice:
    """Rebuild a lattice from the saved ``days``, ``m`` and ``labels`` of its nodes."""
    labels = names(state["labels"])
    nodes = len(labels)
    limits.check_lattice(nodes)
    return Lattice(finite_array(state, "days", nodes), finite_array(state, "m", nodes), labels)


def _factors_from_state(state: LearnedState) -> FactorModel:
    """Rebuild the price basis and its polytope, checking that their shapes agree."""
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
