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


def training_vs_bare_torch(work: Workload, rounds: int) -> Comparison:
    """Ours also starts a Trainer, prunes, validates, checkpoints and logs its curves to MLflow."""
    model, parts = work.saved.model, []
    for history in work.saved.histories.values():
        history = history.until(TEST_START - 1)
        conditions = model.conditions(history)
        usable = moves_inside(history, conditions.day.factors, model.boundary)
        parts.append(daily_moves(history, conditions, usable, _SETTINGS)[1])
    moves, losses = TrainingMoves.pool(parts).only(slice(1, None)), {}

    data = MovesData(moves, model.boundary, _SETTINGS.batch_size)

    def build() -> SdeModule:
        return SdeModule(data, _SETTINGS, TrainingSetup(), 0)

    def ours() -> None:
        module = build()
        with tempfile.TemporaryDirectory() as folder:
            fit(module, data, checkpoint=Path(folder) / "network.ckpt")
        run.log_metrics(
            (name, loss, epoch)
            for epoch, pair in enumerate(module.curve)
            for name, loss in zip(("train", "val"), pair, strict=True)
        )
        losses["ours"] = module.curve[-1][0]

    def peer() -> None:
        module = build()
        optimizer = module.configure_optimizers()["optimizer"]
        for _ in range(_SETTINGS.epochs):
            epoch = []
            for rows in torch.randperm(len(data.training)).split(_SETTINGS.batch_size):
                loss = module.loss(data.training[rows])
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                epoch.append(loss.item())
        losses["peer"] = float(np.mean(epoch))

    with tempfile.TemporaryDirectory() as home, isolated_torch():
        run = TrackedRun(
            Store(Locations(home=home).uri, create=True), "bench", "bench", {}, Path(home)
        )
        seconds = race(rounds, (ours, _SETTINGS.epochs), (peer, _SETTINGS.epochs))
        run.close("FINISHED")
    return Comparison(seconds, agree("final loss gap", abs(losses["ours"] - losses["peer"]), 0.1))
