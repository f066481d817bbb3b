from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exchange_calendars import get_calendar

import nsde_risk as nr
from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.calendars import Calendar, calendar_name, choose_calendar
from nsde_risk.market.prepare.histories import prepare_market
from tests import frozen_model

CALL = ("SYN1", "call", "2018-06-15", 2300, 1)
# The New York Stock Exchange's published closures.
CLOSED_2019 = ["01-01", "01-21", "02-18", "04-19", "05-27", "07-04", "09-02", "11-28", "12-25"]


def days(first, last, frequency="B"):
    """Return the dates from the first to the last, by default only the weekdays."""
    return pd.date_range(first, last, freq=frequency).to_numpy("datetime64[D]")


@pytest.mark.parametrize(
    ("name", "date", "horizon", "end"),
    [
        ("XNYS", "2019-12-31", 1, "2020-01-02"),
        ("XNYS", "2019-04-17", 2, "2019-04-22"),
        ("XEUR", "2019-04-17", 2, "2019-04-23"),
        ("XSHG", "2018-02-14", 1, "2018-02-22"),
        ("24/7", "2019-12-31", 5, "2020-01-05"),
        ("weekdays", "2019-12-31", 1, "2020-01-02"),
    ],
)
def test_a_horizon_ends_on_a_trading_day(name, date, horizon, end):
    assert str(Calendar(name).following(np.datetime64(date), horizon)[-1]) == end


def test_a_calendar_is_told_from_the_name_or_from_the_dates():
    closed = np.array([f"2019-{day}" for day in CLOSED_2019], "datetime64[D]")
    new_york = np.setdiff1d(days("2019-01-01", "2019-12-31"), closed)
    assert choose_calendar("ACME", new_york).name == "XNYS"
    assert choose_calendar("SX5E INDEX", new_york).name == "XEUR"
    assert choose_calendar("COIN", days("2019-01-01", "2019-03-01", "D")).name == "24/7"
    made_up = choose_calendar("SYN1", frozen_model.saved().histories["SYN1"].dates)
    assert made_up.name == "weekdays" and {101, 1226} <= set(made_up.closed)


def test_names_are_checked():
    assert calendar_name("nyse", "calendar") == "XNYS"
    with pytest.raises(nr.InputError, match=r"dataset.calendar must be .* not 'Mars'"):
        nr.fit(frozen_model.surfaces("2017-06-01"), dataset={"calendar": "Mars"})


@pytest.mark.parametrize(
    ("calendar", "end"), [(None, "07-04"), ("XNYS", "07-05"), ("24/7", "07-04")]
)
def test_var_ages_contracts_to_the_next_trading_day(calendar, end):
    market = frozen_model.surfaces("2017-07-03", "2017-07-03")
    book = frozen_model.book(CALL)
    risk = nr.value_at_risk(frozen_model.saved(), book, market, engine="hs_iv", calendar=calendar)
    assert risk.forecast.horizon_date == f"2017-{end}"


def test_a_move_over_two_trading_days_is_no_daily_move():
    quotes = frozen_model.surfaces("2016-01-01").query("underlying == 'SYN1'")
    sparse = quotes[quotes.date.dt.day_of_week.isin([0, 2, 4])]
    history = prepare_market(read_quotes(sparse), None).histories["SYN1"]
    starts = pd.DatetimeIndex(history.dates[:-1][history.is_move])
    assert set(starts.day_of_week) == {4} and len(starts) > 70
    later = history.later(5)
    week = (history.dates[later] - history.dates)[later >= 0].astype(int)
    assert np.median(week) == 7


def test_the_backtest_tests_each_horizon_on_days_that_far_apart():
    quotes = frozen_model.surfaces("2016-01-01").query("underlying == 'SYN1'")
    quotes = quotes[(quotes.date < "2017-06-01") | quotes.date.dt.day_of_week.isin([0, 2, 4])]
    result = nr.run_backtest(quotes, "2017-06-01", engines="hs_iv", horizons=[1, 2], levels=[0.9])
    weekdays = result.forecasts().groupby("horizon").date.agg(lambda d: set(d.dt.day_of_week))
    assert weekdays.to_dict() == {1: {4}, 2: {0, 2}}
    assert result.metrics["backtest/SYN1/hs_iv/h1/skipped"] == 8


def sessions(exchange, first, last):
    """Return an exchange's published trading days between two dates."""
    return np.array(get_calendar(exchange, first, last).sessions, "datetime64[D]")


@pytest.mark.parametrize("exchange", ["XTAI", "BVMF", "XSTO", "XTAE"])
def test_an_unknown_index_loses_no_later_move_to_its_exchanges_holidays(exchange):
    training = sessions(exchange, "2015-01-01", "2016-12-31")
    training = np.delete(training, [40, 41, 300])  # a file is never whole
    calendar = choose_calendar("ACME", training)
    assert calendar.name == exchange
    assert set(np.diff(calendar.sessions(sessions(exchange, "2017-01-01", "2018-12-31")))) == {1}


def test_make_up_saturdays_are_trading_days_and_the_other_weekends_are_not():
    saturdays = np.array(["2016-01-30", "2016-06-04", "2016-09-10"], "datetime64[D]")
    dates = np.union1d(sessions("XTAI", "2015-01-01", "2016-12-31"), saturdays)
    calendar = choose_calendar("ACME", dates)
    assert calendar.name == "XTAI" and set(np.diff(calendar.sessions(dates))) == {1}


def test_a_week_from_sunday_to_thursday_needs_no_known_exchange(tmp_path):
    quotes = frozen_model.surfaces("2016-01-01").query("underlying == 'SYN1'")
    quotes = quotes.assign(date=quotes.date - pd.Timedelta(days=1))
    history = prepare_market(read_quotes(quotes), None).histories["SYN1"]
    assert history.is_move.mean() > 0.98
    saved = frozen_model.saved()
    nr.save_model(replace(saved, histories={**saved.histories, "SYN1": history}), tmp_path)
    calendar = nr.load_model(tmp_path).histories["SYN1"].calendar
    assert str(calendar.following(np.datetime64("2017-06-29"), 1)[0]) == "2017-07-02"
