"""The Lightning module of the bounded networks."""

import math

import torch
from torch import Tensor

from nsde_risk.engines.filtered.model import LARGEST_DRIFT, CoordinateBlock
from nsde_risk.engines.nsde.likelihood import Likelihood
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.pruned_module import LossModule
from nsde_risk.learning.rows_data import Batch, StandardisedRows


class BoundedModule(LossModule):
    """One network of a ``LevelModel``, trained in the form in which it is used.

    The letters are those of ``LevelModel``, and r is the day's activity. A batch of T moves of the
    block's n coordinates holds:

    - ``inputs`` (T, k): what the network reads before the move;
    - ``shocks`` (T, n): ``C^-1 move / (v r sqrt(dt))``, which constant coefficients would leave;
    - ``activity`` (T,): r;
    - ``log_volume`` (T,): the terms of the loss that no weight changes.
    """

    def __init__(
        self,
        data: StandardisedRows,
        block: CoordinateBlock,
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
        """Return the negative log-likelihood, in training with a penalty on the squared outputs."""
        outputs = self.layers(batch["inputs"])
        loss = self.negative_log_likelihood(outputs, batch)
        if self.training:
            return loss + self.penalty * outputs.square().sum(1).mean()
        return loss

    def negative_log_likelihood(self, outputs: Tensor, batch: Batch) -> Tensor:
        """Return the batch's mean of ``log_volume + ln det B + surprise(B^-1 (shocks - m / r))``.

        The outputs become m and B just as they do in ``LevelModel``.
        """
        size = self.block.size
        drifts = self.block.drifts
        u = outputs.tanh()
        factor_drift = LARGEST_DRIFT * u[:, :drifts] / batch["activity"][:, None]
        # The index, if the block has it, comes first and gets a zero.
        drift = torch.nn.functional.pad(factor_drift, (size - drifts, 0))
        errors = batch["shocks"] - drift

        rows, columns = torch.tril_indices(size, size, device=outputs.device)
        entries = outputs.new_zeros(len(outputs), size, size)
        entries[:, rows, columns] = self.log_bound * u[:, drifts:]
        log_diagonal = entries.diagonal(dim1=1, dim2=2)
        triangle = entries.tril(-1) + torch.diag_embed(log_diagonal.exp())

        residuals = torch.linalg.solve_triangular(triangle, errors[..., None], upper=False)
        squared_lengths = residuals.square().sum((1, 2))
        surprise = self.likelihood.surprise(squared_lengths, size, torch.log1p)
        return (batch["log_volume"] + log_diagonal.sum(1) + surprise).mean()
