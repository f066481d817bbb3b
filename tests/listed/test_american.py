"""American options and options on futures, from quotes to risk."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from nsde_risk import InputError, run_backtest, value_at_risk
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.listed.marks import mark
from tests.frozen_model import LAST_DAY, book, saved, surfaces
from tests.listed.market import black, book_of
from tests.pricing.american_reference import price

pytestmark = pytest.mark.slow

TODAY = pd.Timestamp(LAST_DAY)
HISTORY = saved().histories["SYN1"]
SPOT = HISTORY.spot[-1]
VOL = 0.2
RATE = 0.05


@cache
def chain(dividends=0.01, american=True):
    """Return one day's quotes at a flat volatility, from the reference pricer."""
    rows = pd.DataFrame(
        [
            (TODAY + pd.Timedelta(days=days), kind, strike, days)
            for days in (28, 91, 182, 364)
            for kind in ("call", "put")
            for strike in np.arange(1700.0, 3101, 100)
        ],
        columns=["expiry", "type", "strike", "life"],
    )
    prices = [
        price(r.type == "call", r.strike, r.life, VOL, RATE, dividends, american, SPOT)
        for r in rows.itertuples()
    ]
    return rows.drop(columns="life").assign(date=TODAY, underlying="SYN1", spot=SPOT, price=prices)


def risk(positions, market, **keys):
    """Measure a book with the frozen model, by default by historical simulation."""
    return value_at_risk(saved(), positions, market, **{"engine": "hs_iv"} | keys)


def test_early_exercise_is_taken_out_of_volatilities_and_forwards():
    quotes = chain()
    near = quotes[(quotes.expiry == quotes.expiry.max()) & quotes.strike.between(2100, 2600)]
    held = pd.concat([book_of(near), book(("SYN1", "future", quotes.expiry.max(), None, 1))])
    held["multiplier"] = 1
    forward = SPOT * np.exp(0.04 * 364 / 365)
    result = risk(held, quotes.assign(exercise="A"))
    assert result.positions.price[:-1].tolist() == near.price.tolist()
    np.testing.assert_allclose(result.positions.iv[:-1], VOL, atol=0.001)
    assert result.positions.price.iloc[-1] == pytest.approx(forward, rel=5e-4)
    assert any("are American" in text for text in result.summary["warnings"])
    naive = risk(held, quotes).positions
    assert np.abs(naive.iv - VOL).max() > 0.005 and naive.price.iloc[-1] < 0.995 * forward


def test_an_unquoted_put_has_quantlibs_price_greeks_and_stress():
    put = book(("SYN1", "put", TODAY + pd.Timedelta(days=300), 2550.0, 1))
    result = risk(put, chain(), dataset={"american": True})
    (row,) = result.positions.itertuples()

    def true(move=0.0, shift=0.0):
        return price(False, 2550, 300, VOL + shift, RATE, 0.01, spot=SPOT * (1 + move))

    assert (row.exercise, row.mark_source) == ("american", "smile")
    assert row.price == pytest.approx(true(), rel=0.002) and row.exercise_premium > 0.05 * row.price
    assert row.cash_delta == pytest.approx((true(0.005) - true(-0.005)) / 0.01, rel=0.005)
    assert row.cash_gamma == pytest.approx(100 * (true(0.01) + true(-0.01) - 2 * true()), rel=0.02)
    assert row.vega == pytest.approx((true(0, 0.01) - true(0, -0.01)) / 2, rel=0.01)
    expected = [true(s, v) - true() for s, v in result.stress[["spot_move", "vol_move"]].to_numpy()]
    np.testing.assert_allclose(result.stress.pnl, expected, atol=1e-3 * SPOT)


def test_a_deep_put_with_its_share_cannot_lose():
    held = book(("SYN1", "put", "2018-06-29", 3100.0, 1), ("SYN1", "underlying", None, None, 1))
    quotes = chain().assign(price=chain().price - 0.5 * (chain().strike == 3100))
    result = risk(held.assign(style=["American", ""]), quotes, horizon=10)
    assert result.value == pytest.approx(3100) and result.positions.mark_source[0] == "intrinsic"
    assert result.scenarios.pnl.min() > -1e-9 and result.scenarios.pnl.max() > 0


@pytest.mark.parametrize("horizon", [1, 5])
def test_an_american_call_with_no_dividend_is_the_european_one(horizon):
    market = surfaces(LAST_DAY).assign(rate=RATE, dividend_yield=0.0)
    calls = book(*(("SYN1", "call", "2018-03-16", k, -1) for k in (1500.0, 2300.0, 2600.0)))
    american, european = (
        risk(calls.assign(exercise=style), market, horizon=horizon) for style in "AE"
    )
    pd.testing.assert_frame_equal(american.scenarios, european.scenarios)
    pd.testing.assert_frame_equal(american.portfolios, european.portfolios)
    assert risk(calls.assign(type="put", exercise="A"), market).positions.exercise_premium.min() > 0


def test_each_style_is_priced_on_quotes_of_the_other():
    for american in True, False:
        wanted = chain(american=not american).query("type == 'put' and strike == 2500")
        held = book_of(wanted).assign(exercise="E" if american else "A")
        result = risk(held, chain(american=american), dataset={"american": american})
        np.testing.assert_allclose(result.positions.price, wanted.price, rtol=0.004)


def test_the_runs_key_holds_for_its_own_underlyings_only():
    model = replace(saved(), read_settings=ReadSettings(american=True))
    market = surfaces("2016-01-01").replace({"underlying": {"SYN2": "NEW"}})
    held = book(*((name, "put", "2018-06-29", 2400.0, 1) for name in ("SYN1", "NEW")))
    result = value_at_risk(model, held, market, engine="hs_iv")
    assert result.positions.exercise.tolist() == ["american", "european"]


def test_no_mark_of_a_real_chain_is_below_what_exercise_gives(shared_data):
    quotes = read_quotes(shared_data / "layouts/optionsdx.txt", ReadSettings(underlying="AAPL"))
    day = prepare_market(quotes, None).histories["AAPL"].market(-1)
    days = day.days[day.expiry]
    # A cent off each strike, so that the smile and the premium mark them too.
    for strike in day.strike, day.strike + 0.01:
        marks = mark(Contracts(np.where(day.is_call, Kind.CALL, Kind.PUT), strike, days / 365), day)
        payoff = np.where(day.is_call, 1, -1) * (day.spot - strike)
        assert len(marks) > 1000 and (marks.price >= payoff - 1e-9).all()
    # Apple paid 0.57 on 5 May 2016, between the expiries at 25 and at 32 days.
    assert -np.diff(day.forward(np.array([25.0, 32.0]))) == pytest.approx(0.57, abs=0.15)


def test_the_lattice_says_that_it_leaves_early_exercise_out():
    held = book(("SYN1", "put", "2018-06-29", 2400.0, 1)).assign(exercise="american")
    assert "as European" in " ".join(risk(held, None, marks="lattice").warnings)


def test_an_option_on_a_later_future_settles_against_that_future():
    call, put = (("SYN1", kind, "2017-07-05", 2300.0, n) for kind, n in (("call", 1), ("put", -1)))
    future = book(("SYN1", "future", "2018-06-15", None, 1))
    pair = risk(book(call, put).assign(future_expiry="2018-06-15"), None)
    alone = risk(future, None)
    forward = alone.positions.price[0]
    assert abs(forward - SPOT) > 10
    assert pair.value == pytest.approx(forward - 2300, rel=1e-3)
    np.testing.assert_allclose(pair.scenarios.pnl, alone.scenarios.pnl, rtol=1e-3, atol=0.05)


def test_an_american_option_on_a_future_is_quantlibs():
    market = surfaces(LAST_DAY).assign(iv=VOL, rate=RATE, dividend_yield=0.01)
    rows = (("SYN1", kind, "2018-03-27", k, 1) for kind, k in (("call", 2100), ("put", 2700)))
    held = book(*rows).assign(exercise="A", future_expiry="2018-06-30")
    forward = SPOT * np.exp(0.04)
    expected = [price(c, k, 270, VOL, RATE, RATE, spot=forward) for c, k in ((1, 2100), (0, 2700))]
    market["spot"] = np.where(market.underlying == "SYN1", SPOT, market.spot)
    np.testing.assert_allclose(risk(held, market).positions.price, expected, rtol=5e-4)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"exercise": "bermudan"}, "not american or european"),
        ({"future_expiry": "2017-07-03"}, "before"),
    ],
)
def test_terms_that_cannot_be_meant_are_refused(column, message):
    with pytest.raises(InputError, match=message):
        risk(book(("SYN1", "put", "2018-06-29", 2400.0, 1)).assign(**column), None)


EXPIRIES = pd.date_range("2016-01-01", "2017-12-31", freq="WOM-3FRI")
DAYS = pd.bdate_range("2016-06-01", LAST_DAY)
LEVEL = pd.Series(50 * np.exp(np.random.default_rng(0).normal(0, 0.01, len(DAYS)).cumsum()), DAYS)


def future_price(date, month):
    """Each month's future is 6% above the last, and all move alike."""
    return LEVEL[date] * 1.06**month


@cache
def gas():
    """Three months of options, with the nearest future for a spot, so that it jumps each month."""
    parts = []
    for date in DAYS:
        first = EXPIRIES.searchsorted(date, side="right")
        for month in range(first, first + 3):
            forward = future_price(date, month)
            days = (EXPIRIES[month] - date).days
            strikes = np.tile(np.round(forward) + np.arange(-9, 10, 2.0), 2)
            is_call = np.arange(len(strikes)) < len(strikes) / 2
            quotes = {"strike": strikes, "price": black(is_call, forward, strikes, days, 0.3)}
            day = {"date": date, "expiry": EXPIRIES[month], "spot": future_price(date, first)}
            parts.append(pd.DataFrame(day | quotes | {"type": np.where(is_call, "call", "put")}))
    return pd.concat(parts).assign(underlying="GAS", rate=0.0)


GAS = {"on_futures": ["gas"], "calendar": "weekdays"}


def test_a_future_is_that_of_its_options_and_a_roll_is_no_move():
    result = risk(book(("GAS", "future", "2017-09-01", None, -1)), gas(), dataset=GAS)
    level = future_price(TODAY, EXPIRIES.get_loc("2017-08-18"))
    assert result.positions.price[0] == pytest.approx(level)
    np.testing.assert_allclose(result.scenarios.pnl, -level * LEVEL.pct_change()[1:], atol=1e-6)


def test_the_backtest_follows_each_future_through_its_options_expiry():
    month = EXPIRIES.get_loc("2017-06-16")
    strike = np.round(future_price(pd.Timestamp("2017-06-15"), month)) - 5
    held = book(("GAS", "future", "2017-06-23", None, 1), ("GAS", "call", "2017-06-16", strike, 1))
    keys = {"engines": "hs_iv", "horizons": [1], "levels": [0.99], "dataset": GAS}
    held["portfolio"] = held.type
    rows = run_backtest(gas(), "2017-06-09", "2017-06-16", book=held, **keys).forecasts()
    pnl = rows.set_index(["portfolio", "date"]).pnl
    true = (LEVEL * 1.06**month).diff().shift(-1)
    np.testing.assert_allclose(pnl["future"], true[pnl["future"].index], atol=1e-6)
    assert pnl["call"].iloc[-1] == pytest.approx(true["2017-06-15"], abs=0.01)
