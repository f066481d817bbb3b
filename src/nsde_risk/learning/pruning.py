"""Gradual magnitude pruning on an absolute schedule.

Lightning's own ``ModelPruning`` compounds its amounts and prunes biases too.
"""

import pytorch_lightning as pl
from torch import nn
from torch.nn.utils import prune


def linear_layers(module: nn.Module) -> list[nn.Linear]:
    return [layer for layer in module.modules() if isinstance(layer, nn.Linear)]


class MagnitudePruning(pl.Callback):
    """Raise each layer's weight sparsity along a cubic, to reach ``sparsity`` in epoch ``full``."""

    def __init__(self, sparsity: float, full: int) -> None:
        self.sparsity, self.full = sparsity, full

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        # Masks must exist before a checkpoint that holds them is loaded.
        for layer in linear_layers(pl_module):
            prune.identity(layer, "weight")

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.prune(pl_module, trainer.current_epoch)

    def prune(self, module: nn.Module, epoch: int) -> None:
        """Set the masks for one epoch, counted from zero."""
        if epoch > self.full:
            return
        amount = self.sparsity * (1 - (1 - epoch / self.full) ** 3 if self.full else 1)
        for layer in linear_layers(module):
            # With the old mask made permanent, `amount` counts from all weights, zeros first.
            prune.remove(layer, "weight")
            prune.l1_unstructured(layer, "weight", amount=float(amount))
