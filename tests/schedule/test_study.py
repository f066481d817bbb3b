"""Events and closures through a whole study: no look-ahead, and one answer from every door."""

from functools import cache

import pandas as pd
import pytest

import nsde_risk as nr

pytestmark = pytest.mark.slow

MARKET = {"small": True, "start": "2017-09-01", "end": "2019-01-25", "days": (30, 60, 91)}
EVE = "2019-01-16"
ENGINES = ["nsde_adaptive", "nsde_filtered"]
BOOK = pd.DataFrame({"type": ["call", "put"], "quantity": 1}).assign(
    underlying="SYN1", expiry="2019-02-15", strike=2000, multiplier=100
)


@cache
def backtest(is_changed=False):
    market = nr.synthetic_market(**MARKET, underlyings=["SYN1"], earnings=True, closures=True)
    if is_changed:
        market.loc[market.date > EVE, ["spot", "iv"]] *= [0.93, 1.2]
    spot = market.spot[market.date == EVE].iloc[0]
    book = BOOK.assign(strike=round(spot))
    events = pd.DataFrame(market.attrs["events"])
    result = nr.run_backtest(
        market,
        "2019-01-11",
        engines=ENGINES,
        book=book,
        horizons=[1, 3],
        levels=[0.99],
        scenarios=500,
        dataset={"events": events},
        dynamics={"epochs": 2, "width": 8, "index_width": 4, "ensemble": 1},
        factors={"secondary": 3},
        train="needed",
    )
    return result, book


def forecasts(is_changed=False):
    table = backtest(is_changed)[0].forecasts().query("portfolio == 'total'")
    return table.set_index(["engine", "horizon", "date"]).sort_index()["var"]


def test_later_data_change_no_forecast():
    clean, changed = forecasts(), forecasts(is_changed=True)
    is_known = clean.index.get_level_values("date") <= EVE
    assert is_known.sum() == 16
    pd.testing.assert_series_equal(clean[is_known], changed[is_known], check_exact=True)
    assert (clean[~is_known] != changed[~is_known]).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_saved_model_keeps_its_calendar_and_gives_the_backtests_var(engine, tmp_path):
    result, book = backtest()
    nr.save_model(result.model, tmp_path / "model")
    risk = nr.value_at_risk(tmp_path / "model", book, date=EVE, engine=engine)
    by_date = forecasts()[engine, 1]
    assert risk.var == pytest.approx(by_date[EVE], rel=1e-9)
    assert not any("bad print" in warning for warning in risk.warnings)
    assert risk.var > 1.3 * by_date["2019-01-15"]
