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
"""These are fewer than the training days, so that no scenario is a copy of another."""
_RBF_SCENARIOS = 200
"""The radial basis peer revalues only this many of the scenarios."""
_ONE_DAY = 1 / 365
_DAYS_BETWEEN_SURFACES = 230
"""The repairs are timed on one surface out of this many days of the history."""
_PRICE_NOISE = 0.01
"""The standard deviation of the relative noise that gives those surfaces arbitrage."""
_BASIS_POINTS = 1e4


def revaluation(work: Workload, engine: Engine) -> Callable[[], Floats]:
    """Fit ``engine``, and return a job that simulates one day and revalues the lattice's options.

    The job returns (nodes, scenarios) normalised calls.
    """
    lattice = work.history.lattice
    history = work.training
    work.fitted(engine, SCENARIOS)

    def job() -> Floats:
        scenarios = engine.scenarios(history, horizons=[1])[1]
        return scenarios.calls(lattice.tau - _ONE_DAY, lattice.m)

    return job


def revaluation_vs_rbf(work: Workload, rounds: int) -> Comparison:
    """Time the revaluation of a scenario beside SciPy's radial basis interpolation.

    Ours also simulates and repairs, whereas the peer is handed the scenarios' lattice prices.
    """
    lattice = work.history.lattice
    engine = NeuralSde()
    ours = revaluation(work, engine)
    scenarios = engine.scenarios(work.training, horizons=[1])[1]
    assert isinstance(scenarios, SurfaceScenarios)
    surfaces = scenarios.surfaces.calls(lattice.tau, lattice.m).T[:_RBF_SCENARIOS]
    log_returns = scenarios.log_return[:_RBF_SCENARIOS]

    def peer() -> Floats:
        tau = lattice.tau - _ONE_DAY
        calls = []
        for log_return, prices in zip(log_returns, surfaces, strict=True):
            interpolant = Rbf(lattice.tau, lattice.m, prices)
            calls.append(interpolant(tau, lattice.m - log_return))
        return np.array(calls)

    # The gap is a median, since the radial basis fails where a move leaves the lattice.
    gap = float(np.median(np.abs(peer() - ours().T[:_RBF_SCENARIOS])))
    seconds = race(rounds, (ours, SCENARIOS), (peer, len(log_returns)))
    return Comparison(seconds, agree("median price gap", gap, limit=2e-4))


def _repair_with_simplex(constraints: Constraints, prices: Floats) -> Floats:
    """Return one surface of (nodes,) prices, as the compiled simplex method repairs it."""
    column = prices[:, None].copy()
    repair_surfaces(constraints, column)
    return column[:, 0]


def repair_vs_full_lp(
    work: Workload,
    rounds: int,
    repair: Callable[[Constraints, Floats], Floats] = _repair_with_simplex,
) -> Comparison:
    """Time the repair of a noisy surface beside SciPy's ``linprog`` on all the constraints.

    Both sides take one surface a call, and must find the same least sum of absolute price changes.
    The peer's sparse matrix is built beforehand.
    """
    constraints = lattice_constraints(work.history.lattice)
    clean = work.history.prices[::_DAYS_BETWEEN_SURFACES]
    noise = np.random.default_rng(0).normal(size=clean.shape)
    noisy = clean * (1 + _PRICE_NOISE * noise)
    # The peer's unknowns are the rise of each price, and then the fall of each.
    rows = sparse.hstack([-constraints.matrix, constraints.matrix], format="csc")

    def ours() -> list[float]:
        return [np.abs(repair(constraints, prices) - prices).sum() for prices in noisy]

    def peer() -> list[float]:
        costs = []
        for prices in noisy:
            # In basis points, the solver's tolerance is far below the violations.
            slack = _BASIS_POINTS * (constraints.matrix @ prices - constraints.bound)
            solution = linprog(c=np.ones(rows.shape[1]), A_ub=rows, b_ub=slack)
            costs.append(solution.fun / _BASIS_POINTS)
        return costs

    gap = float(np.abs(np.subtract(ours(), peer())).max())
    seconds = race(rounds, (ours, len(noisy)), (peer, len(noisy)))
    return Comparison(seconds, agree("largest cost gap", gap, limit=1e-8))


def highs_repair_vs_full_lp(work: Workload, rounds: int) -> Comparison:
    """Time the repair by HiGHS, on which the simplex method falls back, beside the same peer."""
    return repair_vs_full_lp(work, rounds, repair_with_highs)


def heston_vs_quantlib(work: Workload, rounds: int) -> Comparison:
    """Time a surface of Heston prices beside QuantLib's analytic engine, on 20 random models.

    Both sides take one surface a call. The peer's options are built beforehand.
    """
    lattice = work.history.lattice
    rng = np.random.default_rng(0)
    # The columns are v0, kappa, theta, sigma and rho.
    lowest = [0.01, 1, 0.03, 0.3, -0.85]
    highest = [0.1, 4, 0.08, 0.9, -0.5]
    models = rng.uniform(lowest, highest, size=(20, 5))

    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    model = ql.HestonModel(ql.HestonProcess(flat, flat, spot, *models[0]))
    engine = ql.AnalyticHestonEngine(model)
    options = []
    for days, strike in zip(lattice.days, lattice.k, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + int(days)))
        option.setPricingEngine(engine)
        options.append(option)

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
    return Comparison(seconds, agree("largest price gap", gap, limit=1e-8))
