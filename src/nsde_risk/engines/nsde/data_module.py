"""Daily moves as Lightning's data module, in units of a standard move."""

import math

import numpy as np
import torch

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.moves import TrainingMoves
from nsde_risk.learning.rows_data import RowsData
from nsde_risk.market.history import STEP

_DRIFT_SHARE = 0.1
"""One unit of drift output is this share of a typical daily move: drifts are small and noisy."""
_LEAST_SPREAD = 1e-6
"""Stands in for the standard deviation of an input that never changes, which divides it."""
_DEVIATION_PER_MEAN_SIZE = math.sqrt(math.pi / 2)
"""A normal variable's standard deviation, over its mean absolute value."""


class MovesData(RowsData):
    """All of the paper's likelihood that depends on the data alone, and not on the weights.

    With a ``boundary``, the last d coordinates of the moves are the primary factors: they get a
    drift and both boundary conditions. With Omega as in ``Boundary.shrinkage``, a batch of B moves
    holds:

    - ``inputs`` (B, k): what the network reads before the move, standardised;
    - ``shocks`` (B, n): ``Omega^-1 move / sqrt(dt)``, in units of ``noise_scale``;
    - ``log_volume`` (B,): the terms of the loss that no weight changes;
    - with a boundary, ``drift_to_shock`` (B, n, d): what one unit of drift takes off the shocks,
      and ``allowance``, ``weight`` and ``inward`` for ``turn_inward``.

    Attributes:
        size: the number n of coordinates.
        drifts: how many of them have a drift: d with a boundary, and otherwise none.
        centre, spread: (k,) the mean and the standard deviation of the inputs that train.
        drift_scale: (drifts,) turns the network's outputs into a drift a year.
        noise_scale: (n,) turns the rows of its triangle into a diffusion for a year.
        normals: (F, d) the faces' normals, in units of the drift output; None with no boundary.
    """

    def __init__(self, moves: TrainingMoves, boundary: Boundary | None, batch_size: int) -> None:
        self.size = moves.changes.shape[1]
        self.drifts = moves.points.shape[1] if boundary else 0
        factor_columns = slice(self.size - self.drifts, None)
        is_training = ~moves.held_out

        omega = np.tile(np.eye(self.size), (len(moves.changes), 1, 1))
        if boundary:
            omega[:, factor_columns, factor_columns] = boundary.shrinkage(moves.points)
        move_to_shock = np.linalg.inv(omega) / math.sqrt(STEP)
        shocks = np.einsum("tij,tj->ti", move_to_shock, moves.changes)

        self.centre = moves.inputs[is_training].mean(axis=0)
        self.spread = np.maximum(moves.inputs[is_training].std(axis=0), _LEAST_SPREAD)
        # A mean absolute value, since moves that start next to a face make huge shocks.
        self.noise_scale = np.abs(shocks[is_training]).mean(axis=0) * _DEVIATION_PER_MEAN_SIZE
        self.drift_scale = _DRIFT_SHARE * moves.volatility[factor_columns] / math.sqrt(STEP)

        move_to_shock /= self.noise_scale[:, None]
        log_jacobian = np.linalg.slogdet(move_to_shock).logabsdet
        arrays = {
            "inputs": (moves.inputs - self.centre) / self.spread,
            "shocks": shocks / self.noise_scale,
            "log_volume": self.size / 2 * math.log(2 * math.pi) - log_jacobian,
        }
        self.normals = None
        if boundary:
            self.normals = torch.tensor(boundary.polytope.normals * self.drift_scale).float()
            terms = boundary.drift_terms(moves.points)
            arrays |= {
                "drift_to_shock": move_to_shock[:, :, factor_columns] * self.drift_scale * STEP,
                "allowance": terms.allowance,
                "weight": terms.weight,
                "inward": terms.inward / self.drift_scale,
            }
        super().__init__(arrays, moves.held_out, batch_size)
