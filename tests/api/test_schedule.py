"""A calendar of events as ``var`` takes it and shows it."""

import json

import pandas as pd
import pytest

from nsde_risk import InputError, value_at_risk
from tests.frozen_model import BOOK, LAST_DAY, saved, surfaces

EVE = pd.DataFrame({"date": [LAST_DAY], "underlying": "SYN1", "time": "after_close"})


def test_an_event_within_the_horizon_is_in_every_output(tmp_path):
    result = value_at_risk(saved(), BOOK, events=EVE)
    assert result.var == value_at_risk(saved(), BOOK, dataset={"events": EVE}).var
    result.write(tmp_path)
    (row,) = json.loads((tmp_path / "risk.json").read_text())["schedule"]
    assert (row["underlying"], row["date"], row["kind"]) == ("SYN1", LAST_DAY, "event")
    assert pd.read_csv(tmp_path / "calendar.csv").implied_move.item() == pytest.approx(
        row["implied_move"]
    )
    line = f"Event on {LAST_DAY}, after the close: SYN1 (priced at"
    assert line in repr(result) and line in (tmp_path / "report.html").read_text("utf-8")


def test_a_calendar_that_has_no_effect_is_warned_of():
    overlooked = value_at_risk(saved(), BOOK, events=EVE, engine="fhs_iv").warnings
    assert any(f"fhs_iv takes SYN1's event of {LAST_DAY} for an" in text for text in overlooked)
    unheld = value_at_risk(saved(), BOOK, events=EVE.assign(underlying="X"), engine="fhs_iv")
    assert any("events has no row for SYN1, SYN2" in text for text in unheld.warnings)
    with pytest.raises(InputError, match="Give only one"):
        value_at_risk(saved(), BOOK, events=EVE, dataset={"events": EVE})


def test_volatilities_that_were_halved_do_not_pass_in_silence():
    market = surfaces("2017-06-01")
    market.loc[market.date >= "2017-06-28", "iv"] /= 2
    warnings = value_at_risk(saved(), BOOK, market, engine="fhs_iv").warnings
    assert any("volatility collapsed" in text and "2017-06-28" in text for text in warnings)
    assert not any("bad print" in text for text in warnings)
