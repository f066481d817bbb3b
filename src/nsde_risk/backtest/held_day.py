"""One underlying's portfolios on one day of a backtest: P&L in scenarios, and as it came."""

from scipy.sparse import csr_array, eye_array

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.risk.portfolios import Positions
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Convention
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.protocol import Valuation
from nsde_risk.valuation.quoted import QuotedValuation


class HeldDay:
    """P portfolios as held on the last day of ``known``.

    That is day ``day`` of ``history``, whose later days give the outcome and nothing else.

    Attributes:
        held: (P,) whether each holds anything.
    """

    def __init__(
        self,
        positions: Positions,
        convention: Convention,
        known: SurfaceHistory,
        history: SurfaceHistory,
        day: int,
    ) -> None:
        self._weights, self._history, self._day = positions.weights, history, day
        self._valuation: Valuation = (
            QuotedValuation(positions.contracts, known)
            if convention is Convention.QUOTES
            else LatticeValuation(positions.contracts, known, -1, convention)
        )
        self.held: Bools = positions.weights.count_nonzero(axis=1) > 0

    def scenario_pnl(self, scenario_set: ScenarioSet) -> tuple[csr_array, Floats]:
        """Two factors of the (P, M) P&L, whose product need not be held in memory."""
        weights, runs = self._weights, scenario_set.pnl(self._valuation)
        rows, pnl = next(runs)
        if len(pnl) == weights.shape[1]:
            return weights, pnl
        pnl = weights[:, rows] @ pnl
        for rows, part in runs:
            pnl += weights[:, rows] @ part
        return eye_array(len(pnl), format="csr"), pnl

    def realised(self, scenario_set: ScenarioSet, later: int) -> tuple[Floats, Bools]:
        """The (P,) P&L up to day ``later``, and whether each listed option has no quote then."""
        realised = self._valuation.realised(self._history, self._day, later)
        is_held = self._weights.count_nonzero(axis=0) > 0
        pnl = self._weights @ scenario_set.realised(self._valuation, realised.change)
        return pnl, realised.unquoted[realised.listed & is_held]
