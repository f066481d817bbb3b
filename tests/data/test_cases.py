"""Files that imitate a layout or a fault found in the wild, and their right results."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nsde_risk import repair, value_at_risk
from nsde_risk.errors import InputError
from tests import frozen_model
from tests.data.flat_market import CASES, DATE, VALUE, black
from tests.data.made_up_quotes import read

pytestmark = pytest.mark.slow


@cache
def model():
    """Return the frozen model, with its first index renamed to SPX."""
    saved = frozen_model.saved()
    return replace(saved, histories={"SPX": replace(saved.histories["SYN1"], underlying="SPX")})


def value(book="book_ok", market="chain_ok", **dataset):
    """Return the value of one case's book on another case's market."""
    files = (CASES / f"{name}.csv" for name in (book, market))
    risk = value_at_risk(model(), *files, date=DATE, engine="hs_iv", level=0.95, dataset=dataset)
    return risk.positions["value"].sum()


def repaired(name, **dataset):
    """Return the repair of a case's quotes, read with these ``dataset`` keys."""
    return repair(CASES / f"{name}.csv", dataset={"date": DATE} | dataset)


@pytest.mark.parametrize(
    "book",
    [
        "book_ok",
        "book_action",
        "book_qty_and_lotsize",
        "book_dated",
        "book_occ",
        "book_spxw",
        "ibkr_flex_lots",
        "tos_options",
        "schwab",
    ],
)
def test_books_have_the_known_value(book):
    assert value(book) == pytest.approx(VALUE, rel=1e-3)


def test_a_future_among_options_adds_no_value():
    assert value("ibkr_flex_future") == pytest.approx(VALUE, rel=1e-3)


def test_a_book_without_a_multiplier_says_so(caplog):
    assert value("book_no_multiplier") == pytest.approx(VALUE / 100, rel=1e-3)
    assert "multiplier=100" in caplog.text


def test_two_currencies_are_not_added():
    with pytest.raises(InputError, match="row 3, column 'currency'"):
        value("ibkr_flex_two_currencies")


CHAINS = [
    "chain_ok",
    "thetadata",
    "thetadata_v2_strikes",
    "intraday_timestamp",
    "untraded_zero_price",
    "cboe_quotedata",
    "yfinance",
    "yfinance_after_hours",
    "databento",
    "orats",
    "barchart",
]


@pytest.mark.parametrize("market", CHAINS)
def test_markets_give_the_known_value(market):
    assert value(market=market) == pytest.approx(VALUE, rel=1e-3)


@pytest.mark.parametrize("name", [*CHAINS, "nse_chain", "nse_bhavcopy"])
def test_repair_leaves_black_scholes_prices_as_they_are(name):
    keys = {"expiry": "2020-03-20"} if name == "nse_chain" else {}
    result = repaired(name, **keys)
    quotes = read(CASES / f"{name}.csv", date=DATE, **keys).chains
    assert result.cost == 0
    quotes = quotes[quotes.price > 0]
    prices = result.frame.filter(like="repaired_").to_numpy().ravel()
    assert_allclose(prices[~np.isnan(prices)], quotes.price, atol=0.011)
    index = quotes[quotes.underlying != "RUT"]
    assert_allclose(index.price, black(3250, index.strike, index.tau, index.is_call), atol=0.006)


@pytest.mark.parametrize("market", ["deribit_coin", "expiry_iv_only"])
def test_markets_without_carry(market):
    put, call = black(3250, np.array([3100, 3400]), 169 / 365, np.array([0, 1]), 0.2, 0, 0)
    assert 500 * call - 1000 * put == pytest.approx(-49_912, rel=1e-3)
    assert value(market=market, underlying="SPX") == pytest.approx(-49_912, rel=1e-3)


def test_premiums_in_coin_are_repaired_in_coin():
    frame = repaired("deribit_coin").frame
    assert_allclose(frame.repaired_price, frame.mark_price.astype(float), atol=1e-4)


def test_stale_strikes_are_named_and_left_out(caplog):
    frame = repaired("stale_presplit").frame
    call = frame.query("expiry == '2020-03-20' and strike == '130' and type == 'call'")
    assert call.repaired_price.item() == pytest.approx(12.06, abs=0.01)
    assert frame.repaired_price.isna().equals(frame.strike.astype(float) >= 900)
    assert "strikes 900 to 1600" in caplog.text


def test_deribit_symbols_are_one_underlying():
    frame = repaired("deribit_symbol").frame.set_index("symbol")
    change = frame.repaired_price - frame[["bid_price", "ask_price"]].astype(float).mean(axis=1)
    # Convexity alone cannot say where below its neighbours' chord the price was.
    assert -60 < change.pop("BTC-19JUN20-3400-C") < -55
    assert change.drop("BTC-19JUN20-3400-P").abs().max() < 0.26


def test_roots_are_underlyings_and_futures_are_forwards():
    assert set(read(CASES / "thetadata.csv").chains.underlying) == {"SPX", "RUT"}
    quotes = read(CASES / "nse_bhavcopy.csv").chains
    assert_allclose(quotes.forward, 3250 * np.exp(0.01 * quotes.tau), atol=0.006)


def test_titles_give_the_spot_and_the_date_but_a_key_gives_the_expiry():
    for name in ("cboe_quotedata", "barchart"):
        quotes = read(CASES / f"{name}.csv").chains
        assert set(zip(quotes.date, quotes.spot, strict=True)) == {(pd.Timestamp(DATE), 3250)}
    with pytest.raises(InputError, match=r"dataset\.expiry"):
        repaired("nse_chain")


def test_files_must_agree_on_the_unit_of_rates():
    files = [CASES / "rates_low.csv", CASES / "rates_high.csv"]
    with pytest.raises(InputError, match=r"rates_low.*rates_high.*dataset\.rate_unit"):
        read(files)
    quotes = read(files, rate_unit="percent").surfaces
    rates = -np.log(quotes.discount) * 365 / quotes.days
    assert_allclose(rates, [0.0004, 0.0007, 0.001, 0.044, 0.047, 0.043])


def test_volatilities_come_back_as_they_were():
    assert_allclose(read(CASES / "ivolatility_renamed.csv").surfaces.spot, 3250)
    for name in ("ivolatility_renamed", "expiry_iv_only"):
        assert_allclose(repaired(name).frame.repaired_iv, 0.2)
    with pytest.raises(InputError, match=r"dataset\.delta_convention"):
        repaired("fx_rr_bf")
    smiles = repaired("fx_rr_bf", delta_convention="forward").frame
    assert_allclose(smiles.repaired_iv, [0.07, 0.07, 0.074] * 3)


@pytest.mark.parametrize("market", ["chain_no_bid", "chain_bid_minus_one", "chain_all_minus_one"])
def test_an_absent_side_does_not_halve_a_mark(market):
    assert value(market=market) == pytest.approx(-41_470, abs=5)  # half a cent on 1,000 options


def test_a_stale_quote_below_intrinsic_value_is_no_mark():
    assert value("book_itm_call", "chain_stale_itm") == pytest.approx(-460_940, abs=10)
