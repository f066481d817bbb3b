"""``fhs_scaled``: historical simulation with one scale, which options and the index both set."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nsde_risk.engines.activity import Activity
from nsde_risk.engines.baselines.historical import replay_shocks
from nsde_risk.engines.filtering import HistoricalShocks, check_history, check_window
from nsde_risk.engines.protocols import Scenarios, Training
from nsde_risk.engines.vols import market_changes
from nsde_risk.market.history import SurfaceHistory


@dataclass(frozen=True)
class HistoricalScaled:
    """The moves of ``fhs_iv``, with returns in units of at-the-money implied volatility.

    Every move is rescaled from its day to today by the square root of recent realised over implied
    volatility. With a for that root, and sigma for at-the-money volatility, day t is replayed as::

        change of ln S   = its own * (a * sigma)[today] / (a * sigma)[t]
        change of ln vol = its own * a[today] / a[t]

    Nothing is fitted, and scenarios are not repaired.

    Attributes:
        window: how many of the latest daily moves to use.
    """

    window: int = 1000

    uses_model = False

    def __post_init__(self) -> None:
        check_window(self.window, "window")

    def fit(self, training: Training) -> None:
        """Refuse too short a history. There is nothing to fit."""
        check_history(training.history)

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Return, for each horizon h, a scenario for every run of h moves in the window."""
        check_history(history)
        unscaled = HistoricalShocks.of(history, market_changes(history), self.window, decay=None)
        activity, _ = Activity.of(history)
        activity = activity[-len(unscaled.volatility) :]
        volatility = unscaled.volatility * np.sqrt(activity.realised_ratio)[:, None]
        volatility[:, 0] *= activity.implied
        shocks = HistoricalShocks(unscaled.day, unscaled.shocks / volatility[:-1], volatility)
        return replay_shocks(history, shocks, horizons)
