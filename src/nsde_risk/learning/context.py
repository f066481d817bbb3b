"""What a job lends a learner while it trains, and the record that the learner leaves."""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.io.pieces import Cached, uncached
from nsde_risk.learning.fitting import Epoch, Fitted, network_seeds, train_network
from nsde_risk.learning.network import Network
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.training_setup import TrainingSetup
from nsde_risk.numerics.arrays import Bools
from nsde_risk.workers import Job, Workers

_LOSS_COLUMNS = ["model", "epoch", "train", "val"]
_SUMMARY_COLUMNS = ["sparsity", "best_epoch", "val", "constant_val"]


@dataclass(frozen=True, eq=False)
class TrainingRecord:
    """The record of all that a learner has logged.

    It is cached with the result, and so reaches every run.

    Attributes:
        losses: columns ``model, epoch, train, val``, where ``model`` is a network's name.
        summary: by network, ``sparsity, best_epoch, val`` and ``constant_val``, which is the
            validation loss with no network.
    """

    losses: pd.DataFrame
    summary: pd.DataFrame
    metrics: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def under(self, learner: str) -> Self:
        """Put the learner's name in front of every name, so that no two learners' names collide."""
        networks = [f"{learner}/{name}" for name in self.losses["model"]]
        return type(self)(
            losses=self.losses.assign(model=networks),
            summary=self.summary.rename(index=lambda name: f"{learner}/{name}"),
            metrics={f"training/{learner}/{name}": value for name, value in self.metrics.items()},
            tables={f"training_{learner}_{name}": table for name, table in self.tables.items()},
        )


class Context:
    """A learner's seed, cache and checkpoints, and the logger of its losses and metrics.

    Attributes:
        seed: all random numbers must follow from it.
        cached: ``cached(name, key, build)`` returns ``build()``, perhaps from an earlier job. It
            is for a step that several learners or seeds share.
        checkpoints: a folder that outlives a killed job, or None if nothing is kept.
    """

    def __init__(
        self,
        seed: int = 0,
        cached: Cached = uncached,
        checkpoints: Path | None = None,
        on_epoch: Callable[[Epoch], None] = lambda epoch: None,
        workers: Workers | None = None,
    ) -> None:
        self.seed = seed
        self.cached = cached
        self.checkpoints = checkpoints
        self._on_epoch = on_epoch
        self._workers = workers or Workers()
        self._networks: dict[str, Fitted] = {}
        self._curves: dict[str, list[tuple[float, float]]] = {}
        self._metrics: dict[str, float] = {}
        self._tables: dict[str, pd.DataFrame] = {}

    def train_network(
        self,
        name: str,
        rows: Mapping[str, np.ndarray],
        held_out: Bools,
        outputs: int,
        loss: Callable[[Any, Mapping[str, Any]], Any],
        settings: NetworkSettings,
    ) -> Network:
        """Train one network with Lightning, with pruning, checkpoints and live losses.

        Args:
            name: under which its losses are logged.
            rows: arrays with a row for each of T samples. The network reads the (T, d) ``inputs``,
                which are standardised here.
            held_out: (T,) the samples that choose the best epoch, and are not trained on.
            outputs: how many the network has. They start close to zero.
            loss: gives the mean loss from a batch's (B, outputs) outputs and its rows, all of
                which are torch tensors.

        Returns:
            The network of the best epoch, whose ``predict`` needs no torch.
        """
        from nsde_risk.learning.lightning_trainer import isolated_torch
        from nsde_risk.learning.pruned_module import LossModule
        from nsde_risk.learning.rows_data import StandardisedRows

        # A checksum of the name gives each network a seed and a checkpoint of its own.
        name_number = zlib.crc32(name.encode())
        (seed,) = network_seeds([self.seed, name_number], 1)
        checkpoint = self.checkpoint(f"network_{name_number}")

        def job(on_epoch: Callable[[Epoch], None]) -> Fitted:
            with isolated_torch():
                data = StandardisedRows(rows, held_out, settings.batch_size)
                module = LossModule(data, outputs, loss, settings, seed)
                constant = module.constant_loss(data.validation[:])
                return train_network(name, module, data, constant, checkpoint, on_epoch)

        # Another process might not find the module of the user's loss.
        fitted = self._run({name: job}, Workers())
        return fitted[name].network

    def train_networks(
        self, jobs: Mapping[str, Job[Fitted]], training_setup: TrainingSetup
    ) -> dict[str, Fitted]:
        """Run jobs that each train one network, and return the networks by name.

        They run side by side in the worker processes, unless the setup holds a user's own class.
        """
        workers = self._workers if training_setup.is_portable else Workers()
        return self._run(jobs, workers)

    def checkpoint(self, stem: str) -> Path | None:
        """Return the file from which one network's training resumes, or None if none is kept."""
        if self.checkpoints is None:
            return None
        return self.checkpoints.absolute() / f"{stem}.ckpt"

    def log_losses(self, name: str, train: float, validation: float, epochs: int) -> None:
        """Log the next of at most ``epochs`` steps of a fit that the learner runs by itself."""
        curve = self._curves.setdefault(name, [])
        curve.append((float(train), float(validation)))
        epoch = Epoch(
            name, total=epochs, number=len(curve) - 1, train=float(train), val=float(validation)
        )
        self._on_epoch(epoch)

    def log_metrics(self, metrics: Mapping[str, float]) -> None:
        """Add numbers to ``metrics.json`` and to MLflow."""
        for name, value in metrics.items():
            if not math.isfinite(value):
                raise NumericalError(f"Training gave {value} for the metric {name}.")
            self._metrics[name] = float(value)

    def log_table(self, name: str, table: pd.DataFrame) -> None:
        """Add a table of diagnostics to the run's ``tables/``."""
        if not name.isidentifier():
            raise InputError(f"A table's name has letters, digits and _, unlike {name!r}.")
        self._tables[name] = table

    def record(self) -> TrainingRecord:
        """Return all that has been logged so far."""
        losses = [
            (name, epoch, train, validation)
            for name, curve in self._curves.items()
            for epoch, (train, validation) in enumerate(curve)
        ]
        rows = {
            name: (fitted.network.sparsity, fitted.best_epoch, fitted.val, fitted.constant)
            for name, fitted in self._networks.items()
        }
        summary = pd.DataFrame.from_dict(rows, orient="index", columns=_SUMMARY_COLUMNS)
        return TrainingRecord(
            losses=pd.DataFrame(losses, columns=_LOSS_COLUMNS),
            summary=summary.rename_axis("model"),
            metrics=dict(self._metrics),
            tables=dict(self._tables),
        )

    def _run(self, jobs: Mapping[str, Job[Fitted]], workers: Workers) -> dict[str, Fitted]:
        """Train the networks, and keep their losses for the record."""
        for name in jobs:
            if name in self._curves:
                raise InputError(f"A learner has trained two networks called {name!r}.")
        results = workers.map(jobs.values(), self._on_epoch)
        networks = dict(zip(jobs, results, strict=True))
        self._networks |= networks
        self._curves |= {name: fitted.curve for name, fitted in networks.items()}
        return networks
