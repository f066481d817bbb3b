"""The Lightning module that learns corrections to the adaptive engine's filters."""

import math

import numpy as np
import torch
from torch import Tensor

from nsde_risk.engines.adaptive.coefficients import (
    DRIFT,
    FACTOR_SCALE,
    INDEX_SCALE,
    LEAST_MIX,
    LEVERAGE,
    MIX,
    OUTPUTS,
    output_units,
)
from nsde_risk.engines.settings import AdaptiveSettings
from nsde_risk.learning.network import Network
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.pruned_module import PrunedModule
from nsde_risk.learning.rows_data import Batch, RowsData
from nsde_risk.numerics.arrays import Floats

_INDEX_WEIGHT = 3.0
"""The index's weight in the loss. The k-th factor has 1 / sqrt(k): books feel the first most."""
_MIX_PENALTY = 0.1
"""The weight of the mix's mean square in the penalty, beside the variances of the other outputs."""


class CorrectionModule(PrunedModule):
    """One network for every coordinate, fitted to the errors that the filters leave.

    A batch of B days, for n coordinates of F inputs each, holds ``inputs`` (B, n, F), ``terms``
    (B, n, 8), ``errors`` (B, n), ``covariances`` (B, 4, n, n) and ``leverage`` (B, n - 1).
    ``AdaptiveInputs`` and ``AdaptiveFilters`` describe them.

    Args:
        mix: (4,) the filters' weights on the covariances.
    """

    units: Tensor
    mix: Tensor

    def __init__(
        self,
        data: RowsData,
        mix: Floats,
        adaptive: AdaptiveSettings,
        network: NetworkSettings,
        seed: int,
    ) -> None:
        self.adaptive = adaptive
        inputs = data.training[:]["inputs"].shape[-1]
        super().__init__(inputs, OUTPUTS, network, seed)
        units = torch.tensor(output_units(adaptive.learn)).float()
        self.register_buffer("units", units, persistent=False)
        self.register_buffer("mix", torch.tensor(mix + LEAST_MIX).float(), persistent=False)
        # Like a prior, the penalty counts for less the more days there are.
        self.shrinkage = adaptive.shrinkage / len(data.training)

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the (B, n, 15) raw outputs for (B, n, F) inputs."""
        # A user's body maps (rows, inputs) to (rows, features).
        return self.layers(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])

    def loss(self, batch: Batch) -> Tensor:
        """Return the negative log-likelihood and, in training, a penalty on the corrections."""
        raw_outputs = self(batch["inputs"])
        loss = self.negative_log_likelihood(raw_outputs * self.units, batch)
        if not self.training:
            return loss
        return loss + self.shrinkage * _penalty(raw_outputs)

    def negative_log_likelihood(self, outputs: Tensor, batch: Batch) -> Tensor:
        """Return the mean loss of a batch, under (B, n, 15) outputs in their proper units.

        With L the diffusion that ``coefficients.diffusion`` builds, a day's shocks are
        ``inverse(L) @ (errors - the learnt drift)``. Coordinate i, given those before it, then
        costs ``ln L[i, i] - ln density(shock i)``. The loss is a weighted mean of those costs.
        """
        mix = torch.softmax(self.mix.log() + outputs[:, 0, MIX], dim=1)
        roots = torch.linalg.cholesky(torch.einsum("bk,bkij->bij", mix, batch["covariances"]))
        errors = batch["errors"] - (outputs[..., DRIFT] * batch["terms"]).sum(dim=2)

        betas = roots[:, 1:, 0] / roots[:, :1, 0] + outputs[:, :1, LEVERAGE] * batch["leverage"]
        unexplained = errors[:, 1:] - betas * errors[:, :1]
        factor_roots = roots[:, 1:, 1:]
        factor_shocks = torch.linalg.solve_triangular(
            factor_roots, unexplained[..., None], upper=False
        )[..., 0]

        log_scale = torch.cat([outputs[:, :1, INDEX_SCALE], outputs[:, 1:, FACTOR_SCALE]], dim=1)
        unscaled_shocks = torch.cat([errors[:, :1], factor_shocks], dim=1)
        squared_shocks = (unscaled_shocks * (-log_scale).exp()).square()
        # The index's entry on the diagonal is one before its scale, so its logarithm is zero.
        factor_log_diagonal = factor_roots.diagonal(dim1=1, dim2=2).log()
        log_diagonal = log_scale + torch.nn.functional.pad(factor_log_diagonal, (1, 0))

        rank = torch.arange(squared_shocks.shape[1], device=squared_shocks.device)
        weights = rank.clamp(min=1) ** -0.5
        weights[0] = _INDEX_WEIGHT
        costs = log_diagonal + self._negative_log_density(squared_shocks)
        return costs.mean(dim=0) @ weights / weights.sum()

    def _negative_log_density(self, squared_shocks: Tensor) -> Tensor:
        """Return minus the log density of the normal or Student law, scaled to unit variance."""
        if self.adaptive.likelihood == "gaussian":
            return 0.5 * (squared_shocks + math.log(2 * math.pi))
        degrees = self.adaptive.degrees
        log_gamma_ratio = math.lgamma(degrees / 2) - math.lgamma((degrees + 1) / 2)
        constant = log_gamma_ratio + math.log(math.pi * (degrees - 2)) / 2
        return constant + (degrees + 1) / 2 * torch.log1p(squared_shocks / (degrees - 2))

    def filters_loss(self, batch: Batch) -> float:
        """Return the loss with outputs of zero, which is what a network has to beat."""
        no_corrections = torch.zeros(*batch["errors"].shape, OUTPUTS)
        return float(self.negative_log_likelihood(no_corrections, batch))

    def export(self, data: RowsData) -> Network:
        """Return the best epoch's network, which runs without torch.

        All 15 outputs count as its drift, and it has no diffusion. Its inputs need no scaling.
        """
        inputs = data.validation[:]["inputs"].flatten(0, 1)
        weights, biases, program = self.best_arrays(inputs)
        return Network(
            weights=weights,
            biases=biases,
            centre=np.zeros(inputs.shape[1]),
            spread=np.ones(inputs.shape[1]),
            drift_scale=output_units(self.adaptive.learn),
            noise_scale=np.zeros(0),
            program=program,
        )


def _penalty(raw_outputs: Tensor) -> Tensor:
    """Return the penalty on (B, n, 15) raw outputs, before its weight.

    It is the sum of the variances, over the batch, of the outputs for scale, leverage and drift,
    so a constant correction of those is free. The mix pays for its mean square.
    """
    index = raw_outputs[:, 0]
    factors = raw_outputs[:, 1:, FACTOR_SCALE : DRIFT.stop].flatten(0, 1)
    variance = index[:, [INDEX_SCALE, LEVERAGE, DRIFT.start]].var(dim=0, correction=0).sum()
    if len(factors):
        variance = variance + factors.var(dim=0, correction=0).sum()
    return variance + _MIX_PENALTY * index[:, MIX].square().mean()
