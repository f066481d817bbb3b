"""A backtest's metrics and tables, from made-up forecasts whose errors are known."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gmean, norm

from nsde_risk.backtest import assessment
from nsde_risk.backtest.forecasts import Forecasts, flag_table, stored_levels
from nsde_risk.backtest.loop import forecast
from nsde_risk.backtest.summary import evaluate, safe_names
from nsde_risk.errors import InputError
from nsde_risk.risk.portfolios import standard_portfolios
from tests.risk.markets import BlackEngine, black_history

LEVELS = (0.99, 0.95)
COLUMNS = pd.DataFrame(
    [
        (f"{family} {i}", family, side)
        for family in ("outright", "butterfly")
        for i in range(3)
        for side in ("long", "short")
    ],
    columns=["portfolio", "family", "side"],
)
DOCUMENTED = """coverage_mean coverage_median kupiec_fail kupiec_fail_upper independence_fail
conditional_fail basel_green basel_yellow basel_red trough_to_peak pinball_ratio
pinball_ratio_hedged"""


def gaussian(engine, scale=1.0, horizon=1, days=500, held=True, size=1.0):
    """Forecasts of ``scale`` times the truth, for Gaussian P&L whose volatility cycles."""
    vol = size * np.outer(2 + np.sin(np.arange(days) / 20), np.arange(1, 13))
    pnl = vol * np.random.default_rng(0).standard_normal(vol.shape)
    levels = np.array(stored_levels(LEVELS))
    multiples = [*norm.ppf(levels), *(norm.pdf(norm.ppf(levels)) / (1 - levels))]
    fields = [pnl, np.broadcast_to(held, pnl.shape), *(scale * m * vol for m in multiples)]
    dates = np.busday_offset("2018-01-01", np.arange(days))
    flags = flag_table([{"repaired": 0.1 * (day % 2)} for day in range(days)], dates)
    parts = (np.stack(fields, axis=1),)
    spot = np.zeros((days, len(LEVELS), 2))
    return Forecasts(
        underlying="^IDX",
        engine=engine,
        horizon=horizon,
        levels=LEVELS,
        dates=dates,
        portfolios=COLUMNS,
        spot_var=spot,
        flags=flags,
        skipped=2,
        scenarios=1000,
        parts=parts,
    )


def study():
    """Return forecasts that are too high, right, and too low for hedged portfolios only."""
    low_if_hedged = np.where(COLUMNS["family"] == "butterfly", 0.5, 1.0)
    scales = {"fhs_iv": 1.5, "right": 1.0, "twin": 1.0, "low": low_if_hedged, "oracle": 1.0}
    return [gaussian(name, scale, h) for name, scale in scales.items() for h in (1, 5)]


@pytest.fixture(scope="module")
def result():
    return evaluate(study(), resamples=200)


def metric(result, engine, name, horizon=1):
    return result.metrics[f"backtest/IDX/{engine}/h{horizon}/{name}"]


def test_metric_names(result):
    for name in DOCUMENTED.split():
        for level in 99, 95:
            assert f"backtest/IDX/right/h1/var{level}/{name}" in result.metrics
    assert not any(re.search("h5/.*(independence|conditional|dq_)", n) for n in result.metrics)
    assert all(re.fullmatch(r"[\w./]+", name) for name in result.metrics)
    assert all(type(value) is float and np.isfinite(value) for value in result.metrics.values())
    assert metric(result, "low", "flags/repaired") == pytest.approx(0.05)
    assert (metric(result, "low", "days"), metric(result, "low", "skipped")) == (500, 2)


def test_metrics_agree_with_the_rows_of_the_parquet_file(result):
    rows = pd.concat([f.frame() for f in study()]).query("horizon == 1 and level == 0.99")
    excess = rows["pnl"] + rows["var"]
    rows = rows.assign(covered=excess >= 0, loss=np.maximum(0.01 * excess, -0.99 * excess))
    means = rows.groupby(["engine", "family", "portfolio", "side"])[["covered", "loss"]].mean()
    ratio = means.loc["low", "loss"] / means.loc["fhs_iv", "loss"]
    expected = {
        "coverage_mean": means.loc["low", "covered"].mean(),
        "coverage_median": means.loc["low", "covered"].median(),
        "pinball_ratio": gmean(ratio),
        "pinball_ratio_hedged": gmean(ratio["butterfly"]),
        "trough_to_peak": 1 / 3,
        "basel_red": 0.5,
    }
    for name, value in expected.items():
        assert metric(result, "low", f"var99/{name}") == pytest.approx(value, rel=1e-4)


def test_the_right_engine_wins_and_the_wrong_ones_fail_on_their_own_side(result):
    def var95(engine, name):
        return metric(result, engine, f"var95/{name}")

    assert var95("right", "coverage_mean_low") < 0.95 < var95("right", "coverage_mean_high")
    low, middle, high = (var95("right", f"pinball_ratio{end}") for end in ("_low", "", "_high"))
    assert low < middle < high < 1
    assert (var95("fhs_iv", "kupiec_fail"), var95("fhs_iv", "kupiec_fail_upper")) == (1, 0)
    assert metric(result, "right", "es97.5/fz_difference_high") < 0
    assert metric(result, "low", "es97.5/acerbi_szekely_fail") >= 0.5
    for measure in "var95", "es97.5":
        pvalue = [metric(result, e, f"{measure}/mcs_pvalue") for e in ("right", "twin", "low")]
        assert pvalue == pytest.approx([1, 1, 0], abs=0.01)
    assert "backtest/IDX/oracle/h1/var95/mcs_pvalue" not in result.metrics


def test_errors_against_the_oracle(result):
    table = result.tables["oracle"].set_index("engine")
    assert set(table["measure"]) == {"var", "es"}
    for engine, bias in ("fhs_iv", 0.5), ("low", -0.25), ("right", 0.0):
        np.testing.assert_allclose(table.loc[engine, "oracle_bias"], bias)
        np.testing.assert_allclose(table.loc[engine, "oracle_error"], abs(bias))


def test_tables(result):
    pick = "engine == 'low' and horizon == 1 and level == 0.99"
    families = result.tables["families"].query(pick).set_index(["family", "side"])
    assert families["basel_red"].loc[[("butterfly", "short"), ("all", "long")]].tolist() == [1, 0.5]
    assert families["portfolios"].loc["outright", "all"] == 6
    years = result.tables["years"].query(pick)
    assert years[["year", "days"]].to_numpy().tolist() == [[2018, 261], [2019, 239]]
    coverage = metric(result, "low", "var99/coverage_mean")
    assert np.average(years["coverage_mean"], weights=years["days"]) == pytest.approx(coverage)
    paper = result.tables["paper_IDX_h1"].set_index("statistic")
    assert paper.loc["Coverage ratio mean", "low 99%"] == coverage
    assert "Duration" not in set(result.tables["paper_IDX_h5"]["statistic"])
    assert result.tables["verdict"].query(pick)["coverage_mean"].item() == coverage


def test_results_do_not_depend_on_the_block_size(result, monkeypatch):
    monkeypatch.setattr(assessment, "BLOCK_CELLS", 5 * 500)
    blocked = evaluate([f for f in study() if f.horizon == 1], resamples=200).metrics
    assert blocked == pytest.approx({name: result.metrics[name] for name in blocked})


def test_ratios_are_absent_without_the_baseline():
    alone = evaluate([gaussian("right")], resamples=0)
    assert not any(
        re.search("ratio|mcs|_low|difference", n.replace("duration", "")) for n in alone.metrics
    )
    assert alone.tables["verdict"].notna().all(axis=None)


def test_an_expired_portfolio_is_scored_on_its_own_days():
    held = np.arange(500)[:, None] < np.array([40, 0] + [500] * 10)
    runs = [gaussian("fhs_iv", held=held), gaussian("low", 0.01, held=held)]
    mixed = evaluate(runs, resamples=100)
    short = evaluate([gaussian("low", 0.01, days=40)], resamples=0).tables["portfolios"]
    table = mixed.tables["portfolios"].query("engine == 'low' and level == 0.99")
    assert table["days"].tolist() == [40] + [500] * 10
    assert table["kupiec_p"].iloc[0] == short["kupiec_p"].iloc[0]
    assert np.isfinite(list(mixed.metrics.values())).all()


def test_portfolios_with_no_risk_at_all_tie():
    flat = evaluate([gaussian(name, size=0.0, days=60) for name in ("fhs_iv", "a")], resamples=100)
    assert np.isfinite(list(flat.metrics.values())).all()
    assert metric(flat, "a", "var99/pinball_ratio") == metric(flat, "a", "var99/mcs_pvalue") == 1


def test_a_tiny_window_with_few_scenarios():
    history = black_history(6)
    portfolios = standard_portfolios(history.lattice)
    runs = [
        run
        for name in ("fhs_iv", "other")
        for run in forecast(BlackEngine(30), name, history, portfolios, range(6), [1, 5], [0.95])
    ]
    tiny = evaluate(runs)
    assert tiny.tables["verdict"]["days"].tolist() == [5, 5, 1, 1]
    assert tiny.tables["shortfall"].empty
    assert np.isfinite(list(tiny.metrics.values())).all()


def test_engines_must_have_faced_the_same_test():
    for other in gaussian("b", days=499), gaussian("b", size=2.0):
        with pytest.raises(InputError, match="cannot be compared"):
            evaluate([gaussian("a"), other], resamples=0)
    with pytest.raises(InputError, match="no 1-day forecast"):
        evaluate([replace(gaussian("a"), scenarios=None)])


def test_safe_names_stay_distinct():
    safe = safe_names(["^SPX", "SPX", "../..", "S&P/500", "510050.SH", "spx"])
    assert safe == {
        "SPX": "SPX",
        "spx": "spx_2",
        "^SPX": "SPX_3",
        "../..": "unnamed",
        "S&P/500": "S_P_500",
        "510050.SH": "510050.SH",
    }
