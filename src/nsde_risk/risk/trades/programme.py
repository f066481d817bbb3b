"""The trades with the least ES plus cost, as Rockafellar and Uryasev's linear programme.

ES is the least, over t, of ``t + sum(max(loss - t, 0)) / n`` for a tail of n scenarios. Only those
in the tail bind, so scenarios join the programme as they are found to matter.
"""

import numpy as np
import scipy
from scipy import sparse

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.measures import tail_size

_TIE_BREAK = 1e-6
"""A cost on all trading, as a share of its risk, so that of equal hedges the smallest wins."""
_TOLERANCE = 1e-7


def least_shortfall(
    pnl: Floats,
    units: Floats,
    level: float,
    cost: Floats,
    least: Floats,
    most: Floats,
    max_cost: float = np.inf,
) -> Floats:
    """(J,) quantities between ``least`` and ``most`` that minimise ES plus their cost.

    ES counts only down to zero. Beyond that, trades would not hedge but bet on the scenarios.

    Args:
        pnl, units: (M,) of the book, and (J, M) of one unit of each instrument.
        cost: (J,) of buying or selling one unit.
    """
    if (forced := float(cost @ np.abs(np.clip(0.0, least, most)))) > max_cost:
        raise InputError(
            f"The hedge is infeasible: the trades that min and max force cost {forced:,.2f}, and "
            f"max_cost is {max_cost:,.2f}."
        )
    # The solver's tolerances are absolute, so the book and each instrument get a size of one.
    scale, size = _size(pnl), _size(units)
    lot, base, shapes = scale / size, pnl / scale, units / size[:, None]
    count, tail = len(units), tail_size(len(pnl), level)
    # Variables: purchases, sales, t, the ES that counts, and each scenario's loss beyond t.
    price = np.tile(cost / size, 2)
    trades = np.maximum(np.hstack([[least, most], [-most, -least]]), 0.0) / np.tile(lot, 2)
    batch = int(2 * tail) + 2 * count + 1
    rows = np.argsort(base, kind="stable")[:batch]
    while True:
        gains, n = shapes[:, rows].T, len(rows)
        losses = [-gains, gains, -np.ones((n, 1)), np.zeros((n, 1)), -sparse.eye_array(n)]
        shortfall = np.concatenate([np.zeros(2 * count), [1, -1], np.full(n, 1 / tail)])
        spent = np.concatenate([price, np.zeros(n + 2)])
        solved = scipy.optimize.linprog(
            np.concatenate([price + _TIE_BREAK, [0, 1], np.zeros(n)]),
            sparse.vstack([sparse.hstack(losses), shortfall[None], spent[None]]),
            np.append(base[rows], [0, min(max_cost / scale, 1e20)]),
            bounds=[*trades.T, (None, None), *[(0, None)] * (n + 1)],
        )
        if not solved.success:
            raise NumericalError(f"The hedge could not be solved: {solved.message}")
        held = solved.x[:count] - solved.x[count : 2 * count]
        beyond = -(base + held @ shapes) - solved.x[2 * count]
        beyond[rows] = 0.0
        worst = np.argsort(-beyond, kind="stable")[:batch]
        if not len(worst := worst[beyond[worst] > _TOLERANCE]):
            return np.asarray(np.clip(held * lot, least, most))
        rows = np.append(rows, worst)


def _size(pnl: Floats) -> Floats:
    size = np.sqrt(np.mean(pnl**2, axis=-1))
    return np.where(size > 0, size, 1.0)
