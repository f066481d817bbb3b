"""The backtest of listed contracts, against the chains' own rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import nsde_risk as nr
from nsde_risk.backtest.listed_portfolios import listed_portfolios
from nsde_risk.market.synthetic.faults import spoil
from tests.listed import market
from tests.listed.market import KEY, TEST_START, book_of

pytestmark = pytest.mark.slow

SETTINGS = {"engines": ["fhs_iv"], "levels": [0.95]}


@cache
def result():
    """Return the backtest of the test market, which several tests share."""
    return nr.run_backtest(market.chains(), TEST_START, horizons=[1, 5], **SETTINGS)


def days_later(date, horizon):
    """Return the test market's date that lies ``horizon`` trading days later."""
    dates = market.mids().index.levels[0]
    return dates[dates.get_loc(date) + horizon]


@pytest.mark.parametrize("horizon", [1, 5])
def test_listed_pnl_is_that_of_the_chains_own_rows(horizon):
    rows = result().listed_forecasts().query("horizon == @horizon and side == 'long'")
    history = market.model().histories["SYN1"]
    strategies = listed_portfolios()
    has_bid = market.chains().set_index(["date", *KEY]).bid.sort_index() > 0
    mids = market.mids().where(has_bid)
    spot = market.chains().groupby("date").spot.first()
    checked = 0
    for date, reported in list(rows.groupby("date"))[::4]:
        held = strategies.positions(history.until(date.to_datetime64()))
        contracts = held.contracts
        end = days_later(date, horizon)
        change = []
        for kind, strike, tau in zip(
            contracts.kind[:-1], contracts.strike, contracts.tau, strict=False
        ):
            expiry = date + pd.Timedelta(days=round(365 * tau))
            key = (expiry, "put" if kind else "call", strike)
            change.append(mids.get((min(end, expiry), *key), np.nan) - mids[(date, *key)])
        pnl = pd.Series(held.weights @ [*change, spot[end] - spot[date]], strategies.names)
        pnl = pnl[reported.portfolio].to_numpy()
        quoted = ~np.isnan(pnl)
        # Hedge ratios rest on forwards, which the two preparations imply alike.
        np.testing.assert_allclose(reported.pnl[quoted], pnl[quoted], atol=1e-6)
        checked += quoted.sum()
    assert checked > 600


def test_the_strategies_are_what_their_names_say():
    history = market.model().histories["SYN1"]
    strategies = listed_portfolios()
    held = strategies.positions(history.until(np.datetime64("2017-09-12")))
    contracts = held.contracts

    def legs(name):
        units = held.weights[[strategies.names.index(name)]].toarray()[0]
        used = np.flatnonzero(units)
        return contracts.kind[used].tolist(), contracts.strike[used], units[used].tolist()

    kind, strike, units = legs("month conversion 50d")
    assert (kind, units) == ([1, 0, 3], [1, -1, 1]) and strike[0] == strike[1]
    kind, strike, units = legs("month butterfly 50d")
    assert (kind, units, np.diff(strike).tolist()) == ([0, 0, 0], [1, -2, 1], [50, 50])
    kind, strike, units = legs("quarter delta-hedged put 25d")
    assert kind == [1, 3] and units[1] == pytest.approx(0.25, abs=0.1)
    assert legs("quarter call 5d")[1][0] > history.until(np.datetime64("2017-09-12")).spot[-1]


def test_it_runs_by_default_on_chains_and_holds_its_level():
    metrics = result().metrics
    assert 0.92 < metrics["listed/SYN1/fhs_iv/h1/var95/coverage_mean"] < 0.98
    standard = {name.removeprefix("backtest/") for name in metrics if name.startswith("backtest/")}
    assert standard <= {name.removeprefix("listed/") for name in metrics}
    assert list(result().listed_forecasts()) == list(result().forecasts())
    families = set(result().tables["listed_families"].family)
    assert {"outright", "butterfly", "calendar", "conversion", "random_hedged"} <= families


def test_changing_later_quotes_changes_no_earlier_forecast():
    chains = market.chains()
    cut = "2017-08-15"
    chains = chains[chains.date < "2017-08-25"].copy()
    later = chains.date > cut
    chains.loc[later, ["spot", "bid", "ask", "strike"]] *= 1.03
    chains = chains[~later | (chains.index % 7 > 0)]
    changed = nr.run_backtest(chains, TEST_START, horizons=[1, 5], **SETTINGS).listed_forecasts()
    before, after = (
        f[f.date <= cut].reset_index(drop=True) for f in (result().listed_forecasts(), changed)
    )
    pd.testing.assert_frame_equal(before.drop(columns="pnl"), after.drop(columns="pnl"))
    assert not np.allclose(before.pnl, after.pnl)


def test_a_books_pnl_comes_from_the_quotes_and_missing_ones_are_counted(caplog):
    chains = market.chains()
    calls = market.day(TEST_START).query("type == 'call'")
    calls = calls[calls.expiry == "2017-10-20"]
    held = calls.iloc[[(calls.strike - calls.spot).abs().argmin()]]
    key = tuple(held[KEY].iloc[0])
    own = (chains[KEY] == list(key)).all(axis=1)
    chains = chains[~(own & (chains.date == "2017-08-10")) & (chains.date < "2017-08-25")]
    tested = nr.run_backtest(chains, TEST_START, book=book_of(held, -3), horizons=[1], **SETTINGS)

    reported = tested.forecasts().set_index("date")
    expected = -3 * market.mids().xs(key, level=KEY).diff().shift(-1).reindex(reported.index)
    filled = reported.index.isin(pd.to_datetime(["2017-08-09", "2017-08-10"]))
    np.testing.assert_allclose(reported.pnl[~filled], expected[~filled], atol=1e-9)
    np.testing.assert_allclose(reported.pnl[filled], expected[filled], atol=3.0)
    assert tested.metrics["backtest/SYN1/fhs_iv/h1/unquoted"] == 1
    assert tested.metrics["backtest/SYN1/fhs_iv/h1/contracts"] == len(reported)
    assert "1 of the 17 listed options held have no quote" in caplog.text
    assert not any(name.startswith("listed/") for name in tested.metrics)


def test_the_default_engines_var_of_a_book_is_that_of_its_backtest(tmp_path):
    book = book_of(market.day("2017-09-12").iloc[3::17], -2)
    date = "2017-09-12"
    book = book[book.expiry > "2017-09-20"]
    chains = spoil(market.chains(), 0.03, 0.05, seed=0).query("date <= '2017-09-20'")
    quick = {"epochs": 2, "width": 8, "index_width": 8, "ensemble": 1}
    keys = {"book": book, "dynamics": quick, "factors": {"secondary": 2}, "scenarios": 500}
    tested = nr.run_backtest(chains, "2017-09-08", engines="nsde_adaptive", horizons=[1, 2], **keys)
    nr.save_model(tested.model, tmp_path)
    forecasts = tested.forecasts().query("level == 0.99")
    forecasts = forecasts[forecasts.date == date]
    assert len(forecasts) == 2
    for row in forecasts.itertuples():
        for quotes in None, chains[chains.date > "2017-09-07"]:
            risk = nr.value_at_risk(tmp_path, book, quotes, date=date, horizon=row.horizon)
            tolerance = 1e-6 if quotes is None else 1e-2  # given days start their rates afresh
            assert risk.forecast.engine == "nsde_adaptive"
            assert (risk.var, risk.es) == pytest.approx((row.var, row.es), rel=tolerance)


def test_surfaces_have_no_listed_backtest():
    surfaces = nr.synthetic_market(small=True, underlyings=["SYN1"], start="2018-01-01")
    with pytest.raises(nr.InputError, match="needs chains"):
        nr.run_backtest(surfaces, "2019-03-01", listed=True, **SETTINGS)
