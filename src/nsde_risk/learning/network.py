"""A trained network as plain arrays, so that forecasts need no torch."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.learning.clustered import clustered_forward, is_cluster
from nsde_risk.learning.program import OPERATIONS, Program, Singles
from nsde_risk.learning.state import LearnedState, checked_array, finite_array
from nsde_risk.numerics.arrays import Floats

DIAGONAL_FLOOR = 1e-3
"""Added to the standardised diagonal of L, to keep it invertible."""
_BLOCK = 512
"""This many points pass through the layers at once, so that their units stay in cache."""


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
        zeros = sum(int((weight == 0).sum()) for weight in self.weights)
        return zeros / sum(weight.size for weight in self.weights)

    def state(self) -> LearnedState:
        """Return the network as plain values and arrays, for a saved model."""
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
        """Rebuild a network from its ``state``, or raise ``ValueError`` if the parts do not fit."""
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
        triangle_entries = size * (size + 1) // 2
        if not weights or len(biases[-1]) != drifts + triangle_entries:
            raise ValueError("a network has the wrong number of outputs")
        network = cls(
            weights=weights,
            biases=biases,
            centre=centre,
            spread=finite_array(state, "spread", len(centre)),
            drift_scale=finite_array(state, "drift_scale", drifts),
            noise_scale=finite_array(state, "noise_scale", size),
            program=None if state["program"] is None else _read_program(state["program"]),
        )
        try:
            network.forward(np.zeros((2, len(centre)), np.float32))
        except (ValueError, TypeError, IndexError):
            raise ValueError("a network's layers have the wrong shape for one another") from None
        return network

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The number of inputs, the number of drifts, and the size n of the matrix L."""
        return len(self.centre), len(self.drift_scale), len(self.noise_scale)

    def predict(self, inputs: Floats) -> Floats:
        """Return the (T, outputs) outputs at (T, d) inputs, which are not yet standardised.

        This is for a network from ``Context.train_network``, which has no matrix L.
        """
        outputs, _ = self(inputs)
        return outputs

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the raw drift (T, d or 0) and the matrix L (T, n, n) at (T, d) points."""
        standardised = (points - self.centre) / self.spread
        outputs = self.forward(standardised.astype(np.float32))
        _, drifts, size = self.sizes
        drift = outputs[:, :drifts] * self.drift_scale

        lower = np.zeros((len(points), size, size))
        rows, columns = np.tril_indices(size)
        lower[:, rows, columns] = outputs[:, drifts:]
        diagonal = np.arange(size)
        softplus = np.logaddexp(0, lower[:, diagonal, diagonal])
        lower[:, diagonal, diagonal] = softplus + DIAGONAL_FLOOR
        return drift, lower * self.noise_scale[:, None]

    def forward(self, inputs: Singles) -> Singles:
        """Return the (T, outputs) outputs of the last layer for (T, d) standardised inputs."""
        is_deep_perceptron = self.program is None and len(self.weights) > 2
        if is_deep_perceptron and is_cluster(inputs):
            return clustered_forward(self.weights, self.biases, inputs)
        return self.plain_forward(inputs)

    def plain_forward(self, inputs: Singles) -> Singles:
        """Return what ``forward`` does, by taking every point through every layer."""
        outputs = np.empty((len(inputs), len(self.biases[-1])), np.float32)
        for first in range(0, len(inputs), _BLOCK):
            block = slice(first, first + _BLOCK)
            outputs[block] = self._forward_block(inputs[block])
        return outputs

    def _forward_block(self, inputs: Singles) -> Singles:
        """Pass one block through the program, or else through linear layers with ReLU between."""
        if self.program:
            return self.program.run(inputs, self.weights, self.biases)
        hidden = inputs
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = hidden @ weight.T
            hidden += bias
            hidden.clip(0, np.inf, out=hidden)  # ReLU, for which np.maximum is three times as slow
        return hidden @ self.weights[-1].T + self.biases[-1]


def _read_program(state: LearnedState) -> Program:
    """Rebuild a saved program, or raise ``ValueError`` if it has an unknown operation."""
    steps = tuple((operation, tuple(slots)) for operation, *slots in state["steps"])
    for operation, _ in steps:
        if operation not in OPERATIONS:
            raise ValueError(f"a network uses {operation!r}, which this release does not know")
    constants = tuple(
        checked_array(constant, "a constant", *np.shape(constant), dtype=np.float32)
        for constant in state["constants"]
    )
    return Program(steps, constants)
