"""The guide's engine that learns nothing, on a book of two underlyings."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import nsde_risk as nr
from nsde_risk.report.book_warnings import grouped_warnings
from tests import frozen_model, guide

pytestmark = pytest.mark.slow

BOOK = frozen_model.book(*((name, "underlying", None, None, 10) for name in ("SYN1", "SYN2")))
WARNING = "gives its scenarios no dates"


@pytest.fixture(scope="module")
def market():
    return frozen_model.surfaces("2016-01-01")


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    file = tmp_path_factory.mktemp("engine") / "replay.py"
    file.write_text(guide.example("An engine that learns nothing"))
    return guide.imported(file).Replay


@pytest.fixture(scope="module")
def undated(replay):
    @dataclass
    class Undated(replay):
        def scenarios(self, history, horizons):
            dated = super().scenarios(history, horizons)
            return {days: replace(each, dates=None) for days, each in dated.items()}

    return Undated


def test_the_guides_replay_gives_the_var_of_its_past_returns(market, replay):
    risk = nr.value_at_risk(None, BOOK, market=market, engine=replay(window=200))
    pnl = 0
    for _, quotes in market.groupby("underlying"):
        days = quotes.groupby("date")
        spot = days.spot.first().to_numpy()
        level = days.iv.mean().to_numpy()
        returns = np.diff(np.log(spot)) * level[-1] / level[:-1]
        pnl = pnl + 10 * spot[-1] * np.expm1(returns[-200:])
    assert risk.var == pytest.approx(-np.sort(pnl)[2], rel=0.01)
    assert not any(WARNING in warning for warning in risk.warnings)


def test_many_scenarios_from_one_date_count_as_one_draw(market, replay):
    @dataclass
    class Resized(replay):
        def scenarios(self, history, horizons):
            (once,) = super().scenarios(history, [1]).values()
            days = np.tile(np.arange(self.window), 10)
            sizes = np.repeat(np.linspace(0.9, 1.1, 10), self.window)
            tenfold = replace(
                once,
                log_return=once.log_return[days] * sizes,
                surfaces=once.surfaces.take(days),
                dates=once.dates[days],
            )
            return {1: tenfold}

    risk = nr.value_at_risk(None, BOOK, market=market, engine=Resized(window=200))
    assert len(risk.scenarios) == 2000
    assert risk.independent_scenarios == 200


def test_undated_scenarios_draw_a_warning_only_where_underlyings_are_added(market, undated):
    both = nr.value_at_risk(None, BOOK, market=market, engine=undated())
    one = nr.value_at_risk(None, BOOK[:1], market=market, engine=undated())
    assert sum(WARNING in warning for warning in both.warnings) == 1
    assert not any(WARNING in warning for warning in one.warnings)
    leading = grouped_warnings(both)["leading"]
    assert any(WARNING in text for group in leading for text in group.texts)


def test_a_backtest_of_the_whole_book_warns_of_undated_scenarios(market, undated, caplog):
    engines = {"undated": undated()}
    nr.run_backtest(market, "2017-06-20", engines=engines, book=BOOK, horizons=[1])
    assert sum(WARNING in record.getMessage() for record in caplog.records) == 1
