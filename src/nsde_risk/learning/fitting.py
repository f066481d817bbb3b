"""Train one network, and keep the record of it. Torch is imported only once it is needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nsde_risk.learning.network import Network
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.training_setup import TrainerSettings, TrainingSetup

if TYPE_CHECKING:
    from nsde_risk.learning.pruned_module import PrunedModule
    from nsde_risk.learning.rows_data import RowsData

_DIVERGED = 1.0
"""A network whose training loss ends this far above where it began has diverged."""


@dataclass(frozen=True)
class Epoch:
    """One network's losses after the epoch ``number``, counted from zero, of at most ``total``."""

    network: str
    total: int
    number: int
    train: float
    val: float


@dataclass(frozen=True, eq=False)
class Fitted:
    """A network and the record of its training.

    Attributes:
        curve: the training and validation loss of each epoch.
        constant: the validation loss with no network.
    """

    network: Network
    curve: list[tuple[float, float]]
    best_epoch: int
    constant: float

    @property
    def val(self) -> float:
        """The validation loss of the epoch that was kept."""
        _, validation = self.curve[self.best_epoch]
        return validation


def train_network(
    name: str,
    module: "PrunedModule",
    data: "RowsData",
    constant: float,
    checkpoint: Path | None,
    on_epoch: Callable[[Epoch], None],
) -> Fitted:
    """Train and prune one module, and refuse it if it has diverged.

    Args:
        constant: the validation loss with no network, which is recorded for comparison.
        checkpoint: the file to save to and to resume from, if there is one.
        on_epoch: hears the losses after each epoch.
    """
    from nsde_risk.learning.lightning_trainer import fit

    def report(number: int, train: float, validation: float) -> None:
        on_epoch(Epoch(name, module.settings.epochs, number, train, validation))

    first_loss = module.loss(data.training[:]).item()
    fit(module, data, checkpoint, report)
    kept_loss, _ = module.curve[module.best_epoch]
    if kept_loss > first_loss + _DIVERGED:
        raise module.diverged(f"the loss of {name!r} rose from {first_loss:.4g} to {kept_loss:.4g}")
    return Fitted(module.export(data), module.curve, module.best_epoch, constant)


def network_seeds(seed: int | list[int], count: int) -> list[int]:
    """Return a seed for each network, so that none depends on which were trained before it.

    ``seed + number`` would not do: the second network of seed 0 would start as the first of seed 1.
    """
    return list(np.random.SeedSequence(seed).generate_state(count).tolist())


def check_training_setup(settings: NetworkSettings) -> None:
    """Refuse, before any training, a training setup that cannot be built, or saved as arrays."""
    # Standard parts need no rehearsal, which saves this process the import of torch.
    parts = replace(settings.training_setup, trainer=TrainerSettings())
    if parts != TrainingSetup():
        from nsde_risk.learning.lightning_trainer import rehearse

        rehearse(settings)
