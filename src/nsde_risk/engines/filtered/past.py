"""The residuals of a rolling window, without running the networks on all of it every day."""

import numpy as np

from nsde_risk.engines.nsde.conditions import Conditions
from nsde_risk.engines.nsde.model import MarketModel
from nsde_risk.engines.nsde.residuals import residuals_given
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats

_BLOCK = 64
"""Moves whose coefficients are worked out together."""


class PastResiduals:
    """Keeps one underlying's coefficients from one forecast to the next.

    Blocks of moves are counted from the start of the history, and found again by all that their
    coefficients depend on. So not even rounding depends on which forecasts came before.
    """

    def __init__(self, model: MarketModel) -> None:
        self._model = model
        self._known: dict[bytes, tuple[Floats, Floats]] = {}

    def latest(self, history: SurfaceHistory, conditions: Conditions, window: int) -> Floats:
        """The last ``window`` rows of ``residuals``, given the conditions of all days."""
        starts = np.flatnonzero(history.is_move)
        first_block = (len(starts) - window) // _BLOCK
        blocks = []
        used = {}
        for first in range(first_block * _BLOCK, len(starts), _BLOCK):
            days = conditions[starts[first : first + _BLOCK]]
            key = np.hstack([days.day.factors, days.day.volatility, days.features]).tobytes()
            if key in self._known:
                used[key] = self._known[key]
            else:
                points = days.day.factors
                used[key] = self._model.observed_coefficients(history.underlying, points, days)
            blocks.append(used[key])
        self._known = used

        drift, diffusion = (np.concatenate(parts)[-window:] for parts in zip(*blocks, strict=True))
        starts = starts[-window:]
        return residuals_given(self._model, history, starts, conditions[starts], drift, diffusion)
