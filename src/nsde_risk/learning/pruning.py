"""Gradual magnitude pruning on an absolute schedule.

Lightning's own ``ModelPruning`` compounds its amounts and prunes biases too.
"""

import pytorch_lightning as pl
from torch import nn
from torch.nn.utils import prune


def linear_layers(module: nn.Module) -> list[nn.Linear]:
    """List a module's linear layers, at any depth. These are the layers that are pruned."""
    return [layer for layer in module.modules() if isinstance(layer, nn.Linear)]


class MagnitudePruning(pl.Callback):
    """A callback that sets more and more of each layer's smallest weights to zero.

    In the epoch e, counted from zero, the share of zeros is ``sparsity (1 - (1 - e / E)^3)``. It
    stays at ``sparsity`` from E = ``full_epoch`` on.
    """

    def __init__(self, sparsity: float, full_epoch: int) -> None:
        self.sparsity = sparsity
        self.full_epoch = full_epoch

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Give each layer a mask, which must exist before a checkpoint that holds it is loaded."""
        for layer in linear_layers(pl_module):
            prune.identity(layer, "weight")

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Prune before each epoch."""
        self.prune(pl_module, trainer.current_epoch)

    def prune(self, module: nn.Module, epoch: int) -> None:
        """Set the masks for one epoch, counted from zero."""
        if epoch > self.full_epoch:
            return
        remaining = 1 - epoch / self.full_epoch if self.full_epoch else 0
        amount = self.sparsity * (1 - remaining**3)
        for layer in linear_layers(module):
            # With the old mask made permanent, `amount` counts from all weights, zeros first.
            prune.remove(layer, "weight")
            prune.l1_unstructured(layer, "weight", amount=float(amount))
