"""Limits on a book's risk, and stress results by position."""

import json
from functools import cache

import pandas as pd
import pytest

from nsde_risk import InputError, value_at_risk
from nsde_risk.app.cli import dispatch
from tests.frozen_model import BOOK, FOLDER, saved

SHOCKS = pd.DataFrame(
    {"name": ["crash", "a past day"], "spot": [-0.4, None], "date": [None, "2016-11-09"]}
)
STRESS = {"stress_period": ["2016-02-01", "2017-01-31"], "shocks": SHOCKS}


def risk(held=BOOK, **keys):
    return value_at_risk(saved(), held, engine="fhs_iv", **keys)


def limits(*rows):
    return pd.DataFrame(rows, columns=["measure", "limit", "portfolio", "underlying"])


@cache
def mixed_book():
    return pd.read_csv(BOOK).assign(portfolio=["one", "two"] * 3)


@pytest.mark.parametrize(("portfolio", "underlying"), [("", ""), ("one", ""), ("two", "SYN2")])
def test_each_measure_is_that_of_the_covered_positions_valued_alone(portfolio, underlying):
    held = mixed_book()
    covered = held.portfolio.str.contains(portfolio) & held.underlying.str.contains(underlying)
    alone = risk(held[covered], **STRESS)
    expected = {
        "var": alone.var,
        "es": alone.es,
        "stressed_var": alone.stressed.var,
        "stressed_es": alone.stressed.es,
        "stress_loss": -min(alone.stress.pnl.min(), alone.shocks.pnl.min()),
        **alone.greeks,
    }
    table = limits(*((measure, 1000, portfolio, underlying) for measure in expected))
    checked = risk(held, limits=table, **STRESS).limits
    assert checked.set_index("measure").value.to_dict() == pytest.approx(expected)
    assert checked.broken.tolist() == [abs(value) > 1000 for value in expected.values()]


def test_a_star_stands_for_each_and_a_name_that_is_not_held_is_warned_of():
    table = limits(("Delta", 1, "", "*"), ("VaR", 1e9, "ONE", ""), ("vega", 5, "three", ""))
    result = risk(limits=table)
    assert result.limits.underlying.tolist() == ["SYN1", "SYN2", "", ""]
    assert result.limits.value.tolist() == pytest.approx(
        [*result.underlyings.delta, result.portfolios["var"][1], 0]
    )
    assert result.limits_broken == 2
    assert any("holds nothing under three" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("vaar", 1, "", ""), "'vaar' is not one of var, es"),
        (("var", None, "", ""), "a number is needed"),
        (("theta", -5, "", ""), "is negative"),
        (("delta", 5, "", ""), "row 1: delta is in units of one underlying"),
        (("stressed_var", 5, "", ""), "needs stress_period"),
    ],
)
def test_a_limit_without_meaning_is_refused(row, message):
    with pytest.raises(InputError, match=message):
        risk(limits=limits(row))


def test_a_misspelt_scope_is_not_ignored_in_silence():
    table = pd.DataFrame({"measure": ["var"], "limit": 1, "portfolo": "one"})
    assert any("'portfolo' is ignored" in text for text in risk(limits=table).warnings)


@pytest.mark.slow
def test_a_scheduler_can_ask_for_an_exit_status(tmp_path, capsys):
    file = tmp_path / "limits.csv"
    words = ["var", f"model={FOLDER}", f"book={BOOK}", "engine=fhs_iv", f"limits={file}"]
    out = f"out={tmp_path / 'risk'}"
    file.write_text("measure,limit\nvar,1\nes,1e9\n")
    assert dispatch([*words, out]) == 0
    assert dispatch([*words, out, "fail_on_limit=true"]) == 3
    assert json.loads((tmp_path / "risk" / "risk.json").read_text())["limits_broken"] == 1
    assert pd.read_csv(tmp_path / "risk" / "limits.csv").broken.tolist() == [True, False]
    file.write_text("measure,limit\nvar,1e9\n")
    assert dispatch([*words, out, "fail_on_limit=true"]) == 0
    assert dispatch([*words, f"out={tmp_path}"]) == 1
    assert "would replace" in capsys.readouterr().err


def test_each_positions_stress_is_its_own_and_they_add_up():
    result = risk(**STRESS)
    table = result.stress_positions
    assert table.grid_pnl.sum() == pytest.approx(result.stress.pnl.min())
    assert table.stressed_es_contribution.sum() == pytest.approx(result.stressed.es)
    assert table[["pnl_crash", "pnl_a past day"]].sum().tolist() == pytest.approx(result.shocks.pnl)
    assert table.pnl_crash[5] == pytest.approx(-0.4 * result.positions.value[5])
    first = risk(pd.read_csv(BOOK)[:1], shocks=SHOCKS).shocks.pnl
    assert table.loc[0, ["pnl_crash", "pnl_a past day"]].tolist() == pytest.approx(first)


def test_an_option_that_is_exercised_today_is_stressed_as_its_shares():
    put = {"type": ["put", "call"], "expiry": "2017-06-30", "strike": 2400}
    held = pd.DataFrame(put).assign(underlying="SYN1", quantity=-7, multiplier=1)
    assigned = risk(held, dataset={"delivered": True})
    shares = risk(pd.DataFrame({"underlying": ["SYN1"], "type": "underlying", "quantity": 7}))
    assert assigned.greeks == pytest.approx(shares.greeks)
    assert assigned.stress.pnl.tolist() == pytest.approx(shares.stress.pnl)
    assert assigned.summary["drivers"] == pytest.approx(shares.summary["drivers"], abs=1e-6)
