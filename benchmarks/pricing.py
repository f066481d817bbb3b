"""Revaluation, repair and Heston prices against their peers, on the 130-node lattice."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql
from scipy import sparse
from scipy.interpolate import Rbf
from scipy.optimize import linprog

from benchmarks.timing import Comparison, agree, race
from benchmarks.workload import Workload
from nsde_risk.arbitrage.constraints import Constraints, lattice_constraints
from nsde_risk.arbitrage.highs import repair_with_highs
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.engines.nsde_engine import NeuralSde
from nsde_risk.engines.protocols import Engine, SurfaceScenarios
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.heston import heston_calls

SCENARIOS = 4000
"""Fewer than the training days, so that no scenario is a copy of another."""


def revaluation(work: Workload, engine: Engine) -> Callable[[], Floats]:
    """A job that simulates one day and prices every lattice option in each scenario."""
    lattice, history = work.history.lattice, work.training
    work.fitted(engine, SCENARIOS)
    return lambda: engine.scenarios(history, [1])[1].calls(lattice.tau - 1 / 365, lattice.m)


def revaluation_vs_rbf(work: Workload, rounds: int) -> Comparison:
    """Ours also simulates and repairs; the peer is handed the scenarios' lattice prices."""
    lattice, engine = work.history.lattice, NeuralSde()
    ours = revaluation(work, engine)
    scenarios = engine.scenarios(work.training, [1])[1]
    assert isinstance(scenarios, SurfaceScenarios)
    prices, moves = scenarios.surfaces.calls(lattice.tau, lattice.m).T, scenarios.log_return[:200]

    def peer() -> Floats:
        fits = (Rbf(lattice.tau, lattice.m, surface) for surface in prices)
        tau = lattice.tau - 1 / 365
        return np.array([fit(tau, lattice.m - r) for r, fit in zip(moves, fits, strict=False)])

    # The median, since the radial basis fails where a move leaves the lattice.
    gap = float(np.median(np.abs(peer() - ours().T[: len(moves)])))
    seconds = race(rounds, (ours, SCENARIOS), (peer, len(moves)))
    return Comparison(seconds, agree("median price gap", gap, 2e-4))


def _compiled(constraints: Constraints, prices: Floats) -> Floats:
    column = prices[:, None].copy()
    repair_surfaces(constraints, column)
    return column[:, 0]


def repair_vs_full_lp(
    work: Workload, rounds: int, repair: Callable[[Constraints, Floats], Floats] = _compiled
) -> Comparison:
    """One surface a call on both sides; the peer's sparse matrix is built beforehand."""
    constraints, clean = lattice_constraints(work.history.lattice), work.history.prices[::230]
    noisy = clean * (1 + 0.01 * np.random.default_rng(0).normal(size=clean.shape))
    rows = sparse.hstack([-constraints.matrix, constraints.matrix], format="csc")

    def ours() -> list[float]:
        return [np.abs(repair(constraints, prices) - prices).sum() for prices in noisy]

    def peer() -> list[float]:
        # In basis points, so that the solver's tolerance is far below the violations.
        slacks = (1e4 * (constraints.matrix @ prices - constraints.bound) for prices in noisy)
        return [linprog(np.ones(rows.shape[1]), rows, slack).fun / 1e4 for slack in slacks]

    gap = float(np.abs(np.subtract(ours(), peer())).max())
    seconds = race(rounds, (ours, len(noisy)), (peer, len(noisy)))
    return Comparison(seconds, agree("largest cost gap", gap, 1e-8))


def highs_repair_vs_full_lp(work: Workload, rounds: int) -> Comparison:
    return repair_vs_full_lp(work, rounds, repair_with_highs)


def heston_vs_quantlib(work: Workload, rounds: int) -> Comparison:
    """One surface a call on both sides; the peer's options are built beforehand."""
    lattice, rng = work.history.lattice, np.random.default_rng(0)
    models = rng.uniform([0.01, 1, 0.03, 0.3, -0.85], [0.1, 4, 0.08, 0.9, -0.5], (20, 5))
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    model = ql.HestonModel(ql.HestonProcess(flat, flat, spot, *models[0]))
    engine, options = ql.AnalyticHestonEngine(model), []
    for days, strike in zip(lattice.days, lattice.k, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        options.append(ql.VanillaOption(payoff, ql.EuropeanExercise(today + int(days))))
        options[-1].setPricingEngine(engine)

    def ours() -> list[Floats]:
        return [heston_calls(row[:, None], lattice.tau, lattice.m)[:, 0] for row in models]

    def peer() -> list[list[float]]:
        surfaces = []
        for v0, kappa, theta, sigma, rho in models.tolist():
            model.setParams(ql.Array([theta, kappa, sigma, rho, v0]))
            surfaces.append([option.NPV() for option in options])
        return surfaces

    gap = float(np.abs(np.subtract(ours(), peer())).max())
    seconds = race(rounds, (ours, len(models)), (peer, len(models)))
    return Comparison(seconds, agree("largest price gap", gap, 1e-8))
