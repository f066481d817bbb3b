"""Each test day's scenarios, scored against the return and the surface that followed."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.rows import HEADROOM
from nsde_risk.backtest.simulator import rules
from nsde_risk.backtest.simulator.shape import RETURN, SERIES, outline, surface_shape
from nsde_risk.engines.incomplete import complete
from nsde_risk.engines.protocols import Scenarios
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.regrid import regrid

ENERGY = "energy_score"
VARIOGRAM = "variogram_score"
SCORES = {
    ENERGY: "energy score",
    VARIOGRAM: "variogram score",
    **{f"crps_{series}": f"CRPS of the {series.replace('_', ' ')}" for series in SERIES},
}
"""The label of each score, by its name."""
OUTCOMES = ("log_return", "vol_change_rms")
"""What happened, by which two runs can be seen to have faced the same market on the same nodes."""

_ORDINAL_OF_1970 = 719_163
"""Makes the number of any date positive, as a seed must be."""
_SCALE_DAYS = 250
"""The joint scores measure each coordinate against its moves over so many of the latest days."""
_LEAST_SCALE = 1e-4
"""The scale of a return or a volatility that has not moved in those days."""


class ScenarioScorer:
    """The scores of one engine on one underlying, collected as the forecast loop makes scenarios.

    The joint scores take the log return and each node's change of volatility. Each is divided by
    its root mean square over the latest 250 days, times the root of the horizon. That scale is
    known on the day and is the same for every engine, so the scores stay proper and comparable.
    In both scores the return weighs as much as the whole surface.

    Args:
        history: with the days that give the outcomes.
    """

    def __init__(self, history: SurfaceHistory) -> None:
        self._history = history
        self._rows: list[dict[str, object]] = []
        nodes = len(history.lattice)
        self._energy_weights = np.append(1.0, np.full(nodes, 1 / math.sqrt(nodes)))
        self._variogram_coordinates = np.append(0, 1 + outline(history.lattice))
        self._pair_weights = _pair_weights(len(self._variogram_coordinates))

    def add(
        self,
        known: SurfaceHistory,
        day: int,
        outcome_days: Mapping[int, int],
        scenarios: Mapping[int, Scenarios],
    ) -> None:
        """Score the scenarios made on ``day``, from the history ``known`` by then.

        Args:
            outcome_days: the day on which each horizon ends, for those that are to be scored.
            scenarios: by horizon.
        """
        history = self._history
        date = history.dates[day]
        today = history.vols[day]
        daily_scale = _daily_scale(known)
        for horizon, outcome_day in outcome_days.items():
            moves = _scenario_moves(complete(scenarios[horizon]), history.lattice, today)
            log_return = history.log_return(day, outcome_day)
            vol_change = history.vols[outcome_day] - today
            outcome = np.append(log_return, vol_change)
            self._rows.append(
                {
                    "horizon": horizon,
                    "date": date,
                    "log_return": log_return,
                    "vol_change_rms": math.sqrt(vol_change @ vol_change / len(vol_change)),
                    **self._marginal_scores(moves, outcome),
                    **self._joint_scores(moves, outcome, daily_scale * math.sqrt(horizon), date),
                }
            )

    def table(self) -> pd.DataFrame:
        """Return a row for each horizon and date, with the ``OUTCOMES``, scores and PITs.

        It lacks those of a series that the lattice does not have.
        """
        table = pd.DataFrame(self._rows)
        columns = ["horizon", "date", *OUTCOMES, *SCORES, *(f"pit_{series}" for series in SERIES)]
        return table[[name for name in columns if name in table]]

    def _marginal_scores(self, moves: Floats, outcome: Floats) -> dict[str, float]:
        """Return each series' CRPS and PIT, from (1 + N, M) moves and their (1 + N,) outcome."""
        lattice = self._history.lattice
        drawn = {RETURN: moves[0], **surface_shape(lattice, moves[1:].T)}
        observed = {RETURN: outcome[0], **surface_shape(lattice, outcome[1:])}
        drawn_values = np.array(list(drawn.values()))
        observed_values = np.array(list(observed.values()))
        crps = rules.crps(drawn_values, observed_values)
        pit = rules.pit(drawn_values, observed_values)
        scores = {}
        for row, series in enumerate(drawn):
            scores[f"crps_{series}"] = float(crps[row])
            scores[f"pit_{series}"] = float(pit[row])
        return scores

    def _joint_scores(
        self, moves: Floats, outcome: Floats, scale: Floats, date: np.datetime64
    ) -> dict[str, float]:
        """Return the energy and variogram scores, with each coordinate divided by its ``scale``."""
        chosen = self._variogram_coordinates
        variogram = rules.variogram_score(
            moves[chosen] / scale[chosen, None], outcome[chosen] / scale[chosen], self._pair_weights
        )
        # Each date pairs the scenarios anew, so that the error of sampling pairs averages out.
        rng = np.random.default_rng(int(date.astype(np.int64)) + _ORDINAL_OF_1970)
        energy = rules.energy_score(moves, outcome, rng, weights=self._energy_weights / scale)
        return {ENERGY: energy, VARIOGRAM: variogram}


def _scenario_moves(scenarios: Scenarios, lattice: Lattice, today: Floats) -> Floats:
    """Return the (1 + N, M) log returns, and the changes from today's (N,) volatilities."""
    moves = np.empty((1 + len(today), len(scenarios.log_return)))
    moves[0] = scenarios.log_return
    np.subtract(lattice_vols(scenarios, lattice), today[:, None], out=moves[1:])
    return moves


def lattice_vols(scenarios: Scenarios, lattice: Lattice) -> Floats:
    """Return the (N, M) volatilities at the nodes, with moneyness by each scenario's forward."""
    surfaces = scenarios.surfaces
    if surfaces is None:
        return _vols_from_calls(scenarios, lattice)
    if surfaces.lattice is lattice:
        return surfaces.vols
    return surfaces.volatility(lattice.tau, lattice.m)


def _vols_from_calls(scenarios: Scenarios, lattice: Lattice) -> Floats:
    """Return the (N, M) volatilities of scenarios that can only price calls.

    They price the lattice's strikes, which their return has left at another moneyness. So those
    prices are inverted, and each smile is interpolated back to the nodes.
    """
    m = lattice.m[:, None] - scenarios.log_return
    prices = np.clip(scenarios.calls(lattice.tau, lattice.m), black.intrinsic(m), 1 - HEADROOM)
    vols = black.implied_total_vol(m, prices)[0] / np.sqrt(lattice.tau)[:, None]
    for nodes, tau in zip(lattice.slices, lattice.expiry_tau, strict=True):
        vols[nodes] = regrid(tau, m[nodes], vols[nodes], lattice.m[nodes])
    return vols


def _daily_scale(known: SurfaceHistory) -> Floats:
    """Return the (1 + N,) root mean squares of recent daily returns and changes of volatility."""
    recent = known[-_SCALE_DAYS - 1 :]
    returns = np.log(recent.spot[1:] / recent.spot[:-1])
    moves = np.column_stack([returns, np.diff(recent.vols, axis=0)])[recent.is_move]
    mean_squares = np.sum(moves**2, axis=0) / max(len(moves), 1)
    return np.asarray(np.maximum(np.sqrt(mean_squares), _LEAST_SCALE))


def _pair_weights(size: int) -> Floats:
    """Return (size, size) weights, which give the return's pairs a half, and all others a half.

    The return is the first coordinate, and only the entries above the diagonal count.
    """
    nodes = size - 1
    weights = np.full((size, size), 0.5 / max(math.comb(nodes, 2), 1))
    weights[0] = 0.5 / nodes
    return weights
