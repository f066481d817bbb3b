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
        self.likelihood = Likelihood.of(settings)
        self.register_buffer("normals", data.normals, persistent=False)
        with torch.no_grad():  # constant coefficients: softplus(ln(e - 1)) is one
            diagonal = torch.as_tensor((rows == columns) * math.log(math.e - 1))
            linear_layers(self.layers)[-1].bias[self.drifts :] = diagonal

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The raw drift (B, d or 0) and the raw lower triangle of L, for (B, k) standard inputs."""
        outputs = self.layers(inputs)
        return outputs[:, : self.drifts], outputs[:, self.drifts :]

    def loss(self, batch: Batch) -> Tensor:
        """The mean negative log-likelihood of B Euler steps: the paper's section 3.3.

        A move is normal, with mean ``mu dt`` and covariance ``Omega L (Omega L).T dt``. Omega
        shrinks noise near the faces and has no weights, so ``MovesData`` divides by it once::

            x    = Omega^-1 (move - mu dt) / sqrt(dt)
            loss = |L^-1 x|^2 / 2 + ln det L + log_volume

        Student's law changes the first term alone.
        """
        raw_drift, triangle = self(batch["inputs"])
        x = batch["shocks"]
        if self.drifts:
            near_faces = batch["allowance"], batch["weight"], batch["inward"]
            drift = turn_inward(raw_drift, self.normals, *near_faces)
            x = x - (batch["drift_to_shock"] * drift[:, None]).sum(2)
        loss = batch["log_volume"]
        solved = _solve_lower(triangle, x)
        if self.likelihood.degrees is None:
            for diagonal, residual in solved:
                loss = loss + diagonal.log() + 0.5 * residual**2
            return loss.mean()
        diagonals, residuals = (torch.stack(parts) for parts in zip(*solved, strict=True))
        surprise = self.likelihood.surprise(residuals.square().sum(0), len(solved), torch.log1p)
        return (loss + diagonals.log().sum(0) + surprise).mean()

    def export(self, data: MovesData) -> Network:
        weights, biases, program = self.best_arrays(data.validation[:]["inputs"])
        scales = data.centre, data.spread, data.drift_scale, data.noise_scale
        return Network(weights, biases, *scales, program)


def _solve_lower(triangle: Tensor, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each coordinate i, the (B,) ``L[i, i]`` and the (B,) i-th entry of ``L^-1 x``.

    For so few coordinates, forward substitution beats a batched triangular solve.

    Args:
        triangle: (B, n (n + 1) / 2) the rows of L end to end, the diagonal before its softplus.
        x: (B, n).
    """
    entries, solved = triangle.unbind(1), list[tuple[Tensor, Tensor]]()
    for i, rest in enumerate(x.unbind(1)):
        row = entries[i * (i + 1) // 2 :]
        for j, (_, residual) in enumerate(solved):
            rest = rest - row[j] * residual
        diagonal = nn.functional.softplus(row[i]) + DIAGONAL_FLOOR
        solved.append((diagonal, rest / diagonal))
    return solved
