"""Marks on the day's quotes, on its smile and on the book's own prices."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, siegelslopes

import nsde_risk as nr
from tests import frozen_model
from tests.listed import market
from tests.listed.market import black, book_of, flat_chain

DATE = "2017-07-03"
SPOT = 2300.0
STRIKES = np.arange(2000.0, 2601, 20)
VOLS = {4: 0.10, 32: 0.14, 109: 0.18, 200: 0.2}


def risk(book, quotes, date=DATE, **keys):
    """Measure a book on these quotes, with the frozen model's history."""
    return nr.value_at_risk(frozen_model.saved(), book, quotes, date=date, engine="fhs_iv", **keys)


def test_every_contract_with_a_bid_is_marked_at_its_mid():
    quotes = market.day(DATE)
    live = quotes[quotes.expiry > DATE]
    positions = risk(book_of(live), quotes).positions
    has_bid = (live.bid > 0).to_numpy()
    np.testing.assert_allclose(positions.price[has_bid], live.mid[has_bid], atol=1e-9)
    assert set(positions.mark_source[has_bid]) == {"quote"}
    assert set(positions.quote_fault[~has_bid]) == {"no_bid"}
    assert positions.price.between(0, live.ask.to_numpy()).all()


def test_hidden_strikes_are_marked_inside_their_spread():
    chain = nr.synthetic_market(chains=True, start=DATE, end=DATE, strike_step=5)
    hidden = chain.groupby("expiry").strike.rank(method="dense") % 5 == 3
    rows = chain[hidden & ((chain.type == "call") == (chain.strike > chain.spot))]
    positions = risk(book_of(rows), chain[~hidden]).positions
    assert set(positions.mark_source) == {"smile"}
    assert positions.price.between(rows.bid.to_numpy(), rows.ask.to_numpy()).mean() > 0.95


def test_a_four_day_put_has_the_greeks_of_its_own_quote():
    chain = flat_chain(DATE, SPOT, VOLS, STRIKES)
    put = chain.query("type == 'put' and strike == 2280").head(1)
    (marked,) = risk(book_of(put), chain).positions.itertuples()
    total = 0.1 * np.sqrt(4 / 365)
    d1 = np.log(SPOT / 2280) / total + total / 2
    assert marked.iv == pytest.approx(0.1, abs=1e-7)
    assert marked.delta == pytest.approx(norm.cdf(d1) - 1, abs=1e-5)
    assert marked.gamma == pytest.approx(norm.pdf(d1) / SPOT / total, rel=1e-3)
    assert marked.vega == pytest.approx(SPOT * norm.pdf(d1) * np.sqrt(4 / 365) / 100, rel=1e-5)
    assert marked.theta == pytest.approx(black(False, SPOT, 2280, 3, 0.1) - marked.price, rel=1e-3)
    (old,) = risk(book_of(put), chain, marks="lattice").positions.itertuples()
    assert old.mark_source == "lattice" and old.price > 1.5 * marked.price


def test_an_expiry_that_is_not_listed_lies_between_its_neighbours_in_total_variance():
    book = book_of(flat_chain(DATE, SPOT, {18: 0.1}, np.array([2310.0])))
    positions = risk(book, flat_chain(DATE, SPOT, VOLS, STRIKES)).positions
    vol = np.sqrt((4 * 0.10**2 + 32 * 0.14**2) / 2 / 18)
    expected = black(np.array([True, False]), SPOT, 2310, 18, vol)
    np.testing.assert_allclose(positions.price, expected, rtol=1e-3)


def test_the_books_own_prices_set_the_marks_and_the_volatilities():
    rows = flat_chain(DATE, SPOT, {32: 0.25}, np.array([2300.0, 2400.0]))
    book = book_of(rows).assign(price=rows.price.mask(rows.index == 1))
    result = risk(book, flat_chain(DATE, SPOT, VOLS, STRIKES), marks="book")
    assert result.positions.mark_source.tolist() == ["book", "quote", "book", "book"]
    assert result.positions.iv[:3].tolist() == pytest.approx([0.25, 0.14, 0.25], abs=1e-6)
    assert result.positions.price[3] == rows.price[3]
    assert any("No price in the book" in text and "row 2" in text for text in result.warnings)
    with pytest.raises(nr.InputError, match="price"):
        risk(book_of(rows), None, date=None, marks="book")


def test_prices_for_a_whole_contract_draw_a_warning():
    chain = flat_chain(DATE, SPOT, VOLS, STRIKES)
    rows = chain.query("strike == 2300").head(2)
    result = risk(book_of(rows).assign(price=10 * rows.price), chain, marks="book")
    assert any("far from the market" in text for text in result.warnings)


def test_a_last_price_below_intrinsic_value_takes_the_smile():
    chain = flat_chain(DATE, SPOT, VOLS, STRIKES)
    stale = (chain.type == "put") & (chain.strike == 2600) & (chain.expiry == "2017-08-04")
    chain.loc[stale, "price"] = 297.0
    result = risk(book_of(chain[stale]), chain)
    assert result.value == pytest.approx(black(False, SPOT, 2600, 32, 0.14), abs=1e-3)
    assert result.positions.quote_fault[0] == "out_of_bounds"
    assert result.positions.delta[0] == pytest.approx(-1, abs=0.01)
    assert 0 < result.var < 100


def test_morning_and_afternoon_contracts_of_one_date_take_their_own_quotes():
    late = flat_chain(DATE, SPOT, {18: 0.16, 109: 0.18}, STRIKES, root="SPXW")
    early = flat_chain(DATE, SPOT, {18: 0.14}, STRIKES, root="SPX")
    chain = pd.concat([late, early], ignore_index=True)
    rows = chain[chain.expiry == "2017-07-21"].query("strike == 2300 and type == 'call'")
    named = risk(book_of(rows).assign(root=rows.root), chain)
    assert named.positions.price.tolist() == pytest.approx(rows.price.tolist())
    unnamed = risk(book_of(rows), chain)
    assert unnamed.positions.price.tolist() == pytest.approx([rows.price.iloc[1]] * 2)
    assert any("morning" in text for text in unnamed.warnings)
    assert not any("morning" in text for text in named.warnings)


@pytest.mark.parametrize("marks", ["quotes", "lattice"])
def test_a_contract_that_expires_today_is_worth_its_payoff_and_has_no_risk(marks):
    book = frozen_model.book(("SYN1", "put", DATE, 2350, 2), ("SYN1", "call", DATE, 2350, 1))
    result = risk(book, flat_chain(DATE, SPOT, VOLS, STRIKES), marks=marks)
    assert result.value == pytest.approx(100) and result.var == pytest.approx(0, abs=1e-9)
    assert set(result.positions.mark_source) == {"intrinsic"}
    assert not result.positions.delta.any() and not result.stress.pnl.any()


def test_the_full_spx_chain_is_marked_inside_its_spreads(shared_data):
    chain = pd.read_csv(shared_data / "layouts" / "spx_full_chain.csv.gz").assign(underlying="SYN1")
    series = chain.contractSymbol.str[:-9]
    hidden = chain.groupby(series).strike.rank(method="dense") % 5 == 0
    outside = (chain.type == "C") == (chain.strike > chain.underlying_price)
    two_sided = (chain.bid_price > 0) & (chain.ask_price >= chain.bid_price)
    rows = chain[two_sided & (outside | ~hidden)].reset_index()
    book = rows[["underlying", "expiry_date", "strike", "type"]]
    book = book.assign(root=rows.contractSymbol.str[:-15], quantity=1, multiplier=1)
    positions = risk(book, chain[~hidden], date="2025-12-15").positions
    inside = positions.price.between(rows.bid_price - 1e-9, rows.ask_price + 1e-9)
    was_hidden, is_outside = (flag[rows["index"]].to_numpy() for flag in (hidden, outside))
    assert inside[was_hidden].mean() >= 0.99 and inside[is_outside & ~was_hidden].mean() >= 0.998

    # In the money, many of the quotes are stale. Put-call parity tells which, without a smile.
    rows = rows.assign(series=series[rows["index"]].to_numpy(), mark=positions.price, inside=inside)
    rows = rows.assign(mid=(rows.bid_price + rows.ask_price) / 2, root=book.root)
    pairs = rows[~is_outside].merge(
        rows[is_outside], on=["root", "expiry_date", "strike"], suffixes=("", "_twin")
    )
    sign = np.where(pairs.type == "C", 1, -1)
    pairs = pairs.assign(gap=sign * (pairs.mid - pairs.mid_twin))
    for _, expiry in pairs.groupby(["root", "expiry_date"]):
        slope, intercept = siegelslopes(expiry.gap, expiry.strike)
        pairs.loc[expiry.index, "parity"] = intercept + slope * expiry.strike
    spreads = pairs.ask_price - pairs.bid_price + pairs.ask_price_twin - pairs.bid_price_twin
    holds = (pairs.gap - pairs.parity).abs() <= spreads / 2
    assert holds.mean() < 0.92 and pairs.inside[holds].mean() >= 0.999
    error = sign * (pairs.mark - pairs.mark_twin) - pairs.parity
    assert (error.abs() < 2 * spreads).mean() >= 0.999
    assert (error.abs() < 0.1 * pairs.mark).all()
