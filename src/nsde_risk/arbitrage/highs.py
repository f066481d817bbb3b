"""The least repair of arbitrage as a linear programme in HiGHS, adding rows as they fail.

It is the fallback of the two hand-written simplex methods, and their reference in the tests.
"""

from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np

from nsde_risk.arbitrage.constraints import Constraints
from nsde_risk.arbitrage.rows import MARGIN, TOLERANCE, Rows
from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats

Spreads = tuple[Floats, Floats]
"""The (N,) distances from each price down to its bid, and (N,) up to its ask; NaN if unknown."""

_SCALE = 1e4
"""Real violations are often below the solver's own tolerance, so it works in basis points."""
_MAX_ROUNDS = 2000
"""The most times that failing rows are added and the programme is solved again."""


class _CostPieces(NamedTuple):
    """The cost of moving N prices, in S linear pieces. Each piece of each price is a variable.

    Attributes:
        directions: (S,) -1 for a piece that lowers a price, and 1 for one that raises it.
        slopes: (S, N) the cost of a unit of each piece.
        lengths: (S, N) how many units it has.
    """

    directions: Floats
    slopes: Floats
    lengths: Floats


def new_solver() -> highspy.Highs:
    """Return a silent solver on one thread. Run it with ``solve``."""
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
    """Return how far each of N prices can move inside its spread, and what that costs.

    A move costs 1 a unit outside the spread. Inside, reaching any bid or ask costs the same
    small amount, so wide quotes give way first.

    Returns:
        (2, N) the room to fall and to rise, and (2, N) the cost of a unit of each. A side with no
        spread has no room, and a cost of 1.
    """
    room = np.zeros((2, size)) if spreads is None else np.nan_to_num(np.array(spreads))
    has_room = room > TOLERANCE
    edge_cost = room[has_room].min(initial=1 / size)
    return np.where(has_room, room, 0.0), edge_cost / np.where(has_room, room, edge_cost)


def repair_with_highs(
    constraints: Constraints, prices: Floats, spreads: Spreads | None = None
) -> Floats:
    """Return the (N,) arbitrage-free prices that are nearest to one surface's."""
    rows = constraints.essential

    def failing(candidate: Floats) -> Rows:
        return rows.take(rows.slack(candidate) < -MARGIN)

    return least_repair(prices, failing, spreads)


def least_repair(
    prices: Floats, failing: Callable[[Floats], Rows], spreads: Spreads | None = None
) -> Floats:
    """Return the (N,) prices that cost least to reach, among those that fail no row.

    Args:
        failing: returns rows that its prices violate by more than ``MARGIN``; at least one, if
            there is any.
        spreads: makes moves within the bids and asks cheap; without it, the cost is the total
            absolute change.
    """
    if not np.isfinite(prices).all():
        raise InputError("Prices that are not finite cannot be repaired.")
    rows = failing(prices)
    if not len(rows):
        return prices.copy()
    pieces = _cost_pieces(len(prices), spreads)
    solver = _repair_solver(pieces)
    for _ in range(_MAX_ROUNDS):
        _add_rows(solver, rows, prices, pieces.directions)
        _solve_or_raise(solver)
        moves = np.reshape(solver.getSolution().col_value, pieces.slopes.shape)
        repaired = prices + pieces.directions @ moves / _SCALE
        rows = failing(repaired)
        if not len(rows):
            return np.asarray(repaired)
    raise NumericalError(f"Arbitrage repair left {len(rows)} rows violated.")


def _cost_pieces(size: int, spreads: Spreads | None) -> _CostPieces:
    """Return an endless piece each way, and a cheaper one inside the spreads if there are any."""
    down_and_up = np.array([-1.0, 1.0])
    outer_slopes = np.ones((2, size))
    outer_lengths = np.full((2, size), np.inf)
    room, inner_slopes = inner_costs(size, spreads)
    if not room.any():
        return _CostPieces(down_and_up, outer_slopes, outer_lengths)
    return _CostPieces(
        directions=np.tile(down_and_up, 2),
        slopes=np.vstack([outer_slopes, inner_slopes]),
        lengths=np.vstack([outer_lengths, room]),
    )


def _repair_solver(pieces: _CostPieces) -> highspy.Highs:
    """Return a solver that has the variables and their costs, but no rows yet."""
    solver = new_solver()
    solver.setOptionValue("primal_feasibility_tolerance", MARGIN * _SCALE / 10)
    solver.setOptionValue("dual_feasibility_tolerance", 1e-9)
    solver.setOptionValue("small_matrix_value", 1e-12)
    solver.setOptionValue("presolve", "off")
    count = pieces.slopes.size
    solver.addVars(count, np.zeros(count), pieces.lengths.ravel() * _SCALE)
    solver.changeColsCost(count, np.arange(count, dtype=np.int32), pieces.slopes.ravel())
    return solver


def _add_rows(solver: highspy.Highs, rows: Rows, prices: Floats, directions: Floats) -> None:
    """Add rows on the prices to the solver, as rows on the pieces of their moves."""
    row, leg = np.nonzero(rows.weights)
    piece_count = len(directions)
    columns = rows.nodes[row, leg][:, None] + len(prices) * np.arange(piece_count)
    coefficients = np.outer(rows.weights[row, leg], directions)
    row_starts = piece_count * np.searchsorted(row, np.arange(len(rows)))
    lower_bounds = -rows.slack(prices) * _SCALE
    upper_bounds = np.full(len(rows), np.inf)
    status = solver.addRows(
        len(rows),
        lower_bounds,
        upper_bounds,
        columns.size,
        row_starts.astype(np.int32),
        columns.ravel().astype(np.int32),
        coefficients.ravel(),
    )
    if status == highspy.HighsStatus.kError:
        raise NumericalError("Arbitrage repair failed: HiGHS refused the constraints.")


def _solve_or_raise(solver: highspy.Highs) -> None:
    """Solve from the last basis or, failing that, afresh: a warm start can stall."""
    if solve(solver):
        return
    solver.clearSolver()
    if not solve(solver):
        status = solver.modelStatusToString(solver.getModelStatus())
        raise NumericalError(f"Arbitrage repair failed: HiGHS ended with status '{status}'.")
