"""Past moves that cannot be worked out."""

import re
from dataclasses import replace

import numpy as np
import pytest

import nsde_risk as nr
from tests.listed import market
from tests.listed.market import book_of

pytestmark = pytest.mark.slow

DATE = "2017-09-12"


def risk(broken_days):
    """Measure a book on a history whose rate is not a number on each of these days."""
    saved = market.model()
    history = saved.histories["SYN1"]
    markets = history.markets.copy()
    for day in broken_days:
        markets[day] = replace(markets[day], rate=markets[day].rate.copy())
        assert markets[day].has_smile  # judged while its curves are whole
        markets[day].rate[-1] = np.nan
    saved = replace(saved, histories={"SYN1": replace(history, markets=markets)})
    book = book_of(market.day(DATE).iloc[5::40])
    return nr.value_at_risk(saved, book, date=DATE, engine="fhs_iv")


def test_one_move_that_fails_is_left_out_and_named():
    dates = market.model().histories["SYN1"].dates
    result = risk([100])
    assert result.var == pytest.approx(risk([]).var, rel=0.02)
    (lost,) = [text for text in result.warnings if "not replayed" in text]
    assert re.search(f"from {dates[100]} to {dates[101]}, the P&L of the \\d+ put of 20", lost)


def test_many_moves_that_fail_stop_the_forecast():
    with pytest.raises(nr.NumericalError, match=r"2\d of SYN1's last 375 moves .* from 2016-"):
        risk(range(100, 200, 5))
