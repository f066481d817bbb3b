"""One underlying's portfolios on one day of a backtest: P&L in scenarios, and as it came."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from nsde_risk.arrays import Bools, Floats
from nsde_risk.data.day_chain import DayChain
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.risk.outlook import Outlook
from nsde_risk.risk.portfolios import Positions
from nsde_risk.risk.quoted.marks import later_prices
from nsde_risk.risk.quoted.valuation import QuotedValuation
from nsde_risk.risk.valuation import Convention, Valuation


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
        self._valuation = (
            QuotedValuation(positions.contracts, known)
            if convention is Convention.QUOTES
            else Valuation(positions.contracts, history, day, convention)
        )
        self.held: Bools = positions.weights.count_nonzero(axis=1) > 0

    def scenario_pnl(self, outlook: Outlook) -> tuple[csr_array, Floats]:
        """Two factors of the (P, M) P&L, whose product need not be held in memory."""
        weights, runs = self._weights, outlook.pnl(self._valuation)
        rows, pnl = next(runs)
        if len(pnl) == weights.shape[1]:
            return weights, pnl
        pnl = weights[:, rows] @ pnl
        for rows, part in runs:
            pnl += weights[:, rows] @ part
        return eye_array(len(pnl), format="csr"), pnl

    def realised(self, outlook: Outlook, later: int) -> tuple[Floats, Bools]:
        """The (P,) P&L up to day ``later``, and whether each listed option has no quote then."""
        valuation, unquoted = self._valuation, np.zeros(0, bool)
        if isinstance(valuation, QuotedValuation):
            outcome = later_prices(valuation.marks, self._history, self._day, later)
            change = outcome.price - valuation.price
            if isinstance(valuation.market, DayChain):
                held = valuation.marks.is_option & (self._weights.count_nonzero(axis=0) > 0)
                unquoted = outcome.unquoted[held]
        else:
            change = valuation.realised_pnl(later)
        return self._weights @ outlook.realised(valuation, change), unquoted
