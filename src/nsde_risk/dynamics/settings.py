"""How the neural SDEs are built and trained."""

import math
from dataclasses import dataclass

from nsde_risk.errors import InputError


@dataclass(frozen=True)
class DynamicsSettings:
    """Each field is a ``dynamics.*`` config key.

    Attributes:
        joint: one SDE for (ln S, xi) with a full covariance, instead of independent noises.
        sparsity: the share of each layer's weights that pruning sets to zero.
        prune_epochs: how long sparsity takes to rise; at most half of ``epochs`` is used.
        validation: the last share of each underlying's moves, which picks the best epoch.
        width: units in each hidden layer of the factor or joint network.
        index_width: the same for each index's network.
        ensemble: how many small networks the adaptive engine gets.
    """

    joint: bool = False
    sparsity: float = 0.5
    epochs: int = 150
    prune_epochs: int = 20
    batch_size: int = 512
    learning_rate: float = 1e-3
    dropout: float = 0.1
    validation: float = 0.1
    depth: int = 3
    width: int = 256
    index_width: int = 128
    ensemble: int = 4

    def __post_init__(self) -> None:
        for name in ("epochs", "prune_epochs", "batch_size", "depth", "width", "index_width"):
            self._require(name, getattr(self, name) >= 1, "at least 1")
        for name in ("sparsity", "dropout"):
            self._require(name, 0 <= getattr(self, name) < 1, "a fraction from 0 to below 1")
        self._require("ensemble", 0 <= self.ensemble <= 100, "from 0 to 100")
        self._require("validation", 0 < self.validation <= 0.5, "above 0 and at most 0.5")
        self._require("learning_rate", 0 < self.learning_rate < math.inf, "positive")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"dynamics.{name} must be {wanted}, not {getattr(self, name)}.")
