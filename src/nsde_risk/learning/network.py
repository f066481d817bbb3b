"""A trained network as plain arrays, so that forecasts need no torch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from nsde_risk.learning.program import OPERATIONS, Program, Singles
from nsde_risk.learning.state import LearnedState, checked_array, finite_array
from nsde_risk.numerics.arrays import Floats

DIAGONAL_FLOOR = 1e-3
"""Added to the standardised diagonal of L, to keep it invertible."""
_BLOCK = 512
_FEW_INPUTS = 3
"""Up to this many, a block of points that is sorted by the first is small in every direction."""


@dataclass(frozen=True, eq=False)
class Network:
    """Maps d factors to a raw drift (d values, or none) and a lower-triangular n x n matrix L.

    The outputs of the last layer are the drift, then the rows of L's lower triangle. The
    diagonal goes through a softplus, so that volatility extrapolates linearly.

    Attributes:
        weights: (out, in) for each linear layer.
        biases: (out,) for each layer.
        centre, spread: (d,) standardise the input.
        drift_scale: (d,) or (0,) turns outputs into a drift a year.
        noise_scale: (n,) turns the rows of L into a diffusion for a year.
        program: how the layers are joined; None is one after another, with ReLU between them.
    """

    weights: tuple[Singles, ...]
    biases: tuple[Singles, ...]
    centre: Floats
    spread: Floats
    drift_scale: Floats
    noise_scale: Floats
    program: Program | None = None

    @property
    def sparsity(self) -> float:
        """The share of weights that are zero."""
        return sum(int((w == 0).sum()) for w in self.weights) / sum(w.size for w in self.weights)

    def state(self) -> LearnedState:
        """The network as plain values and arrays, for a saved model."""
        program = None
        if self.program:
            steps = [[operation, *slots] for operation, slots in self.program.steps]
            program = {"steps": steps, "constants": list(self.program.constants)}
        return {
            "weights": list(self.weights),
            "biases": list(self.biases),
            "centre": self.centre,
            "spread": self.spread,
            "drift_scale": self.drift_scale,
            "noise_scale": self.noise_scale,
            "program": program,
        }

    @classmethod
    def from_state(cls, state: LearnedState) -> Self:
        """The inverse of ``state``. It raises ``ValueError`` if the parts do not fit together."""
        weights = tuple(
            checked_array(weight, "a weight", None, None, dtype=np.float32)
            for weight in state["weights"]
        )
        biases = tuple(
            checked_array(bias, "a bias", len(weight), dtype=np.float32)
            for weight, bias in zip(weights, state["biases"], strict=True)
        )
        centre = finite_array(state, "centre", None)
        drifts = len(state["drift_scale"])
        size = len(state["noise_scale"])
        if not weights or len(biases[-1]) != drifts + size * (size + 1) // 2:
            raise ValueError("a network has the wrong number of outputs")
        network = cls(
            weights,
            biases,
            centre,
            finite_array(state, "spread", len(centre)),
            finite_array(state, "drift_scale", drifts),
            finite_array(state, "noise_scale", size),
            None if state["program"] is None else _program(state["program"]),
        )
        try:
            network.forward(np.zeros((2, len(centre)), np.float32))
        except (ValueError, TypeError, IndexError):
            raise ValueError("a network's layers have the wrong shape for one another") from None
        return network

    @property
    def sizes(self) -> tuple[int, int, int]:
        """How many inputs and drifts it has, and the size n of its matrix L."""
        return len(self.centre), len(self.drift_scale), len(self.noise_scale)

    def predict(self, inputs: Floats) -> Floats:
        """The (T, outputs) of a network from ``Context.train_network``, at (T, d) raw inputs."""
        return self(inputs)[0]

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """The raw drift (T, d or 0) and L (T, n, n) at (T, d) points."""
        outputs = self.forward(((points - self.centre) / self.spread).astype(np.float32))
        drifts, size = len(self.drift_scale), len(self.noise_scale)
        lower, diagonal = np.zeros((len(points), size, size)), np.arange(size)
        lower[:, *np.tril_indices(size)] = outputs[:, drifts:]
        lower[:, diagonal, diagonal] = (
            np.logaddexp(0, lower[:, diagonal, diagonal]) + DIAGONAL_FLOOR
        )
        return outputs[:, :drifts] * self.drift_scale, lower * self.noise_scale[:, None]

    def forward(self, inputs: Singles) -> Singles:
        """The last layer's outputs for standardised inputs, in blocks that stay in cache."""
        outputs = np.empty((len(inputs), len(self.biases[-1])), np.float32)
        count, size = inputs.shape
        if not self.program and size <= _FEW_INPUTS and count >= _BLOCK:
            for rows in np.array_split(np.argsort(inputs[:, 0]), -(-count // (2 * _BLOCK))):
                outputs[rows] = self._forward_near(inputs[rows])
            return outputs
        for first in range(0, count, _BLOCK):
            outputs[first : first + _BLOCK] = self._forward(inputs[first : first + _BLOCK])
        return outputs

    def _forward(self, hidden: Singles) -> Singles:
        if self.program:
            return self.program.run(hidden, self.weights, self.biases)
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = hidden @ weight.T
            hidden += bias
            np.maximum(hidden, 0, out=hidden)
        return hidden @ self.weights[-1].T + self.biases[-1]

    def _forward_near(self, inputs: Singles) -> Singles:
        """The same for points that lie close together, with about a fifth of the arithmetic.

        Most ReLUs are then on at every point or off at every point, and so are linear. Each layer
        is kept as ``mix.T @ basis``, where the basis is one, the inputs, and the few other units.
        """
        basis = np.vstack([np.ones(len(inputs), np.float32), inputs.T])
        mix = np.vstack([self.biases[0], self.weights[0].T])
        low, high = basis.min(axis=1), basis.max(axis=1)
        for weight, bias in zip(self._transposed[1:], self.biases[1:], strict=True):
            # The box round the basis settles most units, and only the rest are worked out.
            middle, reach = (low + high) @ mix, (high - low) @ np.abs(mix)
            on, unsure = middle >= reach, np.flatnonzero(np.abs(middle) < reach)
            values = mix[:, unsure].T @ basis
            on[unsure] = values.min(axis=1) >= 0
            most = values.max(axis=1)
            bends = ~on[unsure] & (most > 0)
            low, high = np.append(low, np.zeros_like(most[bends])), np.append(high, most[bends])
            basis = np.vstack([basis, np.maximum(values[bends], 0)])
            mix = np.vstack([mix[:, on] @ weight[on], weight[unsure[bends]]])
            mix[0] += bias
        return basis.T @ mix

    @cached_property
    def _transposed(self) -> list[Singles]:
        return [np.ascontiguousarray(weight.T) for weight in self.weights]


def _program(state: LearnedState) -> Program:
    steps = tuple((operation, tuple(slots)) for operation, *slots in state["steps"])
    for operation, _ in steps:
        if operation not in OPERATIONS:
            raise ValueError(f"a network uses {operation!r}, which this release does not know")
    constants = tuple(
        checked_array(constant, "a constant", *np.shape(constant), dtype=np.float32)
        for constant in state["constants"]
    )
    return Program(steps, constants)
