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

_HEAD_SCALE = 0.1
"""The last layer's first weights are shrunk by this, so that the outputs start close to zero."""


class PrunedModule(pl.LightningModule):
    """A network that keeps its best fully pruned epoch. A subclass gives ``loss`` and ``export``.

    It logs ``train_loss`` and ``val_loss`` each epoch, for callbacks and schedulers to monitor.

    Attributes:
        first_kept: the epoch in which pruning reaches full sparsity. No earlier one may be kept.
        curve: the training and the validation loss of each epoch so far.
        best_epoch, best_state: the epoch with the lowest validation loss among those that may be
            kept, or -1 if there is none yet, and its weights.
    """

    def __init__(self, inputs: int, outputs: int, settings: NetworkSettings, seed: int) -> None:
        super().__init__()
        self.settings = settings
        self.seed = seed
        self.first_kept = min(settings.prune_epochs, settings.epochs // 2)
        self.curve: list[tuple[float, float]] = []
        self.best_epoch = -1
        self.best_state: dict[str, Tensor] = {}

        torch.manual_seed(seed)
        self.layers = build_layers(settings, inputs, outputs)
        head = linear_layers(self.layers)[-1]
        with torch.no_grad():
            head.weight *= _HEAD_SCALE
            head.bias[:] = 0

    def loss(self, batch: Batch) -> Tensor:
        """Return the mean loss over a batch."""
        raise NotImplementedError

    def export(self, data: Any) -> Network:
        """Return the best epoch's network as plain arrays, with the scales of its ``data``."""
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        """Give Lightning the optimiser and any scheduler."""
        return optimisation(self.settings.training_setup, self.layers, self.settings.learning_rate)

    def on_train_epoch_start(self) -> None:
        """Seed the epoch, so that a resumed run draws what an unbroken one would."""
        torch.manual_seed(self.seed + 1 + self.current_epoch)
        self._batch_losses: list[Tensor] = []

    def training_step(self, batch: Batch) -> Tensor:
        """Return one batch's loss, and remember it for the epoch's mean."""
        loss = self.loss(batch)
        self._batch_losses.append(loss.detach())
        return loss

    def validation_step(self, batch: Batch) -> None:
        """Log the validation loss. The one batch holds every validation row."""
        self.log("val_loss", self.loss(batch), batch_size=1)

    def on_validation_epoch_end(self) -> None:
        """Record the epoch's losses, and keep its weights if they are the best so far."""
        epoch = self.current_epoch
        train = torch.stack(self._batch_losses).mean()
        self.log("train_loss", train)
        validation = float(self.trainer.callback_metrics["val_loss"])
        self.curve.append((float(train), validation))
        if not math.isfinite(float(train) + validation):
            raise self.diverged(f"its loss is not finite in epoch {epoch}")

        is_best = self.best_epoch < 0 or validation < self.best_loss
        if epoch >= self.first_kept and is_best:
            self.best_epoch = epoch
            self.best_state = {name: value.clone() for name, value in self.state_dict().items()}

    @property
    def best_loss(self) -> float:
        """The validation loss of the best epoch."""
        _, validation = self.curve[self.best_epoch]
        return validation

    def diverged(self, evidence: str) -> NumericalError:
        """Return the error for a training that has diverged, with advice on what to change."""
        return NumericalError(
            f"Training diverged: {evidence}. Lower {self.settings.prefix}learning_rate (now "
            f"{self.settings.learning_rate:g}), and look for spikes in the data."
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the losses and the best epoch so far to Lightning's checkpoint."""
        checkpoint["record"] = (self.curve, self.best_epoch, self.best_state)
        checkpoint["stopped"] = self.trainer.should_stop

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take back what ``on_save_checkpoint`` added."""
        self.curve, self.best_epoch, self.best_state = checkpoint["record"]
        # Lightning forgets an early stop, and would train on where an unbroken run did not.
        self.trainer.should_stop = checkpoint["stopped"]

    def best_arrays(self, inputs: Tensor) -> Traced:
        """Return the best epoch's weights as arrays, checked against torch on (T, d) ``inputs``.

        The pruning masks are made permanent, so training cannot go on afterwards.
        """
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
        """Apply the loss function to the network's outputs for a batch."""
        return self._loss(self.layers(batch["inputs"]), batch)

    def constant_loss(self, batch: Batch) -> float:
        """Return the loss of outputs that are all zero, which is the loss with no network."""
        loss = self._loss(torch.zeros(len(batch["inputs"]), self._outputs), batch)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise InputError("A network's loss must be one number as a tensor: the batch's mean.")
        return float(loss)

    def export(self, data: StandardisedRows) -> Network:
        """Return the best epoch's network. Its outputs are unscaled, and it has no matrix L."""
        weights, biases, program = self.best_arrays(data.validation[:]["inputs"])
        return Network(
            weights=weights,
            biases=biases,
            centre=data.centre,
            spread=data.spread,
            drift_scale=np.ones(self._outputs),
            noise_scale=np.zeros(0),
            program=program,
        )


def optimisation(training_setup: TrainingSetup, layers: nn.Module, rate: float) -> dict[str, Any]:
    """Build the optimiser and any scheduler, which steps once an epoch, in Lightning's form."""
    options: dict[str, Any] = {"lr": rate}
    if training_setup.optimizer.kind in (torch.optim.Adam, torch.optim.AdamW):
        options["fused"] = True
    optimizer = training_setup.optimizer.build("optimizer", layers.parameters(), **options)
    if training_setup.scheduler is None:
        return {"optimizer": optimizer}
    scheduler = training_setup.scheduler.build("optimizer.scheduler", optimizer)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}
