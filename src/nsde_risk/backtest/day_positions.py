"""One underlying's portfolios on one day of a backtest: P&L in scenarios, and as it came."""

from typing import NamedTuple

from scipy.sparse import csr_array, eye_array

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.risk.portfolios import Positions
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Convention
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.protocol import Valuation
from nsde_risk.valuation.quoted import QuotedValuation


class FactoredPnl(NamedTuple):
    """The (P, M) P&L of P portfolios in M scenarios, as a product that need not be held in memory.

    Attributes:
        weights: (P, C) the units of C holdings in each portfolio.
        unit_pnl: (C, M) the P&L of one unit of each holding.
    """

    weights: csr_array
    unit_pnl: Floats

    @classmethod
    def of_portfolios(cls, pnl: Floats) -> "FactoredPnl":
        """Wrap a (P, M) P&L that has been summed already."""
        return cls(eye_array(len(pnl), format="csr"), pnl)


class DayPositions:
    """P portfolios as they are held on one forecast day.

    Args:
        convention: how contracts are valued: on their quotes, or on the lattice.
        known: the history as it was known on that day, which is its last.
        history: the whole one, whose later days give the outcome and nothing else.
        day: the forecast day, as a position in ``history``.

    Attributes:
        is_held: (P,) whether each portfolio holds anything.
    """

    def __init__(
        self,
        positions: Positions,
        convention: Convention,
        known: SurfaceHistory,
        history: SurfaceHistory,
        day: int,
    ) -> None:
        self._weights = positions.weights
        self._history = history
        self._day = day
        self._valuation: Valuation
        if convention is Convention.QUOTES:
            self._valuation = QuotedValuation(positions.contracts, known)
        else:
            self._valuation = LatticeValuation(positions.contracts, known, -1, convention)
        self.is_held: Bools = positions.weights.count_nonzero(axis=1) > 0

    def scenario_pnl(self, scenario_set: ScenarioSet) -> FactoredPnl:
        """Revalue the portfolios in each scenario.

        Contracts are revalued in runs. If there are several, each is summed into the portfolios as
        it comes, so that the P&L of all contracts is never in memory at once.
        """
        runs = scenario_set.pnl(self._valuation)
        contracts, unit_pnl = next(runs)
        if len(unit_pnl) == self._weights.shape[1]:
            return FactoredPnl(self._weights, unit_pnl)
        portfolio_pnl = self._weights[:, contracts] @ unit_pnl
        for contracts, unit_pnl in runs:
            portfolio_pnl += self._weights[:, contracts] @ unit_pnl
        return FactoredPnl.of_portfolios(portfolio_pnl)

    def realised_pnl(self, scenario_set: ScenarioSet, outcome_day: int) -> tuple[Floats, Bools]:
        """Return what really followed, up to ``outcome_day``.

        Returns:
            The (P,) P&L; and, for each listed option that is held, whether it has no quote then.
        """
        realised = self._valuation.realised(self._history, self._day, outcome_day)
        pnl = self._weights @ scenario_set.realised(self._valuation, realised.change)
        is_in_a_portfolio = self._weights.count_nonzero(axis=0) > 0
        return pnl, realised.unquoted[realised.listed & is_in_a_portfolio]
