"""The least repair of arbitrage as a linear programme in HiGHS, adding rows as they fail."""

from collections.abc import Callable

import highspy
import numpy as np

from nsde_risk.arbitrage.constraints import TOLERANCE, Constraints, Rows
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats

Spreads = tuple[Floats, Floats]
"""(N,) distances from each price down to its bid, and (N,) up to its ask; NaN if unknown."""

# Real violations are often below the solver's own tolerance, so it works in basis points.
_SCALE = 1e4
_MAX_ROUNDS = 2000

MARGIN = TOLERANCE / 10
"""Repair goes on until rows hold this closely, so that its result passes any later check."""


def new_solver() -> highspy.Highs:
    """A silent solver on one thread. Run it with ``solve``."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", 1)
    return solver


def solve(solver: highspy.Highs) -> bool:
    """Run the solver, and say whether it found the optimum."""
    if solver.run() == highspy.HighsStatus.kError:
        # HiGHS keeps the thread count of the first solve, perhaps the caller's own, and refuses
        # any other. Zero takes whatever is there.
        solver.setOptionValue("threads", 0)
        solver.run()
    return bool(solver.getModelStatus() == highspy.HighsModelStatus.kOptimal)


def inner_costs(size: int, spreads: Spreads | None) -> tuple[Floats, Floats]:
    """(2, N) how far each price can fall and rise inside its spread, and (2, N) at what cost.

    A move costs 1 a unit outside the spread. Inside, reaching any bid or ask costs the same
    small amount, so wide quotes give way first.
    """
    room = np.zeros((2, size)) if spreads is None else np.nan_to_num(np.array(spreads))
    inside = room > TOLERANCE
    edge_cost = room[inside].min(initial=1 / size)
    return np.where(inside, room, 0.0), edge_cost / np.where(inside, room, edge_cost)


def _segments(size: int, spreads: Spreads | None) -> tuple[Floats, Floats, Floats]:
    """The cost of a move in linear pieces: (S,) directions, (S, N) slopes and (S, N) lengths."""
    slopes, lengths = np.ones((2, size)), np.full((2, size), np.inf)
    room, cheap = inner_costs(size, spreads)
    if not room.any():
        return np.array([-1.0, 1.0]), slopes, lengths
    return np.array([-1.0, 1.0, -1.0, 1.0]), np.vstack([slopes, cheap]), np.vstack([lengths, room])


def least_repair(
    prices: Floats, failing: Callable[[Floats], Rows], spreads: Spreads | None = None
) -> Floats:
    """(N,) the cheapest prices for which ``failing`` returns no row.

    Args:
        failing: rows that the given prices violate by more than ``MARGIN``; at least one,
            if there is any.
        spreads: makes the cost bid-ask-aware; without it the cost is the l1 distance.
    """
    if not np.isfinite(prices).all():
        raise InputError("Prices that are not finite cannot be repaired.")
    rows = failing(prices)
    if not len(rows):
        return prices.copy()
    size = len(prices)
    directions, slopes, lengths = _segments(size, spreads)
    solver = new_solver()
    solver.setOptionValue("primal_feasibility_tolerance", MARGIN * _SCALE / 10)
    solver.setOptionValue("dual_feasibility_tolerance", 1e-9)
    solver.setOptionValue("small_matrix_value", 1e-12)
    solver.setOptionValue("presolve", "off")
    solver.addVars(slopes.size, np.zeros(slopes.size), lengths.ravel() * _SCALE)
    solver.changeColsCost(slopes.size, np.arange(slopes.size, dtype=np.int32), slopes.ravel())

    for _ in range(_MAX_ROUNDS):
        _add_rows(solver, rows, prices, directions)
        if not (solved := solve(solver)):
            solver.clearSolver()  # A warm start can stall where a fresh one does not.
            solved = solve(solver)
        if not solved:
            status = solver.modelStatusToString(solver.getModelStatus())
            raise NumericalError(f"Arbitrage repair failed: HiGHS ended with status '{status}'.")
        moves = np.reshape(solver.getSolution().col_value, slopes.shape)
        repaired = prices + directions @ moves / _SCALE
        rows = failing(repaired)
        if not len(rows):
            return np.asarray(repaired)
    raise NumericalError(f"Arbitrage repair left {len(rows)} rows violated.")


def _add_rows(solver: highspy.Highs, rows: Rows, prices: Floats, directions: Floats) -> None:
    row, leg = np.nonzero(rows.weights)
    pieces = len(directions)
    columns = rows.nodes[row, leg][:, None] + len(prices) * np.arange(pieces)
    status = solver.addRows(
        len(rows),
        -rows.slack(prices) * _SCALE,
        np.full(len(rows), np.inf),
        columns.size,
        (pieces * np.searchsorted(row, np.arange(len(rows)))).astype(np.int32),
        columns.ravel().astype(np.int32),
        np.outer(rows.weights[row, leg], directions).ravel(),
    )
    if status == highspy.HighsStatus.kError:
        raise NumericalError("Arbitrage repair failed: HiGHS refused the constraints.")


def repair_with_highs(
    constraints: Constraints, prices: Floats, spreads: Spreads | None = None
) -> Floats:
    """(N,) the nearest arbitrage-free prices to one surface."""
    rows = constraints.essential
    return least_repair(prices, lambda c: rows.take(rows.slack(c) < -MARGIN), spreads)
