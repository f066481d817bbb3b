"""Training against a bare torch loop."""

import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.timing import Comparison, agree, race
from benchmarks.workload import TEST_START, Workload
from nsde_risk.app.config.locations import Locations
from nsde_risk.app.tracking.run import TrackedRun
from nsde_risk.app.tracking.store import Store
from nsde_risk.engines.nsde.data_module import MovesData
from nsde_risk.engines.nsde.lightning_module import SdeModule
from nsde_risk.engines.nsde.moves import TrainingMoves
from nsde_risk.engines.nsde.training import daily_moves, moves_inside
from nsde_risk.engines.settings import DynamicsSettings
from nsde_risk.learning.lightning_trainer import fit, isolated_torch
from nsde_risk.learning.training_setup import TrainingSetup

_SETTINGS = DynamicsSettings(epochs=40, patience=None)
"""Early stopping is off, so that both sides train for the same number of epochs."""


def _factor_moves(work: Workload) -> TrainingMoves:
    """Return the factors' daily moves on the training days, pooled over the underlyings."""
    model = work.saved.model
    parts = []
    for history in work.saved.histories.values():
        training = history.until(TEST_START - 1)
        conditions = model.conditions(training)
        usable = moves_inside(training, conditions.day.factors, model.boundary)
        _, moves = daily_moves(training, conditions, usable, _SETTINGS)
        parts.append(moves)
    # The first coordinate is the log spot, and the rest are the factors.
    return TrainingMoves.pool(parts).only(slice(1, None))


def training_vs_bare_torch(work: Workload, rounds: int) -> Comparison:
    """Time an epoch of the factor SDE's training beside a bare torch loop on the same loss.

    Ours also starts a Trainer, prunes, validates, checkpoints and logs its curves to MLflow.
    """
    data = MovesData(_factor_moves(work), work.saved.model.boundary, _SETTINGS.batch_size)
    final_losses: dict[str, float] = {}

    def build() -> SdeModule:
        return SdeModule(data, _SETTINGS, TrainingSetup(), seed=0)

    def ours() -> None:
        module = build()
        with tempfile.TemporaryDirectory() as folder:
            fit(module, data, checkpoint=Path(folder) / "network.ckpt")
        run.log_metrics(
            (name, loss, epoch)
            for epoch, pair in enumerate(module.curve)
            for name, loss in zip(("train", "val"), pair, strict=True)
        )
        training_loss, _ = module.curve[-1]
        final_losses["ours"] = training_loss

    def peer() -> None:
        module = build()
        optimizer = module.configure_optimizers()["optimizer"]
        for _ in range(_SETTINGS.epochs):
            batch_losses = []
            for rows in torch.randperm(len(data.training)).split(_SETTINGS.batch_size):
                loss = module.loss(data.training[rows])
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                batch_losses.append(loss.item())
        final_losses["peer"] = float(np.mean(batch_losses))

    with tempfile.TemporaryDirectory() as home, isolated_torch():
        store = Store(Locations(home=home).uri, create=True)
        run = TrackedRun(store, experiment="bench", name="bench", tags={}, locks=Path(home))
        seconds = race(rounds, (ours, _SETTINGS.epochs), (peer, _SETTINGS.epochs))
        run.close("FINISHED")
    gap = abs(final_losses["ours"] - final_losses["peer"])
    return Comparison(seconds, agree("final loss gap", gap, limit=0.1))
