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
"""In the likelihood, in which the k-th factor has 1 / sqrt(k): books feel the first ones most."""


class CorrectionModule(PrunedModule):
    """One network for every coordinate, fitted to the errors that the filters leave.

    A batch of B days holds ``inputs`` (B, n, F), ``terms`` (B, n, 8), ``errors`` (B, n),
    ``covariances`` (B, 4, n, n) and ``leverage`` (B, n - 1).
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
        self.register_buffer("units", torch.tensor(output_units(adaptive.learn)).float(), False)
        self.register_buffer("mix", torch.tensor(mix + LEAST_MIX).float(), False)
        # Like a prior, it counts for less the more days there are.
        self.shrinkage = adaptive.shrinkage / len(data.training)

    def forward(self, inputs: Tensor) -> Tensor:
        """(B, n, 15) raw outputs."""
        # A user's body maps (rows, inputs) to (rows, features).
        return self.layers(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2])

    def loss(self, batch: Batch) -> Tensor:
        """The negative log-likelihood and, in training, a penalty on how much corrections vary."""
        raw = self(batch["inputs"])
        loss = self.negative_log_likelihood(raw * self.units, batch)
        if not self.training:
            return loss
        index, factors = raw[:, 0], raw[:, 1:, FACTOR_SCALE : DRIFT.stop].flatten(0, 1)
        spread = index[:, [INDEX_SCALE, LEVERAGE, DRIFT.start]].var(0, correction=0).sum()
        if len(factors):
            spread = spread + factors.var(0, correction=0).sum()
        return loss + self.shrinkage * (spread + 0.1 * index[:, MIX].square().mean())

    def negative_log_likelihood(self, outputs: Tensor, batch: Batch) -> Tensor:
        """A weighted mean over coordinates, each given those before it."""
        weights = torch.softmax(self.mix.log() + outputs[:, 0, MIX], 1)
        roots = torch.linalg.cholesky(torch.einsum("bk,bkij->bij", weights, batch["covariances"]))
        errors = batch["errors"] - (outputs[..., DRIFT] * batch["terms"]).sum(2)
        betas = roots[:, 1:, 0] / roots[:, :1, 0] + outputs[:, :1, LEVERAGE] * batch["leverage"]
        unexplained, lower = errors[:, 1:] - betas * errors[:, :1], roots[:, 1:, 1:]
        factors = torch.linalg.solve_triangular(lower, unexplained[..., None], upper=False)[..., 0]
        log_scale = torch.cat([outputs[:, :1, INDEX_SCALE], outputs[:, 1:, FACTOR_SCALE]], 1)
        squares = (torch.cat([errors[:, :1], factors], 1) * (-log_scale).exp()).square()
        log_scale = log_scale + torch.nn.functional.pad(lower.diagonal(0, 1, 2).log(), (1, 0))
        shares = torch.arange(squares.shape[1], device=squares.device).clamp(min=1) ** -0.5
        shares[0] = _INDEX_WEIGHT
        return (log_scale + self._surprise(squares)).mean(0) @ shares / shares.sum()

    def _surprise(self, squares: Tensor) -> Tensor:
        """Minus the log density of a law with unit variance."""
        if self.adaptive.likelihood == "gaussian":
            return 0.5 * (squares + math.log(2 * math.pi))
        nu = self.adaptive.degrees
        constant = (
            math.lgamma(nu / 2) - math.lgamma((nu + 1) / 2) + math.log(math.pi * (nu - 2)) / 2
        )
        return constant + (nu + 1) / 2 * torch.log1p(squares / (nu - 2))

    def filters_loss(self, batch: Batch) -> float:
        """The loss with no correction."""
        nothing = torch.zeros(*batch["errors"].shape, OUTPUTS)
        return float(self.negative_log_likelihood(nothing, batch))

    def export(self, data: RowsData) -> Network:
        """The best weights. The outputs are the network's ``drift``; it has no diffusion."""
        inputs = data.validation[:]["inputs"].flatten(0, 1)
        weights, biases, program = self.best_arrays(inputs)
        scales = np.zeros(inputs.shape[1]), np.ones(inputs.shape[1])
        return Network(
            weights, biases, *scales, output_units(self.adaptive.learn), np.zeros(0), program
        )
