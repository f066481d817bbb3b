"""The trades with the least ES plus cost, as Rockafellar and Uryasev's linear programme.

For a tail of n scenarios, ES is the least, over a threshold t, of
``t + sum(max(loss - t, 0)) / n``. With the trades ``q = bought - sold``, the programme is::

    minimise    es + cost @ (bought + sold)
    subject to  excess[i] >= -(pnl[i] + q @ unit_pnl[:, i]) - t    for each scenario i,
                es >= t + sum(excess) / n,
                cost @ (bought + sold) <= max_cost,
                least <= q <= most,    and bought, sold, excess, es >= 0.

Only the scenarios in the tail bind, so they join the programme as they are found to matter.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.io.tables.limits import check_count
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.risk.measures import expected_shortfall, tail_size

MAX_CELLS = 50_000_000
"""The most instruments times scenarios, which are held in memory several times over."""
MAX_COEFFICIENTS = 10_000_000
"""The most instruments times the scenarios that enter the programme at once."""

_TIE_BREAK = 1e-6
"""A cost on all trading, as a share of its risk, so that of equal hedges the smallest wins."""
_TOLERANCE = 1e-7
"""A scenario joins if its loss exceeds t by more than this share of the typical P&L."""
_BUDGET_ROUNDING = 1e-9
"""The share by which rounding may take a cost above its budget."""
_SEARCHED_INSTRUMENTS = 20
"""Of more than these, whole contracts are sought only in those that the fractional hedge trades."""
_SEARCH = {"node_limit": 500, "mip_rel_gap": 1e-3}
"""When the search for whole contracts stops. A limit on time would depend on the machine."""


def check_size(instruments: int, scenarios: int, level: float) -> None:
    """Refuse a hedge that would not fit in memory, before its scenarios are valued."""
    what = f"A hedge with {instruments:,} instruments and {scenarios:,} scenarios"
    remedy = "Use fewer instruments or scenarios."
    check_count(instruments * scenarios, MAX_CELLS, what, "cells", remedy)
    entering = min(_batch_size(instruments, tail_size(scenarios, level)), scenarios)
    check_count(instruments * entering, MAX_COEFFICIENTS, what, "coefficients", remedy)


def least_shortfall(
    pnl: Floats,
    unit_pnl: Floats,
    level: float,
    cost: Floats,
    least: Floats,
    most: Floats,
    max_cost: float = np.inf,
    whole: bool = False,
) -> Floats:
    """Return the (J,) quantities between ``least`` and ``most`` that minimise ES plus their cost.

    ES counts only down to zero. Beyond that, trades would not hedge but bet on the scenarios.

    Args:
        pnl: (M,) the book's P&L in each scenario.
        unit_pnl: (J, M) that of one unit of each instrument.
        cost: (J,) that of buying or selling one unit.
        max_cost: the most that all the trades may cost.
        whole: trade whole units only. The limits must then be whole numbers too.

    Raises:
        InputError: the trades that the limits force cost more than ``max_cost``.
        NumericalError: the solver finds no solution.
    """
    forced = np.clip(0.0, least, most)  # the smallest trades that the limits allow
    forced_cost = float(cost @ np.abs(forced))
    if forced_cost > max_cost:
        raise InputError(
            f"The hedge is infeasible: the trades that min and max force cost {forced_cost:,.2f}, "
            f"and max_cost is {max_cost:,.2f}."
        )
    problem = _HedgeProblem(pnl, unit_pnl, level, cost, least, most, max_cost)
    # What costs more than it gains in any scenario cannot help, and would upset the solver's scale.
    can_help = (least < most) & (cost < np.abs(unit_pnl).max(axis=1))
    fractional = problem.solve_for(can_help, whole=False)
    if fractional is None:
        raise NumericalError(
            "The hedge could not be solved. Look for costs or limits that are out of all "
            "proportion to what a contract gains or loses."
        )
    if not whole:
        return fractional

    fractional = fractional.round(6)
    is_searched = can_help
    if can_help.sum() > _SEARCHED_INSTRUMENTS:
        is_searched = can_help & (fractional != forced)
    searched = problem.solve_for(is_searched, whole=True)
    # The search may stop early. Rounding towards zero always keeps to the limits and the budget.
    candidates = [np.trunc(fractional), np.round(fractional)]
    if searched is not None:
        candidates.append(np.round(searched))
    budget = max_cost * (1 + _BUDGET_ROUNDING)
    affordable = [quantity for quantity in candidates if cost @ np.abs(quantity) <= budget]
    return min(affordable, key=problem.objective)


@dataclass(frozen=True, eq=False)
class _HedgeProblem:
    """A hedge to be found. The fields are the arguments of ``least_shortfall``."""

    pnl: Floats
    unit_pnl: Floats
    level: float
    cost: Floats
    least: Floats
    most: Floats
    max_cost: float

    def objective(self, quantity: Floats) -> float:
        """Return the ES that (J,) trades leave, floored at zero, plus their cost."""
        shortfall = float(expected_shortfall(self.pnl + quantity @ self.unit_pnl, self.level))
        return max(shortfall, 0.0) + float(self.cost @ np.abs(quantity))

    def solve_for(self, free: Bools, whole: bool) -> Floats | None:
        """Return the best (J,) trades if all but the ``free`` ones are as small as they may be."""
        quantity = np.where(free, 0.0, np.clip(0.0, self.least, self.most))
        if not free.any():
            return quantity
        rest = replace(
            self,
            pnl=self.pnl + quantity @ self.unit_pnl,
            unit_pnl=self.unit_pnl[free],
            cost=self.cost[free],
            least=self.least[free],
            most=self.most[free],
            max_cost=self.max_cost - float(self.cost @ np.abs(quantity)),
        )
        found = rest.solve(whole)
        if found is None:
            return None
        quantity[free] = found
        return quantity

    def solve(self, whole: bool) -> Floats | None:
        """Return the best (J,) trades, or None if the solver finds none."""
        # The solver's tolerances are absolute, so the book gets a size of one. So does the lot in
        # which each instrument is counted, unless that must be one contract.
        scale = float(_rms(self.pnl))
        lot = np.ones(len(self.unit_pnl)) if whole else scale / _rms(self.unit_pnl)
        scaled = replace(
            self,
            pnl=self.pnl / scale,
            unit_pnl=self.unit_pnl * (lot / scale)[:, None],
            cost=self.cost * lot / scale,
            least=self.least / lot,
            most=self.most / lot,
            max_cost=self.max_cost / scale,
        )
        batch_size = _batch_size(len(self.unit_pnl), tail_size(len(self.pnl), self.level))
        included = np.argsort(self.pnl, kind="stable")[:batch_size]
        while True:
            solution = scaled.solve_on_scenarios(included, whole)
            if solution is None:
                return None
            lots, threshold = solution
            # The solution is the whole problem's once no scenario left out has a loss beyond t.
            excess = -(scaled.pnl + lots @ scaled.unit_pnl) - threshold
            excess[included] = 0.0
            worst = np.argsort(-excess, kind="stable")[:batch_size]
            joining = worst[excess[worst] > _TOLERANCE]
            if not len(joining):
                return np.asarray(np.clip(lots * lot, self.least, self.most))
            included = np.append(included, joining)

    def solve_on_scenarios(self, included: Ints, whole: bool) -> tuple[Floats, float] | None:
        """Solve the module's programme as if only the ``included`` scenarios could be in the tail.

        Returns:
            The (J,) trades and the threshold t, or None if the solver finds none.
        """
        instruments = len(self.unit_pnl)
        scenarios = len(included)

        def by_variable(trades: ArrayLike, threshold: float, es: float, excess: float) -> Floats:
            """Lay out a value for each variable: J purchases, J sales, t, ES and each excess."""
            for_trades = np.broadcast_to(trades, 2 * instruments)
            return np.concatenate([for_trades, [threshold, es], np.full(scenarios, excess)])

        trade_cost = np.tile(self.cost, 2)
        tie_break = _TIE_BREAK * np.tile(_rms(self.unit_pnl), 2)
        least_traded = np.maximum(np.concatenate([self.least, -self.most]), 0.0)
        most_traded = np.maximum(np.concatenate([self.most, -self.least]), 0.0)

        # Each constraint is written as ``row @ variables <= bound``.
        gains = self.unit_pnl[:, included].T
        ones = np.ones((scenarios, 1))
        zeros = np.zeros((scenarios, 1))
        excess_rows = sparse.hstack([-gains, gains, -ones, zeros, -sparse.eye_array(scenarios)])
        tail = tail_size(len(self.pnl), self.level)
        es_row = by_variable(trades=0.0, threshold=1, es=-1, excess=1 / tail)
        budget_row = by_variable(trades=trade_cost, threshold=0, es=0, excess=0)
        result = scipy.optimize.milp(
            by_variable(trades=trade_cost + tie_break, threshold=0, es=1, excess=0),
            integrality=by_variable(trades=float(whole), threshold=0, es=0, excess=0),
            bounds=scipy.optimize.Bounds(
                by_variable(trades=least_traded, threshold=-np.inf, es=0, excess=0),
                by_variable(trades=most_traded, threshold=np.inf, es=np.inf, excess=np.inf),
            ),
            constraints=scipy.optimize.LinearConstraint(
                sparse.vstack([excess_rows, es_row[None], budget_row[None]]),
                ub=np.append(self.pnl[included], [0, self.max_cost]),
            ),
            options=dict(_SEARCH),
        )
        if result.x is None:
            return None
        bought = result.x[:instruments]
        sold = result.x[instruments : 2 * instruments]
        threshold = float(result.x[2 * instruments])
        return bought - sold, threshold


def _batch_size(instruments: int, tail: float) -> int:
    """Return how many scenarios join the programme at a time, for a tail of this many."""
    return int(2 * tail) + 2 * instruments + 1


def _rms(pnl: Floats) -> Floats:
    """Return the root mean square of each row of P&L, or one if it is zero, to serve as a unit."""
    size = np.sqrt(np.mean(pnl**2, axis=-1))
    return np.where(size > 0, size, 1.0)
