import numpy as np
import pandas as pd
import pytest

import nsde_risk as nr
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import prepare_market
from tests import frozen_model
from tests.listed.market import flat_chain

pytestmark = pytest.mark.slow

LAST = "2017-10-31"
BOOK = frozen_model.book(("SYN1", "underlying", None, None, 100))


@pytest.fixture
def market():
    return frozen_model.surfaces("2017-07-03", LAST).query("underlying == 'SYN1'").copy()


def risk(market, **keys):
    return nr.value_at_risk(frozen_model.saved(), BOOK, market, **keys)


@pytest.mark.parametrize("engine", ["nsde_adaptive", "fhs_iv"])
@pytest.mark.parametrize("dates", [["2017-10-26"], ["2017-10-25", "2017-10-26"]])
def test_a_false_close_that_was_taken_back_is_left_out(market, engine, dates):
    clean = risk(market, engine=engine)
    market.loc[market.date.isin(pd.to_datetime(dates)), "spot"] *= 0.88
    result = risk(market, engine=engine)
    assert result.var == pytest.approx(clean.var, rel=0.15)
    assert any(dates[0] in text and "false" in text for text in result.summary["warnings"])
    (found,) = (row for row in result.summary["quality"] if row["check"] == "spike")
    assert found["last_date"] == dates[-1]


def test_it_is_left_out_even_where_it_bends_the_surface(market):
    clean = risk(market)
    market.loc[market.date == "2017-10-26", ["spot", "iv"]] *= [0.88, 1.3]
    assert risk(market).var == pytest.approx(clean.var, rel=0.15)


def test_on_its_own_day_it_cannot_be_known_and_draws_a_warning(market):
    market.loc[market.date == "2017-10-26", "spot"] *= 0.88
    then = risk(market, date="2017-10-26")
    alone = risk(market[market.date <= "2017-10-26"])
    assert then.var == alone.var
    assert any("2017-10-26" in text and "bad print" in text for text in then.warnings)


def test_it_is_found_between_the_saved_days_and_the_markets(market):
    market.loc[market.date == "2017-07-03", "spot"] *= 0.88
    assert any("2017-07-03" in text and "false" in text for text in risk(market).warnings)


@pytest.mark.parametrize(("ratio", "name"), [(2, "2:1"), (1.5, "1.5:1"), (0.1, "1:10")])
def test_a_split_is_no_return(market, ratio, name):
    clean = risk(market, engine="fhs_iv")
    market.loc[market.date >= "2017-08-08", "spot"] /= ratio
    result = risk(market, engine="fhs_iv")
    assert result.es * ratio == pytest.approx(clean.es, rel=0.03)
    assert any("2017-08-08" in text and name in text for text in result.warnings)


def test_a_crash_is_kept(market):
    clean = risk(market)
    market.loc[market.date >= "2017-10-26", ["spot", "iv"]] *= [0.88, 1.8]
    result = risk(market)
    assert result.var > 2 * clean.var and "spike" not in set(result.quality.check)


def test_the_backtest_leaves_a_false_day_out_from_the_day_that_shows_it():
    quotes = frozen_model.surfaces("2016-01-01").query("underlying == 'SYN1'")
    bad = quotes.assign(spot=quotes.spot.mask(quotes.date == "2017-06-13", quotes.spot * 0.88))
    clean, dirty = (
        nr.run_backtest(q, "2017-06-01", engines="fhs_iv", book=BOOK, horizons=[1], levels=[0.95])
        .forecasts()
        .set_index("date")["var"]
        for q in (quotes, bad)
    )
    pd.testing.assert_series_equal(dirty[:"2017-06-12"], clean[:"2017-06-12"])
    assert dirty["2017-06-13"] > 2 * clean["2017-06-13"]
    np.testing.assert_allclose(dirty["2017-06-14":], clean["2017-06-14":], rtol=0.15)


def test_a_halved_spot_looks_like_a_split_whether_or_not_it_comes_back():
    quotes = frozen_model.surfaces("2017-01-01").query("underlying == 'SYN1'")
    known = []
    for false in quotes.date == "2017-06-13", quotes.date >= "2017-06-13":
        bad = read_quotes(quotes.assign(spot=quotes.spot.mask(false, quotes.spot / 2)))
        history = prepare_market(bad, np.datetime64("2017-06-01")).histories["SYN1"]
        known.append(history.until(np.datetime64("2017-06-13")).as_known().is_move.tolist())
    assert known[0] == known[1] and not known[0][-1]


def test_restated_strikes_break_the_history_and_new_listings_do_not():
    grid = np.arange(2100.0, 2501, 50)
    vols = {30: 0.2, 60: 0.2, 90: 0.2}
    listings = [
        grid,
        np.arange(2000.0, 2601, 25),
        np.union1d(grid, (np.arange(2000, 2601, 25) * 0.981).round(1)),
    ]
    chains = [
        flat_chain(f"2017-07-1{n}", 2300.0 + n, {days - n: v for days, v in vols.items()}, strikes)
        for n, strikes in enumerate(listings)
    ]
    prepared = prepare_market(read_quotes(pd.concat(chains)), None)
    assert prepared.histories["SYN1"].is_move.tolist() == [True, False]
    assert "0.9810" in prepared.quality.query("check == 'adjustment'").detail.item()


def test_what_the_readers_warn_of_reaches_the_summary(market):
    book = BOOK.assign(trader="a")
    result = nr.value_at_risk(frozen_model.saved(), book, market)
    assert any("trader" in text for text in result.summary["warnings"])


@pytest.mark.parametrize("count", [2, 10, 15])
@pytest.mark.parametrize("vol", [9.0, 999.0, np.inf])
def test_a_day_with_impossible_volatilities_is_named_and_spoils_no_other(count, vol):
    clean = frozen_model.surfaces("2017-03-01").query("underlying == 'SYN1'")
    quotes = clean.copy()
    quotes.loc[quotes.index[quotes.date == "2017-06-14"][:count], "iv"] = vol
    book = frozen_model.book(("SYN1", "call", "2017-10-20", 2300, -1))
    before, after = (nr.value_at_risk(frozen_model.saved(), book, q) for q in (clean, quotes))
    assert after.var == pytest.approx(before.var, rel=0.05)
    assert (after.quality.date == "2017-06-14").any()
    assert vol == np.inf or any("2017-06-14" in text for text in after.warnings)


def test_many_impossible_days_are_a_change_of_unit():
    quotes = frozen_model.surfaces("2017-03-01").query("underlying == 'SYN1'").copy()
    quotes.loc[quotes.date > "2017-06-01", "iv"] *= 100
    book = frozen_model.book(("SYN1", "call", "2017-10-20", 2300, -1))
    with pytest.raises(nr.InputError, match=r"on 21 of \d+ days. Use one unit"):
        nr.value_at_risk(frozen_model.saved(), book, quotes)


def test_a_repaired_day_is_named_whether_it_is_given_or_saved(tmp_path):
    market = frozen_model.surfaces("2016-01-01", underlyings=["SYN1"])
    clean = nr.value_at_risk(None, BOOK, market, engine="hs_iv")
    assert not any("repaired" in text for text in clean.warnings)
    dented = (market.date == "2017-05-10") & (market.days == 182) & (market.delta == 0.5)
    market.loc[dented, "iv"] *= 1.14

    given = nr.value_at_risk(None, BOOK, market, engine="hs_iv")
    (warning,) = (text for text in given.warnings if "arbitrage was repaired" in text)
    assert "2017-05-10 (a volatility moved by" in warning
    nr.save_model(nr.fit(market, engines=["hs_iv"], train="needed"), tmp_path)
    assert warning in nr.value_at_risk(tmp_path, BOOK, engine="hs_iv").warnings
