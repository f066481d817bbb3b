"""Books in several currencies, and the backtest of a whole book."""

import numpy as np
import pandas as pd
import pytest

from nsde_risk import InputError, run_backtest, value_at_risk
from nsde_risk.market.exchange_rates import read_exchange_rates
from tests.frozen_model import BOOK, LAST_DAY, book, saved, surfaces

pytestmark = pytest.mark.slow

HISTORY = saved().histories["SYN1"]
DATES = HISTORY.dates
SHARES = book(("SYN1", "underlying", None, None, 1), ("SYN2", "underlying", None, None, -1))
MIXED = SHARES.assign(currency=["USD", "EUR"])


def rates(values, pair="EURUSD"):
    return pd.DataFrame({"date": DATES, "pair": pair, "rate": values})


def wandering():
    return 1.1 * np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.006, len(DATES))))


@pytest.mark.parametrize("engine", ["nsde_adaptive", "nsde", "fhs_iv"])
def test_a_constant_rate_scales_every_amount(engine):
    euros = pd.read_csv(BOOK).assign(currency="EUR")
    keys = {"engine": engine, "horizon": 3}
    local = value_at_risk(saved(), euros, **keys)
    dollars = value_at_risk(saved(), euros, currency="usd", fx=rates(1.25), **keys)
    assert (local.summary["currency"], dollars.summary["currency"]) == ("EUR", "USD")
    amounts = ["value", "var", "es", "cash_delta", "cash_gamma", "vega", "theta"]
    np.testing.assert_allclose(dollars.portfolios[amounts], 1.25 * local.portfolios[amounts])
    np.testing.assert_allclose(dollars.stress.pnl, 1.25 * local.stress.pnl, atol=1e-7)
    same = ["price", "delta", "gamma"]
    pd.testing.assert_frame_equal(dollars.positions[same], local.positions[same])


@pytest.mark.parametrize("horizon", [1, 4])
def test_a_foreign_share_replays_the_history_of_its_price_in_dollars(horizon):
    fx = wandering()
    held = SHARES[:1].assign(currency="EUR")
    result = value_at_risk(
        saved(), held, currency="USD", fx=rates(fx), engine="hs_iv", horizon=horizon
    )
    dollars = HISTORY.spot * fx
    expected = dollars[-1] * (dollars[horizon:] / dollars[:-horizon] - 1)
    np.testing.assert_allclose(result.scenarios.pnl, expected, atol=1e-7)
    assert result.value == pytest.approx(dollars[-1])


@pytest.mark.parametrize("engine", ["nsde_adaptive", "nsde", "fhs_iv"])
def test_rates_keep_their_dependence_on_the_market(engine):
    fx = rates(2000 / HISTORY.spot)
    moves = value_at_risk(saved(), MIXED, currency="USD", fx=fx, engine=engine).scenarios
    assert moves.fx_move_EUR.corr(moves.spot_move_SYN1) < -0.9


def test_only_the_gains_of_a_future_are_converted():
    future = book(("SYN1", "future", "2017-10-20", None, 1)).assign(currency="EUR")
    fx = wandering()
    moves = value_at_risk(saved(), future, currency="USD", fx=rates(fx)).scenarios
    local = value_at_risk(saved(), future).scenarios.pnl
    np.testing.assert_allclose(moves.pnl, local * fx[-1] * (1 + moves.fx_move_EUR))


def test_later_rates_are_not_used():
    fx = rates(wandering())
    keys = {"currency": "USD", "date": "2017-06-15"}
    changed = fx.assign(rate=fx.rate.where(fx.date <= "2017-06-15", 2.0))
    first, second = (value_at_risk(saved(), MIXED, fx=table, **keys) for table in (fx, changed))
    assert first.summary == second.summary


def test_a_pair_may_be_inverted_or_crossed():
    table = pd.concat([rates(1.25, "eur/usd"), rates(160.0, "EURJPY=X"), rates(0.8, "USD.GBP")])
    found = read_exchange_rates(table, "USD", ["EUR", "JPY", "GBP"])
    worth = [found.on(name, DATES[-1:])[0] for name in ("EUR", "JPY", "GBP")]
    assert worth == pytest.approx([1.25, 1.25 / 160, 1.25])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "row 2, column 'currency': 'EUR' is not USD.*fx"),
        ({"fx": rates(1.1)}, "fx needs currency"),
        ({"currency": "USD", "fx": rates(1.3, "GBPUSD")}, "no rate that turns EUR into USD"),
        ({"currency": "USD", "fx": rates(1.1)[:-10]}, f"no rate of EURUSD on {LAST_DAY}"),
        ({"currency": "USD", "fx": rates(1.1)[50:]}, "no rate of EURUSD on 2016-03"),
        ({"currency": "USD", "fx": rates(1.1).drop(range(90, 110))}, "no rate of EURUSD on 2016"),
        ({"currency": "USD", "fx": rates(-1.1)}, "row 1, column 'rate'.*above zero"),
        ({"currency": "USD", "fx": rates(1.1, "euro")}, "not a pair"),
        ({"currency": "USD", "fx": [rates(1.1), rates(1.2)]}, "second, different rate"),
        ({"currency": "USD", "fx": rates(np.where(DATES[9] == DATES, 110, 1.1))}, "row 10.*scale"),
    ],
)
def test_a_missing_or_broken_rate_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        value_at_risk(saved(), MIXED, engine="fhs_iv", **keys)


def test_stale_rates_are_reported():
    weekly = rates(wandering())[:-1:5]
    warnings = " ".join(value_at_risk(saved(), MIXED, currency="USD", fx=weekly).warnings)
    assert f"no rate of EURUSD on {LAST_DAY}" in warnings and "80% of the weekdays" in warnings


def renamed(frame, *names):
    return frame.replace({"underlying": dict(zip(("SYN1", "SYN2"), names, strict=True))})


def test_euros_and_dollars_are_known_without_a_column():
    market, held = (renamed(frame, "SPX", "SX5E") for frame in (surfaces("2016-01-01"), SHARES))
    keys = {"engine": "fhs_iv", "calendar": "weekdays"}
    with pytest.raises(InputError, match="'EUR' is not USD"):
        value_at_risk(saved(), held, market, **keys)
    result = value_at_risk(saved(), held, market, currency="USD", fx=rates(1.25), **keys)
    assert result.positions.fx_rate.tolist() == [1, 1.25]


def test_underlyings_of_no_known_currency_are_not_added_in_silence():
    market, held = (renamed(frame, "ONE", "TWO") for frame in (surfaces("2016-01-01"), SHARES))
    for currency, count in (None, 1), ("CHF", 0):
        result = value_at_risk(saved(), held, market, engine="fhs_iv", currency=currency)
        assert sum("no currency for ONE, TWO" in text for text in result.warnings) == count


def backtest(positions, market=None, **keys):
    market = surfaces("2016-01-01") if market is None else market
    keys = {"engines": "hs_iv", "horizons": [1], "levels": [0.99]} | keys
    rows = run_backtest(market, "2017-06-01", book=positions, **keys).forecasts()
    return rows[rows.portfolio == "total"].set_index(["underlying", "date"]).sort_index()


def spots():
    return surfaces("2016-01-01").groupby(["date", "underlying"]).spot.first().unstack()


def test_the_whole_book_is_tested_on_its_pnl_in_dollars():
    fx = wandering()
    prices = spots()
    prices["SYN2"] *= fx
    rows = backtest(MIXED, currency="USD", fx=rates(fx))
    whole = rows.loc["book"]
    real = (prices.SYN1 - prices.SYN2).diff().shift(-1)
    np.testing.assert_allclose(whole.pnl, real[whole.index])
    # Plain historical simulation, worked out from the prices alone.
    known = prices[: whole.index[-1]]
    pnl = np.sort(known.pct_change().dropna() @ (known.iloc[-1] * [1, -1]))
    assert whole["var"].iloc[-1] == pytest.approx(-pnl[len(pnl) // 100])
    np.testing.assert_allclose(rows.loc["SYN2"].pnl, -spots().SYN2.diff().shift(-1)[whole.index])


def test_the_whole_book_is_tested_on_the_days_that_its_underlyings_share():
    market = surfaces("2016-01-01")
    rows = backtest(SHARES, market[(market.underlying == "SYN1") | (market.date != "2017-06-14")])
    assert set(rows.loc["SYN1"].index) - set(rows.loc["book"].index) == {
        pd.Timestamp("2017-06-13"),
        pd.Timestamp("2017-06-14"),
    }


def test_one_underlying_in_two_currencies_is_tested_only_as_a_whole():
    held = MIXED.assign(underlying="SYN1")
    rows = backtest(held, currency="USD", fx=rates(1.25))
    assert list(rows.index.unique("underlying")) == ["book"]
    moves = spots().SYN1.diff().shift(-1)
    np.testing.assert_allclose(rows.pnl, -0.25 * moves[rows.loc["book"].index])
    with pytest.raises(InputError, match="'EUR' is not USD"):
        backtest(held)


def test_without_rates_only_the_parts_are_tested(caplog):
    assert set(backtest(MIXED).index.unique("underlying")) == {"SYN1", "SYN2"}
    assert "not as a whole" in caplog.text and "backtest.fx" in caplog.text
    with pytest.raises(InputError, match=r"backtest\.fx has no rate of EURUSD on 2017-06-30"):
        backtest(MIXED, currency="USD", fx=rates(1.1)[:-10])


def test_a_book_with_dates_changes_daily(caplog):
    days = pd.bdate_range("2017-06-05", "2017-06-20")
    sizes = pd.Series(np.arange(len(days)) - 4.5, days)
    first = pd.concat(SHARES[:1].assign(date=day, quantity=size) for day, size in sizes.items())
    second = SHARES[1:].assign(date=days[2])
    rows = backtest(pd.concat([first, second]))
    moves = spots().diff().shift(-1)
    # Nothing is held before the first list, and the last stands to the end.
    expected = (sizes.reindex(moves.index).ffill() * moves.SYN1).dropna()
    expected[days[2]] -= moves.SYN2[days[2]]
    assert list(rows.loc["book"].index) == list(expected.index)
    np.testing.assert_allclose(rows.loc["book"].pnl, expected)
    assert list(rows.loc["SYN2"].index) == [days[2]]
    assert "lists no positions on 8 of the 22 test days" in caplog.text
