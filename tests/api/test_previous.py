"""Today against an earlier result: P&L and its causes, the change in VaR, and the record."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from nsde_risk import InputError, run_backtest, value_at_risk
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.store.saved import SavedModel
from tests.frozen_model import BOOK, book, saved, surfaces
from tests.listed import market as listed

TUESDAY = "2017-06-27"
WEDNESDAY = "2017-06-28"
THURSDAY = "2017-06-29"
FRIDAY = "2017-06-30"
PUT = ("SYN1", "put", "2017-09-15", 2300.0, -10)


def risk(held, date, previous=None, **keys):
    keys = {"engine": "fhs_iv"} | keys
    return value_at_risk(saved(), held, date=date, previous=previous, **keys)


@cache
def thursday():
    return risk(BOOK, THURSDAY)


def spot(date, name="SYN1"):
    history = saved().histories[name]
    return history.spot[history.dates == np.datetime64(date)].item()


def flat_market(**days):
    """Surfaces of one volatility, from each day's ``(spot, vol, rate)``."""
    rows = [
        (
            f"2024-03-{day[1:]}",
            "X",
            level,
            term,
            share,
            vol,
            rate,
            level * np.exp(rate * term / 365),
        )
        for day, (level, vol, rate) in days.items()
        for term in (30, 91, 365)
        for share in (0.8, 0.9, 1.0, 1.1, 1.2)
    ]
    columns = ["date", "underlying", "spot", "days", "moneyness", "iv", "rate", "forward"]
    return pd.DataFrame(rows, columns=columns)


def black_scholes_put(level, vol, rate, days, strike=100):
    total = vol * np.sqrt(days / 365)
    discounted = strike * np.exp(-rate * days / 365)
    d1 = np.log(level / discounted) / total + total / 2
    return discounted * norm.cdf(total - d1) - level * norm.cdf(-d1)


@pytest.mark.parametrize("marks", ["quotes", "lattice"])
def test_each_part_is_the_step_that_black_and_scholes_give(marks):
    market = flat_market(d08=(100, 0.2, 0.03), d11=(96, 0.26, 0.035))
    held = book(("X", "put", "2024-06-06", 100.0, -5)).assign(multiplier=1, currency="EUR")
    fx = pd.DataFrame({"date": ["2024-03-08", "2024-03-11"], "pair": "EURUSD", "rate": [1.1, 1.2]})
    keys = {"currency": "USD", "fx": fx, "marks": marks}
    first = value_at_risk(None, held, market, date="2024-03-08", **keys)
    pnl = value_at_risk(None, held, market, previous=first, **keys).pnl

    prices = [
        black_scholes_put(100, 0.2, 0.03, 90),
        black_scholes_put(100, 0.2, 0.03, 87),
        black_scholes_put(96, 0.2, 0.03, 87),
        black_scholes_put(96, 0.26, 0.03, 87),
        black_scholes_put(96, 0.26, 0.035, 87),
    ]
    expected = [*(-5 * 1.1 * np.diff(prices)), -5 * prices[-1] * 0.1, 0]
    assert list(pnl.parts) == ["time", "spot", "volatility", "curves", "fx", "unexplained"]
    assert list(pnl.parts.values()) == pytest.approx(expected, abs=1e-6)
    assert pnl.total == pytest.approx(-5 * (1.2 * prices[-1] - 1.1 * prices[0]))
    assert pnl.greeks["theta"] == pytest.approx(expected[0], rel=0.02)
    assert pnl.greeks["delta"] + pnl.greeks["gamma"] == pytest.approx(expected[1], rel=0.02)
    vega = (black_scholes_put(100, 0.2001, 0.03, 90) - prices[0]) / 0.0001
    assert pnl.greeks["vega"] == pytest.approx(-5 * 1.1 * vega * 0.06, rel=1e-3)
    assert pnl.breach is None


def test_a_trade_changes_the_var_and_not_the_pnl(tmp_path):
    thursday().write(tmp_path)
    unchanged = risk(BOOK, FRIDAY, tmp_path)
    traded = risk([BOOK, book(PUT).assign(multiplier=100)], FRIDAY, tmp_path)
    assert traded.pnl.total == pytest.approx(unchanged.pnl.total)
    assert unchanged.var == risk(BOOK, FRIDAY).var
    assert unchanged.var_change.parts["positions"] == pytest.approx(0, abs=1e-8)
    assert traded.var_change.parts["positions"] == pytest.approx(traded.var - unchanged.var)

    # A future is worth nothing on either day, and makes the change of its price.
    future = 4 * 50 * (unchanged.positions.price[2] - thursday().positions.price[2])
    assert traded.pnl.total == pytest.approx(unchanged.value - thursday().value + future)
    traded.write(tmp_path)
    written = json.loads((tmp_path / "risk.json").read_text())
    assert written["var_change"]["total"] == pytest.approx(traded.var - thursday().var)
    for explained in written["pnl"], written["var_change"]:
        assert sum(explained["parts"].values()) == pytest.approx(explained["total"], rel=1e-12)
    assert pd.read_csv(tmp_path / "pnl.csv").pnl.sum() == pytest.approx(traded.pnl.total)


def test_the_var_of_a_share_moves_with_spot_under_the_same_scenarios():
    share = book(("SYN1", "underlying", None, None, 100))
    first = risk(share, THURSDAY)
    parts = risk(share, FRIDAY, first).var_change.parts
    assert parts["market"] == pytest.approx(first.var * (spot(FRIDAY) / spot(THURSDAY) - 1))


def test_a_position_that_was_closed_still_has_its_pnl():
    today = risk(book(PUT), FRIDAY, thursday())
    assert today.var == risk(book(PUT), FRIDAY).var
    assert today.pnl.total == pytest.approx(risk(BOOK, FRIDAY, thursday()).pnl.total)


@pytest.mark.slow
def test_twenty_mornings_give_the_backtests_var_pnl_and_breaches():
    market = surfaces("2016-01-01").query("underlying == 'SYN1'")
    held = book(PUT, ("SYN1", "call", "2017-06-16", 2300.0, 30)).assign(exercise="european")
    keys = {"engines": "fhs_iv", "horizons": [1], "levels": [0.8], "train": "needed"}
    study = run_backtest(market, "2017-06-02", book=held, **keys)
    expected = study.forecasts().query("level == 0.8")
    # The history on the backtest's own lattice, as its run would save it.
    model = SavedModel(prepare_market(read_quotes(market), np.datetime64("2017-06-02")).histories)
    result = None
    for date in [*expected["date"], FRIDAY]:
        keys = {"engine": "fhs_iv", "level": 0.8, "previous": result}
        result = value_at_risk(model, held, date=date, **keys)
    record = result.record.forecasts
    assert len(record) == result.record.tested == 20
    assert record.pnl.tolist() == pytest.approx(expected.pnl.tolist())
    # On its expiry day a backtest has dropped the call, which has no risk left.
    assert record["var"].tolist() == pytest.approx(expected["var"].tolist())
    assert record.breach.tolist() == (expected.pnl < -expected["var"]).tolist()
    assert result.record.breaches == record.breach.sum() > 0


@pytest.mark.parametrize(("breaches", "zone"), [(4, "green"), (5, "yellow"), (10, "red")])
def test_the_zone_is_basels_on_the_latest_250_forecasts(breaches, zone):
    first = risk(book(PUT), THURSDAY, risk(book(PUT), WEDNESDAY))
    dates = pd.bdate_range(end=WEDNESDAY, periods=300).astype("datetime64[s]")
    past = first.record.forecasts.iloc[[0] * 300].assign(date=dates, var=1.0, pnl=0.0)
    past.iloc[[*range(20), *range(100, 100 + breaches)], past.columns.get_loc("pnl")] = -2.0
    first = replace(first, record=replace(first.record, forecasts=past))
    record = risk(book(PUT), FRIDAY, first).record
    assert (record.tested, record.breaches, record.zone) == (250, breaches, zone)
    assert len(record.forecasts) == 301


@pytest.mark.parametrize("exercise", ["european", "american", ""])
def test_an_option_that_expired_in_between_is_settled_on_its_own_day(exercise, tmp_path):
    market = flat_market(d07=(100, 0.2, 0.0), d08=(97, 0.22, 0.0), d11=(95, 0.25, 0.0))
    held = book(("X", "put", "2024-03-08", 99.0, -3)).assign(multiplier=10, exercise=exercise)
    first = value_at_risk(None, held, market, date="2024-03-07")
    first.write(tmp_path)
    with pytest.raises(InputError, match=r"has expired.*previous="):
        value_at_risk(None, held, market)
    # The row's own price must not be held against the shares that it leaves.
    today = value_at_risk(None, held.assign(mark=2.0), market, previous=tmp_path)
    is_cash = exercise == "european"
    assert today.pnl.total == pytest.approx(-30 * (2 if is_cash else 4) - first.value)
    assert today.pnl.parts["unexplained"] == pytest.approx(0, abs=1e-8)
    assert today.value == pytest.approx(0 if is_cash else 30 * 95)
    assert any("+30 X" in text for text in today.warnings) != is_cash
    assert not any("the book prices" in text for text in today.warnings)


def test_an_expiry_from_before_the_record_is_still_a_mistake():
    with pytest.raises(InputError, match="had expired before the record of previous began"):
        risk(book(("SYN1", "put", "2016-09-16", 2300.0, 1)), FRIDAY, thursday())


def test_a_breach_is_judged_only_over_the_forecasts_own_horizon():
    skipped = risk(book(PUT), FRIDAY, risk(book(PUT), WEDNESDAY))
    assert skipped.pnl.breach is None and skipped.record.zone is None
    assert any("neither as a breach" in text for text in skipped.warnings)
    first = risk(book(PUT), WEDNESDAY, horizon=2)
    due = risk(book(PUT), FRIDAY, first, horizon=2)
    assert due.pnl.total == skipped.pnl.total
    assert due.pnl.breach is (due.pnl.total < -first.var) and due.record.tested == 1


def test_another_level_is_a_part_of_its_own():
    lower = risk(BOOK, FRIDAY, thursday(), level=0.95)
    expected = risk(BOOK, THURSDAY, level=0.95).var - thursday().var
    assert lower.var_change.parts["settings"] == pytest.approx(expected)
    assert sum(lower.var_change.parts.values()) == pytest.approx(lower.var - thursday().var)
    assert lower.record.forecasts["var"].item() == thursday().var


def test_another_currency_and_a_later_day_are_refused():
    first = risk(book(PUT), THURSDAY, currency="EUR")
    with pytest.raises(InputError, match=r"previous is in EUR.*Set currency=EUR"):
        risk(book(PUT), FRIDAY, first, currency="USD")
    with pytest.raises(InputError, match="after the day that is valued"):
        risk(book(PUT), WEDNESDAY, first)


def test_one_folder_serves_every_morning_and_a_second_run_of_one(tmp_path):
    risk(BOOK, WEDNESDAY).write(tmp_path)
    risk(BOOK, THURSDAY, tmp_path).write(tmp_path)
    mistaken = risk(book(PUT), FRIDAY, tmp_path)
    mistaken.write(tmp_path)
    corrected = risk(BOOK, FRIDAY, tmp_path)
    assert corrected.pnl.total == pytest.approx(mistaken.pnl.total)
    assert corrected.var_change.parts["positions"] == pytest.approx(0, abs=1e-8)
    pd.testing.assert_frame_equal(corrected.record.forecasts, mistaken.record.forecasts)
    assert corrected.record.tested == 2
    thursday().write(tmp_path)
    assert len(pd.read_csv(tmp_path / "earlier_record.csv")) == 2
    assert not (tmp_path / "record.csv").exists()


def test_a_book_in_which_all_has_expired_goes_on_without_risk(tmp_path):
    held = book(("SYN1", "put", WEDNESDAY, 2300.0, 1))
    last = risk(held, FRIDAY, risk(held, THURSDAY, risk(held, WEDNESDAY)))
    assert (last.var, last.pnl.total, last.pnl.breach) == (0, 0, False)
    last.write(tmp_path)
    assert len(pd.read_csv(tmp_path / "record.csv")) == 2


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("risk.json", None, r"has no risk\.json"),
        ("risk.json", lambda text: text[:50], "is damaged"),
        ("risk.json", lambda text: "[]", "not a result of var"),
        ("risk.json", lambda text: text.replace('"level": 0.99', '"level": "x"'), "is damaged"),
        ("positions.csv", None, r"has no positions\.csv"),
        ("positions.csv", lambda text: text[: text.rindex("\n", 0, -1)], "has 5 positions"),
    ],
)
def test_a_damaged_folder_is_refused(file, damage, message, tmp_path):
    (tmp_path / "risk.json").write_text(json.dumps(thursday().summary))
    thursday().positions.to_csv(tmp_path / "positions.csv", index=False)
    if damage is None:
        (tmp_path / file).unlink()
    else:
        (tmp_path / file).write_text(damage((tmp_path / file).read_text()))
    with pytest.raises(InputError, match=message):
        risk(BOOK, FRIDAY, tmp_path)


def test_a_market_without_the_earlier_day_is_refused():
    held = book(("X", "put", "2024-06-06", 100.0, -5))
    first = value_at_risk(None, held, flat_market(d08=(100, 0.2, 0.03)))
    with pytest.raises(InputError, match="need a market from 2024-03-08 to 2024-03-11"):
        value_at_risk(None, held, flat_market(d11=(96, 0.26, 0.03)), previous=first)


def test_a_split_gives_no_pnl_and_the_record_goes_on():
    market = flat_market(d07=(101, 0.21, 0.03), d08=(100, 0.2, 0.03), d11=(50.2, 0.2, 0.03))
    first = value_at_risk(None, book(("X", "underlying", None, None, 1)), market, date="2024-03-08")
    today = value_at_risk(None, book(("X", "underlying", None, None, 2)), market, previous=first)
    assert today.pnl is None and today.record.forecasts.pnl.isna().tolist() == [True]
    assert any("There is no P&L since 2024-03-08" in text for text in today.warnings)


@pytest.mark.slow
def test_listed_options_make_the_change_of_their_mids_or_of_the_books_own_prices():
    before = "2017-09-27"
    after = "2017-09-28"
    rows = listed.day(before).query("expiry > '2017-10-15' and abs(strike / spot - 1) < 0.03")[:4]
    held = listed.book_of(rows)
    keys = [tuple(key) for key in rows[listed.KEY].to_numpy()]
    mids = [listed.mids()[pd.Timestamp(date)][keys].to_numpy() for date in (before, after)]

    def pnl(marks, books):
        keys = {"engine": "fhs_iv", "marks": marks}
        first = value_at_risk(listed.model(), books[0], date=before, **keys)
        return value_at_risk(listed.model(), books[1], date=after, previous=first, **keys).pnl

    quoted = pnl("quotes", [held, held])
    assert quoted.positions.pnl.tolist() == pytest.approx(mids[1] - mids[0])
    own = pnl("book", [held.assign(price=mids[0]), held.assign(price=mids[1] + 0.25)])
    assert own.total == pytest.approx(quoted.total + 1)
    assert own.parts["unexplained"] == pytest.approx(quoted.parts["unexplained"] + 1, abs=0.01)


def test_a_short_put_breaches_on_the_fifth_of_february_2018(shared_data):
    market = pd.read_csv(shared_data / "spx_surface.csv.gz").query("date > '2017'")
    held = book(("SPX", "put", "2018-06-15", 2650.0, -10)).assign(multiplier=100)
    bought = held.assign(strike=2550.0, quantity=6)

    def on(date, positions, previous=None):
        return value_at_risk(None, positions, market, date=date, engine="fhs_iv", previous=previous)

    friday = on("2018-02-02", held)
    monday = on("2018-02-05", [held, bought], friday)
    assert monday.pnl.total == pytest.approx(on("2018-02-05", held).value - friday.value)
    assert monday.pnl.breach is True
    assert monday.pnl.parts["unexplained"] == pytest.approx(0, abs=1e-6)
    assert monday.var_change.parts["positions"] < 0 < monday.var_change.parts["scenarios"]
