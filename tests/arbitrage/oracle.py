"""An independent statement of "no static arbitrage", and surfaces to try it on."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from nsde_risk.pricing.black import call_price, moneyness_from_delta

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def union_grid_cost(tau, k, prices, spreads=None):
    """The least cost of a repair after which convex, ordered curves pass through the quotes.

    The unknowns are one curve an expiry on the union of all strikes, and each quote's cost.
    """
    grid = np.union1d([0.0], k)
    expiries, expiry = np.unique(tau, return_inverse=True)
    count, points, size = len(expiries), len(grid), len(k)
    slope = np.diff(np.eye(points), axis=0) / np.diff(grid)[:, None]
    # Convex, first slope at least -1, last slope at most 0, last value at least 0.
    shape = np.vstack([np.diff(slope, axis=0), slope[0], -slope[-1], np.eye(points)[-1]])
    shape_bound = np.r_[np.zeros(points - 2), -1.0, 0.0, 0.0]
    curves = np.vstack(
        [np.kron(np.eye(count), shape), np.kron(np.diff(np.eye(count), axis=0), np.eye(points))]
    )
    rows = [np.hstack([curves, np.zeros((len(curves), size))])]
    bounds = [np.tile(shape_bound, count), np.zeros((count - 1) * points)]

    quoted = np.eye(count * points)[expiry * points + np.searchsorted(grid, k)]
    pieces = [(np.ones(size), 0.0), (-np.ones(size), 0.0)]
    if spreads is not None:
        bid, ask = spreads
        edge = min(1 / size, bid.min(), ask.min())
        pieces = [(-np.ones(size), edge - bid), (-edge / bid, 0.0)]
        pieces += [(edge / ask, 0.0), (np.ones(size), edge - ask)]
    for gradient, intercept in pieces:
        rows.append(np.hstack([-gradient[:, None] * quoted, np.eye(size)]))
        bounds.append(intercept - gradient * prices)

    limits = ([(1, 1)] + [(None, None)] * (points - 1)) * count + [(None, None)] * size
    cost = np.r_[np.zeros(count * points), np.ones(size)]
    matrix = sparse.csr_array(np.vstack(rows))
    result = linprog(cost, -matrix, -np.concatenate(bounds), bounds=limits, options=TIGHT)
    assert result.status == 0
    return result.fun


def full_lp_cost(constraints, prices):
    """The least l1 repair, from one linear programme on every row, in basis points."""
    matrix, shortfall = constraints.matrix, constraints.bound - constraints.matrix @ prices
    moves = sparse.hstack([-matrix, matrix])
    result = linprog(np.ones(moves.shape[1]), moves, -1e4 * shortfall)
    assert result.status == 0
    return result.fun / 1e4


def smile(tau, k):
    return call_price(np.log(k), (0.22 - 0.1 * np.tanh(np.log(k))) * np.sqrt(tau))


def ragged_lattice(rng):
    """One to five expiries of one to six strikes; half the time they share some strikes."""
    pool = np.linspace(0.6, 1.5, 10 if rng.random() < 0.5 else 400)
    strikes = [
        np.sort(rng.choice(pool, rng.integers(1, 7), replace=False))
        for _ in range(rng.integers(1, 6))
    ]
    tau = np.repeat(np.cumsum(rng.uniform(0.05, 0.4, len(strikes))), [len(s) for s in strikes])
    return tau, np.concatenate(strikes)


def delta_lattice():
    """Ten expiries by thirteen deltas."""
    tau = np.repeat([30, 60, 91, 122, 152, 182, 273, 365, 547, 730], 13) / 365
    delta = np.tile(np.linspace(0.8, 0.2, 13), 10)
    return tau, np.exp(moneyness_from_delta(delta, (0.15 + 0.1 * delta) * np.sqrt(tau)))
