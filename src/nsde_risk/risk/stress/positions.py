"""Stress results for parts of a book: each position, or any group of them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.result import POSITION_KEYS, BookRisk
from nsde_risk.risk.books.totals import group_pnl
from nsde_risk.risk.measures import tail_weights
from nsde_risk.risk.sensitivities import InstantMoves, stress_grid
from nsde_risk.risk.stress.past import period_scenario_sets
from nsde_risk.risk.stress.shocks import group_shock_pnl

_MOST_SHOCKS = 50
"""If the user has more scenarios than this, only the worst are given by position."""


def stress_by_position(
    risk: BookRisk, exposures: Mapping[str, Exposure], shocks: pd.DataFrame | None
) -> pd.DataFrame:
    """Return each position's part in the book's stress results.

    ``grid_pnl`` is its P&L at the book's worst point of the grid, ``stressed_es_contribution`` its
    mean loss in the stressed period's tail, and ``pnl_*`` its P&L in each of the user's scenarios.
    """
    each_alone = eye_array(len(risk.positions), format="csr")
    worst_point = risk.stress.nsmallest(1, "pnl")
    columns = {"grid_pnl": _grid_pnl(exposures, worst_point, each_alone)[:, 0]}
    if risk.stressed is not None:
        tail = tail_weights(risk.stressed.scenarios["pnl"].to_numpy(), risk.forecast.level)
        in_tail = np.flatnonzero(tail)
        scenario_sets = period_scenario_sets(exposures, risk.stressed)
        pnl = group_pnl(exposures, each_alone, scenario_sets, chosen=in_tail)
        columns["stressed_es_contribution"] = -pnl @ tail[in_tail]
    if shocks is not None and risk.shocks is not None:
        worst_names = risk.shocks.nsmallest(_MOST_SHOCKS, "pnl")["name"]
        worst_shocks = shocks[shocks["name"].isin(worst_names)]
        by_name = group_shock_pnl(exposures, worst_shocks, each_alone)
        columns |= {f"pnl_{name}": pnl.to_numpy() for name, pnl in by_name.items()}
    amounts = pd.DataFrame(columns, risk.positions.index) + 0.0  # no negative zeros
    return risk.positions[list(POSITION_KEYS)].join(amounts)


def worst_stress_loss(
    exposures: Mapping[str, Exposure], shocks: pd.DataFrame | None, groups: csr_array
) -> Floats:
    """Return each group's (K,) own largest loss, on the stress grid and in the user's scenarios."""
    pnl = _grid_pnl(exposures, stress_grid(), groups)
    if shocks is not None:
        pnl = np.hstack([pnl, group_shock_pnl(exposures, shocks, groups)])
    return np.asarray(-pnl.min(axis=1))


def _grid_pnl(exposures: Mapping[str, Exposure], points: pd.DataFrame, groups: csr_array) -> Floats:
    """Return the (K, G) P&L of K groups of positions at G rows of the stress grid."""
    moves = InstantMoves.at_grid_points(points)
    return np.asarray(sum(exposure.group_shocked(groups, moves) for exposure in exposures.values()))
