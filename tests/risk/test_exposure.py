"""One underlying's marks, Greeks and P&L, against the formulas of Black and Scholes."""

import numpy as np
import pytest
from scipy.stats import norm

from nsde_risk.io.books.reader import read_book
from nsde_risk.risk.books.exposure import Exposure
from nsde_risk.risk.books.holdings import holdings
from nsde_risk.risk.measures import expected_shortfall, value_at_risk
from nsde_risk.risk.scenario_set import ScenarioSet, horizon_date
from nsde_risk.risk.sensitivities import stress_grid
from nsde_risk.risk.uncertainty import independent_scenarios, standard_errors
from tests.frozen_model import book
from tests.risk.markets import BlackEngine, black_history

HISTORY = black_history(5)  # ends on Friday 2018-01-05
SPOT = HISTORY.spot[-1]
CARRY = HISTORY.carry[-1, 0]
RATE = HISTORY.rate[-1, 0]


def exposure(*rows, horizon=1):
    """Return the exposure of rows of type, expiry, strike and quantity, in the Black market."""
    held = holdings(read_book(book(*(("IDX", *row) for row in rows))), "IDX")
    return Exposure(held, ScenarioSet(HISTORY, BlackEngine(), horizon))


def black_scholes(sign, strike, days, spot=SPOT, vol=0.2):
    """Return the price, delta, gamma and vega of a call (sign 1) or a put (sign -1)."""
    tau = days / 365
    d1 = (np.log(spot / strike) + (CARRY + vol**2 / 2) * tau) / (vol * tau**0.5)
    held = np.exp((CARRY - RATE) * tau)
    delta = sign * held * norm.cdf(sign * d1)
    cash = sign * strike * np.exp(-RATE * tau) * norm.cdf(sign * (d1 - vol * tau**0.5))
    gamma = held * norm.pdf(d1) / (spot * vol * tau**0.5)
    return spot * delta - cash, delta, gamma, gamma * spot**2 * vol * tau


@pytest.mark.parametrize(("kind", "sign"), [("call", 1), ("put", -1)])
def test_marks_and_stress_are_those_of_black_scholes(kind, sign):
    held = exposure((kind, "2018-05-05", 103.0, -7))
    price, delta, gamma, vega = black_scholes(sign, 103, 120)
    theta = black_scholes(sign, 103, 119)[0] - price
    unit = [price, delta, gamma, delta * SPOT, gamma * SPOT**2 / 100, vega / 100, theta]
    marks = held.marks().loc[0, "value":"theta"].to_numpy(float)
    np.testing.assert_allclose(marks, -7 * np.array(unit), rtol=1e-5)
    spot_move, vol_move = stress_grid().to_numpy().T
    stressed = black_scholes(sign, 103, 120, SPOT * (1 + spot_move), 0.2 + vol_move)[0]
    np.testing.assert_allclose(held.stress(), -7 * (stressed - price), atol=1e-8)


def test_a_future_has_no_value_and_the_delta_of_its_forward():
    future, index = (
        row
        for _, row in exposure(("future", "2019-01-05", None, 2), ("underlying", None, None, 3))
        .marks()
        .iterrows()
    )
    assert (future.value, future.gamma, future.vega) == (0, 0, 0)
    assert future.price == pytest.approx(SPOT * np.exp(CARRY))
    assert future.delta == pytest.approx(2 * np.exp(CARRY))
    assert (index.value, index.delta, index.theta) == pytest.approx((3 * SPOT, 3, 0))


def test_a_weekend_ages_contracts_by_three_days():
    held = exposure(("call", "2018-05-05", 100.0, 1))
    later = black_scholes(1, 100, 117, SPOT * np.exp(held.scenarios.log_return))[0]
    np.testing.assert_allclose(
        next(held.pnl())[1][0], later - black_scholes(1, 100, 120)[0], atol=1e-8
    )
    assert str(horizon_date(held.history, 1)) == "2018-01-08"


@pytest.mark.parametrize(("expiry", "steps"), [("01-06", 0), ("01-09", 2), ("01-19", 10)])
def test_a_contract_settles_on_the_spot_of_its_expiry_day(expiry, steps):
    held = exposure(("put", f"2018-{expiry}", 101.0, 1), ("call", "2018-01-22", 99, 1), horizon=10)
    payoff = np.maximum(101 - SPOT * np.exp(BlackEngine().draws * steps**0.5), 0)
    marks = held.marks()
    np.testing.assert_allclose(next(held.pnl())[1][0], payoff - marks.price[0], atol=1e-9)
    assert marks.settles.tolist() == [True, False]


def test_options_far_outside_the_lattice_are_flagged():
    marks = exposure(
        ("call", "2018-07-05", 112.0, 1),
        ("put", "2018-07-05", 60.0, 1),
        ("call", "2023-01-05", 105.0, 1),
        ("call", "2018-01-12", 150.0, 1),
        ("future", "2030-01-05", None, 1),
    ).marks()
    assert marks.outside_lattice.tolist() == ["", "strike", "expiry", "strike and expiry", ""]


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "least", "most"), [(1, 0.85, 1.2), (5, 0.85, 1.8)])
def test_standard_errors_match_the_spread_over_histories(horizon, least, most):
    """Each history is a pool of 1,000 fat-tailed days, replayed three times over."""
    rng = np.random.default_rng(0)
    estimates = []
    errors = []
    for _ in range(300):
        moves = np.convolve(rng.standard_t(6, 999 + horizon), np.ones(horizon), "valid")
        pnl = np.tile(moves, 3)
        draws = independent_scenarios(pnl[None], horizon)
        assert draws == pytest.approx(1000 / horizon, rel=0.01)
        estimates.append([value_at_risk(pnl, 0.975), expected_shortfall(pnl, 0.975)])
        errors.append(standard_errors(pnl, 0.975, draws))
    ratio = np.mean(errors, axis=0) / np.std(estimates, axis=0)
    assert (least < ratio).all() and (ratio < most).all(), ratio
