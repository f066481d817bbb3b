"""Lightning modules that fit an SDE to daily moves by the Euler Gaussian likelihood."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.utils import prune

from nsde_risk.data.history import STEP
from nsde_risk.dynamics.boundary import Boundary, turn_inward
from nsde_risk.dynamics.moves import Moves
from nsde_risk.dynamics.network import DIAGONAL_FLOOR, Network
from nsde_risk.dynamics.pruning import linear_layers
from nsde_risk.dynamics.settings import DynamicsSettings
from nsde_risk.errors import NumericalError

_DRIFT_SHARE = 0.1
"""One unit of drift output is this share of a typical daily move: drifts are small and noisy."""


class SdeModule(pl.LightningModule):
    """The factor SDE, an index's SDE or the joint one, according to the moves it is given.

    With a ``boundary``, the last d coordinates of the moves are the primary factors: they get a
    drift and both boundary conditions. All data stay in memory, and a batch is its number.

    Args:
        on_epoch: called with the number of epochs done, and of epochs in all.
    """

    def __init__(
        self,
        moves: Moves,
        boundary: Boundary | None,
        settings: DynamicsSettings,
        seed: int,
        on_epoch: Callable[[int, int], None],
    ) -> None:
        super().__init__()
        self.settings, self.seed, self.on_epoch = settings, seed, on_epoch
        # Only weights at full sparsity may be kept, so this epoch also ends pruning.
        self.first_kept = min(settings.prune_epochs, settings.epochs // 2)
        self.size, inputs = moves.changes.shape[1], moves.points.shape[1]
        self.drifts = inputs if boundary else 0
        self.curve: list[tuple[float, float]] = []
        self.best_epoch = -1
        self.best_state: dict[str, Tensor] = {}
        self._load(moves, boundary)

        torch.manual_seed(seed)
        widths = [inputs] + [settings.width if boundary else settings.index_width] * settings.depth
        layers: list[nn.Module] = []
        for before, after in pairwise(widths):
            layers += [nn.Linear(before, after), nn.ReLU(), nn.Dropout(settings.dropout)]
        last = nn.Linear(widths[-1], self.drifts + self.size * (self.size + 1) // 2)
        rows, columns = np.tril_indices(self.size)
        with torch.no_grad():
            # Start close to constant coefficients: softplus(ln(e - 1)) is one.
            last.weight *= 0.1
            last.bias[:] = 0
            last.bias[self.drifts :] = torch.as_tensor((rows == columns) * math.log(math.e - 1))
        self.layers = nn.Sequential(*layers, last)

    def _load(self, moves: Moves, boundary: Boundary | None) -> None:
        """Keep what depends on the data alone, in units of a standard daily move."""
        free, train = self.size - self.drifts, ~moves.held_out
        omega = np.tile(np.eye(self.size), (len(train), 1, 1))
        if boundary:
            omega[:, free:, free:] = boundary.shrinkage(moves.points)
        whiten = np.linalg.inv(omega) / math.sqrt(STEP)
        shocks = np.einsum("tij,tj->ti", whiten, moves.changes)
        self.centre = moves.points[train].mean(axis=0)
        self.spread = np.maximum(moves.points[train].std(axis=0), 1e-6)
        # A mean absolute value, since moves that start next to a face make huge shocks.
        self.noise_scale = np.abs(shocks[train]).mean(axis=0) * math.sqrt(math.pi / 2)
        self.drift_scale = _DRIFT_SHARE * moves.volatility[free:] / math.sqrt(STEP)
        whiten /= self.noise_scale[:, None]
        arrays = {
            "inputs": (moves.points - self.centre) / self.spread,
            "shocks": shocks / self.noise_scale,
            "log_volume": self.size / 2 * math.log(2 * math.pi) - np.linalg.slogdet(whiten)[1],
        }
        if boundary:
            allowance, weight, inward = boundary.drift_terms(moves.points)
            arrays |= {
                "drift_to_shock": whiten[:, :, free:] * self.drift_scale * STEP,
                "normals": boundary.polytope.normals * self.drift_scale,
                "allowance": allowance,
                "weight": weight,
                "inward": inward / self.drift_scale,
            }
        for name, values in arrays.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=False)
        self.train_rows = torch.as_tensor(np.flatnonzero(train))
        self.validation_rows = torch.as_tensor(np.flatnonzero(moves.held_out))

    def loss(self, rows: Tensor) -> Tensor:
        """The mean negative log-likelihood of some moves."""
        data = self.get_buffer
        outputs, shocks = self.layers(data("inputs")[rows]), data("shocks")[rows]
        if self.drifts:
            terms = (data(name)[rows] for name in ("allowance", "weight", "inward"))
            drift = turn_inward(outputs[:, : self.drifts], data("normals"), *terms)
            shocks = shocks - (data("drift_to_shock")[rows] * drift[:, None]).sum(2)
        # Forward substitution: for a few coordinates it beats a batched triangular solve.
        entries, total = iter(outputs[:, self.drifts :].unbind(1)), data("log_volume")[rows]
        residuals: list[Tensor] = []
        for shock in shocks.unbind(1):
            for residual in residuals:
                shock = shock - next(entries) * residual
            diagonal = nn.functional.softplus(next(entries)) + DIAGONAL_FLOOR
            residuals.append(shock / diagonal)
            total = total + diagonal.log() + 0.5 * residuals[-1] ** 2
        return total.mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.settings.learning_rate, fused=True)

    def train_dataloader(self) -> range:
        return range(math.ceil(len(self.train_rows) / self.settings.batch_size))

    def on_train_epoch_start(self) -> None:
        # A seed for each epoch makes a resumed run draw what an unbroken one would.
        torch.manual_seed(self.seed + 1 + self.current_epoch)
        shuffled = self.train_rows[torch.randperm(len(self.train_rows))]
        self._batches = shuffled.to(self.device).tensor_split(len(self.train_dataloader()))
        self._batch_losses: list[Tensor] = []

    def training_step(self, batch: int) -> Tensor:
        loss = self.loss(self._batches[batch])
        self._batch_losses.append(loss.detach())
        return loss

    def on_train_epoch_end(self) -> None:
        self.layers.eval()
        with torch.no_grad():
            validation = float(self.loss(self.validation_rows.to(self.device)))
        self.layers.train()
        train, epoch = float(torch.stack(self._batch_losses).mean()), self.current_epoch
        self.curve.append((train, validation))
        if not math.isfinite(train + validation):
            raise self.diverged(f"its loss is not finite in epoch {epoch}")
        if epoch >= self.first_kept and (self.best_epoch < 0 or validation < self.best_loss):
            self.best_epoch = epoch
            self.best_state = {name: value.clone() for name, value in self.state_dict().items()}
        self.on_epoch(epoch + 1, self.settings.epochs)

    @property
    def best_loss(self) -> float:
        return self.curve[self.best_epoch][1]

    def diverged(self, evidence: str) -> NumericalError:
        return NumericalError(
            f"Training diverged: {evidence}. Lower dynamics.learning_rate (now "
            f"{self.settings.learning_rate:g}), and look for spikes in the data."
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["record"] = (self.curve, self.best_epoch, self.best_state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curve, self.best_epoch, self.best_state = checkpoint["record"]

    def export(self) -> Network:
        """The best weights with their masks made permanent; this ends training."""
        self.load_state_dict(self.best_state)
        layers = linear_layers(self.cpu())
        for layer in layers:
            prune.remove(layer, "weight")
        return Network(
            tuple(layer.weight.detach().numpy().copy() for layer in layers),
            tuple(layer.bias.detach().numpy().copy() for layer in layers),
            self.centre,
            self.spread,
            self.drift_scale,
            self.noise_scale,
        )
