"""``fhs_iv`` and ``hs_iv``: historical simulation of spot and of each implied volatility."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.filtering import HistoricalShocks, check_decay, check_history, check_window
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.engines.vols import market_changes, zero_volatility
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.pricing.surface import Surfaces


@dataclass(frozen=True)
class HistoricalIv:
    """Apply past log changes of spot and of the volatility at each node to today's market.

    Filtered, the change x of day t is replayed as ``x * s[today] / s[t]``, where s is that risk
    factor's EWMA volatility, as known before the change. A scenario over h days sums h consecutive
    such changes, so nothing is drawn at random.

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
        """False, since nothing is trained."""
        return False

    def fit(self, training: Training) -> None:
        """Refuse too short a history. There is nothing to fit."""
        check_history(training.history)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Return, for each horizon h, a scenario for every run of h moves in the window."""
        check_history(history)
        decay = self.decay if self.filtered else None
        shocks = HistoricalShocks.of(history, market_changes(history), self.window, decay)
        return replay_shocks(history, shocks, horizons)


def replay_shocks(
    history: SurfaceHistory, shocks: HistoricalShocks, horizons: Sequence[int]
) -> dict[int, Scenarios]:
    """Return today's market after past shocks, within their bounds, for each horizon.

    Args:
        shocks: to ln S, and then to the log volatility of each node.
    """
    today = history.vols[-1][:, None]
    bounds = MoveBounds(history)
    by_horizon: dict[int, Scenarios] = {}
    for horizon, moves in shocks.moves(horizons).items():
        log_vol_change = moves[1:]
        log_return, bound_flags = bounds.apply(horizon, moves[0], log_vol_change)
        first_days = shocks.day[: len(log_return)] - 1
        by_horizon[horizon] = SurfaceScenarios(
            log_return,
            Surfaces(history.lattice, today * np.exp(log_vol_change)),
            flags={"zero_volatility": zero_volatility(today), **bound_flags},
            dates=history.dates[first_days],
        )
    return by_horizon
