"""A book's P&L in each scenario, added up by portfolio, by underlying, or by any other group.

Scenario i replays the same days for every underlying, so adding the underlyings scenario by
scenario keeps their dependence. No correlation is estimated.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.risk.books.exposure import Exposure, own_scenario_sets
from nsde_risk.risk.scenario_set import ScenarioSet

_MOST_DENSE_PORTFOLIOS = 16
"""For up to this many portfolios a dense product is used. It is several times as fast as a sparse
one, until most of it is zeros."""


class BookPnl(NamedTuple):
    """A book's P&L in M scenarios, in the reporting currency.

    Attributes:
        by_portfolio: (P, M) of the total, and then of each portfolio.
        by_underlying: (U, M) in the order of the exposures.
    """

    by_portfolio: Floats
    by_underlying: Floats

    @property
    def total(self) -> Floats:
        """(M,) the P&L of the whole book."""
        return self.by_portfolio[0]


def book_pnl(
    exposures: Mapping[str, Exposure], scenario_sets: Mapping[str, ScenarioSet] | None = None
) -> BookPnl:
    """Revalue the book in every scenario.

    Args:
        scenario_sets: by underlying, to use in place of the exposures' own.
    """
    scenario_sets = scenario_sets or own_scenario_sets(exposures)
    first = next(iter(exposures))
    count = scenario_sets[first].count
    by_portfolio = np.zeros((exposures[first].holdings.portfolio_count, count))
    by_underlying = np.zeros((len(exposures), count))
    for underlying, (name, exposure) in enumerate(exposures.items()):
        weights = exposure.holdings.weights.tocsc()
        # Scenarios are revalued in order of return, and only the sums are put back in order.
        by_return = scenario_sets[name].by_return
        original_order = np.argsort(by_return)
        for rows, unit_pnl in exposure.pnl(scenario_sets[name], chosen=by_return):
            chunk_weights = weights[:, rows].tocsr()
            # The total always comes first.
            portfolios = np.union1d([0], _filled_rows(chunk_weights))
            units = chunk_weights[portfolios]
            if len(portfolios) <= _MOST_DENSE_PORTFOLIOS:
                units = units.toarray()
            pnl = (units @ unit_pnl).take(original_order, axis=1)
            by_portfolio[portfolios] += pnl
            by_underlying[underlying] += pnl[0]
    return BookPnl(by_portfolio, by_underlying)


def position_groups(members: Sequence[Ints], position_count: int) -> csr_array:
    """Return the (K, n) matrix of ones that says which of a book's n positions each group holds.

    Args:
        members: the indices of the positions in each of K groups, which may overlap.
    """
    starts = np.cumsum([0, *map(len, members)])
    ones = np.ones(starts[-1])
    return csr_array((ones, np.concatenate(members), starts), shape=(len(members), position_count))


def group_pnl(
    exposures: Mapping[str, Exposure],
    groups: csr_array,
    scenario_sets: Mapping[str, ScenarioSet] | None = None,
    chosen: Ints | None = None,
) -> Floats:
    """Return the (K, M) P&L of K groups of positions.

    Args:
        groups: as from ``position_groups``.
        scenario_sets: by underlying, to use in place of the exposures' own.
        chosen: the indices of the scenarios that are wanted as columns, by default all.
    """
    scenario_sets = scenario_sets or own_scenario_sets(exposures)
    count = next(iter(scenario_sets.values())).count if chosen is None else len(chosen)
    pnl = np.zeros((groups.shape[0], count))
    for name, exposure in exposures.items():
        weights = exposure.holdings.group_weights(groups)
        holders = _filled_rows(weights)
        if len(holders):
            units = weights[holders].tocsc()
            for rows, unit_pnl in exposure.pnl(scenario_sets[name], chosen):
                pnl[holders] += units[:, rows] @ unit_pnl
    return pnl


def scenario_table(scenario_sets: Mapping[str, ScenarioSet], by_underlying: Floats) -> pd.DataFrame:
    """Return a row for each scenario, with the columns that ``BookRisk.scenarios`` describes.

    Args:
        by_underlying: (U, M) the P&L on each underlying, in the order of ``scenario_sets``.
    """
    count = by_underlying.shape[1]
    table = {"scenario": np.arange(1, count + 1), "pnl": by_underlying.sum(axis=0)}
    for (name, scenario_set), pnl in zip(scenario_sets.items(), by_underlying, strict=True):
        table[f"pnl_{name}"] = pnl
        table[f"spot_move_{name}"] = np.expm1(scenario_set.scenarios.log_return)
        table[f"vol_move_{name}"] = scenario_set.vol_moves()

    shared = list(scenario_sets.values())[-1]  # all have the same dates and exchange rates
    for currency in shared.rates.routes:
        table[f"fx_move_{currency}"] = shared.fx(currency) / shared.rate(currency) - 1
    # A scenario knows the day on which its first move began, and the table shows its end.
    move_dates = np.full(count, "NaT", "datetime64[s]")
    if shared.dates is not None:
        history_dates = shared.history.dates
        move_dates[:] = history_dates[np.searchsorted(history_dates, shared.dates, side="right")]
    table["date"] = move_dates
    return pd.DataFrame(table)


def _filled_rows(matrix: csr_array) -> Ints:
    """Return the indices of the rows that have any stored entry."""
    return np.flatnonzero(np.diff(matrix.indptr))
