"""Verdicts on made-up forecasts, in which it is known which variant is better, and where."""

import numpy as np
import pandas as pd
import pytest

from nsde_risk.app.comparing.publish import verdict_as_text
from nsde_risk.app.comparing.runs import FinishedRun
from nsde_risk.app.comparing.verdict import judge

DAYS = 1000
TRUE_VAR = 1.645
PNL = np.random.default_rng(0).normal(size=(DAYS, 3))


def verdict(folder, scales, seeds=3, kind="backtest"):
    """``scales`` is, by variant, its VaR over the true one at each horizon."""
    results = []
    files = {}
    rng = np.random.default_rng(1)
    for name, by_horizon in scales.items():
        for seed in range(seeds):
            days = pd.bdate_range("2015-01-01", periods=DAYS).repeat(3)
            shared = {
                "date": days,
                "underlying": "X",
                "engine": "nsde",
                "level": 0.95,
                "side": "long",
            }
            shared |= {"portfolio": list("abc") * DAYS, "pnl": PNL.ravel()}
            parts = [
                pd.DataFrame(shared | {"horizon": h, "var": TRUE_VAR * scale * rng.normal(1, 0.03)})
                for h, scale in by_horizon.items()
            ]
            run_id = str(len(results))
            files[run_id] = folder / f"{run_id}.parquet"
            pd.concat(parts).to_parquet(files[run_id])
            results.append(FinishedRun({"experiment": name, "seed": str(seed)}, {}, {}, run_id))
    return judge(results, files, kind)


def test_a_horizon_is_shown_where_it_disagrees(tmp_path):
    found = verdict(tmp_path, {"a": {1: 2, 2: 2, 5: 1}, "b": {1: 1, 2: 1, 5: 2}})
    assert [(r.title.split(", ")[1][:5], r.answer.finding) for r in found.rankings] == [
        ("1-day", "experiment=b is the best"),
        ("5-day", "experiment=a is the best"),
    ]
    assert found.notes == ["The 2-day 95% VaR gives the same verdict for nsde."]


@pytest.mark.parametrize(
    ("scales", "seeds", "finding"),
    [
        ((1, 1, 1), 3, "No clear difference"),
        ((2, 1, 1), 3, "No clear difference between experiment="),
        ((2, 1, 2), 1, "No clear difference yet"),
    ],
)
def test_the_sentence_claims_no_more_than_the_confidence_set(tmp_path, scales, seeds, finding):
    found = verdict(tmp_path, {name: {1: s} for name, s in zip("abc", scales, strict=True)}, seeds)
    assert found.answer.finding.startswith(finding)
    assert ("experiment=a is clearly worse" in found.answer.detail) == ("between" in finding)


def test_long_names_are_folded_into_100_columns(tmp_path):
    text = verdict_as_text(verdict(tmp_path, {"x" * 150: {1: 1}, "y" * 150: {1: 2}}))
    assert max(map(len, text.splitlines())) <= 100 and "…" not in text


def test_the_csv_gives_each_engine_the_ratio_and_the_p_value_of_the_verdict(tmp_path):
    results = []
    files = {}
    days = pd.bdate_range("2015-01-01", periods=DAYS)
    shared = {"date": days, "underlying": "X", "horizon": 1, "level": 0.95, "side": "long"}
    shared |= {"portfolio": "a", "pnl": PNL[:, 0]}
    for run_id, scale in ("0", 2), ("1", 3):
        parts = [
            pd.DataFrame(shared | {"engine": engine, "var": TRUE_VAR * multiple})
            for engine, multiple in [("nsde", scale), ("fhs_iv", 1)]
        ]
        files[run_id] = tmp_path / f"{run_id}.parquet"
        pd.concat(parts).to_parquet(files[run_id])
        results.append(FinishedRun({"scale": str(scale), "seed": "0"}, {}, {}, run_id))

    def loss(multiple):
        excess = PNL[:, 0] + TRUE_VAR * multiple
        return np.maximum(0.05 * excess, -0.95 * excess).mean()

    both = judge(results, files, "backtest")
    assert both.ratios.ratio.tolist() == pytest.approx([1, loss(3) / loss(2), loss(1) / loss(2)])
    shown = both.rankings[0].every_row
    np.testing.assert_array_equal(both.ratios.mcs_pvalue, shown.mcs_pvalue)
    assert set(both.ratios.reference) == {"nsde"}

    engines = judge(results[:1], files, "backtest").ratios.set_index("engine")
    assert engines.ratio.to_dict() == pytest.approx({"fhs_iv": 1, "nsde": loss(2) / loss(1)})
    assert set(engines.reference) == {"fhs_iv"}
