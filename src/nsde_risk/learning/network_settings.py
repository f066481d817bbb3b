"""All that decides how one network is built and trained."""

import math
from dataclasses import dataclass, field

from nsde_risk.errors import InputError
from nsde_risk.learning.training_setup import TrainingSetup


@dataclass(frozen=True)
class NetworkSettings:
    """The size of one network, and the schedule of its training.

    Attributes:
        depth, width: hidden layers, and the units in each.
        dropout: the share of units that are dropped in training.
        sparsity: the share of each layer's weights that pruning sets to zero.
        epochs, batch_size, learning_rate: of training.
        prune_epochs: how long sparsity takes to rise; at most half of ``epochs`` is used.
        patience: stop after this many epochs with no better validation loss; None never does.
        training_setup: the network's body, its optimiser and Lightning's trainer.
        prefix: the place of these settings in the config, which errors name.
    """

    depth: int
    width: int
    dropout: float
    sparsity: float
    epochs: int
    batch_size: int
    learning_rate: float
    prune_epochs: int
    patience: int | None = None
    training_setup: TrainingSetup = field(default_factory=TrainingSetup)
    prefix: str = ""

    def __post_init__(self) -> None:
        counts = {
            "epochs": self.epochs,
            "prune_epochs": self.prune_epochs,
            "batch_size": self.batch_size,
            "depth": self.depth,
            "width": self.width,
        }
        for name, count in counts.items():
            if count < 1:
                raise self._refusal(name, count, "at least 1")
        for name, share in {"sparsity": self.sparsity, "dropout": self.dropout}.items():
            if not 0 <= share < 1:
                raise self._refusal(name, share, "a fraction from 0 to below 1")
        if self.patience is not None and self.patience < 1:
            raise self._refusal("patience", self.patience, "null or at least 1")
        if not 0 < self.learning_rate < math.inf:
            raise self._refusal("learning_rate", self.learning_rate, "positive")

    def _refusal(self, name: str, value: float, wanted: str) -> InputError:
        return InputError(f"{self.prefix}{name} must be {wanted}, not {value}.")
