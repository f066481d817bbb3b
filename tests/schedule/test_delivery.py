"""Physical settlement, against payoffs worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from nsde_risk.io.books.reader import read_book
from nsde_risk.io.contracts.listings import OptionStyle, usual_style
from nsde_risk.risk.changes.expiry import settled
from nsde_risk.risk.scenario_set import ScenarioSet
from nsde_risk.valuation.contracts import Contracts, Convention, Kind
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.quoted import QuotedValuation
from tests.frozen_model import book
from tests.risk.markets import BlackEngine, black_history

STOCK = replace(black_history(40), style=OptionStyle())
TODAY = 30  # a Monday
SPOT = STOCK.spot[TODAY]
MARKS = {
    "lattice": lambda held, known: LatticeValuation(held, known, -1, Convention.MARKET),
    "quotes": QuotedValuation,
}


def contracts(*rows, **terms):
    """Return contracts from rows of kind, strike over spot, and days to expiry."""
    kind, moneyness, days = map(np.array, zip(*rows, strict=True))
    return Contracts(kind, SPOT * moneyness, days / 365, **terms)


def pnl(held, marks, horizon=1, history=STOCK):
    """Return the contracts' (C, M) P&L in scenarios, their (C,) realised P&L, and their prices."""
    known = history[: TODAY + 1]
    valuation = MARKS[marks](held, known)
    runs = ScenarioSet(known, BlackEngine(), horizon).pnl(valuation)
    realised = valuation.realised(history, TODAY, TODAY + horizon).change
    return np.concatenate([part for _, part in runs]), realised, valuation.price


@pytest.mark.parametrize("marks", MARKS)
def test_an_option_that_is_exercised_today_is_its_shares(marks):
    rows = (Kind.PUT, 1.002, 0), (Kind.CALL, 0.998, 0), (Kind.CALL, 1.002, 0)
    for change in pnl(contracts(*rows, (Kind.UNDERLYING, 0, 0)), marks)[:2]:
        put, call, worthless, shares = change
        assert np.any(shares)
        np.testing.assert_allclose([put, call, worthless], [-shares, shares, 0 * put], atol=1e-9)


@pytest.mark.parametrize("marks", MARKS)
def test_each_path_decides_on_its_own_expiry_day(marks):
    scenario_pnl, realised, price = pnl(contracts((Kind.PUT, 1.0, 2)), marks, horizon=4)
    at_expiry, at_horizon = (SPOT * np.exp(BlackEngine().draws * days**0.5) for days in (2, 4))
    expected = (at_expiry < SPOT) * (SPOT - at_horizon) - price[0]
    np.testing.assert_allclose(scenario_pnl[0], expected, atol=1e-9)
    is_exercised = STOCK.spot[TODAY + 2] < SPOT
    assert realised[0] == pytest.approx(is_exercised * (SPOT - STOCK.spot[TODAY + 4]) - price[0])


def test_an_option_on_a_future_delivers_that_future():
    held = contracts((Kind.CALL, 0.9, 0), (Kind.FUTURE, 0, 60), lag=np.array([60.0, np.nan]))
    for call, future in pnl(held, "quotes", horizon=3)[:2]:
        np.testing.assert_allclose(call, future, atol=1e-9)


def test_an_expired_option_on_a_future_was_exercised_on_that_futures_price():
    expiry = STOCK.dates[TODAY]
    # The future of a year later stands 1.7% above spot, so this strike lies between the two.
    rows = [("IDX", kind, str(expiry), 1.01 * SPOT, 3) for kind in ("call", "put")]
    options = read_book(book(*rows).assign(future_expiry=str(expiry + 365)))
    positions = settled(options, {"IDX": STOCK}, today=expiry + 1).positions
    assert positions["type"].tolist() == ["call", "put", "future"]
    assert positions["quantity"].tolist() == [0, 0, 3]


@pytest.mark.parametrize("name", ["SPX", "OEX", "SYN1", "BTC"])
def test_an_index_option_is_settled_in_cash(name):
    index = replace(STOCK, style=usual_style(name))
    scenario_pnl, realised, _ = pnl(contracts((Kind.PUT, 1.05, 0)), "quotes", history=index)
    np.testing.assert_allclose(np.append(scenario_pnl, realised), 0, atol=1e-9)


def test_an_unknown_name_delivers_unless_its_options_are_european():
    held = contracts(*[(Kind.PUT, 1, 0)] * 3, american=np.array([np.nan, 0, 1]))
    assert held.is_delivered(OptionStyle()).tolist() == [True, False, True]
    assert held.is_delivered(OptionStyle(american=False)).tolist() == [False, False, True]
    assert held.is_delivered(usual_style("SSE50ETF")).all()
