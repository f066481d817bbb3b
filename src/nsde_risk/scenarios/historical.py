"""``fhs_iv`` and ``hs_iv``: historical simulation of spot and of each implied volatility."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nsde_risk.arrays import Floats
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.scenarios.engine import Scenarios, SurfaceScenarios, Training
from nsde_risk.scenarios.ewma import HistoricalShocks, check_decay, check_history, check_window

_LEAST_VOLATILITY = 1e-3
"""Below this a node sits at intrinsic value, and its volatility carries no information."""


@dataclass(frozen=True)
class HistoricalIv:
    """Apply past log changes of spot and of the volatility at each node to today's market.

    Scenarios are not repaired, so they may hold static arbitrage, as they do on a risk desk.

    Attributes:
        filtered: rescale each change from the EWMA volatility of its day to today's.
        window: how many of the latest daily moves to use.
        decay: of the EWMA.
    """

    filtered: bool = True
    window: int = 1000
    decay: float = 0.95

    def __post_init__(self) -> None:
        name = "fhs_iv" if self.filtered else "hs_iv"
        check_window(self.window, f"engine.{name}.window")
        check_decay(self.decay, f"engine.{name}.decay")

    @property
    def uses_model(self) -> bool:
        return False

    def fit(self, training: Training) -> None:
        check_history(training.history)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        check_history(history)
        changes = np.column_stack([np.diff(np.log(history.spot)), vol_changes(history.vols)])
        decay = self.decay if self.filtered else None
        shocks = HistoricalShocks.of(history, changes, self.window, decay)
        today = history.vols[-1][:, None]
        flags = {"zero_volatility": zero_volatility(today)}
        return {
            horizon: SurfaceScenarios(
                move[0], Surfaces(history.lattice, today * np.exp(move[1:])), flags
            )
            for horizon, move in shocks.moves(horizons).items()
        }


def zero_volatility(vols: Floats) -> float:
    """The share of nodes that have no volatility risk, since a log change cannot lift a zero."""
    return float(np.mean(vols < _LEAST_VOLATILITY))


def vol_changes(vols: Floats) -> Floats:
    """(T - 1, N) log changes. A node with none takes the mean change of that day's other nodes."""
    changes = np.diff(np.log(np.maximum(vols, _LEAST_VOLATILITY)), axis=0)
    alive = vols >= _LEAST_VOLATILITY
    if alive.all():
        return changes
    known = alive[1:] & alive[:-1]
    mean = (changes * known).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return np.where(known, changes, mean[:, None])
