import numpy as np
import pandas as pd
import pytest

from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import prepare_market, project_market
from tests.data.made_up_market import DATES, DIVIDEND, RATE, found, prepared, surface, vol_error


@pytest.fixture
def frame():
    """Return a clean surface by moneyness, for a test to damage."""
    return surface("moneyness", carry=False)


def lost_days(market):
    """Return the positions in ``DATES`` of the days that preparation left out."""
    return np.flatnonzero(~DATES.isin(market.histories["IDX"].dates)).tolist()


def test_clean_data_have_no_findings():
    assert prepared(surface("delta")).quality.query("underlying == 'IDX'").empty


def test_a_missing_expiry_is_filled_for_a_while_then_extrapolated(frame):
    gone = (frame.days == 240) & frame.date.between(DATES[32], DATES[38])
    market = prepared(frame[~gone])
    expected = [(t, "filled", 7) for t in range(32, 37)] + [(37, "interpolated", 7)]
    assert found(market, "missing_node") == expected
    assert found(market, "outside_quotes") == [(t, "extrapolated", 7) for t in (37, 38)]
    assert vol_error(market.histories["IDX"][:37]) < 1e-12


def test_a_day_that_lacks_most_points_is_dropped(frame):
    frame.loc[(frame.date == DATES[5]) & (frame.days > 60), "iv"] = np.nan
    frame.loc[frame.date == DATES[9], "iv"] = np.nan
    market = prepared(frame)
    assert lost_days(market) == [5, 9]
    assert found(market, "missing_node") == [(5, "day dropped", 14)]
    assert found(market, "empty_day") == [(9, "day dropped", 1)]


def test_missing_rates_come_from_the_day_before():
    frame = surface("delta")
    frame.loc[frame.date == DATES[7], ["rate", "dividend_yield"]] = np.nan
    market = prepared(frame)
    assert found(market, "no_carry") == [(7, "filled", 3)]
    assert market.histories["IDX"].carry[7] == pytest.approx(RATE - DIVIDEND)


def test_repeated_quotes_give_their_median(frame):
    row = frame.iloc[[50]]
    market = prepared(pd.concat([frame, row, row.assign(iv=0.9)]))
    assert found(market, "repeated_key") == [(2, "median taken", 2)]
    assert vol_error(market.histories["IDX"]) < 1e-12


def test_a_stale_day_is_dropped_but_stale_quotes_are_kept(frame):
    for t, columns in ((12, ["spot", "iv"]), (20, ["iv"])):
        before = frame.loc[frame.date == DATES[t - 1], columns].to_numpy()
        frame.loc[frame.date == DATES[t], columns] = before
    market = prepared(frame)
    assert lost_days(market) == [12]
    assert found(market, "stale_quotes") == [(20, "kept", 1)]
    assert found(prepared(frame, drop_stale=False), "stale_day") == [(12, "kept", 1)]


def test_a_gap_is_reported(frame):
    market = prepared(frame[~frame.date.isin(DATES[10:18])])
    assert found(market, "gap") == [(18, "not a daily move", 1)]


@pytest.mark.parametrize("column", ["iv", "spot"])
def test_a_spike_is_dropped_from_training_days_only(frame, column):
    frame.loc[frame.date.isin(DATES[[15, 29, 35]]), column] *= 1.5
    market = prepared(frame)
    assert lost_days(market) == [15]
    spikes = [row[:2] for row in found(market, "spike")]
    assert spikes == [
        (15, "day dropped"),
        (30, "left out from here on"),
        (36, "left out from here on"),
    ]
    history = market.histories["IDX"]
    assert DATES[29] in history.until(DATES[29].to_datetime64()).as_known().dates
    assert DATES[29] not in history.until(DATES[30].to_datetime64()).as_known().dates
    assert lost_days(prepared(frame, drop_spikes=False)) == []
    assert lost_days(project_market(read_quotes(frame), market.lattice)) == []


def test_a_crash_that_rebounds_and_a_jump_that_lasts_are_kept(frame):
    frame.loc[frame.date == DATES[10], ["spot", "iv"]] *= [0.88, 1.9]
    frame.loc[frame.date >= DATES[25], "iv"] *= 1.8
    market = prepared(frame)
    assert lost_days(market) == []
    assert [row[:2] for row in found(market, "jump")] == [(25, "kept")]


def test_real_crashes_survive_and_bad_prints_do_not(shared_data):
    quotes = read_quotes([shared_data / "spx_surface.csv.gz", shared_data / "sx5e_surface.csv.gz"])
    market = prepare_market(quotes, None)
    dropped = market.quality.query("action == 'day dropped'")
    days = {name: set(rows.date.astype(str)) for name, rows in dropped.groupby("underlying")}
    assert days["SPX"] == {"2006-12-18", "2015-12-24"}
    assert {"2014-10-07", "2014-10-10", "2019-02-19"} <= days["SX5E"]
    assert not {"2014-10-15", "2015-08-24", "2016-06-24", "2018-02-06"} & days["SX5E"]
    assert (dropped.check == "stale_day").sum() == 7


def test_a_day_that_repair_would_rewrite_is_left_out(frame, caplog):
    wild = (frame.date == DATES[5]) & (np.arange(len(frame)) % 2 == 0)
    frame.loc[wild, "iv"] *= 4
    market = prepared(frame)
    assert found(market, "large_repair") == [(5, "day dropped", 1)]
    assert f"left out, first {DATES[5]:%F}" in caplog.text
