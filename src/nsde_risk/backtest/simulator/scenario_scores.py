"""Each test day's scenarios, scored against the return and the surface that followed."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import HEADROOM
from nsde_risk.backtest.simulator import rules
from nsde_risk.backtest.simulator.shape import RETURN, SERIES, outline, surface_shape
from nsde_risk.engines.incomplete import complete
from nsde_risk.engines.protocols import Scenarios
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats, kernel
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
_LEAST_SCALE = 1e-4
"""For a return or a volatility that has not moved in ``_SCALE_DAYS``."""


class ScenarioScorer:
    """Collects the scores of one engine on one underlying, as the forecast loop makes scenarios.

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
        self._outline = np.append(0, 1 + outline(history.lattice))
        self._pair_weights = _pair_weights(len(self._outline))
        # Each series is a linear function of the coordinates, so one product gives them all.
        units = np.eye(1 + nodes)
        series = {RETURN: units[0], **surface_shape(history.lattice, units[:, 1:])}
        self._series = list(series)
        self._to_series = np.array(list(series.values()))

    def add(
        self,
        known: SurfaceHistory,
        day: int,
        later: Mapping[int, int],
        scenarios: Mapping[int, Scenarios],
    ) -> None:
        """Score the scenarios made on ``day``, from the history ``known`` by then.

        Args:
            later: by horizon, the day of the outcome.
        """
        history = self._history
        date = history.dates[day]
        today = history.vols[day]
        daily_scale = _daily_scale(known)
        for horizon, end in later.items():
            drawn = complete(scenarios[horizon])
            moves = np.empty((1 + len(today), len(drawn.log_return)))
            moves[0] = drawn.log_return
            np.subtract(lattice_vols(drawn, history.lattice), today[:, None], out=moves[1:])
            vol_change = history.vols[end] - today
            outcome = np.concatenate([[history.log_return(day, end)], vol_change])
            row = self._marginal_scores(moves, outcome)
            row |= self._joint_scores(moves, outcome, daily_scale * math.sqrt(horizon), date)
            sizes = outcome[0], math.sqrt(vol_change @ vol_change / len(today))
            row.update(zip(OUTCOMES, sizes, strict=True))
            self._rows.append({"horizon": horizon, "date": date, **row})

    def table(self) -> pd.DataFrame:
        """``horizon``, ``date``, ``OUTCOMES``, and the scores and PITs that the lattice allows."""
        table = pd.DataFrame(self._rows)
        columns = ["horizon", "date", *OUTCOMES, *SCORES, *(f"pit_{series}" for series in SERIES)]
        return table[[name for name in columns if name in table]]

    def _marginal_scores(self, moves: Floats, outcome: Floats) -> dict[str, float]:
        drawn = self._to_series @ moves
        observed = self._to_series @ outcome
        crps = rules.crps(drawn, observed).tolist()
        pit = rules.pit(drawn, observed).tolist()
        scores = {}
        for row, series in enumerate(self._series):
            scores[f"crps_{series}"] = crps[row]
            scores[f"pit_{series}"] = pit[row]
        return scores

    def _joint_scores(
        self, moves: Floats, outcome: Floats, scale: Floats, date: np.datetime64
    ) -> dict[str, float]:
        """``moves`` is overwritten."""
        chosen = self._outline
        variogram = rules.variogram_score(
            moves[chosen] / scale[chosen, None], outcome[chosen] / scale[chosen], self._pair_weights
        )
        weights = self._energy_weights / scale
        moves *= weights[:, None]
        # Each date pairs the scenarios anew, so that the error of sampling pairs averages out.
        rng = np.random.default_rng(int(date.astype(np.int64)) + _ORDINAL_OF_1970)
        return {ENERGY: rules.energy_score(moves, outcome * weights, rng), VARIOGRAM: variogram}


def lattice_vols(scenarios: Scenarios, lattice: Lattice) -> Floats:
    """(N, M) each scenario's volatilities at the nodes, whose moneyness is by its own forward."""
    surfaces = scenarios.surfaces
    if surfaces is None:
        return _vols_from_calls(scenarios, lattice)
    if surfaces.lattice is lattice:
        return surfaces.vols
    return surfaces.volatility(lattice.tau, lattice.m)


def _vols_from_calls(scenarios: Scenarios, lattice: Lattice) -> Floats:
    """For scenarios that can only price calls, at strikes that their return has left behind."""
    m = lattice.m[:, None] - scenarios.log_return
    prices = np.clip(scenarios.calls(lattice.tau, lattice.m), black.intrinsic(m), 1 - HEADROOM)
    vols = black.implied_total_vol(m, prices)[0] / np.sqrt(lattice.tau)[:, None]
    for nodes, tau in zip(lattice.slices, lattice.expiry_tau, strict=True):
        vols[nodes] = regrid(tau, m[nodes], vols[nodes], lattice.m[nodes])
    return vols


def _daily_scale(known: SurfaceHistory) -> Floats:
    """(1 + N,) the root mean square of recent daily returns, and of changes of volatility."""
    recent = known[-_SCALE_DAYS - 1 :]
    scale = _root_mean_square_moves(recent.spot, recent.vols, recent.is_move)
    return np.maximum(scale, _LEAST_SCALE)


@kernel
def _root_mean_square_moves(spot: Floats, vols: Floats, is_move: Bools) -> Floats:
    squares = np.zeros(1 + vols.shape[1])
    for day in np.flatnonzero(is_move):
        squares[0] += math.log(spot[day + 1] / spot[day]) ** 2
        for node in range(vols.shape[1]):
            squares[1 + node] += (vols[day + 1, node] - vols[day, node]) ** 2
    return np.sqrt(squares / max(is_move.sum(), 1))


def _pair_weights(size: int) -> Floats:
    """(size, size) weights: a half for the pairs with the return, and a half for all others."""
    nodes = size - 1
    weights = np.full((size, size), 0.5 / max(math.comb(nodes, 2), 1))
    weights[0] = 0.5 / nodes
    return weights
