"""Underlyings that the model has not seen, and short histories."""

import re

import numpy as np
import pandas as pd
import pytest

from nsde_risk import InputError, value_at_risk
from nsde_risk.risk.uncertainty import breach_rate_interval
from tests.frozen_model import LAST_DAY, book, saved, surfaces

PUT = ("put", "2017-10-20", 2300.0, -1)
NEW = book(("NEW", *PUT))


def unseen(first="2016-01-01", last=LAST_DAY, **points):
    return surfaces(first, last, **points).query("underlying == 'SYN1'").assign(underlying="NEW")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["nsde_adaptive", "nsde_stable", "fhs_iv", "hs_iv"])
def test_a_new_name_for_a_known_market_has_its_risk(engine):
    known = value_at_risk(saved(), book(("SYN1", *PUT)), engine=engine)
    new = value_at_risk(saved(), NEW, unseen(), engine=engine)
    assert (new.value, new.var, new.es) == pytest.approx(
        (known.value, known.var, known.es), rel=0.03
    )


def test_it_keeps_its_own_lattice_beside_a_known_underlying():
    market = pd.concat([unseen(days=(365, 730)), surfaces(LAST_DAY)])
    far = ("put", "2019-06-21", 2300.0, -1)
    result = value_at_risk(saved(), book(("NEW", *far), ("SYN1", *far)), market)
    assert result.positions.outside_lattice.tolist() == ["", "expiry"]
    assert result.scenarios.spot_move_NEW.corr(result.scenarios.spot_move_SYN1) > 0.98


def test_later_days_do_not_shape_its_lattice():
    whole = value_at_risk(saved(), NEW, unseen(), date="2017-06-01")
    cut = value_at_risk(saved(), NEW, unseen().query("date <= '2017-06-01'"))
    pd.testing.assert_frame_equal(whole.scenarios, cut.scenarios, check_exact=True)


def test_only_an_engine_without_networks_may_go_back_before_the_end_of_training():
    market = unseen().query("date < '2017-01-01'")
    assert value_at_risk(saved(), NEW, market, engine="fhs_iv").forecast.date == "2016-12-30"
    with pytest.raises(InputError, match="before the end of the model's training"):
        value_at_risk(saved(), NEW, market)


def test_the_papers_engine_names_those_that_can():
    with pytest.raises(InputError, match=r"'NEW' is not one that nsde was trained on.*fhs_iv"):
        value_at_risk(saved(), NEW, unseen(), engine="nsde")


def test_an_underlying_that_is_nowhere_is_named():
    with pytest.raises(InputError, match="no quotes of OTHER, only of NEW"):
        value_at_risk(saved(), book(("NEW", *PUT), ("OTHER", *PUT)), unseen())


@pytest.mark.parametrize("engine", ["nsde_adaptive", "fhs_iv"])
def test_a_short_history_goes_as_far_as_the_level_allows(engine):
    market = unseen()
    market = market[market.date >= market.date.unique()[-41]]
    result = value_at_risk(saved(), NEW, market, level=0.975, engine=engine)
    assert 0 < result.var <= result.es
    assert any("only 41 days" in text and "rough" in text for text in result.warnings)
    too_high = value_at_risk(saved(), NEW, market, engine=engine)
    assert too_high.var is None and too_high.value == result.value
    assert re.search(r"40 1-day moves.*99% level needs 100.*level=0\.975", too_high.no_var)


def test_one_day_is_no_history():
    result = value_at_risk(saved(), NEW, unseen(LAST_DAY))
    assert result.var is None and re.search(
        "0 1-day moves.*longer history in market", result.no_var
    )


def test_a_history_of_over_a_year_that_cuts_a_long_one_is_reported():
    market = pd.concat([unseen("2016-06-01"), surfaces(LAST_DAY)])
    result = value_at_risk(saved(), book(("NEW", *PUT), ("SYN1", *PUT)), market)
    assert any("that NEW, SYN1 share" in text for text in result.warnings)


def test_the_interval_of_the_breach_rate_holds_nine_times_in_ten():
    # For uniform P&L, the second smallest of 100 is itself the chance of a breach.
    rates = np.sort(np.random.default_rng(0).random((20_000, 100)))[:, 1]
    low, high = breach_rate_interval(100, 0.99)
    assert [np.mean(rates < low), np.mean(rates > high)] == pytest.approx([0.05, 0.05], abs=0.005)
    assert (round(low, 3), round(high, 3)) == (0.004, 0.047)
