"""Run Lightning on one module: quietly, repeatably, and resuming where a run was killed."""

import logging
import pickle
import signal
import threading
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint

from nsde_risk.errors import InputError
from nsde_risk.learning.layers import build_layers
from nsde_risk.learning.network_settings import NetworkSettings
from nsde_risk.learning.pruned_module import PrunedModule, optimisation
from nsde_risk.learning.pruning import MagnitudePruning
from nsde_risk.learning.rows_data import RowsData
from nsde_risk.learning.tracing import trace
from nsde_risk.learning.training_setup import TrainingSetup

logger = logging.getLogger(__name__)

_TORCH = threading.RLock()

_CHECKPOINT_EPOCHS = 10
_PATIENT_BATCHES = 300
"""A short history has few batches an epoch, and often improves again after fifty epochs."""
_LOGGED = ("val_loss", "train_loss")


def fit(
    module: PrunedModule,
    data: RowsData,
    checkpoint: Path | None = None,
    on_epoch: Callable[[int, float, float], None] = lambda epoch, train, validation: None,
) -> None:
    """Train and prune ``module``, saving to and resuming from the ``.ckpt`` file if given."""
    training_setup = module.settings.training_setup
    callbacks: list[pl.Callback] = [
        MagnitudePruning(module.settings.sparsity, module.first_kept),
        LambdaCallback(
            on_train_epoch_end=lambda *_: on_epoch(module.current_epoch, *module.curve[-1])
        ),
        *_callbacks(training_setup),
    ]
    # A schedule is meant to run its course, and a user's own rule must not be cut short by ours.
    ruled = training_setup.scheduler or any(isinstance(each, EarlyStopping) for each in callbacks)
    if module.settings.patience and not ruled:
        callbacks.append(_Patience())
    if checkpoint:
        callbacks.append(
            ModelCheckpoint(
                checkpoint.parent,
                checkpoint.stem,
                every_n_epochs=min(_CHECKPOINT_EPOCHS, max(module.settings.epochs // 2, 1)),
                save_on_train_epoch_end=True,
                enable_version_counter=False,
            )
        )
    try:
        trainer = pl.Trainer(
            **asdict(training_setup.trainer),
            devices=1,
            max_epochs=module.settings.epochs,
            min_epochs=module.first_kept + 1,  # an early stop waits for full sparsity
            num_sanity_val_steps=0,
            inference_mode=False,
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=checkpoint is not None,
            enable_progress_bar=False,
            enable_model_summary=False,
            # Each Slurm task is a job of its own, not one rank of a distributed fit.
            plugins=[LightningEnvironment()],
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer.accelerator or a callback cannot be used: {error}") from error
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        resume = checkpoint if checkpoint and _is_whole(checkpoint) else None
        trainer.fit(module, datamodule=data, ckpt_path=resume)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the optimizer or a callback: {error}") from error
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit and ignores the next one; undo both.
        if isinstance(error.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise


class _Patience(pl.Callback):
    """Lightning's ``EarlyStopping`` would count from an epoch too dense to be kept."""

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        waited = trainer.current_epoch - module.best_epoch
        enough = max(module.settings.patience, _PATIENT_BATCHES / trainer.num_training_batches)
        if module.best_epoch >= 0 and waited >= enough:
            trainer.should_stop = True


def rehearse(settings: NetworkSettings) -> None:
    """Build each part of a training setup, and save its untrained network."""
    with isolated_torch():
        layers = build_layers(settings, 2, 1)
        trace(layers, torch.randn(16, 2))
        optimisation(settings.training_setup, layers, settings.learning_rate)
        _callbacks(settings.training_setup)


def _callbacks(training_setup: TrainingSetup) -> list[pl.Callback]:
    """New ones for each network, since they keep state."""
    built = []
    for name, part in training_setup.callbacks.items():
        key = f"trainer.callbacks.{name}"
        if not issubclass(part.kind, pl.Callback):
            raise InputError(f"{key}: {part.target} is not a pytorch_lightning.Callback.")
        built.append(callback := part.build(key))
        if isinstance(callback, EarlyStopping) and callback.monitor not in _LOGGED:
            raise InputError(f"{key}.monitor must be {' or '.join(_LOGGED)}.")
    return built


def _is_whole(checkpoint: Path) -> bool:
    if not checkpoint.exists():
        return False
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            whole = archive.testzip() is None
        whole = whole and "record" in torch.load(checkpoint, "cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, OSError, EOFError):
        whole = False
    if whole:
        logger.info("Resuming training from %s", checkpoint)
    else:
        logger.warning("The checkpoint %s is damaged, so its training starts again.", checkpoint)
    return whole


@contextmanager
def isolated_torch() -> Iterator[None]:
    """Torch in a known state, which is the caller's again afterwards.

    It works on one thread, so that results do not depend on the core count, and in single
    precision. Its random state, its settings and its tracer are the process's, so callers on
    several threads take turns. Lightning's advice is kept off the terminal.
    """
    with _TORCH, torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        threads = torch.get_num_threads()
        dtype = torch.get_default_dtype()
        loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
        levels = [item.level for item in loggers]
        torch.set_num_threads(1)
        torch.set_default_dtype(torch.float32)
        for item in loggers:
            item.setLevel(logging.ERROR)
        try:
            with torch.enable_grad():
                yield
        finally:
            torch.set_num_threads(threads)
            torch.set_default_dtype(dtype)
            for item, level in zip(loggers, levels, strict=True):
                item.setLevel(level)
