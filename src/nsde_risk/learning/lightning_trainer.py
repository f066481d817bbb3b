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

_TORCH_LOCK = threading.RLock()

_CHECKPOINT_EPOCHS = 10
"""A checkpoint is written after this many epochs, or halfway through a shorter training."""
_PATIENT_BATCHES = 300
"""Training waits at least this many batches for a better loss.

A short history has few batches an epoch, and often improves again after fifty epochs.
"""
_LOGGED_LOSSES = ("val_loss", "train_loss")


def fit(
    module: PrunedModule,
    data: RowsData,
    checkpoint: Path | None = None,
    on_epoch: Callable[[int, float, float], None] = lambda epoch, train, validation: None,
) -> None:
    """Train and prune ``module``, saving to and resuming from the ``.ckpt`` file if given."""

    def report_epoch(trainer: pl.Trainer, _: pl.LightningModule) -> None:
        train, validation = module.curve[-1]
        on_epoch(module.current_epoch, train, validation)

    settings = module.settings
    user_callbacks = _user_callbacks(settings.training_setup)
    callbacks: list[pl.Callback] = [
        MagnitudePruning(settings.sparsity, module.first_kept),
        LambdaCallback(on_train_epoch_end=report_epoch),
        *user_callbacks,
    ]
    # A schedule is meant to run its course, and a user's own rule must not be cut short by ours.
    has_schedule = settings.training_setup.scheduler is not None
    has_stopping_rule = any(isinstance(callback, EarlyStopping) for callback in user_callbacks)
    if settings.patience and not has_schedule and not has_stopping_rule:
        callbacks.append(_Patience())
    if checkpoint:
        callbacks.append(_checkpointing(checkpoint, settings.epochs))

    trainer = _build_trainer(module, callbacks, has_checkpoint=checkpoint is not None)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        resume = checkpoint if checkpoint and _can_resume(checkpoint) else None
        trainer.fit(module, datamodule=data, ckpt_path=resume)
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the optimizer or a callback: {error}") from error
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit and ignores the next one; undo both.
        if isinstance(error.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise


def _checkpointing(checkpoint: Path, epochs: int) -> ModelCheckpoint:
    """Build the callback that writes the latest state over the one file ``checkpoint``."""
    halfway = max(epochs // 2, 1)
    return ModelCheckpoint(
        dirpath=checkpoint.parent,
        filename=checkpoint.stem,
        every_n_epochs=min(_CHECKPOINT_EPOCHS, halfway),
        save_on_train_epoch_end=True,
        enable_version_counter=False,
    )


def _build_trainer(
    module: PrunedModule, callbacks: list[pl.Callback], has_checkpoint: bool
) -> pl.Trainer:
    """Build a trainer that uses one device, and prints and logs nothing itself."""
    try:
        return pl.Trainer(
            **asdict(module.settings.training_setup.trainer),
            devices=1,
            max_epochs=module.settings.epochs,
            min_epochs=module.first_kept + 1,  # an early stop waits for full sparsity
            num_sanity_val_steps=0,
            inference_mode=False,
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=has_checkpoint,
            enable_progress_bar=False,
            enable_model_summary=False,
            # Each Slurm task is a job of its own, not one rank of a distributed fit.
            plugins=[LightningEnvironment()],
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer.accelerator or a callback cannot be used: {error}") from error


class _Patience(pl.Callback):
    """A rule that stops training once the best fully pruned epoch lies far enough back.

    Lightning's ``EarlyStopping`` would count from an epoch too dense to be kept.
    """

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        """Stop if the validation loss has not improved for long enough."""
        if module.best_epoch < 0:
            return
        epochs_waited = trainer.current_epoch - module.best_epoch
        patience = max(module.settings.patience, _PATIENT_BATCHES / trainer.num_training_batches)
        if epochs_waited >= patience:
            trainer.should_stop = True


def rehearse(settings: NetworkSettings) -> None:
    """Build each part of a training setup and trace its network, to meet any error early."""
    with isolated_torch():
        layers = build_layers(settings, inputs=2, outputs=1)
        trace(layers, torch.randn(16, 2))
        optimisation(settings.training_setup, layers, settings.learning_rate)
        _user_callbacks(settings.training_setup)


def _user_callbacks(training_setup: TrainingSetup) -> list[pl.Callback]:
    """Build the user's callbacks. Each network needs new ones, since they keep state."""
    callbacks = []
    for name, part in training_setup.callbacks.items():
        key = f"trainer.callbacks.{name}"
        if not issubclass(part.kind, pl.Callback):
            raise InputError(f"{key}: {part.target} is not a pytorch_lightning.Callback.")
        callback = part.build(key)
        if isinstance(callback, EarlyStopping) and callback.monitor not in _LOGGED_LOSSES:
            raise InputError(f"{key}.monitor must be {' or '.join(_LOGGED_LOSSES)}.")
        callbacks.append(callback)
    return callbacks


def _can_resume(checkpoint: Path) -> bool:
    """Tell whether the checkpoint exists and is undamaged, and log what will happen."""
    if not checkpoint.exists():
        return False
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            is_whole = archive.testzip() is None
        is_whole = is_whole and "record" in torch.load(checkpoint, "cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, OSError, EOFError):
        is_whole = False
    if is_whole:
        logger.info("Resuming training from %s", checkpoint)
    else:
        logger.warning("The checkpoint %s is damaged, so its training starts again.", checkpoint)
    return is_whole


@contextmanager
def isolated_torch() -> Iterator[None]:
    """Put torch in a known state, and restore the caller's afterwards.

    It works on one thread, so that results do not depend on the core count, and in single
    precision. Its random state, its settings and its tracer are the process's, so callers on
    several threads take turns. Lightning's advice is kept off the terminal.
    """
    with _TORCH_LOCK, torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        threads = torch.get_num_threads()
        dtype = torch.get_default_dtype()
        loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
        levels = {library: library.level for library in loggers}
        torch.set_num_threads(1)
        torch.set_default_dtype(torch.float32)
        for library in loggers:
            library.setLevel(logging.ERROR)
        try:
            with torch.enable_grad():
                yield
        finally:
            torch.set_num_threads(threads)
            torch.set_default_dtype(dtype)
            for library, level in levels.items():
                library.setLevel(level)
