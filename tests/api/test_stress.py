"""Stress periods, replayed days and the user's own shocks."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nsde_risk import InputError, value_at_risk
from tests.frozen_model import BOOK, LAST_DAY, book, saved, surfaces
from tests.listed import market as listed

pytestmark = pytest.mark.slow

HISTORY = saved().histories["SYN1"]
SPOT = HISTORY.spot[-1]
DATES = pd.DatetimeIndex(HISTORY.dates)
RETURNS = pd.Series(HISTORY.spot, DATES).pct_change().dropna()
SHARE = book(("SYN1", "underlying", None, None, 1))


def risk(positions=SHARE, market=None, **keys):
    return value_at_risk(saved(), positions, market, **{"engine": "fhs_iv"} | keys)


def test_a_period_gives_the_quantile_of_its_own_returns():
    result = risk(stress_period=["2016-03-01", "2016-10-31"], level=0.95)
    own = RETURNS["2016-03-01":"2016-10-31"]
    assert result.stressed.scenarios.date.tolist() == own.index.tolist()
    np.testing.assert_allclose(result.stressed.scenarios.pnl, SPOT * own)
    assert result.summary["stressed_var"] == pytest.approx(-SPOT * np.sort(own)[len(own) // 20])
    assert result.summary["stressed_es"] > result.summary["stressed_var"]
    assert "stressed_var" not in risk().summary


@pytest.mark.parametrize("side", [1, -1])
def test_the_worst_year_is_this_books(side):
    years = [
        side * RETURNS[start : start + pd.Timedelta(days=364)]
        for start in RETURNS[: DATES[-1] - pd.Timedelta(days=364)].index
    ]
    worst = max(-np.sort(year)[len(year) // 20] for year in years)
    result = risk(SHARE.assign(quantity=side), stress_period="worst", level=0.95)
    assert result.stressed.var == pytest.approx(SPOT * worst)
    again = risk(
        SHARE.assign(quantity=side), stress_period=result.summary["stress_period"], level=0.95
    )
    assert again.stressed.es == result.stressed.es


@pytest.mark.parametrize("engine", ["nsde_adaptive", "nsde", "fhs_iv", "hs_iv"])
def test_every_scenario_shows_the_day_that_it_replays(engine):
    result = risk(engine=engine)
    real = RETURNS[result.scenarios.date].to_numpy()
    assert np.corrcoef(real, result.scenarios.spot_move_SYN1)[0, 1] > 0.85
    assert (RETURNS[result.worst.date[:5]] < -0.005).all()


def test_a_replayed_day_gives_that_days_real_pnl():
    """Today's chain is made that of the day before it, 26 weeks on."""
    before = "2017-03-21"
    day = "2017-03-22"
    shift = pd.Timedelta(weeks=26)
    old = listed.day(before)
    change = (listed.mids()[day] - listed.mids()[before]).dropna()
    rows = change.reset_index().assign(underlying="SYN1").sample(40, random_state=0)
    sizes = np.random.default_rng(0).integers(-10, 11, len(rows))
    held = listed.book_of(rows.assign(expiry=rows.expiry + shift), sizes)
    today = old.drop(columns="mid").assign(date=old.date + shift, expiry=old.expiry + shift)
    fx = pd.DataFrame({"date": listed.chains().date.unique(), "pair": "EURUSD", "rate": 1.0})
    fx.loc[fx.date == day, "rate"] = 1.02
    keys = {"engine": "hs_iv", "replay": day, "currency": "USD", "fx": fx}
    result = value_at_risk(listed.model(), held.assign(currency="EUR"), today, **keys)
    real = 1.02 * (result.value + sizes @ rows.mid) - result.value
    assert result.shocks.pnl[0] == pytest.approx(real, abs=1e-3 * np.abs(sizes * rows.mid).sum())


@pytest.mark.parametrize("marks", ["quotes", "lattice"])
def test_shocks_are_blacks_prices_at_the_stated_volatilities(marks):
    market = surfaces(LAST_DAY).assign(iv=0.2, rate=0.0, dividend_yield=0.0, spot=2000.0)
    held = book(("SYN1", "put", "2017-10-28", 1800.0, 1), ("SYN2", "underlying", None, None, 1))
    shocks = pd.DataFrame(
        [
            ("crash", "", "-10%", "5%", "", ""),
            ("crash", "SYN2", "-20%", "", "", ""),
            ("skew", "syn1", "", "", "3%", ""),
            ("term", "", "", "", "", "8%"),
        ],
        columns=["name", "underlying", "spot", "vol", "skew", "term"],
    )
    table = risk(held, market, shocks=shocks, marks=marks).shocks
    prices = listed.black(
        False, np.array([1800, 2000, 2000, 2000]), 1800, 120, np.array([0.25, 0.23, 0.24, 0.2])
    )
    assert table.name.tolist() == ["crash", "skew", "term"]
    np.testing.assert_allclose(table.pnl_SYN1, prices[:3] - prices[3], atol=1e-6)
    np.testing.assert_allclose(table.pnl - table.pnl_SYN1, [-400, 0, 0], atol=1e-9)


def test_a_currency_is_shocked_like_an_underlying():
    fx = pd.DataFrame({"date": DATES, "pair": "EURUSD", "rate": 1.25})
    shocks = pd.DataFrame(
        {"name": "both", "underlying": ["", "EUR", "SPX"], "spot": [0.1, -0.2, 0]}
    )
    result = risk(SHARE.assign(currency="EUR"), currency="USD", fx=fx, shocks=shocks)
    assert result.summary["shocks"] == pytest.approx({"both": 1.25 * SPOT * (1.1 * 0.8 - 1)})
    assert "shocks names SPX" in " ".join(result.warnings)


def test_a_period_beyond_the_history_is_cut_with_a_warning():
    result = risk(BOOK, stress_period=("2015-01-01", "2018-01-01"), date="2017-06-15", horizon=5)
    assert result.summary["stress_period"] == [f"{DATES[1]:%F}", "2017-06-15"]
    assert "stress_period is cut" in " ".join(result.warnings)


def test_the_worst_year_says_what_it_could_not_search():
    one, two = saved().histories.values()
    model = replace(saved(), histories={"SYN1": one, "SYN2": two[60:]})
    result = value_at_risk(model, BOOK, engine="fhs_iv", stress_period="worst")
    assert f"sought from {two.dates[60]} on, and not from 2016-01" in " ".join(result.warnings)


def table(**columns):
    return {"shocks": pd.DataFrame(columns)}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stress_period": ["2008-01-01", "2008-12-31"]}, "has 0 moves.*runs from 2016-01"),
        ({"stress_period": ["2016-03-01", "2016-03-31"]}, "has 23 moves.*99% level needs 100"),
        ({"stress_period": "lehman"}, "worst, or two dates"),
        ({"stress_period": ["2016-12-01", "2016-03-01"]}, "before it starts"),
        ({"stress_period": ["2016-03-01", "soon"]}, "must be a date"),
        ({"replay": "2016-03-05"}, "not in the history, which has 2016-03-04 and 2016-03-07"),
        ({"replay": ["2017-06-20"], "date": "2017-06-15"}, "valuation date, 2017-06-15"),
        ({"replay": LAST_DAY, "horizon": 2}, "no 2-day move"),
        (table(spot=[-10]), "row 1, column 'spot'.*too large for a fraction"),
        (table(spot=["-100%"]), "fall of 100%"),
        (table(spot=[0.1], vola=[0.1]), "'vola' has numbers"),
        (table(spot=["0.1", "#REF!"]), "row 2, column 'spot'"),
        (table(name=["a"]), "needs a column spot"),
        (table(name=["a", "a"], spot=[0.1, 0.2]), "'a' has two rows"),
        (table(date=["2016-03-04"], spot=[0.1]), "takes no underlying or shock"),
    ],
)
def test_what_cannot_be_stressed_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        risk(**keys)


def test_a_split_is_no_stress():
    sessions = HISTORY.session_numbers + 10_000 * (np.arange(len(HISTORY)) >= 100)
    spot = HISTORY.spot * np.where(np.arange(len(HISTORY)) < 100, 2, 1)
    history = replace(
        HISTORY, spot=spot, sessions=sessions, calendar=listed.model().histories["SYN1"].calendar
    )
    model = replace(saved(), histories={"SYN1": history})
    result = value_at_risk(model, SHARE, stress_period=[DATES[0], DATES[-1]], horizon=3)
    assert result.stressed.scenarios.spot_move_SYN1.min() > -0.3
