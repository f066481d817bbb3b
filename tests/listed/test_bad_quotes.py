"""Quotes that are not marks: each kind by itself, at random, and in real files."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import nsde_risk as nr
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.market.synthetic.faults import spoil
from tests import frozen_model
from tests.listed import market
from tests.listed.market import KEY, black, book_of, flat_chain

DATE = "2017-07-03"
SPOT = 2300.0
VOL = 0.2
DAYS = 109


def quoted():
    """Return a flat chain with a spread of 0.5 around each true price."""
    chain = flat_chain(DATE, SPOT, {32: VOL, DAYS: VOL, 200: VOL}, np.arange(1900.0, 2701, 50))
    return chain.assign(bid=chain.price - 0.25, ask=chain.price + 0.25).query("bid > 0")


def with_quote(kind, strike, bid, ask):
    """The chain with one quote replaced, a book of that contract, and its true price."""
    chain = quoted().drop(columns="price")
    price = black(kind == "call", SPOT, strike, DAYS, VOL)
    row = (chain.type == kind) & (chain.strike == strike) & (chain.expiry == "2017-10-20")
    chain.loc[row, ["bid", "ask"]] = bid(price), ask(price)
    return chain, book_of(chain[row]), price


def risk(book, quotes, date=DATE, **keys):
    """Measure a book on these quotes, with the frozen model's history."""
    return nr.value_at_risk(frozen_model.saved(), book, quotes, date=date, engine="fhs_iv", **keys)


FAULTS = [
    ("no_bid", "put", 2200, lambda p: 0, lambda p: p + 0.25),
    ("no_bid", "put", 2200, lambda p: np.nan, lambda p: p + 0.25),
    ("no_bid", "put", 2200, lambda p: 0, lambda p: p / 2),
    ("no_ask", "call", 2400, lambda p: p - 0.25, lambda p: 0),
    ("no_ask", "call", 2400, lambda p: p - 0.25, lambda p: np.nan),
    ("crossed", "call", 2300, lambda p: 1.5 * p, lambda p: p),
    ("stub", "call", 2300, lambda p: 0.05, lambda p: 5000),
    ("stub", "call", 1950, lambda p: 0.6 * p, lambda p: p + 1),
    ("out_of_bounds", "call", 1900, lambda p: 250, lambda p: 255),
    ("out_of_bounds", "call", 2500, lambda p: 2400, lambda p: 2401),
    ("outlier", "put", 2200, lambda p: p + 4, lambda p: p + 4.5),
    ("outlier", "put", 2550, lambda p: p + 20, lambda p: p + 20.5),
]


@pytest.mark.parametrize(("fault", "kind", "strike", "bid", "ask"), FAULTS)
def test_a_bad_quote_gives_way_to_the_smile_and_its_row_says_why(fault, kind, strike, bid, ask):
    chain, book, price = with_quote(kind, strike, bid, ask)
    result = risk(book, chain)
    (position,) = result.positions.itertuples()
    assert (position.mark_source, position.quote_fault) == ("smile", fault)
    assert position.price == pytest.approx(price, abs=0.02)
    assert position.iv == pytest.approx(VOL, abs=1e-3)
    assert any("not believed" in text and "1 of 1" in text for text in result.warnings)
    clean = risk(book, quoted().drop(columns="price"))
    assert result.var == pytest.approx(clean.var, rel=0.01)


@pytest.mark.parametrize(
    ("bid", "ask", "mark"), [(0, -0.3, -0.3), (0.3, 0, 0.3)], ids=["ask", "bid"]
)
def test_the_smile_stays_within_a_good_side(bid, ask, mark):
    sides = (lambda p, by=by: p + by if by else 0 for by in (bid, ask))
    chain, book, price = with_quote("put", 2200, *sides)
    assert risk(book, chain).value == pytest.approx(price + mark)


def test_the_other_quotes_stay_marks_and_the_lattice_drops_the_same_one():
    chain, book, _ = with_quote("put", 2200, lambda p: p + 4, lambda p: p + 4.5)
    others = chain.drop(book.index)
    positions = risk(book_of(others), chain).positions
    np.testing.assert_array_equal(positions.price, (others.bid + others.ask) / 2)
    assert set(positions.quote_fault) == {""}
    prepared = prepare_market(read_quotes(chain), None)
    assert prepared.quality.query("check == 'outlier'")["count"].tolist() == [1]
    np.testing.assert_allclose(prepared.histories["SYN1"].vols, VOL, rtol=1e-4)


def test_a_wrong_forward_is_not_blamed_on_the_quotes():
    chain = quoted().drop(columns="price").assign(forward=1.002 * SPOT, rate=0.0)
    assert set(risk(book_of(chain), chain).positions.mark_source) == {"quote"}


def test_a_bad_later_quote_is_no_profit_or_loss():
    chains = market.chains().query("date < '2017-08-12'").copy()
    puts = market.day(market.TEST_START).query("type == 'put'")
    puts = puts[puts.expiry == "2017-10-20"]
    held = puts.iloc[[(puts.strike - puts.spot).abs().argmin()]]
    key = tuple(held[KEY].iloc[0])
    row = (chains[KEY] == list(key)).all(axis=1) & (chains.date == "2017-08-08")
    spread = (chains.ask - chains.bid)[row].item()
    chains.loc[row, "bid"] = 0.0
    tested = nr.run_backtest(
        chains, market.TEST_START, book=book_of(held), engines="fhs_iv", horizons=[1], levels=[0.95]
    )
    pnl = tested.forecasts().set_index("date").pnl
    clean = market.mids().xs(key, level=KEY).diff().shift(-1).reindex(pnl.index)
    np.testing.assert_allclose(pnl, clean, atol=spread)
    assert tested.metrics["backtest/SYN1/fhs_iv/h1/unquoted"] == 1


def test_the_made_up_faults_are_those_of_real_chains_and_ignore_later_days():
    settings = {"chains": True, "start": "2017-01-01", "end": "2017-03-31"}
    clean = nr.synthetic_market(**settings)
    dirty = nr.synthetic_market(**settings, faults=0.1)
    both = clean.merge(dirty, how="left", on=["date", *KEY], suffixes=("", "_dirty"))
    changed = (both.bid != both.bid_dirty) | (both.ask != both.ask_dirty)
    assert 0.05 < changed[both.bid_dirty.notna()].mean() < 0.1 < both.bid_dirty.isna().mean() + 0.05
    assert (dirty.ask == 0).any() and (dirty.bid > dirty.ask).any()
    assert dirty.groupby(["date", "expiry"]).strike.nunique().min() <= 2
    assert 0 < (both.spot_dirty / both.spot - 1).abs().max() < 0.01
    shorter = nr.synthetic_market(**settings | {"end": "2017-02-15"}, faults=0.1)
    pd.testing.assert_frame_equal(shorter, dirty[dirty.date <= "2017-02-15"])


@cache
def dense_days():
    """The test market's last days, with as many strikes as an index usually lists."""
    settings = {"start": "2016-04-01", "end": "2017-09-29", "seed": 1, "strike_step": 25}
    return nr.synthetic_market(chains=True, **settings).query("date >= '2017-09-01'")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_with_a_twentieth_of_the_quotes_spoilt_a_books_value_and_var_hold(seed):
    rng = np.random.default_rng(seed)
    days = dense_days()
    date = rng.choice(days.date.unique()[6:])
    clean = days[days.date == date]
    dirty = spoil(days, 0.05, 0.05, seed).query("date == @date")
    live = clean[clean.expiry > date]
    spoilt = live[live.ne(dirty.reindex(live.index))[["bid", "ask"]].any(axis=1)]
    # Half of the book is in the very contracts whose quotes are spoilt.
    held = pd.concat([spoilt.sample(6, random_state=rng), live.sample(6, random_state=rng)])
    quantity = rng.choice([-1, 1], len(held)) * rng.integers(1, 10, len(held))
    book = book_of(held, quantity)
    before, after = (nr.value_at_risk(market.model(), book, day) for day in (clean, dirty))
    assert abs(after.value - before.value) <= np.abs(quantity) @ (held.ask - held.bid)
    assert after.var == pytest.approx(before.var, rel=0.1)


@pytest.mark.slow
def test_a_history_of_dirty_chains_holds_its_level():
    chains = spoil(market.chains(), 0.05, 0.05, seed=0)
    tested = nr.run_backtest(chains, "2017-05-01", engines="fhs_iv", horizons=[1], levels=[0.95])
    assert 0.93 < tested.metrics["listed/SYN1/fhs_iv/h1/var95/coverage_mean"] < 0.97
    assert tested.metrics["listed/SYN1/fhs_iv/h1/skipped"] == 0


@pytest.mark.slow
def test_the_taiex_smile_has_no_hole_and_no_butterfly_arbitrage(shared_data):
    rows = pd.read_csv(shared_data / "txo_chains.csv.gz").query("'2016-08-15' < date < '2016-10'")
    history = prepare_market(read_quotes(rows), None).histories["TXO"]
    for chain in map(history.market, range(len(history))):
        days = chain.days[chain.expiry]
        assert chain.smile.volatility(days / 365, chain.m).min() > 0.03
        for expiry in chain.days:
            trusted = (days == expiry) & chain.tradable & (chain.is_call == (chain.m >= 0))
            if trusted.sum() >= 3:
                k = np.linspace(*np.exp(np.sort(chain.m[trusted])[[0, -1]]), 200)
                vols = chain.volatility(np.full(len(k), expiry), np.log(k))
                assert np.diff(black(True, 1.0, k, expiry, vols), 2).min() > -1e-12
