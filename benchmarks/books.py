"""Full revaluation of a large book: beside QuantLib, and beside Black's formula alone."""

import math
from collections.abc import Callable

import numba
import numpy as np
import QuantLib as ql
from scipy.special import ndtr

from benchmarks.timing import Comparison, agree, race
from benchmarks.workload import Workload, random_book
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.io.books.reader import read_book
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.black_kernels import otm_call
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.books.exposure import QuotedExposure
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.risk.books.totals import book_pnl
from nsde_risk.risk.scenario_set import ScenarioSet

_CONTRACTS, _SCENARIOS = 25_000, 5000
_CELLS = _CONTRACTS * _SCENARIOS
_BARE_ROWS, _BARE_REPEATS = 8, 250
"""The bare formulas get arrays that stay in the processor's cache."""


def _exposure(work: Workload, contracts: int) -> QuotedExposure:
    book = random_book(work.history, contracts).assign(underlying="SYN1", multiplier=1)
    scenario_set = ScenarioSet(work.history, work.fitted(AdaptiveSde(), _SCENARIOS), 1)
    return QuotedExposure(holdings(read_book(book), "SYN1"), scenario_set)


def _revaluation(work: Workload) -> tuple[Callable[[], object], int]:
    """What ``var`` does, on one thread: from marks and scenarios to the book's P&L in each."""
    exposures = {"SYN1": _exposure(work, _CONTRACTS)}
    return lambda: book_pnl(exposures), _CELLS


def _against_formula(work: Workload, rounds: int, calls: Callable[..., Floats]) -> Comparison:
    """The formula is handed each cell's moneyness and volatility, and adds nothing up."""
    m, s = np.random.default_rng(0).uniform([0, 0.05], [0.3, 0.3], (_BARE_ROWS * _SCENARIOS, 2)).T
    m, s = m.copy(), s.copy()
    gap = float(np.abs(_numpy_calls(m, s) - _compiled_calls(m, s)).max())

    def peer() -> None:
        for _ in range(_BARE_REPEATS):
            calls(m, s)

    seconds = race(rounds, _revaluation(work), (peer, _BARE_REPEATS * len(m)))
    return Comparison(seconds, agree("gap between the two formulas", gap, 1e-14))


def _numpy_calls(m: Floats, s: Floats) -> Floats:
    d1 = s / 2 - m / s
    return ndtr(d1) - np.exp(m) * ndtr(d1 - s)


@numba.njit(error_model="numpy", fastmath={"contract"})
def _compiled_calls(m: Floats, s: Floats) -> Floats:
    calls = np.empty(len(m))
    for i in range(len(m)):
        calls[i] = otm_call(m[i], s[i])[0]
    return calls


def book_vs_numpy_black(work: Workload, rounds: int) -> Comparison:
    return _against_formula(work, rounds, _numpy_calls)


def book_vs_compiled_black(work: Workload, rounds: int) -> Comparison:
    """A stricter limit: the innermost formula of our own kernels."""
    return _against_formula(work, rounds, _compiled_calls)


def book_vs_quantlib(work: Workload, rounds: int) -> Comparison:
    """QuantLib's options are built beforehand, and each scenario's surface is handed to it."""
    exposure, history, count = _exposure(work, 1000), work.history, 20
    held, scenario_set, spot = exposure.holdings, exposure.scenario_set, float(history.spot[-1])
    today, basis = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rate, carry = float(history.rate[-1, 0]), float(history.carry[-1, 0])
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, basis)) for r in (rate - carry, rate)
    )
    quote, surface = ql.SimpleQuote(spot), ql.RelinkableBlackVolTermStructureHandle()
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(quote), *curves, surface)
    engine, options = ql.AnalyticEuropeanEngine(process), []
    left = (held.expiry - scenario_set.end).astype(int).tolist()
    for kind, strike, days in zip(held.kind, held.strike, left, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if kind else ql.Option.Call, strike)
        options.append(ql.VanillaOption(payoff, ql.EuropeanExercise(today + days)))
        options[-1].setPricingEngine(engine)

    expiries, strikes = np.unique(history.lattice.days), spot * np.linspace(0.65, 1.35, 29)
    tau = np.tile(expiries / 365, len(strikes))
    m = np.log(np.repeat(strikes, len(expiries)) / spot) - carry * tau
    moves = scenario_set.scenarios.log_return[:count]
    some = Surfaces(history.lattice, scenario_set.scenarios.surfaces.vols[:, :count])
    vols = some.volatility(tau, m, moves).T.reshape(count, len(strikes), -1)
    grids, dates = [ql.Matrix(grid.tolist()) for grid in vols], [today + int(d) for d in expiries]

    def peer() -> list[list[float]]:
        prices = []
        for move, grid in zip(moves.tolist(), grids, strict=True):
            quote.setValue(spot * math.exp(move))
            surface.linkTo(
                ql.BlackVarianceSurface(
                    today, ql.NullCalendar(), dates, strikes.tolist(), grid, basis
                )
            )
            prices.append([option.NPV() for option in options])
        return prices

    marks = exposure.marks()["price"].groupby(held.contract).first().to_numpy()
    ours = np.vstack([pnl for _, pnl in exposure.pnl(chosen=np.arange(count))]).T + marks
    # The median, since the two interpolate and extrapolate in different ways.
    gap = float(np.median(np.abs(ours - peer()))) / spot
    seconds = race(rounds, _revaluation(work), (peer, count * len(options)))
    return Comparison(seconds, agree("median price gap over spot", gap, 1e-4))
