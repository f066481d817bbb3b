"""Contracts marked on the lattice, against the textbook formulas."""

import numpy as np
import pytest
from scipy.special import ndtr

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.valuation.contracts import Contracts, Convention, Kind
from nsde_risk.valuation.lattice import LatticeValuation
from tests.risk.markets import black_history, flat_scenarios

HISTORY = black_history(12)
FRIDAY = 4
CONTRACTS = Contracts(
    np.array([Kind.FUTURE, Kind.CALL, Kind.UNDERLYING, Kind.PUT]),
    np.array([np.nan, 103, np.nan, 96]),
    np.array([50, 50, np.nan, 200]) / 365,
)


def plain_prices(spot, elapsed, curve_day, convention, vol=0.2):
    """The four contracts by the textbook formulas: the twin of the compiled revaluation."""
    carry = HISTORY.carry[curve_day, 0]
    rate = HISTORY.rate[curve_day, 0]

    def option(sign, strike, days):
        tau = (days - elapsed) / 365
        forward = spot * np.exp(carry * tau)
        s = vol * np.sqrt(tau)
        d1 = np.log(forward / strike) / s + s / 2
        black = sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - s)))
        return black * (np.exp(-rate * tau) if convention is Convention.MARKET else spot / forward)

    future = spot * np.exp(carry * (50 - elapsed) / 365)
    return np.array([future, option(1, 103, 50), spot, option(-1, 96, 200)])


@pytest.mark.parametrize("convention", Convention)
def test_prices_and_scenario_pnl_match_black(convention):
    valuation = LatticeValuation(CONTRACTS, HISTORY, FRIDAY, convention)
    spot = HISTORY.spot[FRIDAY]
    today = plain_prices(spot, 0, FRIDAY, convention)
    np.testing.assert_allclose(valuation.price, today, atol=1e-5)
    moves = np.array([-0.1, 0.0, 0.04])
    vols = np.array([0.3, 0.2, 0.15])
    scenarios = flat_scenarios(HISTORY.lattice, moves, vols)
    later = plain_prices(spot * np.exp(moves), 3, FRIDAY, convention, vols)
    pnl = valuation.pnl(scenarios, 3)
    np.testing.assert_allclose(pnl, later - today[:, None], atol=1e-5)
    for rows in slice(0, 1), slice(1, 4):
        np.testing.assert_allclose(valuation.pnl(scenarios, 3, rows), pnl[rows], atol=1e-12)


@pytest.mark.parametrize(("convention", "curves"), [(Convention.SPOT, 4), (Convention.MARKET, 5)])
def test_realised_pnl_ages_over_the_weekend_on_the_right_curves(convention, curves):
    valuation = LatticeValuation(CONTRACTS, HISTORY, FRIDAY, convention)
    monday = plain_prices(HISTORY.spot[5], 3, curves, convention)
    friday = plain_prices(HISTORY.spot[FRIDAY], 0, FRIDAY, convention)
    np.testing.assert_allclose(valuation.realised_pnl(5), monday - friday, atol=1e-5)


@pytest.mark.parametrize("days", [1, 3])
def test_contracts_that_expire_settle_at_intrinsic_value(days):
    kinds = np.array([Kind.CALL, Kind.PUT, Kind.FUTURE])
    contracts = Contracts(kinds, np.full(3, 100.0), np.full(3, days / 365))
    valuation = LatticeValuation(contracts, HISTORY, -1, Convention.MARKET)
    spot = np.array([90.0, 110.0])
    pnl = valuation.pnl(flat_scenarios(HISTORY.lattice, np.log(spot / HISTORY.spot[-1])), 3)
    np.testing.assert_allclose(pnl + valuation.price[:, None], [[0, 10], [10, 0], spot], atol=1e-9)


def test_broken_scenarios_are_an_error():
    valuation = LatticeValuation(CONTRACTS, HISTORY, 0, Convention.SPOT)
    with pytest.raises(NumericalError, match="1 of 2 scenarios for IDX on 2018-01-01"):
        valuation.pnl(flat_scenarios(HISTORY.lattice, [0.0, np.nan]), 1)


@pytest.mark.parametrize(
    ("kind", "strike", "tau"), [(0, 0, 1), (1, 100, -1), (2, 1, np.nan), (4, 1, 1)]
)
def test_impossible_contracts_are_refused(kind, strike, tau):
    with pytest.raises(InputError):
        Contracts(np.array([kind]), np.array([strike], float), np.array([tau], float))
