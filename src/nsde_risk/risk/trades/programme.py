"""The trades with the least ES plus cost, as Rockafellar and Uryasev's linear programme.

ES is the least, over t, of ``t + sum(max(loss - t, 0)) / n`` for a tail of n scenarios. Only those
in the tail bind, so scenarios join the programme as they are found to matter.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import sparse

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.io.tables.limits import check_count
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.risk.measures import expected_shortfall, tail_size

MAX_CELLS = 50_000_000
"""Instruments times scenarios, which are held in memory several times over."""
MAX_COEFFICIENTS = 10_000_000
"""Instruments times the scenarios that enter the programme at once."""

_TIE_BREAK = 1e-6
"""A cost on all trading, as a share of its risk, so that of equal hedges the smallest wins."""
_TOLERANCE = 1e-7
_SEARCHED_INSTRUMENTS = 20
"""Of more than these, whole contracts are sought only in those that the fractional hedge trades."""
_SEARCH = {"node_limit": 500, "mip_rel_gap": 1e-3}
"""A limit on time would make the result depend on the machine."""


def check_size(instruments: int, scenarios: int, level: float) -> None:
    """Refuse a hedge that would not fit in memory, before its scenarios are valued."""
    what = f"A hedge with {instruments:,} instruments and {scenarios:,} scenarios"
    remedy = "Use fewer instruments or scenarios."
    check_count(instruments * scenarios, MAX_CELLS, what, "cells", remedy)
    entering = min(_batch(instruments, tail_size(scenarios, level)), scenarios)
    check_count(instruments * entering, MAX_COEFFICIENTS, what, "coefficients", remedy)


def least_shortfall(
    pnl: Floats,
    units: Floats,
    level: float,
    cost: Floats,
    least: Floats,
    most: Floats,
    max_cost: float = np.inf,
    whole: bool = False,
) -> Floats:
    """(J,) quantities between ``least`` and ``most`` that minimise ES plus their cost.

    ES counts only down to zero. Beyond that, trades would not hedge but bet on the scenarios.

    Args:
        pnl, units: (M,) of the book, and (J, M) of one unit of each instrument.
        cost: (J,) of buying or selling one unit.
        whole: trade whole units only. The limits must then be whole numbers too.
    """
    forced = np.clip(0.0, least, most)
    forced_cost = float(cost @ np.abs(forced))
    if forced_cost > max_cost:
        raise InputError(
            f"The hedge is infeasible: the trades that min and max force cost {forced_cost:,.2f}, "
            f"and max_cost is {max_cost:,.2f}."
        )
    problem = _Problem(pnl, units, level, cost, least, most, max_cost)
    # What costs more than it gains in any scenario cannot help, and would upset the solver's scale.
    can_help = (least < most) & (cost < np.abs(units).max(axis=1))
    fractional = problem.solved_in(can_help, whole=False)
    if fractional is None:
        raise NumericalError(
            "The hedge could not be solved. Look for costs or limits that are out of all "
            "proportion to what a contract gains or loses."
        )
    if not whole:
        return fractional

    fractional = fractional.round(6)
    is_searched = can_help & ((fractional != forced) | (can_help.sum() <= _SEARCHED_INSTRUMENTS))
    searched = problem.solved_in(is_searched, whole=True)
    # The search may stop early. Rounding towards zero always keeps to the limits and the budget.
    candidates = [np.trunc(fractional), np.round(fractional)]
    candidates += [] if searched is None else [np.round(searched)]
    affordable = [each for each in candidates if cost @ np.abs(each) <= max_cost * (1 + 1e-9)]
    return min(affordable, key=problem.objective)


@dataclass(frozen=True, eq=False)
class _Problem:
    """The arguments of ``least_shortfall``."""

    pnl: Floats
    units: Floats
    level: float
    cost: Floats
    least: Floats
    most: Floats
    max_cost: float

    def objective(self, quantity: Floats) -> float:
        shortfall = float(expected_shortfall(self.pnl + quantity @ self.units, self.level))
        return max(shortfall, 0.0) + float(self.cost @ np.abs(quantity))

    def solved_in(self, free: Bools, whole: bool) -> Floats | None:
        """The best (J,) trades if all but the ``free`` ones are as small as their limits allow."""
        quantity = np.where(free, 0.0, np.clip(0.0, self.least, self.most))
        if not free.any():
            return quantity
        rest = replace(
            self,
            pnl=self.pnl + quantity @ self.units,
            units=self.units[free],
            cost=self.cost[free],
            least=self.least[free],
            most=self.most[free],
            max_cost=self.max_cost - float(self.cost @ np.abs(quantity)),
        )
        found = rest.solved(whole)
        if found is None:
            return None
        quantity[free] = found
        return quantity

    def solved(self, whole: bool) -> Floats | None:
        """The best (J,) trades, or None if the solver finds none."""
        # The solver's tolerances are absolute, so the book gets a size of one. So does the lot in
        # which each instrument is counted, unless that must be one contract.
        scale = float(_size(self.pnl))
        lot = np.ones(len(self.units)) if whole else scale / _size(self.units)
        scaled = replace(
            self,
            pnl=self.pnl / scale,
            units=self.units * (lot / scale)[:, None],
            cost=self.cost * lot / scale,
            least=self.least / lot,
            most=self.most / lot,
            max_cost=self.max_cost / scale,
        )
        batch = _batch(len(self.units), tail_size(len(self.pnl), self.level))
        rows = np.argsort(self.pnl, kind="stable")[:batch]
        while True:
            found = scaled.solved_on(rows, whole)
            if found is None:
                return None
            held, threshold = found
            beyond = -(scaled.pnl + held @ scaled.units) - threshold
            beyond[rows] = 0.0
            worst = np.argsort(-beyond, kind="stable")[:batch]
            worst = worst[beyond[worst] > _TOLERANCE]
            if not len(worst):
                return np.asarray(np.clip(held * lot, self.least, self.most))
            rows = np.append(rows, worst)

    def solved_on(self, rows: Ints, whole: bool) -> tuple[Floats, float] | None:
        """The best trades and their t, if only the scenarios ``rows`` could be in the tail."""
        count = len(self.units)
        size = len(rows)
        tail = tail_size(len(self.pnl), self.level)
        # Variables: purchases, sales, t, the ES that counts, and each scenario's loss beyond t.
        price = np.tile(self.cost, 2)
        tie_break = _TIE_BREAK * np.tile(_size(self.units), 2)
        lower = np.maximum(np.concatenate([self.least, -self.most]), 0.0)
        upper = np.maximum(np.concatenate([self.most, -self.least]), 0.0)
        gains = self.units[:, rows].T
        losses = [-gains, gains, -np.ones((size, 1)), np.zeros((size, 1)), -sparse.eye_array(size)]
        shortfall = np.concatenate([np.zeros(2 * count), [1, -1], np.full(size, 1 / tail)])
        spent = np.concatenate([price, np.zeros(size + 2)])
        solved = scipy.optimize.milp(
            np.concatenate([price + tie_break, [0, 1], np.zeros(size)]),
            integrality=np.concatenate([np.full(2 * count, int(whole)), np.zeros(size + 2)]),
            bounds=scipy.optimize.Bounds(
                np.concatenate([lower, [-np.inf], np.zeros(size + 1)]),
                np.concatenate([upper, np.full(size + 2, np.inf)]),
            ),
            constraints=scipy.optimize.LinearConstraint(
                sparse.vstack([sparse.hstack(losses), shortfall[None], spent[None]]),
                ub=np.append(self.pnl[rows], [0, self.max_cost]),
            ),
            options=dict(_SEARCH),
        )
        if solved.x is None:
            return None
        return solved.x[:count] - solved.x[count : 2 * count], float(solved.x[2 * count])


def _batch(instruments: int, tail: float) -> int:
    """How many scenarios join the programme at a time."""
    return int(2 * tail) + 2 * instruments + 1


def _size(pnl: Floats) -> Floats:
    size = np.sqrt(np.mean(pnl**2, axis=-1))
    return np.where(size > 0, size, 1.0)
