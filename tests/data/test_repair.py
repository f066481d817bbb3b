import numpy as np
import pandas as pd
import pytest

from nsde_risk.errors import InputError
from nsde_risk.io.limits import MAX_STRIKES
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.market.repair import repair_quotes
from tests.data.made_up_market import DATES, DIVIDEND, RATE, chain, surface


def two_days(frame):
    """Return the quotes of the first two days, shuffled."""
    return frame[frame.date <= DATES[1]].sample(frac=1, random_state=0).reset_index(drop=True)


def violated(result):
    """Return the number of violated constraints in each family that has any."""
    return dict(result.summary.query("violated > 0")[["family", "violated"]].to_numpy())


def assert_convex_and_monotone(frame, expiry, calls):
    """Check by hand, in the user's units, with no forward or discount."""
    for (_, is_call), rows in frame.dropna(subset="repaired_price").groupby([expiry, calls]):
        prices = rows.groupby(rows.strike.astype(float)).repaired_price
        assert (prices.max() - prices.min()).max() < 1e-8
        slopes = np.diff(prices.min()) / np.diff(prices.min().index)
        assert prices.min().min() >= 0
        assert np.diff(slopes).min() > -1e-7
        assert (slopes if is_call else -slopes).max() < 1e-7


def test_a_clean_chain_comes_back_as_it_was():
    frame = two_days(chain()).assign(note="mine")
    result = repair_quotes(frame)
    assert list(result.frame) == [*frame, "repaired_price"]
    assert result.frame.repaired_price.to_numpy() == pytest.approx(frame.price, abs=1e-9)
    assert (result.cost, violated(result)) == (0, {})


@pytest.mark.parametrize(("side", "strike"), [("put", 90), ("call", 110)])
def test_one_bad_price_is_repaired_with_its_other_side(side, strike):
    frame = two_days(chain())
    place = (frame.date == DATES[0]) & (frame.expiry == "2021-06-30") & (frame.strike == strike)
    frame.loc[place & (frame.type == side), "price"] += 0.5
    result = repair_quotes(frame)
    assert violated(result)["butterfly"] == violated(result)["same_strike"] == 1
    assert ((result.frame.repaired_price - frame.price).abs() > 1e-9).equals(place)
    today = result.frame[frame.date == DATES[0]]
    assert_convex_and_monotone(today, "expiry", today.type == "call")


def test_wide_quotes_give_way_before_tight_ones():
    strikes = [90, 100, 110]
    mid = np.array([12.0, 7.2, 2.0])
    half = np.array([0.5, 0.01, 0.5])
    frame = pd.DataFrame({"strike": strikes, "bid": mid - half, "ask": mid + half})
    frame = frame.assign(date="2021-01-04", expiry="2021-07-05", spot=100.0, type="call")
    assert repair_quotes(frame).frame.repaired_price.between(frame.bid, frame.ask).all()
    plain = repair_quotes(frame, use_spreads=False)
    assert plain.frame.repaired_price.to_numpy() == pytest.approx([12, 7, 2])
    assert plain.cost == pytest.approx(0.002)


def test_rows_without_a_price_are_kept_and_reported():
    frame = two_days(chain())
    frame.loc[7, "price"] = np.nan
    result = repair_quotes(frame)
    assert result.frame.repaired_price.isna().equals(frame.price.isna())
    assert result.quality.query("action == 'skipped'")["count"].sum() == 1


@pytest.mark.parametrize("by", ["moneyness", "strike"])
def test_a_repaired_surface_needs_no_second_repair(by):
    frame = two_days(surface(by))
    frame.loc[(frame.days == 120) & (frame.date == DATES[0]), "iv"] *= 0.65
    first = repair_quotes(frame)
    assert any(family.startswith("calendar") for family in violated(first))
    untouched = first.frame[frame.date == DATES[1]]
    assert untouched.repaired_iv.equals(frame.iv[frame.date == DATES[1]])
    second = repair_quotes(first.frame.assign(iv=first.frame.repaired_iv))
    assert violated(second) == {}
    assert list(second.frame) == list(first.frame)


def test_a_surface_gets_discounted_call_prices():
    frame = pd.DataFrame(
        {"days": [182.5], "strike": 100 * np.exp((RATE - DIVIDEND) / 2), "iv": 0.2}
    )
    frame = frame.assign(date="2021-01-04", spot=100.0, rate=RATE, dividend_yield=DIVIDEND)
    price = repair_quotes(frame).frame.repaired_price[0]
    assert price == pytest.approx(5.637197779701664 * np.exp(-DIVIDEND / 2))


def test_two_volatilities_at_one_strike_break_one_constraint():
    frame = pd.DataFrame({"moneyness": [0.9, 1.0, 1.0, 1.1], "iv": [0.2, 0.19, 0.21, 0.2]})
    result = repair_quotes(frame.assign(date="2021-01-04", spot=100.0, days=91))
    assert result.summary.iloc[-1].tolist() == ["same_strike", 1, 1]
    assert result.frame.repaired_iv.to_numpy() == pytest.approx(0.2, abs=1e-5)


def test_too_many_strikes_are_refused():
    frame = pd.DataFrame({"strike": 50 + np.arange(MAX_STRIKES + 1) / 500, "price": 60.0})
    with pytest.raises(InputError, match="limit"):
        repair_quotes(frame.assign(date="2021-01-04", expiry="2021-07-05", spot=100.0, type="call"))


def test_the_known_cost_of_the_arbitragerepair_sample(shared_data):
    result = repair_quotes(shared_data / "arbitrage_sample.csv")
    assert violated(result) == {"calendar_vertical": 9, "calendar_butterfly": 126}
    mid = result.frame.query("quote == 'mid'")[["repaired_price", "call_fv", "forward"]].astype(
        float
    )
    change = ((mid.repaired_price - mid.call_fv).abs() / mid.forward).sum()
    assert [result.cost, change] == pytest.approx([0.0336818730644] * 2, abs=1e-11)


def test_a_full_spx_chain_ends_arbitrage_free(shared_data):
    path = shared_data / "layouts" / "spx_full_chain.csv.gz"
    frame = repair_quotes(path, ReadSettings(date="2025-12-15")).frame
    assert len(frame) == 16401
    # SPX settles in the morning and SPXW at the close, so one date holds two expiries.
    frame = frame.assign(series=frame.contractSymbol.str[:-9])
    assert_convex_and_monotone(frame, "series", frame.type == "C")
    names = {"expiry_date": "expiry", "repaired_price": "price", "underlying_price": "spot"}
    output = frame[["strike", "type", "contractSymbol", *names]].rename(columns=names)
    output = output.dropna(subset="price")
    assert violated(repair_quotes(output, ReadSettings(date="2025-12-15"))) == {}


def test_rows_that_hold_several_quotes(shared_data):
    paired = repair_quotes(shared_data / "layouts" / "optionsdx.txt").frame
    assert (paired.repaired_price - paired.repaired_put_price).abs().median() > 1
    wide = repair_quotes(shared_data / "layouts" / "bloomberg_wide.xlsx").frame
    assert wide.repaired_iv.count() == 2 * 61 * 20
