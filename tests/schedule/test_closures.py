"""Closures: the size of a move across them, and their place in a backtest."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from nsde_risk.backtest.day_kinds import by_day_kind
from nsde_risk.backtest.loop import forecast
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.baselines.historical import HistoricalIv
from nsde_risk.engines.baselines.oracle import Oracle
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.schedule.closures import ClosedDays
from nsde_risk.engines.schedule.listing import calendar_table, overlooked
from nsde_risk.errors import InputError
from nsde_risk.market.synthetic import schedule
from nsde_risk.risk.portfolios import standard_portfolios
from tests.schedule.markets import CLOSURES, EARNINGS, eves, histories, scenarios

BEFORE = np.datetime64("2019-09-30")


def market():
    return histories(CLOSURES)["SYN1"]


def test_the_variance_of_closed_days_is_learnt_and_a_short_history_keeps_the_default():
    # Ten years hold only some forty closures, so one market's estimate strays by 0.15.
    markets = [histories(replace(CLOSURES, seed=s, underlyings=("SYN1",))) for s in range(4)]
    found = [astuple(ClosedDays.estimated(each["SYN1"])) for each in markets]
    weekend, holiday = np.mean(found, axis=0)
    assert weekend == pytest.approx(schedule.WEEKEND_VARIANCE, abs=0.05)
    assert holiday == pytest.approx(schedule.HOLIDAY_VARIANCE, abs=0.15)
    plain = replace(CLOSURES, closures=False, underlyings=("SYN1",))
    assert ClosedDays.estimated(histories(plain)["SYN1"]).weekend < 0.06
    assert ClosedDays.estimated(market()[:15]) == ClosedDays()


@pytest.mark.parametrize(("horizon", "days_before"), [(1, 0), (3, 1)])
def test_a_long_closure_enlarges_a_move_as_the_oracle_says(horizon, days_before):
    history = market().until(BEFORE)
    history = history[: len(history) - days_before]

    def true_deviation(settings):
        oracle = Oracle(CLOSURES, scenarios=4000)
        oracle.fit(Training(history, None, 0, 0))
        oracle.settings = settings
        return oracle.scenarios(history, [horizon])[horizon].log_return.std()

    true = true_deviation(CLOSURES) / true_deviation(replace(CLOSURES, closures=False))
    ignored = scenarios(history, horizon, closures="none").log_return.std()
    for closures in "all", "long":
        ours = scenarios(history, horizon, closures=closures).log_return.std() / ignored
        assert ours == pytest.approx(true, rel=0.2) and ours > 1.3


def test_only_a_long_closure_changes_the_engine_that_older_models_keep():
    history = market().until(np.datetime64("2019-04-30"))
    long, none = (scenarios(history, 5, closures=closures) for closures in ("long", "none"))
    np.testing.assert_array_equal(long.surfaces.vols, none.surfaces.vols)
    with pytest.raises(InputError, match="closures is one of all, long, none"):
        AdaptiveSde(closures="some")


def test_a_closure_is_tested_but_a_hole_as_long_is_not():
    history = market()
    day = len(history.until(BEFORE)) - 1
    assert history.dates[day + 1] - history.dates[day] == 8
    portfolios = standard_portfolios(history.lattice)
    (made,) = forecast(
        HistoricalIv(), "fhs_iv", history, portfolios, range(day, day + 1), [1], [0.99]
    )
    assert made.dates.tolist() == [BEFORE] and not history.is_move[day]

    holed = history[np.delete(np.arange(len(history)), day + 1)]
    (made,) = forecast(
        HistoricalIv(), "fhs_iv", holed, portfolios, range(day, day + 1), [1], [0.99]
    )
    assert made.skipped == 1 and not len(made)


def test_breaches_are_counted_by_the_kind_of_day():
    history = histories(EARNINGS)["SYN1"]
    eve = eves(history)[-3]
    portfolios = standard_portfolios(history.lattice)
    days = range(eve - 5, eve + 15)
    (made,) = forecast(HistoricalIv(), "fhs_iv", history, portfolios, days, [1], [0.99])
    result = by_day_kind([made], {"SYN1": [history]}, "backtest")
    table = result.tables["day_kinds"].set_index("kind")
    # The four weeks hold 1 May. One of their Fridays is among the five days after the event.
    expected = {"event": 1, "after_event": 5, "holiday": 1, "weekend": 3, "ordinary": 10}
    assert table["days"].to_dict() == expected
    breaches = made.breaches(0.99)
    assert table["breaches"].sum() == breaches.sum()
    rate = result.metrics["backtest/SYN1/fhs_iv/h1/var99/breach_rate_event"]
    assert rate == breaches[5].mean() > 0


def test_an_engine_that_overlooks_a_long_closure_is_named():
    table = calendar_table(market(), BEFORE - 3, BEFORE + 8)
    assert table[["kind", "holidays", "detail"]].to_numpy().tolist() == [
        ["closure", 5, "closed for 7 days, until 2019-10-08"]
    ]
    assert overlooked(table, HistoricalIv()) == "SYN1's long closure after 2019-09-30"
    assert overlooked(table, AdaptiveSde(closures="none"))
    assert not overlooked(table, AdaptiveSde())
    assert calendar_table(market(), BEFORE - 7, BEFORE).empty
