"""Daily moves as Lightning's data module, in units of a standard move."""

import math

import numpy as np
import torch

from nsde_risk.engines.nsde.boundary import Boundary
from nsde_risk.engines.nsde.moves import Moves
from nsde_risk.learning.rows_data import RowsData
from nsde_risk.market.history import STEP

_DRIFT_SHARE = 0.1
"""One unit of drift output is this share of a typical daily move: drifts are small and noisy."""


class MovesData(RowsData):
    """All of the paper's likelihood that depends on the data alone.

    With a ``boundary``, the last d coordinates of the moves are the primary factors: they get a
    drift and both boundary conditions. A batch of B moves holds:

    - ``inputs`` (B, k): what the network reads before the move, standardised;
    - ``shocks`` (B, n): ``Omega^-1 move / sqrt(dt)``, in units of ``noise_scale``;
    - ``log_volume`` (B,): the terms of the loss that no weight changes;
    - with a boundary, ``drift_to_shock`` (B, n, d): what one unit of drift takes off the shocks,
      and ``allowance``, ``weight`` and ``inward`` for ``turn_inward``.

    Attributes:
        size, drifts: the number n of coordinates, and how many of them have a drift.
        centre, spread, drift_scale, noise_scale: as in ``Network``.
        normals: (F, d) the faces' normals, in units of the drift output; None with no boundary.
    """

    def __init__(self, moves: Moves, boundary: Boundary | None, batch_size: int) -> None:
        self.size = moves.changes.shape[1]
        self.drifts = moves.points.shape[1] if boundary else 0
        self.normals = None
        free, train = self.size - self.drifts, ~moves.held_out
        omega = np.tile(np.eye(self.size), (len(train), 1, 1))
        if boundary:
            omega[:, free:, free:] = boundary.shrinkage(moves.points)
        whiten = np.linalg.inv(omega) / math.sqrt(STEP)
        shocks = np.einsum("tij,tj->ti", whiten, moves.changes)
        self.centre = moves.inputs[train].mean(axis=0)
        self.spread = np.maximum(moves.inputs[train].std(axis=0), 1e-6)
        # A mean absolute value, since moves that start next to a face make huge shocks.
        self.noise_scale = np.abs(shocks[train]).mean(axis=0) * math.sqrt(math.pi / 2)
        self.drift_scale = _DRIFT_SHARE * moves.volatility[free:] / math.sqrt(STEP)
        whiten /= self.noise_scale[:, None]
        arrays = {
            "inputs": (moves.inputs - self.centre) / self.spread,
            "shocks": shocks / self.noise_scale,
            "log_volume": self.size / 2 * math.log(2 * math.pi) - np.linalg.slogdet(whiten)[1],
        }
        if boundary:
            self.normals = torch.tensor(boundary.polytope.normals * self.drift_scale).float()
            allowance, weight, inward = boundary.drift_terms(moves.points)
            arrays |= {
                "drift_to_shock": whiten[:, :, free:] * self.drift_scale * STEP,
                "allowance": allowance,
                "weight": weight,
                "inward": inward / self.drift_scale,
            }
        super().__init__(arrays, moves.held_out, batch_size)
