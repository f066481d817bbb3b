"""The Lightning modules: what all pruned networks share, and the paper's Gaussian likelihood."""

import math
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.utils import prune

from nsde_risk.dynamics.boundary import turn_inward
from nsde_risk.dynamics.data_module import Batch, MovesData
from nsde_risk.dynamics.layers import build_layers
from nsde_risk.dynamics.network import DIAGONAL_FLOOR, Network
from nsde_risk.dynamics.pruning import linear_layers
from nsde_risk.dynamics.recipe import Recipe
from nsde_risk.dynamics.settings import DynamicsSettings
from nsde_risk.dynamics.tracing import Traced, trace
from nsde_risk.errors import NumericalError


class PrunedModule(pl.LightningModule):
    """A network that keeps its best fully pruned epoch. A subclass gives ``loss`` and ``export``.

    It logs ``train_loss`` and ``val_loss`` each epoch, for callbacks and schedulers to monitor.

    Attributes:
        curve: both losses of each epoch so far.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        settings: DynamicsSettings,
        recipe: Recipe,
        seed: int,
    ) -> None:
        super().__init__()
        self.settings, self.recipe, self.seed = settings, recipe, seed
        # Only weights at full sparsity may be kept, so this epoch also ends pruning.
        self.first_kept = min(settings.prune_epochs, settings.epochs // 2)
        self.curve: list[tuple[float, float]] = []
        self.best_epoch = -1
        self.best_state: dict[str, Tensor] = {}

        torch.manual_seed(seed)
        self.layers = build_layers(recipe, inputs, outputs, width, settings.depth, settings.dropout)
        head = linear_layers(self.layers)[-1]
        with torch.no_grad():  # start close to outputs of zero
            head.weight *= 0.1
            head.bias[:] = 0

    def loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def export(self, data: Any) -> Network:
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        return optimisation(self.recipe, self.layers, self.settings.learning_rate)

    def on_train_epoch_start(self) -> None:
        # A seed for each epoch makes a resumed run draw what an unbroken one would.
        torch.manual_seed(self.seed + 1 + self.current_epoch)
        self._batch_losses: list[Tensor] = []

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        self._batch_losses.append(loss.detach())
        return loss

    def validation_step(self, batch: Batch) -> None:
        """The one batch holds every validation move."""
        self.log("val_loss", self.loss(batch), batch_size=1)

    def on_validation_epoch_end(self) -> None:
        train, epoch = torch.stack(self._batch_losses).mean(), self.current_epoch
        self.log("train_loss", train)
        validation = float(self.trainer.callback_metrics["val_loss"])
        self.curve.append((float(train), validation))
        if not math.isfinite(sum(self.curve[-1])):
            raise self.diverged(f"its loss is not finite in epoch {epoch}")
        if epoch >= self.first_kept and (self.best_epoch < 0 or validation < self.best_loss):
            self.best_epoch = epoch
            self.best_state = {name: value.clone() for name, value in self.state_dict().items()}

    @property
    def best_loss(self) -> float:
        return self.curve[self.best_epoch][1]

    def diverged(self, evidence: str) -> NumericalError:
        return NumericalError(
            f"Training diverged: {evidence}. Lower dynamics.learning_rate (now "
            f"{self.settings.learning_rate:g}), and look for spikes in the data."
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["record"] = (self.curve, self.best_epoch, self.best_state)
        checkpoint["stopped"] = self.trainer.should_stop

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve, self.best_epoch, self.best_state = checkpoint["record"]
        # Lightning forgets an early stop, and would train on where an unbroken run did not.
        self.trainer.should_stop = checkpoint["stopped"]

    def best_arrays(self, inputs: Tensor) -> Traced:
        """The best weights with their masks made permanent; this ends training."""
        self.load_state_dict(self.best_state)
        for layer in linear_layers(self.cpu()):
            prune.remove(layer, "weight")
        return trace(self.layers, inputs)


class SdeModule(PrunedModule):
    """The factor SDE, an index's SDE or the joint one, according to the data it is built for."""

    normals: Tensor

    def __init__(
        self, data: MovesData, settings: DynamicsSettings, recipe: Recipe, seed: int
    ) -> None:
        rows, columns = np.tril_indices(data.size)
        width = settings.width if data.drifts else settings.index_width
        super().__init__(len(data.centre), data.drifts + len(rows), width, settings, recipe, seed)
        self.drifts = data.drifts
        self.register_buffer("normals", data.normals, persistent=False)
        with torch.no_grad():  # constant coefficients: softplus(ln(e - 1)) is one
            diagonal = torch.as_tensor((rows == columns) * math.log(math.e - 1))
            linear_layers(self.layers)[-1].bias[self.drifts :] = diagonal

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The raw drift (B, d or 0) and the raw lower triangle of L, for (B, d) standard inputs."""
        outputs = self.layers(inputs)
        return outputs[:, : self.drifts], outputs[:, self.drifts :]

    def loss(self, batch: Batch) -> Tensor:
        """The mean negative log-likelihood of B Euler steps: the paper's section 3.3.

        A move is normal, with mean ``mu dt`` and covariance ``Omega L (Omega L).T dt``. Omega
        shrinks noise near the faces and has no weights, so ``MovesData`` divides by it once::

            x    = Omega^-1 (move - mu dt) / sqrt(dt)
            loss = |L^-1 x|^2 / 2 + ln det L + log_volume
        """
        raw_drift, triangle = self(batch["inputs"])
        x = batch["shocks"]
        if self.drifts:
            near_faces = batch["allowance"], batch["weight"], batch["inward"]
            drift = turn_inward(raw_drift, self.normals, *near_faces)
            x = x - (batch["drift_to_shock"] * drift[:, None]).sum(2)
        loss = batch["log_volume"]
        for diagonal, residual in _solve_lower(triangle, x):
            loss = loss + diagonal.log() + 0.5 * residual**2
        return loss.mean()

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


def optimisation(recipe: Recipe, layers: nn.Module, rate: float) -> dict[str, Any]:
    """The optimiser, and any scheduler, which steps once an epoch."""
    fused = recipe.optimizer.kind in (torch.optim.Adam, torch.optim.AdamW)
    options = {"lr": rate} | ({"fused": True} if fused else {})
    optimizer = recipe.optimizer.build("optimizer", layers.parameters(), **options)
    if recipe.scheduler is None:
        return {"optimizer": optimizer}
    scheduler = recipe.scheduler.build("optimizer.scheduler", optimizer)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}
