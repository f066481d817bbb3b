import io

import pandas as pd
import pytest

from nsde_risk.app.comparing.runs import FinishedRun
from nsde_risk.app.comparing.table import FORMATS, tabulate_metrics
from nsde_risk.app.comparing.verdict import judge
from nsde_risk.app.tracking.store import CODE_TAG, DATA_TAG, WINDOW_TAG
from nsde_risk.errors import InputError

COVERAGE = "backtest/SPX/nsde/h1/var99/coverage_mean"


def result(seed=0, coverage=0.99, data="aaaa", window="2019", **params):
    metrics = {
        "factors/mape": 0.05,
        COVERAGE: coverage,
        "backtest/SPX/nsde/h1/var95/coverage_mean": 0.95,
        "backtest/SPX/nsde/h10/var99/coverage_mean": 0.9,
    }
    params = {"seed": str(seed), "epochs": "5", **params}
    return FinishedRun(params, metrics, {DATA_TAG: data, WINDOW_TAG: window})


def test_runs_line_up_by_what_differs_with_mean_and_spread_over_seeds(caplog):
    runs = [result(0, 0.5, joint="no"), result(0, 0.97, joint="no"), result(1, 0.99, joint="no")]
    table = tabulate_metrics([*runs, result(0, 0.96, joint="yes")]).numbers()

    assert list(table.columns[:6]) == ["joint", "underlying", "engine", "horizon", "level", "seeds"]
    # The rerun of seed 0 replaces the first.
    assert table.seeds.tolist() == [2, 1]
    assert table.coverage_mean.tolist() == pytest.approx([0.98, 0.96])
    assert table.coverage_mean_std[0] == pytest.approx(0.02 / 2**0.5)
    assert pd.isna(table.coverage_mean_std[1])
    assert not caplog.messages


def test_other_data_or_test_windows_draw_a_warning_and_are_never_averaged(caplog):
    table = tabulate_metrics([result(0), result(1, data="bbbb", window="2018")]).numbers()
    assert table.data.tolist() == ["aaaa", "bbbb"]
    assert "different data" in caplog.text and "2018; 2019" in caplog.text


def test_the_same_quotes_by_another_path_are_the_same_configuration():
    runs = [result(0, **{"dataset.paths": "[a.csv]"}), result(1, **{"dataset.paths": "[/d/a.csv]"})]
    assert tabulate_metrics(runs).numbers().seeds.tolist() == [2]


def test_metrics_are_chosen_by_pattern():
    table = tabulate_metrics([result()], ["var99/coverage_mean"]).numbers()
    assert table.horizon.tolist() == ["1", "10"] and "factors/mape" not in table
    with pytest.raises(InputError, match="covrage"):
        tabulate_metrics([result()], ["covrage"])


def test_var_and_es_at_one_level_stay_apart():
    metrics = {f"backtest/SPX/nsde/h1/{m}97.5/mcs_pvalue": p for m, p in [("var", 1), ("es", 0.2)]}
    (row,) = (
        tabulate_metrics([FinishedRun({}, metrics, {})], ["mcs_pvalue"])
        .numbers()
        .to_dict("records")
    )
    assert (row["level"], row["mcs_pvalue"], row["es/mcs_pvalue"]) == ("97.5", 1, 0.2)


def test_configurations_that_ran_on_different_code_draw_a_warning(caplog):
    tabulate_metrics(
        [FinishedRun({"joint": v}, {"factors/mape": 0.05}, {CODE_TAG: v}) for v in ("no", "yes")]
    )
    assert "different versions of the code" in caplog.text


def test_each_format_keeps_awkward_text_as_text():
    comparison = tabulate_metrics(
        [result(0, name="=a_b|c&"), result(1, 0.97, name="=a_b|c&"), result(name="x")]
    )
    assert "0.9800 ± 0.0141" in FORMATS["text"](comparison)
    assert r"| =a_b\|c& | SPX |" in " ".join(FORMATS["markdown"](comparison).split())
    assert r"=a\_b\textbar{}c\& & SPX" in FORMATS["latex"](comparison)
    assert r"0.9800 $\pm$ 0.0141 \\" in FORMATS["latex"](comparison)
    assert pd.read_csv(io.StringIO(FORMATS["csv"](comparison))).name.tolist() == ["'=a_b|c&", "x"]


def test_a_run_with_neither_forecasts_nor_factors_has_no_verdict():
    assert judge([FinishedRun({}, {}, {})], {}, "backtest").answer.finding == "No verdict"
