"""Why VaR has changed: the market's level, the size of the scenarios, or the positions.

The change is walked in steps, each of which is a full revaluation::

    VaR                  positions   market    moves     the step to it counts as
    reported             earlier     earlier   as then
    restated             earlier     earlier   earlier   scenarios, or else settings
    of the survivors     unexpired   earlier   earlier   positions
    on today's market    unexpired   today's   earlier   market
    with today's moves   unexpired   today's   today's   scenarios
    today's              today's     today's   today's   positions

The "earlier" moves are those that today's engine and settings give on the earlier day.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.engines.incomplete import complete
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result_parts import VarChange
from nsde_risk.risk.books.totals import book_pnl, group_pnl, position_groups
from nsde_risk.risk.measures import value_at_risk
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.listed.replay import Replay
from nsde_risk.valuation.listed.repricing import lattice_surfaces


def var_change(
    reported: float,
    today: float,
    level: float,
    earlier: Mapping[str, Exposure],
    carried: Mapping[str, Exposure],
    survives: Bools,
    same_settings: bool,
) -> VarChange:
    """Split the change from an earlier day's ``reported`` VaR to ``today``'s, as shown above.

    Args:
        earlier: the n earlier positions on their own day, under today's engine and settings.
        carried: those of them that have not expired, on today's market.
        survives: (n,) which those are.
        same_settings: whether the reported VaR had today's level, horizon, engine and marks. If so,
            all that sets it apart from the restated one, such as a newly trained model, belongs to
            the scenarios.
    """
    all_positions = np.arange(len(survives))
    groups = position_groups([all_positions, all_positions[survives]], len(survives))
    restated, of_survivors = value_at_risk(group_pnl(earlier, groups), level).tolist()
    earlier_moves = {
        name: _EarlierScenarioSet(today=exposure.scenario_set, earlier=earlier[name].scenario_set)
        for name, exposure in carried.items()
    }
    on_todays_market = float(value_at_risk(book_pnl(carried, earlier_moves).total, level))
    with_todays_moves = float(value_at_risk(book_pnl(carried).total, level))
    parts = {
        "positions": (of_survivors - restated) + (today - with_todays_moves),
        "market": on_todays_market - of_survivors,
        "scenarios": with_todays_moves - on_todays_market,
    }
    if same_settings:
        parts["scenarios"] += restated - reported
    else:
        parts["settings"] = restated - reported
    return VarChange(total=today - reported, parts=parts)


@dataclass(frozen=True, eq=False)
class _EarlierMovesEngine:
    """An engine that applies the relative moves of an earlier day's scenarios to a later market."""

    earlier: ScenarioSet
    uses_model = False

    def fit(self, training: Training) -> None:
        """Do nothing, as there is nothing to learn."""

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        """Return the earlier day's scenarios at each horizon, from the end of ``history``."""
        earlier = self.earlier
        if list(horizons) == [earlier.horizon]:
            by_horizon = {earlier.horizon: earlier.scenarios}
        else:
            by_horizon = earlier.engine.scenarios(earlier.history.rolled(), horizons)
        return {
            horizon: self._applied_to(history, complete(scenarios))
            for horizon, scenarios in by_horizon.items()
        }

    def _applied_to(self, history: SurfaceHistory, scenarios: Scenarios) -> Scenarios:
        """Keep each scenario's return, and the factor by which it moved each node's volatility."""
        start = self.earlier.history.surface(-1)
        moved = lattice_surfaces(scenarios, start).vols
        growth = np.divide(moved, start.vols, out=np.ones(moved.shape), where=start.vols > 0)
        vols = np.minimum(history.vols[-1][:, None] * growth, LARGEST_VOL)
        surfaces = Surfaces(history.lattice, vols)
        return SurfaceScenarios(scenarios.log_return, surfaces, dates=scenarios.dates)


class _EarlierScenarioSet(ScenarioSet):
    """Today's market, with the moves of prices, quotes and exchange rates of earlier scenarios."""

    def __init__(self, today: ScenarioSet, earlier: ScenarioSet) -> None:
        engine = _EarlierMovesEngine(earlier)
        super().__init__(today.history, engine, today.horizon, today.rates, threads=today.threads)
        self._earlier = earlier

    @cached_property
    def replay(self) -> Replay:
        """The past moves of curves and quotes, as the earlier day drew and rescaled them."""
        return self._earlier.replay

    def _fx_moves(self, currency: str) -> Floats:
        return np.log(self._earlier.fx(currency) / self._earlier.rate(currency))
