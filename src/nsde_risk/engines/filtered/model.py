"""The paper's SDE with coefficients that are bounded multiples of the volatility level."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from nsde_risk.engines.nsde.conditions import MarketConditions, require_conditions
from nsde_risk.engines.nsde.model import (
    MarketModel,
    NetworkSizes,
    SdeCoefficients,
    fields_from_state,
)
from nsde_risk.learning.state import LearnedState, finite_array, finite_number
from nsde_risk.market.history import STEP
from nsde_risk.numerics.arrays import Floats

LARGEST_DRIFT = 0.1
"""The largest drift that a network can give a factor, in daily standard deviations."""
_FACE_CLEARANCE = 5.0
"""A forecast starts at least this many daily standard deviations from every face."""
_FACE_REACH = 2.0
"""Noise shrinks only within this many daily standard deviations of a face."""


@dataclass(frozen=True)
class CoordinateBlock:
    """The consecutive coordinates of (ln S, xi_1, ..., xi_d) that one network describes.

    The network's outputs are a drift for each factor among them, and then the rows of a lower
    triangle. The index has no drift output, since its drift is a constant.

    Attributes:
        first: the first coordinate, where 0 is ln S.
        size: how many coordinates there are.
    """

    first: int
    size: int

    @property
    def coordinates(self) -> slice:
        """The block's place among the 1 + d coordinates."""
        return slice(self.first, self.first + self.size)

    @property
    def drifts(self) -> int:
        """The number of drift outputs, which is that of the factors in the block."""
        includes_index = self.first == 0
        return self.size - 1 if includes_index else self.size

    @property
    def outputs(self) -> int:
        """The number of all outputs: the drifts, and the entries of the triangle."""
        return self.drifts + self.size * (self.size + 1) // 2


def blocks_by_network(primary: int, joint: bool) -> dict[str, CoordinateBlock]:
    """Return the coordinates that each network describes, by the network's name.

    Unlike in the paper's model, all underlyings share the index's network too, since its output
    has no unit.
    """
    if joint:
        return {"joint": CoordinateBlock(first=0, size=1 + primary)}
    return {
        "factors": CoordinateBlock(first=1, size=primary),
        "index": CoordinateBlock(first=0, size=1),
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelModel(MarketModel):
    """A market model whose networks only correct the rule that moves scale with volatility.

    With v the at-the-money volatility, C an underlying's constant matrix and Z the day's shocks::

        change of (ln S, xi) = (a, 0) dt + v C (m + B Z) sqrt(dt)

    The networks give the drift m and the lower triangle B. With u the tanh of an output, m is
    ``LARGEST_DRIFT * u``, and B has ``bound**u`` on its diagonal and ``u ln(bound)`` below. So
    outputs of zero leave the constants, and no market, however far from the training range, takes
    the coefficients far from them.

    Attributes:
        bound: the most by which the networks may multiply or divide a shock.
        constants: by underlying, the (1 + d, 1 + d) matrix C. It is the Cholesky factor of a year's
            covariance of (ln S, xi), for an at-the-money volatility of one.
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
        """Always true, since every coefficient scales with the day's volatility."""
        return True

    def state(self) -> LearnedState:
        """Return the state of a ``MarketModel``, with the entries that this model adds."""
        return {
            **super().state(),
            "bound": self.bound,
            "constants": self.constants,
            "usual_volatility": self.usual_volatility,
        }

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        """Rebuild a model from its ``state``, or raise ``ValueError`` if the parts do not fit."""
        inherited = fields_from_state(state)
        size = 1 + inherited["factors"].primary
        constants = {
            underlying: finite_array(state["constants"], underlying, size, size)
            for underlying in inherited["index_drift"]
        }
        model = cls(
            **inherited,
            bound=finite_number(state["bound"]),
            constants=constants,
            usual_volatility=finite_number(state["usual_volatility"]),
        )
        if model.bound <= 1 or model.usual_volatility <= 0:
            raise ValueError("its bound or its usual volatility is too low")
        model.check_networks()
        return model

    def network_sizes(self) -> dict[str, NetworkSizes]:
        """Return the sizes that each network must have.

        These networks give plain outputs, which ``Network`` counts as drifts, and no matrix.
        """
        inputs = self.inputs.count(self.factors.primary)
        return {name: (inputs, block.outputs, 0) for name, block in self._blocks.items()}

    def interior(self, points: Floats) -> Floats:
        """Return the points themselves: in this model it is the faces that move."""
        return points

    def seen_from(self, underlying: str, today: MarketConditions) -> Self:
        """Return the model with boundary conditions that act only close to a face, and not today.

        A real market is free of arbitrage even where its primary factors alone are not. So a face
        that it has neared or crossed is moved out, and its risk stays two-sided.
        """
        self.check_underlying(underlying)
        daily_noise = self.constants[underlying][1:] * today.volatility[0] * math.sqrt(STEP)
        deviation_across_face = np.linalg.norm(self.factors.polytope.normals @ daily_noise, axis=1)
        boundary = self.boundary.around(
            today.day.factors[0],
            clearances=_FACE_CLEARANCE * deviation_across_face,
            reach=_FACE_REACH * float(deviation_across_face.min()),
        )
        return replace(self, boundary=boundary)

    def observed_coefficients(
        self, underlying: str, points: Floats, conditions: MarketConditions | None
    ) -> SdeCoefficients:
        """Return the coefficients on observed days, on which no boundary condition acts.

        Seen from such a day, every face is out of reach.
        """
        factor_drift, diffusion = self.free_coefficients(underlying, points, conditions)
        return SdeCoefficients(self.with_index_drift(underlying, factor_drift), diffusion)

    def free_coefficients(
        self, underlying: str, points: Floats, conditions: MarketConditions | None
    ) -> tuple[Floats, Floats]:
        """Return the factors' drift (T, d) and ``v C B`` (T, 1 + d, 1 + d), both for a year."""
        self.check_underlying(underlying)
        conditions = require_conditions(conditions)
        standard_drift, triangle = self._corrections(conditions.network_inputs(points))
        constant = self.constants[underlying]
        volatility = conditions.volatility[:, None]
        drift = volatility * (standard_drift @ constant[1:].T) / math.sqrt(STEP)
        return drift, volatility[:, None] * (constant @ triangle)

    def secondary_scale(self, conditions: MarketConditions | None) -> Floats:
        """Return the (T, q) daily deviations of the secondary factors, which follow volatility."""
        level = require_conditions(conditions).volatility / self.usual_volatility
        return np.outer(level, self.secondary.scale)

    def _corrections(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Return m (T, 1 + d) and B (T, 1 + d, 1 + d), from the networks' (T, k) inputs."""
        size = 1 + self.factors.primary
        standard_drift = np.zeros((len(inputs), size))
        triangle = np.zeros((len(inputs), size, size))
        for name, block in self._blocks.items():
            u = self.network_weight * np.tanh(self.networks[name].predict(inputs))
            # The factors are the last coordinates, and a block has all of their drifts or none.
            standard_drift[:, size - block.drifts :] += LARGEST_DRIFT * u[:, : block.drifts]
            rows, columns = np.tril_indices(block.size)
            entries = math.log(self.bound) * u[:, block.drifts :]
            triangle[:, block.first + rows, block.first + columns] = entries
        diagonal = np.arange(size)
        triangle[:, diagonal, diagonal] = np.exp(triangle[:, diagonal, diagonal])
        return standard_drift, triangle

    @property
    def _blocks(self) -> dict[str, CoordinateBlock]:
        return blocks_by_network(self.factors.primary, joint="joint" in self.networks)
