"""``fhs_iv`` and ``hs_iv``: historical simulation of spot and of each implied volatility."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nsde_risk.engines.bounds import Bounds
from nsde_risk.engines.filtering import HistoricalShocks, check_decay, check_history, check_window
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.vols import market_changes, zero_volatility
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.pricing.surface import Surfaces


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
        check_window(self.window, "window")
        check_decay(self.decay, "decay")

    @property
    def uses_model(self) -> bool:
        return False

    def fit(self, training: Training) -> None:
        check_history(training.history)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        check_history(history)
        changes = market_changes(history)
        decay = self.decay if self.filtered else None
        return replayed(
            history, HistoricalShocks.of(history, changes, self.window, decay), horizons
        )


def replayed(
    history: SurfaceHistory, shocks: HistoricalShocks, horizons: Sequence[int]
) -> dict[int, Scenarios]:
    """Today's market after shocks to ln S and to the log volatility of each node."""
    today, bounds = history.vols[-1][:, None], Bounds(history)
    result: dict[int, Scenarios] = {}
    for horizon, move in shocks.moves(horizons).items():
        log_return, flags = bounds.apply(horizon, move[0], move[1:])
        result[horizon] = SurfaceScenarios(
            log_return,
            Surfaces(history.lattice, today * np.exp(move[1:])),
            {"zero_volatility": zero_volatility(today), **flags},
            dates=history.dates[shocks.day[: move.shape[1]] - 1],
        )
    return result
