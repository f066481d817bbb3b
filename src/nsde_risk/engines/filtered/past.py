"""The residuals of a rolling window, without running the networks on all of it every day."""

import numpy as np

from nsde_risk.engines.nsde.conditions import MarketConditions
from nsde_risk.engines.nsde.model import MarketModel, SdeCoefficients
from nsde_risk.engines.nsde.residuals import residuals_of_moves
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints

_MOVES_PER_BATCH = 64
"""The coefficients of this many consecutive moves are worked out, and kept, together."""


class PastResiduals:
    """A source of one underlying's residuals, which keeps coefficients between forecasts.

    A backtest's window moves on by one day at a time, so all but its last batch of moves are known
    from the forecast before. Batches are counted from the start of the history, and looked up by
    all that their coefficients depend on. So not even rounding depends on which forecasts came
    before.
    """

    def __init__(self, model: MarketModel) -> None:
        self._model = model
        self._kept_batches: dict[bytes, SdeCoefficients] = {}

    def latest(self, history: SurfaceHistory, conditions: MarketConditions, window: int) -> Floats:
        """Return the (window, 1 + d + q) residuals of the last ``window`` daily moves.

        Args:
            conditions: those of every day of ``history``.
        """
        starts = np.flatnonzero(history.is_move)
        first_batch = (len(starts) - window) // _MOVES_PER_BATCH
        batches = self._coefficients_by_batch(
            history.underlying, conditions, starts[first_batch * _MOVES_PER_BATCH :]
        )
        coefficients = SdeCoefficients(
            drift=np.concatenate([batch.drift for batch in batches])[-window:],
            diffusion=np.concatenate([batch.diffusion for batch in batches])[-window:],
        )
        return residuals_of_moves(self._model, history, conditions, starts[-window:], coefficients)

    def _coefficients_by_batch(
        self, underlying: str, conditions: MarketConditions, starts: Ints
    ) -> list[SdeCoefficients]:
        """Return the coefficients on the days ``starts``, and keep those batches and no others."""
        batches = []
        batches_by_key = {}
        for first in range(0, len(starts), _MOVES_PER_BATCH):
            days = conditions[starts[first : first + _MOVES_PER_BATCH]]
            key = np.hstack([days.day.factors, days.day.volatility, days.features]).tobytes()
            batch = self._kept_batches.get(key)
            if batch is None:
                batch = self._model.observed_coefficients(underlying, days.day.factors, days)
            batches.append(batch)
            batches_by_key[key] = batch
        self._kept_batches = batches_by_key
        return batches
