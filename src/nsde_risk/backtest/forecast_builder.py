"""One set of portfolios at one horizon: from each day's scenarios to its recorded forecasts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from nsde_risk.backtest.day_positions import DayPositions, FactoredPnl
from nsde_risk.backtest.forecasts import (
    ES_LEVEL,
    Forecasts,
    flag_table,
    part_path,
    part_shape,
    stored_levels,
)
from nsde_risk.errors import NumericalError
from nsde_risk.numerics.arrays import Bools, Dates, Floats
from nsde_risk.risk.measures import portfolio_risk, tail_size
from nsde_risk.risk.portfolios import SIDES, PortfolioSet
from nsde_risk.risk.scenario_set import ScenarioSet, check_shared, warn_of_undated

_SIGNS = (1.0, -1.0)
"""What the P&L of the long side is multiplied by for each of ``SIDES``."""
_FILE_DTYPE = "<f8"
_ONE_UNIT = eye_array(1, format="csr")
"""The weights of a portfolio that holds one unit of one thing."""


class LegForecast(NamedTuple):
    """One underlying's positions on a forecast day, and its scenarios at one horizon."""

    positions: DayPositions
    scenario_set: ScenarioSet


class ForecastBuilder:
    """The forecasts of one set of portfolios at one horizon, collected day by day.

    A portfolio that is held long and short takes two of the K columns, the long one first.

    Args:
        set_name: begins the name of the file.
        days: how many days will be added.
        folder: where the days are streamed to. None keeps them in memory.
    """

    def __init__(
        self,
        portfolios: PortfolioSet,
        set_name: str,
        horizon: int,
        days: int,
        levels: tuple[float, ...],
        folder: Path | None,
    ) -> None:
        sides = SIDES if portfolios.two_sided else SIDES[:1]
        pairs = zip(portfolios.names, portfolios.families, strict=True)
        self._columns = pd.DataFrame(
            [(portfolio, family, side) for portfolio, family in pairs for side in sides],
            columns=["portfolio", "family", "side"],
        )
        self._horizon = horizon
        self._levels = levels
        self._side_count = len(sides)

        shape = part_shape(days, levels, len(self._columns))
        self._part: Floats | Path
        if folder is None:
            self._part = np.empty(shape)
        else:
            self._part = part_path(folder, set_name, horizon)
            _start_array_file(self._part, shape)
        self._flags_by_day: list[Mapping[str, float]] = []
        self._spot_var = np.full((days, len(levels), len(SIDES)), np.nan)
        self._fewest_scenarios: int | None = None
        self._listed_options = 0
        self._unquoted_options = 0

    def add(self, legs: Sequence[LegForecast], outcome_day: int) -> None:
        """Record the next day: the risk of the sum of its legs, and the P&L that followed.

        Args:
            legs: those that hold something. If there are none, the day is recorded as not held.
            outcome_day: the position in the history on which the horizon ends.
        """
        if not legs:
            no_pnl = np.zeros(len(self._columns))
            no_risk = np.zeros((len(stored_levels(self._levels)), len(self._columns)))
            self._record(no_pnl, np.zeros(len(no_pnl), bool), var=no_risk, es=no_risk, flags={})
            return
        scenario_sets = [leg.scenario_set for leg in legs]
        check_shared(scenario_sets)
        if self._fewest_scenarios is None:  # this is the first forecast
            warn_of_undated(scenario_sets)
        flags = _largest_flags(scenario_sets)
        scenarios = scenario_sets[0].count
        var, es = self._risk(_scenario_pnl(legs), scenarios)
        long_pnl = self._realised_pnl(legs, outcome_day)
        if len(legs) == 1:
            self._spot_var[len(self._flags_by_day)] = _spot_var(scenario_sets[0], self._levels)
        self._fewest_scenarios = min(self._fewest_scenarios or scenarios, scenarios)

        pnl = np.outer(long_pnl, _SIGNS[: self._side_count]).ravel()
        is_held = np.any([leg.positions.is_held for leg in legs], axis=0)
        self._record(pnl, is_held.repeat(self._side_count), var, es, flags)

    def finish(self, underlying: str, engine: str, dates: Dates, skipped: int) -> Forecasts:
        """Return the forecasts of the days that were added, which are those of ``dates``."""
        return Forecasts(
            underlying=underlying,
            engine=engine,
            horizon=self._horizon,
            levels=self._levels,
            dates=dates,
            portfolios=self._columns,
            spot_var=self._spot_var,
            flags=flag_table(self._flags_by_day, dates),
            skipped=skipped,
            scenarios=self._fewest_scenarios,
            parts=(self._part,),
            contracts=self._listed_options,
            unquoted=self._unquoted_options,
        )

    def _risk(self, pnl: FactoredPnl, scenarios: int) -> tuple[Floats, Floats]:
        """Return the VaR and the ES of every column, each as (stored levels, K)."""
        levels = list(stored_levels(self._levels))
        if ES_LEVEL not in self._levels and tail_size(scenarios, ES_LEVEL) < 1:
            levels[-1] = levels[0]  # a filler that `Forecasts.has_es_level` keeps from being read
        var, es = portfolio_risk(pnl.weights, pnl.unit_pnl, levels)
        sides = slice(self._side_count)
        return var[..., sides].reshape(len(levels), -1), es[..., sides].reshape(len(levels), -1)

    def _realised_pnl(self, legs: Sequence[LegForecast], outcome_day: int) -> Floats:
        """Return the (P,) P&L of the long side, and count the listed options that lack a quote."""
        total = np.zeros(len(legs[0].positions.is_held))
        for leg in legs:
            pnl, is_unquoted = leg.positions.realised_pnl(leg.scenario_set, outcome_day)
            total += pnl
            self._listed_options += len(is_unquoted)
            self._unquoted_options += int(is_unquoted.sum())
        return total

    def _record(
        self, pnl: Floats, is_held: Bools, var: Floats, es: Floats, flags: Mapping[str, float]
    ) -> None:
        """Append a day of (K,) P&L and (stored levels, K) risk, in the order of ``Forecasts``."""
        fields = np.vstack([pnl, is_held, var, es], dtype=_FILE_DTYPE)
        if isinstance(self._part, Path):
            with self._part.open("ab") as file:
                file.write(fields.tobytes())
        else:
            self._part[len(self._flags_by_day)] = fields
        self._flags_by_day.append(flags)


def _start_array_file(path: Path, shape: tuple[int, ...]) -> None:
    """Write the header of a ``.npy`` file, whose rows are then appended one by one."""
    header = {"descr": _FILE_DTYPE, "fortran_order": False, "shape": shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)


def _scenario_pnl(legs: Sequence[LegForecast]) -> FactoredPnl:
    """Return the portfolios' P&L in each scenario, summed over the legs."""
    by_leg = [leg.positions.scenario_pnl(leg.scenario_set) for leg in legs]
    if len(by_leg) == 1:
        return by_leg[0]
    total = np.sum([pnl.weights @ pnl.unit_pnl for pnl in by_leg], axis=0)
    return FactoredPnl.of_portfolios(total)


def _spot_var(scenario_set: ScenarioSet, levels: Sequence[float]) -> Floats:
    """Return the (levels, 2) VaR of the underlying, long and short, as a fraction of spot."""
    returns = np.expm1(scenario_set.scenarios.log_return)
    var, _ = portfolio_risk(_ONE_UNIT, returns[None], levels)
    return var[:, 0]


def _largest_flags(scenario_sets: Sequence[ScenarioSet]) -> dict[str, float]:
    """Return each flag's largest share on any leg, and refuse one that is not finite."""
    flags: dict[str, float] = {}
    for scenario_set in scenario_sets:
        for flag, share in scenario_set.scenarios.flags.items():
            if not np.isfinite(share):
                raise NumericalError(
                    f"On {scenario_set.history.dates[-1]}, the flag {flag} is not finite."
                )
            flags[flag] = max(share, flags.get(flag, share))
    return flags
