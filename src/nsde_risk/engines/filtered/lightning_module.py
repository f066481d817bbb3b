"""The Lightning module of the bounded networks."""

import math

import torch
from torch import Tensor

from nsde_risk.engines.filtered.model import LARGEST_DRIFT, Block
from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.pruned_module import LossModule
from nsde_risk.learning.rows_data import Batch, StandardisedRows


class BoundedModule(LossModule):
    """One network of a ``LevelModel``, trained in the form in which it is used.

    A batch of B moves holds ``inputs``; the (B, n) ``shocks`` that constant coefficients leave;
    ``activity`` (B,), by which those have been divided; and ``log_volume`` (B,), the terms of the
    loss that no weight changes.
    """

    def __init__(
        self,
        data: StandardisedRows,
        block: Block,
        bound: float,
        shrinkage: float,
        likelihood: Likelihood,
        settings: NetworkSettings,
        seed: int,
    ) -> None:
        super().__init__(data, block.outputs, self.negative_log_likelihood, settings, seed)
        self.block = block
        self.log_bound = math.log(bound)
        self.likelihood = likelihood
        # Like a prior, the penalty counts for less the more moves there are.
        self.penalty = shrinkage / len(data.training)

    def loss(self, batch: Batch) -> Tensor:
        """The negative log-likelihood and, in training, a penalty on leaving the constants."""
        outputs = self.layers(batch["inputs"])
        loss = self.negative_log_likelihood(outputs, batch)
        if self.training:
            return loss + self.penalty * outputs.square().sum(1).mean()
        return loss

    def negative_log_likelihood(self, outputs: Tensor, batch: Batch) -> Tensor:
        """The mean over a batch. It mirrors ``LevelModel.free_coefficients``."""
        size = self.block.size
        drifts = self.block.drifts
        bounded = outputs.tanh()
        drift = LARGEST_DRIFT * bounded[:, :drifts] / batch["activity"][:, None]
        errors = batch["shocks"] - torch.nn.functional.pad(drift, (size - drifts, 0))

        rows, columns = torch.tril_indices(size, size, device=outputs.device)
        entries = outputs.new_zeros(len(outputs), size, size)
        entries[:, rows, columns] = self.log_bound * bounded[:, drifts:]
        log_diagonal = entries.diagonal(dim1=1, dim2=2)
        triangle = entries.tril(-1) + torch.diag_embed(log_diagonal.exp())
        residuals = torch.linalg.solve_triangular(triangle, errors[..., None], upper=False)
        surprise = self.likelihood.surprise(residuals.square().sum((1, 2)), size, torch.log1p)
        return (batch["log_volume"] + log_diagonal.sum(1) + surprise).mean()
