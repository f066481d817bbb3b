"""Full revaluation of a large book: beside QuantLib, and beside Black's formula alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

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

_CONTRACTS = 25_000
_SCENARIOS = 5000
_CELLS = _CONTRACTS * _SCENARIOS
"""A cell is one contract in one scenario. It is the unit of work of every comparison here."""
_BARE_CELLS = 8 * _SCENARIOS
"""The bare formulas get arrays of this length, which stay in the processor's cache."""
_BARE_REPEATS = 250
"""How often a bare formula goes over its arrays in one round."""
_QUANTLIB_CONTRACTS = 1000
_QUANTLIB_SCENARIOS = 20


def _exposure(work: Workload, contracts: int) -> QuotedExposure:
    """Return a random book of options on SYN1, under one-day scenarios of the adaptive model."""
    book = random_book(work.history, contracts).assign(underlying="SYN1", multiplier=1)
    engine = work.fitted(AdaptiveSde(), _SCENARIOS)
    scenario_set = ScenarioSet(work.history, engine, horizon=1)
    return QuotedExposure(holdings(read_book(book), "SYN1"), scenario_set)


def _revaluation(work: Workload) -> tuple[Callable[[], object], int]:
    """Return our side of each race: a job that revalues the large book, and its number of cells.

    The job goes from marks and scenarios to the book's P&L, as ``var`` does, on one thread.
    """
    exposures = {"SYN1": _exposure(work, _CONTRACTS)}
    return lambda: book_pnl(exposures), _CELLS


def _against_formula(
    work: Workload, rounds: int, formula: Callable[[Floats, Floats], Floats]
) -> Comparison:
    """Time the revaluation beside a bare formula for the normalised call.

    The formula is handed each cell's log-moneyness and total volatility, and adds nothing up.
    """
    rng = np.random.default_rng(0)
    cells = rng.uniform(low=[0, 0.05], high=[0.3, 0.3], size=(_BARE_CELLS, 2))
    # The copies are contiguous, which the columns are not.
    moneyness = cells[:, 0].copy()
    total_vol = cells[:, 1].copy()
    differences = _numpy_calls(moneyness, total_vol) - _compiled_calls(moneyness, total_vol)
    gap = float(np.abs(differences).max())

    def peer() -> None:
        for _ in range(_BARE_REPEATS):
            formula(moneyness, total_vol)

    seconds = race(rounds, _revaluation(work), (peer, _BARE_REPEATS * _BARE_CELLS))
    return Comparison(seconds, agree("gap between the two formulas", gap, limit=1e-14))


def _numpy_calls(m: Floats, s: Floats) -> Floats:
    """Return Black's normalised calls at log-moneyness m = ln(K / F) and total volatility s."""
    d1 = s / 2 - m / s
    return ndtr(d1) - np.exp(m) * ndtr(d1 - s)


@numba.njit(error_model="numpy", fastmath={"contract"})
def _compiled_calls(m: Floats, s: Floats) -> Floats:
    """Return the same calls as ``_numpy_calls``, for m >= 0, from a compiled loop."""
    calls = np.empty(len(m))
    for i in range(len(m)):
        calls[i] = otm_call(m[i], s[i])[0]
    return calls


def book_vs_numpy_black(work: Workload, rounds: int) -> Comparison:
    """Time the revaluation beside Black's formula alone, written in NumPy."""
    return _against_formula(work, rounds, _numpy_calls)


def book_vs_compiled_black(work: Workload, rounds: int) -> Comparison:
    """Time the revaluation beside a stricter limit: the innermost formula of our own kernels."""
    return _against_formula(work, rounds, _compiled_calls)


class _QuantLibBook(NamedTuple):
    """QuantLib's options, with the spot quote and the volatility surface that they observe."""

    options: list[ql.VanillaOption]
    spot: ql.SimpleQuote
    surface: ql.RelinkableBlackVolTermStructureHandle


def _quantlib_book(work: Workload, exposure: QuotedExposure, today: ql.Date) -> _QuantLibBook:
    """Build the exposure's contracts in QuantLib, where ``today`` stands for the horizon's end."""
    rate = float(work.history.rate[-1, 0])
    carry = float(work.history.carry[-1, 0])
    day_count = ql.Actual365Fixed()
    dividend_curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate - carry, day_count))
    rate_curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, day_count))
    spot = ql.SimpleQuote(float(work.history.spot[-1]))
    surface = ql.RelinkableBlackVolTermStructureHandle()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(spot), dividend_curve, rate_curve, surface
    )
    engine = ql.AnalyticEuropeanEngine(process)

    contracts = exposure.holdings
    days_left = (contracts.expiry - exposure.scenario_set.end).astype(int).tolist()
    options = []
    for kind, strike, days in zip(contracts.kind, contracts.strike, days_left, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if kind else ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        options.append(option)
    return _QuantLibBook(options, spot, surface)


def _vol_grids(
    work: Workload, scenario_set: ScenarioSet, strikes: Floats, expiry_days: np.ndarray
) -> list[ql.Matrix]:
    """Return a (strikes, expiries) matrix of volatilities for each of QuantLib's scenarios."""
    spot = float(work.history.spot[-1])
    carry = float(work.history.carry[-1, 0])
    tau = np.tile(expiry_days / 365, len(strikes))
    moneyness = np.log(np.repeat(strikes, len(expiry_days)) / spot) - carry * tau

    scenarios = scenario_set.scenarios
    log_returns = scenarios.log_return[:_QUANTLIB_SCENARIOS]
    surfaces = Surfaces(work.history.lattice, scenarios.surfaces.vols[:, :_QUANTLIB_SCENARIOS])
    vols = surfaces.volatility(tau, moneyness, log_returns)
    grids = vols.T.reshape(_QUANTLIB_SCENARIOS, len(strikes), -1)
    return [ql.Matrix(grid.tolist()) for grid in grids]


def _our_prices(exposure: QuotedExposure) -> Floats:
    """Return our (scenarios, contracts) prices in QuantLib's scenarios, as mark plus P&L."""
    marks = exposure.marks()["price"].groupby(exposure.holdings.contract).first().to_numpy()
    blocks = exposure.pnl(chosen=np.arange(_QUANTLIB_SCENARIOS))
    pnl = np.vstack([block for _, block in blocks])
    return pnl.T + marks


def book_vs_quantlib(work: Workload, rounds: int) -> Comparison:
    """Time the revaluation beside QuantLib's, which gets a smaller book and fewer scenarios.

    QuantLib's options are built beforehand, and each scenario's volatilities are handed to it.
    """
    exposure = _exposure(work, _QUANTLIB_CONTRACTS)
    today = ql.Settings.instance().evaluationDate
    day_count = ql.Actual365Fixed()
    book = _quantlib_book(work, exposure, today)

    spot = float(work.history.spot[-1])
    strikes = spot * np.linspace(0.65, 1.35, 29)
    expiry_days = np.unique(work.history.lattice.days)
    expiries = [today + int(days) for days in expiry_days]
    grids = _vol_grids(work, exposure.scenario_set, strikes, expiry_days)
    log_returns = exposure.scenario_set.scenarios.log_return[:_QUANTLIB_SCENARIOS]

    def peer() -> list[list[float]]:
        prices = []
        for log_return, grid in zip(log_returns.tolist(), grids, strict=True):
            book.spot.setValue(spot * math.exp(log_return))
            surface = ql.BlackVarianceSurface(
                today, ql.NullCalendar(), expiries, strikes.tolist(), grid, day_count
            )
            book.surface.linkTo(surface)
            prices.append([option.NPV() for option in book.options])
        return prices

    # The gap is a median, since the two interpolate and extrapolate in different ways.
    gap = float(np.median(np.abs(_our_prices(exposure) - peer()))) / spot
    peer_cells = _QUANTLIB_SCENARIOS * len(book.options)
    seconds = race(rounds, _revaluation(work), (peer, peer_cells))
    return Comparison(seconds, agree("median price gap over spot", gap, limit=1e-4))
