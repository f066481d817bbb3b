"""Run Lightning on one module: quietly, repeatably, and resuming where a run was killed."""

import logging
import pickle
import signal
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import ModelCheckpoint

from nsde_risk.dynamics.lightning_module import SdeModule
from nsde_risk.dynamics.pruning import MagnitudePruning
from nsde_risk.errors import InputError

logger = logging.getLogger(__name__)

_CHECKPOINT_EPOCHS = 10


def fit(module: SdeModule, accelerator: str = "cpu", checkpoint: Path | None = None) -> None:
    """Train and prune ``module``, saving to and resuming from the ``.ckpt`` file if given."""
    callbacks: list[pl.Callback] = [MagnitudePruning(module.settings.sparsity, module.first_kept)]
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
            accelerator=accelerator,
            devices=1,
            max_epochs=module.settings.epochs,
            callbacks=callbacks,
            logger=False,
            enable_checkpointing=checkpoint is not None,
            enable_progress_bar=False,
            enable_model_summary=False,
            # Each Slurm task is a job of its own, not one rank of a distributed fit.
            plugins=[LightningEnvironment()],
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer.accelerator={accelerator} cannot be used: {error}") from error
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, ckpt_path=checkpoint if checkpoint and _is_whole(checkpoint) else None)
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit and ignores the next one; undo both.
        if isinstance(error.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise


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
    """One thread, so that results do not depend on the core count; the caller's random state
    kept; and none of Lightning's advice on the terminal."""
    threads = torch.get_num_threads()
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [item.level for item in loggers]
    torch.set_num_threads(1)
    for item in loggers:
        item.setLevel(logging.ERROR)
    try:
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        torch.set_num_threads(threads)
        for item, level in zip(loggers, levels, strict=True):
            item.setLevel(level)
