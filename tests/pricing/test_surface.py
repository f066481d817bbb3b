import numpy as np
import pytest
import QuantLib as ql

from nsde_risk.errors import NumericalError
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.pricing.surface_kernels import SplineGrid, plain_volatility

DAYS = [30, 60, 91, 122, 152, 182, 273, 365, 547, 730]


def delta_lattice(days=DAYS, points=13, vol=0.2):
    days = np.repeat(np.array(days, dtype=float), points)
    deltas = np.resize(np.linspace(0.8, 0.2, points), len(days))
    m = black.moneyness_from_delta(deltas, vol * np.sqrt(days / 365))
    return Lattice(days, m, tuple(f"{100 * d:.0f}d" for d in deltas))


def exact_heston(days, m):
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    model = ql.HestonModel(ql.HestonProcess(flat, flat, spot, 0.04, 2.0, 0.05, 0.6, -0.7))
    engine, prices = ql.AnalyticHestonEngine(model), []
    for left, strike in zip(days, np.exp(m), strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + int(left)))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


@pytest.mark.parametrize(
    ("move", "days", "basis_points"),
    [(0.03, 1, 3), (-0.03, 1, 3), (-0.10, 1, 8), (0.10, 10, 8), (-0.25, 10, 8)],
)
def test_revaluation_is_close_to_exact_heston(move, days, basis_points):
    lattice = delta_lattice()
    surface = Surfaces.from_prices(lattice, exact_heston(lattice.days, lattice.m)[:, None])
    ours = surface.calls((lattice.days - days) / 365, lattice.m, np.array([move]))[:, 0]
    exact = exact_heston(lattice.days - days, lattice.m - move)
    error = 1e4 * np.exp(move) * np.abs(ours - exact).max()
    assert error < basis_points
    assert (ours >= black.intrinsic(lattice.m - move) - 1e-15).all()


@pytest.mark.parametrize("seed", range(5))
def test_kernel_matches_its_plain_twin_on_ragged_lattices(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation([1, 2, 3, 8])
    days = np.repeat([20.0, 70.0, 200.0, 500.0], sizes)
    m = np.concatenate([np.cumsum(rng.uniform(0.03, 0.1, n)) - 0.035 * n for n in sizes])
    lattice = Lattice(days, m, ("",) * len(m))
    vols, shift = rng.uniform(0.15, 0.3, (len(m), 300)), rng.normal(0, 0.05, 300)
    tau, centre = np.append(rng.uniform(0.01, 2, 20), 70 / 365), rng.normal(0, 0.3, 21)
    surfaces = Surfaces(lattice, vols)
    ours, calls = surfaces.volatility(tau, centre, shift), surfaces.calls(tau, centre, shift)
    grid = SplineGrid(lattice.m / np.sqrt(lattice.tau), lattice.starts, lattice.expiry_tau)
    for i in (0, 255, 299):
        points = zip(tau, centre - shift[i], strict=True)
        plain = np.array([plain_volatility(grid, vols[:, i], *point) for point in points])
        np.testing.assert_allclose(ours[:, i], plain, atol=1e-8)
        expected = black.call_price(centre - shift[i], plain * np.sqrt(tau))
        np.testing.assert_allclose(calls[:, i], expected, atol=1e-9)


@pytest.mark.parametrize("guess", [None, 0.01, 0.2, 3.0])
def test_inversion_recovers_volatility_from_any_start(guess):
    lattice = delta_lattice()
    vols = np.exp(np.random.default_rng(1).uniform(np.log(0.04), np.log(3), (130, 300)))
    prices = black.call_price(lattice.m[:, None], vols * np.sqrt(lattice.tau)[:, None])
    surfaces = Surfaces.from_prices(lattice, prices, guess and np.full(130, guess))
    np.testing.assert_allclose(surfaces.vols, vols, rtol=1e-8)
    np.testing.assert_allclose(surfaces.calls(lattice.tau, lattice.m), prices, atol=1e-11)


def test_prices_at_intrinsic_value_give_a_usable_surface():
    lattice = delta_lattice()
    prices = black.call_price(lattice.m, 0.2 * np.sqrt(lattice.tau))
    prices[[0, 11, 12]] = black.intrinsic(lattice.m[[0, 11, 12]])
    surface = Surfaces.from_prices(lattice, prices[:, None])
    assert (surface.vols[[0, 11, 12]] == 0).all()
    m = np.linspace(-0.5, 0.5, 101)
    calls = surface.calls(np.full(101, 25 / 365), m)[:, 0]
    assert (calls >= black.intrinsic(m) - 1e-15).all()
    assert (calls - black.intrinsic(m) < 0.03).all()


def test_an_expired_call_is_worth_its_payoff():
    lattice = delta_lattice()
    surface = Surfaces(lattice, np.full((130, 2), 0.3))
    calls = surface.calls(np.array([0.0, -0.01]), np.array([0.0, -0.1]), np.array([0.0, 0.05]))
    np.testing.assert_allclose(calls, black.intrinsic([[0, -0.05], [-0.1, -0.15]]), atol=1e-13)


@pytest.mark.parametrize("price", [-0.01, 1.0, np.nan])
def test_a_price_with_no_volatility_is_refused(price):
    lattice = delta_lattice([30], 3)
    with pytest.raises(NumericalError, match="no implied volatility"):
        Surfaces.from_prices(lattice, np.array([[0.06], [0.02], [price]]))


def test_prices_at_the_nodes_are_blacks():
    lattice = Lattice(np.repeat([7.0, 400.0], 3), np.tile([-0.5, 0.0, 0.3], 2), ("",) * 6)
    vols = np.random.default_rng(0).uniform(0.05, 2, (6, 40))
    vols[:, 0] = 0.0
    expected = black.call_price(lattice.m[:, None], vols * np.sqrt(lattice.tau)[:, None])
    np.testing.assert_allclose(Surfaces(lattice, vols).prices(), expected, rtol=0, atol=1e-14)
