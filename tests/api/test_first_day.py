"""One day's quotes and a book, with no history and no model."""

import json

import pandas as pd
import pytest

from nsde_risk import InputError, hedge, value_at_risk
from nsde_risk.app.cli import dispatch
from tests.frozen_model import book, surfaces
from tests.listed import market as listed

DAY = "2017-09-28"
SHOCKS = pd.DataFrame({"name": ["crash"], "spot": -0.1, "vol": 0.1})


def chain():
    return listed.day(DAY).drop(columns="mid")


def held_rows():
    return listed.day(DAY).query("expiry > '2017-10-15' and abs(strike / spot - 1) < 0.03")[:4]


def test_it_gives_the_values_and_stresses_that_a_long_history_would():
    held = listed.book_of(held_rows(), -2)
    first = value_at_risk(None, held, chain(), shocks=SHOCKS)
    later = value_at_risk(listed.model(), held, date=DAY, shocks=SHOCKS, engine="fhs_iv")
    assert first.value == pytest.approx(-2 * held_rows().mid.sum())
    assert first.greeks == pytest.approx(later.greeks, rel=0.01)
    assert first.stress.pnl.tolist() == pytest.approx(later.stress.pnl, rel=0.01, abs=0.05)
    assert first.shocks.pnl.item() == pytest.approx(later.shocks.pnl.item(), rel=0.01)
    assert first.var is None and first.es is None and "es_contribution" not in first.positions
    assert all(need in first.no_var for need in ("needs 100", "model=", "engine=fhs_iv"))


@pytest.mark.slow
def test_the_command_replaces_an_earlier_var_and_passes_no_unchecked_limit(tmp_path):
    chain().to_csv(tmp_path / "market.csv", index=False)
    listed.book_of(held_rows()).to_csv(tmp_path / "book.csv", index=False)
    (tmp_path / "limits.csv").write_text("measure,limit\nvar,1e9\nvega,1e9\n")
    out = tmp_path / "risk"
    out.mkdir()
    for stale in "scenarios.csv", "pnl.png":
        (out / stale).write_text("of another day")
    files = [f"{key}={tmp_path / key}.csv" for key in ("market", "book", "limits")]
    assert dispatch(["var", *files, f"out={out}", f"home={tmp_path}", "fail_on_limit=true"]) == 4
    written = json.loads((out / "risk.json").read_text())
    assert (written["var"], written["limits_broken"], written["limits_unchecked"]) == (None, 0, 1)
    assert not (out / "scenarios.csv").exists() and not (out / "pnl.png").exists()
    assert "The history is too short for a VaR" in (out / "report.html").read_text("utf-8")


def test_what_needs_scenarios_says_so():
    held = listed.book_of(held_rows())
    with pytest.raises(InputError, match=r"hedge needs scenarios.*0 1-day moves"):
        hedge(None, held, held.drop(columns="quantity"), chain())
    with pytest.raises(InputError, match="stress_period=worst has 0 moves"):
        value_at_risk(None, held, chain(), stress_period="worst")


def test_a_long_history_still_needs_a_model_or_another_engine():
    with pytest.raises(InputError, match=r"must be trained.*fhs_iv"):
        value_at_risk(None, book(("SYN1", "underlying", None, None, 1)), surfaces("2016-12-01"))
