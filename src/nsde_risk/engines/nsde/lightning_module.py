"""The Lightning module of the paper's networks, with their likelihood."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from nsde_risk.engines.nsde.boundary import turn_inward
from nsde_risk.engines.nsde.data_module import MovesData
from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.learning.network import DIAGONAL_FLOOR, Network
from nsde_risk.learning.pruned_module import PrunedModule
from nsde_risk.learning.pruning import linear_layers
from nsde_risk.learning.rows_data import Batch
from nsde_risk.learning.training_setup import TrainingSetup

_UNIT_DIAGONAL_BIAS = math.log(math.e - 1)
"""The softplus of this is one. So training starts from about the data's constant diffusion."""


class SdeModule(PrunedModule):
    """The factor SDE, an index's SDE or the joint one, according to the data it is built for."""

    normals: Tensor

    def __init__(
        self, data: MovesData, settings: DynamicsSettings, training_setup: TrainingSetup, seed: int
    ) -> None:
        rows, columns = np.tril_indices(data.size)
        width = settings.width if data.drifts else settings.index_width
        outputs = data.drifts + len(rows)
        super().__init__(len(data.centre), outputs, settings.network(training_setup, width), seed)
        self.drifts = data.drifts
        self.likelihood = Likelihood.from_settings(settings)
        self.register_buffer("normals", data.normals, persistent=False)

        triangle_biases = np.where(rows == columns, _UNIT_DIAGONAL_BIAS, 0.0)
        last_layer = linear_layers(self.layers)[-1]
        with torch.no_grad():
            last_layer.bias[self.drifts :] = torch.as_tensor(triangle_biases)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the raw drift (B, d or 0) and the raw triangle of L, for (B, k) inputs."""
        outputs = self.layers(inputs)
        return outputs[:, : self.drifts], outputs[:, self.drifts :]

    def loss(self, batch: Batch) -> Tensor:
        """Return the mean negative log-likelihood of B Euler steps: the paper's section 3.3.

        A move is normal, with mean ``mu dt`` and covariance ``Omega L (Omega L).T dt``. Omega
        shrinks noise near the faces and has no weights, so ``MovesData`` divides by it once::

            x    = Omega^-1 (move - mu dt) / sqrt(dt)
            loss = |L^-1 x|^2 / 2 + ln det L + log_volume

        Student's law changes the first term alone.
        """
        raw_drift, triangle = self(batch["inputs"])
        x = batch["shocks"]
        if self.drifts:
            drift = turn_inward(
                raw_drift, self.normals, batch["allowance"], batch["weight"], batch["inward"]
            )
            x = x - (batch["drift_to_shock"] * drift[:, None]).sum(2)
        diagonals, residuals = _solve_lower(triangle, x)

        loss = batch["log_volume"]
        if self.likelihood.degrees is None:
            for diagonal, residual in zip(diagonals, residuals, strict=True):
                loss = loss + diagonal.log() + 0.5 * residual**2
            return loss.mean()
        squared_lengths = torch.stack(residuals).square().sum(0)
        surprise = self.likelihood.surprise(squared_lengths, len(residuals), torch.log1p)
        log_determinant = torch.stack(diagonals).log().sum(0)
        return (loss + log_determinant + surprise).mean()

    def export(self, data: MovesData) -> Network:
        """Return the best epoch's network as plain arrays, with the data's units put back."""
        weights, biases, program = self.best_arrays(data.validation[:]["inputs"])
        return Network(
            weights=weights,
            biases=biases,
            centre=data.centre,
            spread=data.spread,
            drift_scale=data.drift_scale,
            noise_scale=data.noise_scale,
            program=program,
        )


def _solve_lower(triangle: Tensor, x: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Return the diagonal of L and the residuals ``L^-1 x``, each as n tensors of shape (B,).

    For so few coordinates, forward substitution beats a batched triangular solve.

    Args:
        triangle: (B, n (n + 1) / 2) the rows of L end to end, the diagonal before its softplus.
        x: (B, n).
    """
    entries = triangle.unbind(1)
    diagonals: list[Tensor] = []
    residuals: list[Tensor] = []
    for i, remainder in enumerate(x.unbind(1)):
        row_start = i * (i + 1) // 2
        for j, residual in enumerate(residuals):
            remainder = remainder - entries[row_start + j] * residual
        diagonal = nn.functional.softplus(entries[row_start + i]) + DIAGONAL_FLOOR
        diagonals.append(diagonal)
        residuals.append(remainder / diagonal)
    return diagonals, residuals
