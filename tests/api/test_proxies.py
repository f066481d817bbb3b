"""Underlyings with holes, short histories or only prices, beside others that have more."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.many_names import short_puts, stocks, with_holes
from nsde_risk import InputError, value_at_risk
from nsde_risk.api.market import MarketData
from nsde_risk.store.saved import SavedModel
from tests.frozen_model import book, saved

DATES = pd.bdate_range("2021-01-04", periods=400)
BETA = 1.5
RESIDUAL = 0.012


@cache
def returns():
    generator = np.random.default_rng(0)
    old, own, other = generator.standard_normal((3, len(DATES)))
    return pd.DataFrame(
        {"OLD": 0.01 * old, "NEW": BETA * 0.01 * old + RESIDUAL * own, "OTHER": 0.01 * other}, DATES
    )


def quotes(name, days=slice(None)):
    """Flat surfaces, whose volatility rises as spot falls."""
    moves = returns()[name]
    usual = moves.std() * np.sqrt(252)
    vol = usual * np.exp(lfilter([-1.0], [1, -0.95], moves))
    rows = pd.DataFrame({"spot": 100 * np.exp(moves.cumsum()), "iv": vol}).iloc[days]
    points = pd.DataFrame({"days": np.repeat([30, 91], 3), "moneyness": [0.9, 1.0, 1.1] * 2})
    return rows.rename_axis("date").reset_index().assign(underlying=name).merge(points, how="cross")


def prices(name):
    return quotes(name)[["date", "underlying", "spot"]].drop_duplicates()


def shares(**quantities):
    rows = ((name, "underlying", None, None, size) for name, size in quantities.items())
    return book(*rows).assign(currency="USD")


def risk(held, *market, **keys):
    keys = {"engine": "hs_iv", "calendar": "weekdays"} | keys
    return value_at_risk(None, held, list(market), **keys)


def scenario_returns(result):
    table = result.scenarios.set_index("date").filter(like="spot_move_")
    return np.log1p(table).rename(columns=lambda name: name.removeprefix("spot_move_"))


def test_a_new_listing_takes_the_likest_proxy_with_its_own_scale_and_residuals():
    market = quotes("OLD"), quotes("OTHER"), quotes("NEW", slice(-100, None))
    result = risk(shares(OLD=1, OTHER=1, NEW=1), *market)
    (row,) = result.proxies.itertuples()
    assert (row.underlying, row.proxy, row.given, row.moves) == ("NEW", "OLD", False, 300)
    assert any("filled from the proxy OLD (chosen)" in text for text in result.warnings)

    is_own = result.worst.date > DATES[300]
    assert result.worst.past_spot_move_NEW.notna().equals(is_own.rename(None))
    moves = scenario_returns(result)
    assert moves.OLD.tolist() == pytest.approx(returns().OLD[1:])
    assert moves.NEW[-99:].tolist() == pytest.approx(returns().NEW[-99:])
    filled = moves[:300]
    beta = np.polyfit(filled.OLD, filled.NEW, 1)[0]
    own_beta = np.polyfit(moves.OLD[-99:], moves.NEW[-99:], 1)[0]
    assert [beta, row.beta] == pytest.approx([own_beta, own_beta], abs=0.15)
    assert (filled.NEW - beta * filled.OLD).std() == pytest.approx(RESIDUAL, rel=0.15)
    assert result.scenarios[:300][["spot_move_NEW", "vol_move_NEW"]].corr().iloc[0, 1] < -0.8


def test_a_given_proxy_need_not_be_held_and_serves_a_single_day():
    market = quotes("OLD"), quotes("NEW", slice(-1, None))
    assert risk(shares(NEW=1), *market).var is None
    result = risk(shares(NEW=1), *market, proxies={"new": "old"})
    assert result.summary["proxies"] == {"NEW": "OLD"} and result.proxies.assumed.item()
    ratio = market[1].iv.iloc[-1] / market[0].iv.iloc[-1]
    assert scenario_returns(result).NEW.std() == pytest.approx(ratio * 0.01, rel=0.1)


@pytest.mark.parametrize(
    ("proxies", "message"),
    [
        ({"NEW": "NEW"}, "another underlying"),
        ({"NEW": "NONE"}, "NONE, which is neither in the market nor"),
        ("OLD", "proxies must be a mapping"),
    ],
)
def test_a_proxy_that_cannot_serve_is_refused(proxies, message):
    with pytest.raises(InputError, match=message):
        risk(shares(NEW=1), quotes("NEW", slice(-5, None)), proxies=proxies)


def test_the_moves_across_a_hole_add_up_to_the_real_one_unless_it_hides_a_split():
    kept = np.setdiff1d(np.arange(400), [392, 393, 394])
    holed = quotes("NEW", kept)
    moves = scenario_returns(risk(shares(OLD=1, NEW=1), quotes("OLD"), holed)).NEW
    assert len(moves) == 399
    assert moves[DATES[392] : DATES[395]].sum() == pytest.approx(returns().NEW[392:396].sum())

    holed.loc[holed.date > DATES[394], "spot"] /= 2
    moves = scenario_returns(risk(shares(OLD=1, NEW=1), quotes("OLD"), holed)).NEW
    assert len(moves) == 398 and moves.min() > -0.1


def test_a_few_old_holes_are_left_out_as_in_a_backtest():
    result = risk(shares(OLD=1, NEW=1), quotes("OLD"), quotes("NEW", np.arange(400) != 50))
    assert result.proxies.empty and len(result.scenarios) == 397


def test_a_stale_name_is_moved_with_its_proxy_to_the_others_date():
    result = risk(shares(OLD=1, NEW=1), quotes("OLD"), quotes("NEW", slice(-2)))
    assert result.forecast.date == f"{DATES[-1]:%F}"
    move = np.log(result.positions.price[1] / prices("NEW").spot.iloc[-3])
    assert move == pytest.approx(BETA * returns().OLD[-2:].sum(), abs=0.003)
    assert any("NEW has no market" in text and "with OLD" in text for text in result.warnings)
    with pytest.raises(InputError, match=r"NEW ends on.*too few days in common"):
        risk(shares(OLD=1, NEW=1), quotes("OLD"), quotes("NEW", slice(10)))


def test_a_closed_market_keeps_its_last_close():
    # New York was closed on the fourth of July 2022, and Frankfurt was open.
    market = [quotes("OLD").assign(underlying="DAX"), quotes("NEW").assign(underlying="SPX")]
    market[1] = market[1][market[1].date != pd.Timestamp("2022-07-04")]
    result = risk(shares(DAX=1, SPX=1), *market, date="2022-07-04", calendar=None)
    assert result.positions.price[1] == pytest.approx(
        prices("NEW").set_index("date").spot["2022-07-01"]
    )


def test_later_days_change_no_filled_move():
    market = quotes("OLD"), quotes("NEW", slice(-80, None))
    date = DATES[-20]
    whole = risk(shares(OLD=1, NEW=1), *market, date=date)
    cut = risk(shares(OLD=1, NEW=1), *(part[part.date <= date] for part in market))
    pd.testing.assert_frame_equal(whole.scenarios, cut.scenarios, check_exact=True)


def test_many_names_with_holes_keep_their_scenarios_and_their_var():
    whole = stocks(10)
    full = risk(short_puts(whole), whole)
    filled = risk(short_puts(whole), with_holes(whole, 4))
    assert len(filled.scenarios) >= 0.95 * 250
    assert (filled.value, filled.es) == pytest.approx((full.value, full.es), rel=0.1)


def test_a_proxys_own_earnings_are_not_passed_on():
    old = quotes("OLD")
    old.loc[old.date > DATES[100], "spot"] *= 0.75
    events = pd.DataFrame({"date": [DATES[100]], "underlying": "OLD", "time": "after_close"})
    data = MarketData(
        SavedModel(), [old, quotes("NEW", slice(-60, None))], None, None, None, events
    )
    new = data.current(["NEW", "OLD"], proxies={}).histories["NEW"]
    assert np.diff(np.log(new.spot)).min() > -0.1


@pytest.mark.parametrize("layout", ["rows of the surface", "a table", "a file named for it"])
def test_a_stock_with_only_prices_has_the_risk_of_its_returns(layout, tmp_path):
    market = [
        quotes("OLD"),
        prices("NEW").rename(columns={"underlying": "ticker", "spot": "price"}),
    ]
    if layout == "rows of the surface":
        market = [pd.concat([quotes("OLD"), prices("NEW")])]
    elif layout == "a file named for it":
        market[1] = tmp_path / "NEW.csv"
        closes = prices("NEW").set_index("date")[["spot"]].set_axis(["Close"], axis=1)
        closes.assign(Open=1, Volume=5)[::-1].to_csv(market[1])
    result = risk(shares(OLD=-1, NEW=1), *market)
    spots = np.exp(returns().sum()) * 100
    pnl = np.expm1(returns()[1:]) @ (spots * [-1, 1, 0])
    assert result.var == pytest.approx(-np.sort(pnl)[3])
    assert "vol_move_NEW" not in result.scenarios


def test_prices_alone_serve_the_default_engine_and_show_a_split():
    closes = prices("NEW")
    closes.loc[closes.date >= DATES[200], "spot"] /= 4
    result = value_at_risk(saved(), shares(NEW=1), closes, scenarios=4000)
    normal = 2.33 * returns().NEW.std() * closes.spot.iloc[-1]
    assert result.var == pytest.approx(normal, rel=0.3)
    assert any("a split is not counted" in text for text in result.warnings)


def test_prices_are_no_market_for_options_and_must_be_sound():
    with pytest.raises(InputError, match="'NEW' has only prices in the market"):
        risk(book(("NEW", "put", "2022-12-16", 100.0, 1)), prices("NEW"))
    with pytest.raises(InputError, match="NEW has 5 prices and no option quotes"):
        risk(shares(NEW=1), prices("NEW")[:5])
    with pytest.raises(InputError, match="has a second, different price on 2021-01-04"):
        risk(shares(NEW=1), pd.concat([prices("NEW"), prices("NEW")[:1].assign(spot=1)]))


def test_hiding_a_real_stocks_history_leaves_its_var_about_as_it_was(shared_data):
    market = pd.read_csv(shared_data / "earnings_surface.csv.gz").query("date > '2019-10'")
    held = shares(AAPL=100, IBM=-100)
    is_hidden = (market.underlying == "AAPL") & (market.date < market.date.unique()[-60])
    keys = {"engine": "fhs_iv", "calendar": None}
    whole = risk(held, market, **keys)
    filled = risk(held, market[~is_hidden], **keys)
    assert filled.underlyings["var"][0] == pytest.approx(whole.underlyings["var"][0], rel=0.35)
    assert filled.var == pytest.approx(whole.var, rel=0.35)


def test_a_stock_with_only_prices_has_its_past_jumps_on_an_eve_and_not_before():
    closes = prices("NEW")
    eves = DATES[[80, 143, 206, 269, 332, 395]]
    for eve, jump in zip(eves, [1.08, 0.91, 0.93, 1.1, 0.92, 1.0], strict=True):
        closes.loc[closes.date > eve, "spot"] *= jump
    events = pd.DataFrame({"date": eves, "underlying": "NEW", "time": "after_close"})

    def var_share(market, date, **keys):
        result = value_at_risk(saved(), shares(NEW=1), market, date=date, **keys)
        return result.var / result.value

    for date in DATES[340], DATES[385]:
        ordinary = var_share(closes, date, events=events)
        assert ordinary == pytest.approx(var_share(prices("NEW"), date), rel=0.1)
    on_the_eve = var_share(closes, eves[-1], events=events)
    assert on_the_eve > 2.5 * var_share(prices("NEW"), eves[-1])
