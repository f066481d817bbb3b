"""The paper's SDE with coefficients that are bounded multiples of the volatility level."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from nsde_risk.engines.nsde.conditions import Conditions
from nsde_risk.engines.nsde.model import MarketModel, Sizes, read_parts, required
from nsde_risk.learning.state import LearnedState, finite_array, finite_number
from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Floats

LARGEST_DRIFT = 0.1
"""In daily standard deviations."""
_CLEARANCE = 5.0
"""A forecast starts at least this many daily standard deviations from every face."""
_REACH = 2.0
"""Noise shrinks only within this many of a face."""


@dataclass(frozen=True)
class Block:
    """The coordinates of (ln S, xi) that one network describes.

    Its outputs are a drift for each factor among them, and then the rows of a lower triangle.
    """

    first: int
    size: int

    @property
    def coordinates(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def drifts(self) -> int:
        return self.size - 1 if self.first == 0 else self.size

    @property
    def outputs(self) -> int:
        return self.drifts + self.size * (self.size + 1) // 2


def blocks(primary: int, joint: bool) -> dict[str, Block]:
    """By network. All underlyings share the index's too, since its output has no unit."""
    if joint:
        return {"joint": Block(0, 1 + primary)}
    return {"factors": Block(1, primary), "index": Block(0, 1)}


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelModel(MarketModel):
    """``diffusion = volatility * constant @ B``, where networks give the triangle B.

    With u the tanh of an output, B has ``bound**u`` on its diagonal and ``u ln(bound)`` below. So
    outputs of zero leave the constants, and no market, however far from the training range, takes
    the coefficients far from them.

    Attributes:
        constants: by underlying, the (1 + d, 1 + d) Cholesky factor of a year's covariance of
            (ln S, xi), for an at-the-money volatility of one.
        usual_volatility: the training days' median, at which the secondary factors have the scale
            of their AR(1).
        network_weight: the share of each u that is taken. It is the engine's, and is not saved.
    """

    bound: float
    constants: Mapping[str, Floats]
    usual_volatility: float
    network_weight: float = 1.0

    # Taming would only understate bounded coefficients, and most of all in a crisis.
    is_tamed: ClassVar[bool] = False

    @property
    def needs_conditions(self) -> bool:
        return True

    def state(self) -> LearnedState:
        own = {
            "bound": self.bound,
            "constants": self.constants,
            "usual_volatility": self.usual_volatility,
        }
        return {**super().state(), **own}

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        parts = read_parts(state)
        size = 1 + parts["factors"].primary
        constants = {
            name: finite_array(state["constants"], name, size, size)
            for name in parts["index_drift"]
        }
        model = cls(
            **parts,
            bound=finite_number(state["bound"]),
            constants=constants,
            usual_volatility=finite_number(state["usual_volatility"]),
        )
        if model.bound <= 1 or model.usual_volatility <= 0:
            raise ValueError("its bound or its usual volatility is too low")
        model.check_networks()
        return model

    def network_sizes(self) -> dict[str, Sizes]:
        inputs = self.inputs.count(self.factors.primary)
        return {name: (inputs, block.outputs, 0) for name, block in self._blocks.items()}

    def interior(self, points: Floats) -> Floats:
        """The points themselves: in this model it is the faces that move."""
        return points

    def seen_from(self, underlying: str, today: Conditions) -> Self:
        """The same with boundary conditions that act only close to a face, and not today.

        A real market is free of arbitrage even where its primary factors alone are not. So a face
        that it has neared or crossed is moved out, and its risk stays two-sided.
        """
        self.check_underlying(underlying)
        daily_noise = self.constants[underlying][1:] * today.volatility[0] * math.sqrt(STEP)
        towards_faces = np.linalg.norm(self.factors.polytope.normals @ daily_noise, axis=1)
        boundary = self.boundary.around(
            today.day.factors[0], _CLEARANCE * towards_faces, _REACH * float(towards_faces.min())
        )
        return replace(self, boundary=boundary)

    def observed_coefficients(
        self, underlying: str, points: Floats, conditions: Conditions | None
    ) -> tuple[Floats, Floats]:
        """No boundary condition acts on the day from which the model is seen."""
        factor_drift, diffusion = self.free_coefficients(underlying, points, conditions)
        index_drift = np.full((len(points), 1), self.index_drift[underlying])
        return np.hstack([index_drift, factor_drift]), diffusion

    def free_coefficients(
        self, underlying: str, points: Floats, conditions: Conditions | None
    ) -> tuple[Floats, Floats]:
        self.check_underlying(underlying)
        conditions = required(conditions)
        inputs = conditions.network_inputs(points)
        size = 1 + self.factors.primary
        standard_drift = np.zeros((len(points), size))
        triangle = np.zeros((len(points), size, size))
        for name, block in self._blocks.items():
            outputs = self.network_weight * np.tanh(self.networks[name].predict(inputs))
            standard_drift[:, size - block.drifts :] += LARGEST_DRIFT * outputs[:, : block.drifts]
            rows, columns = np.tril_indices(block.size)
            entries = math.log(self.bound) * outputs[:, block.drifts :]
            triangle[:, block.first + rows, block.first + columns] = entries
        diagonal = np.arange(size)
        triangle[:, diagonal, diagonal] = np.exp(triangle[:, diagonal, diagonal])

        constant = self.constants[underlying]
        volatility = conditions.volatility[:, None]
        drift = volatility * (standard_drift @ constant[1:].T) / math.sqrt(STEP)
        return drift, volatility[:, None] * (constant @ triangle)

    def secondary_scale(self, conditions: Conditions | None) -> Floats:
        level = required(conditions).volatility / self.usual_volatility
        return np.outer(level, self.secondary.scale)

    @property
    def _blocks(self) -> dict[str, Block]:
        return blocks(self.factors.primary, "joint" in self.networks)
