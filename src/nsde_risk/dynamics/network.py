"""A trained network as plain arrays, so that forecasts need no torch."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nsde_risk.arrays import Floats
from nsde_risk.dynamics.program import Program

DIAGONAL_FLOOR = 1e-3
"""Added to the standardised diagonal of L, to keep it invertible."""
_BLOCK = 512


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

    weights: tuple[NDArray[np.float32], ...]
    biases: tuple[NDArray[np.float32], ...]
    centre: Floats
    spread: Floats
    drift_scale: Floats
    noise_scale: Floats
    program: Program | None = None

    @property
    def sparsity(self) -> float:
        """The share of weights that are zero."""
        return sum(int((w == 0).sum()) for w in self.weights) / sum(w.size for w in self.weights)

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

    def forward(self, inputs: NDArray[np.float32]) -> NDArray[np.float32]:
        """The last layer's outputs for standardised inputs, in blocks that stay in cache."""
        outputs = np.empty((len(inputs), len(self.biases[-1])), np.float32)
        for first in range(0, len(inputs), _BLOCK):
            hidden = inputs[first : first + _BLOCK]
            if self.program:
                outputs[first : first + _BLOCK] = self.program.run(
                    hidden, self.weights, self.biases
                )
                continue
            for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
                hidden = hidden @ weight.T
                hidden += bias
                np.maximum(hidden, 0, out=hidden)
            outputs[first : first + _BLOCK] = hidden @ self.weights[-1].T + self.biases[-1]
        return outputs
