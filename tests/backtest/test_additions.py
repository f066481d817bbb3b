"""A user's own metrics and families of portfolios, through the API."""

import numpy as np
import pytest
from scipy.stats import binomtest

import nsde_risk as nr
from nsde_risk.backtest.metrics import OwnMetric
from nsde_risk.risk.portfolios import PortfolioFamily, Strategy
from tests import frozen_model

pytestmark = pytest.mark.slow


def metric(function, **attributes):
    """Return a user's metric that applies a function to the track record."""
    return type("Mine", (OwnMetric,), {"__call__": lambda _, r: function(r), **attributes})()


def family(*strategies):
    """Return a user's family that holds these strategies on any lattice."""
    return type("Mine", (PortfolioFamily,), {"strategies": lambda *_: strategies})()


def backtest(**options):
    market = frozen_model.surfaces("2016-01-01", underlyings=["SYN1"])
    usual = {"engines": ["hs_iv", "fhs_iv"], "horizons": [1], "levels": [0.9]}
    return nr.run_backtest(market, "2017-05-01", **usual | options)


def test_each_aggregation_and_measure_agrees_with_the_forecasts():
    def pvalues(record):
        return [binomtest(int(count), record.days, 0.1).pvalue for count in record.breach_count]

    def size_over_baseline(record):
        return np.abs(record.var).mean(0) / np.abs(record.baseline.var).mean(0)

    result = backtest(
        levels=[0.9, 0.975],
        metrics={
            "binom": metric(pvalues, aggregation="share_failing", label="SciPy's binomial"),
            "size": metric(size_over_baseline, aggregation="geometric_mean"),
            "mean_es": metric(lambda record: record.es.mean(axis=0), measure="es"),
            "never": metric(lambda record: None),
        },
    )
    rows = result.forecasts()
    found = {k.split("hs_iv/h1/")[1]: v for k, v in result.metrics.items() if "/hs_iv/" in k}
    at_90 = rows[rows.level == 0.9].assign(size=lambda r: r["var"].abs())
    sizes = at_90.pivot_table("size", ["portfolio", "side"], "engine")
    assert found["var90/size"] == pytest.approx(np.exp(np.log(sizes.hs_iv / sizes.fhs_iv).mean()))
    own = at_90[at_90.engine == "hs_iv"]
    breaches = (own.pnl < -own["var"]).groupby([own.portfolio, own.side]).agg(["sum", "size"])
    failing = [binomtest(count, days, 0.1).pvalue < 0.05 for count, days in breaches.to_numpy()]
    assert found["var90/binom"] == pytest.approx(np.mean(failing))
    es = rows.query("engine == 'hs_iv' and level == 0.975").es.mean()
    assert found["es97.5/mean_es"] == pytest.approx(es, rel=1e-5)
    assert not {"var90/never", "var90/mean_es"} & set(found)
    assert "SciPy's binomial" in set(result.tables["paper_SYN1_h1"].statistic)


def test_a_family_may_hold_the_underlying_alone():
    rows = backtest(families={"index": family(Strategy("two", {}, 2.0))}).forecasts()
    pnl = rows.query("family == 'index' and side == 'long' and engine == 'hs_iv'").set_index("date")
    spot = frozen_model.surfaces("2017-05-01", underlyings=["SYN1"]).groupby("date").spot.first()
    np.testing.assert_allclose(pnl.pnl, 2 * np.diff(spot), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": {"pinball": metric(np.mean)}}, "is taken"),
        ({"metrics": {"a_low": metric(np.mean)}}, "_low or _high"),
        ({"metrics": {"a": np.mean}}, "subclass of OwnMetric"),
        ({"metrics": {"a": metric(np.mean, aggregation="sum")}}, "geometric_mean"),
        ({"metrics": {"a": metric(lambda record: 1.0)}}, "one value for each"),
        ({"metrics": {"a": metric(lambda record: record.var[0] * np.nan)}}, "not finite"),
        ({"families": {"spread": family()}}, "is taken"),
        ({"families": {"a": family()}}, "at least one strategy"),
        ({"families": {"a": family(Strategy("far", {99: 1}))}}, "nodes 0 to 14"),
        ({"families": {"a": family(Strategy("empty", {}))}}, "not all zero"),
        ({"families": {"a": family()}, "book": frozen_model.BOOK}, "a book replaces"),
    ],
)
def test_what_cannot_work_is_named(options, message):
    with pytest.raises((nr.InputError, nr.NumericalError), match=message):
        backtest(**options)
