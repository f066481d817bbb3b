"""The Lightning module that all networks share, and one that takes its loss as a function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.utils import prune

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.learning.layers import build_layers
from nsde_risk.learning.network import Network
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.pruning import linear_layers
from nsde_risk.learning.rows_data import Batch, StandardisedRows
from nsde_risk.learning.tracing import Traced, trace
from nsde_risk.learning.training_setup import TrainingSetup


class PrunedModule(pl.LightningModule):
    """A network that keeps its best fully pruned epoch. A subclass gives ``loss`` and ``export``.

    It logs ``train_loss`` and ``val_loss`` each epoch, for callbacks and schedulers to monitor.

    Attributes:
        curve: both losses of each epoch so far.
    """

    def __init__(self, inputs: int, outputs: int, settings: NetworkSettings, seed: int) -> None:
        super().__init__()
        self.settings = settings
        self.seed = seed
        # Only weights at full sparsity may be kept, so this epoch also ends pruning.
        self.first_kept = min(settings.prune_epochs, settings.epochs // 2)
        self.curve: list[tuple[float, float]] = []
        self.best_epoch = -1
        self.best_state: dict[str, Tensor] = {}

        torch.manual_seed(seed)
        self.layers = build_layers(settings, inputs, outputs)
        head = linear_layers(self.layers)[-1]
        with torch.no_grad():  # start close to outputs of zero
            head.weight *= 0.1
            head.bias[:] = 0

    def loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def export(self, data: Any) -> Network:
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        return optimisation(self.settings.training_setup, self.layers, self.settings.learning_rate)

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
            f"Training diverged: {evidence}. Lower {self.settings.prefix}learning_rate (now "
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


class LossModule(PrunedModule):
    """A network that is fitted to any loss of its outputs and a batch's rows."""

    def __init__(
        self,
        data: StandardisedRows,
        outputs: int,
        loss: Callable[[Tensor, Batch], Tensor],
        settings: NetworkSettings,
        seed: int,
    ) -> None:
        super().__init__(len(data.centre), outputs, settings, seed)
        self._outputs = outputs
        self._loss = loss

    def loss(self, batch: Batch) -> Tensor:
        return self._loss(self.layers(batch["inputs"]), batch)

    def constant_loss(self, batch: Batch) -> float:
        """The loss of outputs that are all zero."""
        loss = self._loss(torch.zeros(len(batch["inputs"]), self._outputs), batch)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise InputError("A network's loss must be one number as a tensor: the batch's mean.")
        return float(loss)

    def export(self, data: StandardisedRows) -> Network:
        weights, biases, program = self.best_arrays(data.validation[:]["inputs"])
        units = np.ones(self._outputs)
        return Network(weights, biases, data.centre, data.spread, units, np.zeros(0), program)


def optimisation(training_setup: TrainingSetup, layers: nn.Module, rate: float) -> dict[str, Any]:
    """The optimiser, and any scheduler, which steps once an epoch."""
    fused = training_setup.optimizer.kind in (torch.optim.Adam, torch.optim.AdamW)
    options = {"lr": rate} | ({"fused": True} if fused else {})
    optimizer = training_setup.optimizer.build("optimizer", layers.parameters(), **options)
    if training_setup.scheduler is None:
        return {"optimizer": optimizer}
    scheduler = training_setup.scheduler.build("optimizer.scheduler", optimizer)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}
