"""Why VaR has changed: the market's level, the size of the scenarios, or the positions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.engines.incomplete import complete
from nsde_risk.engines.protocols import Scenarios, SurfaceScenarios, Training
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.surface import LARGEST_VOL, Surfaces
from nsde_risk.risk.books.aggregation import book_pnl, group_pnl, position_groups
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import VarChange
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
    """The change from the ``reported`` VaR to today's, in steps that add up to it.

    The earlier positions move to today's market under the earlier day's relative moves. Then the
    moves become today's, and last the positions do. Expiries count as changes of position.

    Args:
        earlier: the earlier positions on their own day, under today's engine and settings.
        carried: those of them that have not expired, today.
        survives: (n,) which those are.
        same_settings: whether the reported VaR had today's level, horizon, engine and marks. If so,
            all that sets it apart from that day's VaR as seen now, such as a newly trained model,
            belongs to the scenarios.
    """
    groups = position_groups([np.arange(len(survives)), np.flatnonzero(survives)], len(survives))
    restated, of_survivors = value_at_risk(group_pnl(earlier, groups), level).tolist()
    old_moves = {
        name: _EarlierScenarioSet(exposure.scenario_set, earlier[name].scenario_set)
        for name, exposure in carried.items()
    }
    on_new_market = float(value_at_risk(book_pnl(carried, old_moves)[0][0], level))
    with_new_moves = float(value_at_risk(book_pnl(carried)[0][0], level))
    parts = {
        "positions": (of_survivors - restated) + (today - with_new_moves),
        "market": on_new_market - of_survivors,
        "scenarios": with_new_moves - on_new_market,
    }
    if same_settings:
        parts["scenarios"] += restated - reported
    else:
        parts["settings"] = restated - reported
    return VarChange(today - reported, parts)


@dataclass(frozen=True, eq=False)
class _EarlierMoves:
    """An engine that gives the relative moves of an earlier day's scenarios."""

    earlier: ScenarioSet
    uses_model = False

    def fit(self, training: Training) -> None:
        """There is nothing to learn."""

    def scenarios(self, history: SurfaceHistory, horizons: Sequence[int]) -> dict[int, Scenarios]:
        earlier = self.earlier
        drawn = {earlier.horizon: earlier.scenarios}
        if list(horizons) != [earlier.horizon]:
            drawn = earlier.engine.scenarios(earlier.history.rolled(), horizons)
        then = earlier.history.surface(-1)
        result: dict[int, Scenarios] = {}
        for horizon, scenarios in drawn.items():
            scenarios = complete(scenarios)
            moved = lattice_surfaces(scenarios, then).vols
            growth = np.divide(moved, then.vols, out=np.ones(moved.shape), where=then.vols > 0)
            vols = np.minimum(history.vols[-1][:, None] * growth, LARGEST_VOL)
            surfaces = Surfaces(history.lattice, vols)
            result[horizon] = SurfaceScenarios(
                scenarios.log_return, surfaces, dates=scenarios.dates
            )
        return result


class _EarlierScenarioSet(ScenarioSet):
    """Today's market, with the moves of prices, quotes and exchange rates of earlier scenarios."""

    def __init__(self, today: ScenarioSet, earlier: ScenarioSet) -> None:
        engine = _EarlierMoves(earlier)
        super().__init__(today.history, engine, today.horizon, today.rates, threads=today.threads)
        self._earlier = earlier

    @cached_property
    def replay(self) -> Replay:
        return self._earlier.replay

    def _fx_moves(self, currency: str) -> Floats:
        return np.log(self._earlier.fx(currency) / self._earlier.rate(currency))
