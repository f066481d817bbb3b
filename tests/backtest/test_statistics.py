"""The tests of VaR and ES: their known answers, their size and their power."""

import numpy as np
import pytest
from scipy import optimize, stats

from nsde_risk.backtest import statistics as st
from nsde_risk.backtest.null_distributions import breach_distribution, shortfall_sample

Z99 = stats.norm.ppf(0.99)


def overlapping_pnl(days, horizon, series=4000, seed=1):
    """Return (days, series) overlapping sums of Gaussian days, scaled to unit variance."""
    walk = np.cumsum(np.random.default_rng(seed).standard_normal((days + horizon, series)), axis=0)
    return (walk[horizon:] - walk[:-horizon]) / np.sqrt(horizon)


def garch(days, series):
    """P&L with volatility clusters, and its true daily volatility."""
    shocks = np.random.default_rng(2).standard_normal((days, series))
    variance = np.ones((days, series))
    for t in range(1, days):
        variance[t] = 0.02 + (0.83 + 0.15 * shocks[t - 1] ** 2) * variance[t - 1]
    return shocks * np.sqrt(variance), np.sqrt(variance)


@pytest.mark.parametrize(
    ("count", "days", "level", "ratio"),
    [
        (57, 1043, 0.95, 0.46147),
        (17, 1043, 0.99, 3.5118),
        (3, 250, 0.95, 10.812),
        (0, 250, 0.99, 5.025168),
        (250, 5000, 0.95, 0.0),
    ],
)
def test_kupiec_known_answers(count, days, level, ratio):
    result = st.kupiec(count, days, level)
    assert result.statistic == pytest.approx(ratio, rel=5e-5, abs=1e-10)
    assert result.pvalue == pytest.approx(stats.chi2.sf(ratio, 1), rel=1e-3)


def test_counts_that_each_form_of_kupiec_accepts():
    count = np.arange(253)
    assert count[~st.kupiec(count, 252, 0.99).rejected].tolist() == list(range(1, 7))
    assert count[~st.kupiec(count, 252, 0.99, upper=True).rejected].tolist() == list(range(7))
    assert count[~st.kupiec_band(count, 252, 0.99).rejected].tolist() == list(range(8))


def test_christoffersen_known_answer():
    # 53 runs of breaches, four of them two days long: n00 932, n01 53, n10 53, n11 4.
    breaches = np.array([0, 1, 1] * 4 + [0, 1] * 49 + [0] * 933, dtype=bool)[:, None]
    result = st.christoffersen(breaches)
    assert result.statistic == pytest.approx([0.25866], abs=1e-5)
    assert result.pvalue == pytest.approx([0.61104], abs=1e-5)
    joint = st.conditional_coverage(breaches, 0.95)
    assert joint.statistic == pytest.approx([0.46147 + 0.25866], abs=2e-5)
    assert joint.pvalue == pytest.approx(np.exp(-joint.statistic / 2))


def test_basel_zones():
    assert st.traffic_light(np.arange(12), 250, 0.99).tolist() == [0] * 5 + [1] * 5 + [2] * 2
    cumulative = np.cumsum(breach_distribution(250, 0.99, 1))
    assert cumulative[[4, 9]] == pytest.approx([0.8922, 0.9997], abs=5e-5)
    assert st.traffic_light(0, 3, 0.99) == 0


@pytest.mark.parametrize(("days", "last_green"), [(250, 8), (500, 13)])
def test_overlapping_zones_match_open_source_risk_engine(days, last_green):
    assert st.traffic_light([last_green, last_green + 1], days, 0.99, 10).tolist() == [0, 1]


@pytest.mark.parametrize("days", [1, 7, 501, 1258])
def test_overlap_changes_the_spread_of_the_count_but_not_its_mean(days):
    probability = breach_distribution(days, 0.95, 5)
    assert probability.sum() == pytest.approx(1)
    assert probability @ np.arange(days + 1) == pytest.approx(0.05 * days, rel=0.01)


def test_exact_binomial_agrees_with_scipy():
    for count in 0, 2, 7:
        less, more = (stats.binomtest(count, 250, 0.01, s).pvalue for s in ("less", "greater"))
        assert st.count_test(count, 250, 0.99, upper=True).pvalue == pytest.approx(more)
        assert st.count_test(count, 250, 0.99).pvalue == pytest.approx(min(2 * less, 2 * more, 1))


@pytest.mark.parametrize(("horizon", "kupiec_size"), [(1, 0.095), (2, 0.13), (5, 0.29), (10, 0.5)])
def test_overlap_aware_tests_keep_their_size_where_kupiec_does_not(horizon, kupiec_size):
    pnl = overlapping_pnl(250, horizon)
    for level in 0.95, 0.99:
        count = (pnl < -stats.norm.ppf(level)).sum(axis=0)
        for upper in False, True:
            assert st.count_test(count, 250, level, horizon, upper).rejected.mean() <= 0.07
    assert st.kupiec(count, 250, 0.99).rejected.mean() == pytest.approx(kupiec_size, abs=0.03)


def test_a_var_that_is_40_percent_too_low_is_detected():
    count = (overlapping_pnl(250, 1) < -0.6 * Z99).sum(axis=0)
    for upper in False, True:
        assert st.count_test(count, 250, 0.99, upper=upper).rejected.mean() > 0.99


def test_acerbi_szekely_threshold():
    assert np.quantile(shortfall_sample(250, 0.975, 1), 0.05) == pytest.approx(-0.70, abs=0.01)


@pytest.mark.parametrize("horizon", [1, 10])
def test_acerbi_szekely_size_and_power(horizon):
    pnl = overlapping_pnl(250, horizon)
    var = np.full(pnl.shape, 1.959964)
    es = np.full(pnl.shape, 2.337803)
    right = st.acerbi_szekely(pnl, var, es, 0.975, horizon)
    assert right.statistic.mean() == pytest.approx(0, abs=0.04)
    assert right.rejected.mean() == pytest.approx(0.05, abs=0.015)
    assert st.acerbi_szekely(2 * pnl, var, es, 0.975, horizon).rejected.mean() > 0.95
    assert not st.acerbi_szekely(pnl / 2, var, es, 0.975, horizon).rejected.any()


def test_duration_statistic_agrees_with_a_general_optimiser():
    breaches = np.zeros((100, 2), dtype=bool)
    breaches[[9, 10, 12, 60, 61, 70], 0] = breaches[[0, 30, 55, 99], 1] = True
    waits = [([1, 2, 48, 1, 9], [10, 29]), ([30, 25, 44], [])]

    def best(whole, censored, shape=None):
        def cost(x):
            law = {"c": shape or np.exp(x[1]), "scale": np.exp(x[0])}
            weibull = stats.weibull_min
            return -weibull.logpdf(whole, **law).sum() - weibull.logsf(censored, **law).sum()

        return -optimize.minimize(cost, [3.0, 0.0], method="Nelder-Mead").fun

    expected = [2 * (best(*pair) - best(*pair, shape=1)) for pair in waits]
    assert st.duration(breaches, 0.95).statistic == pytest.approx(expected, abs=1e-4)


def test_dynamic_quantile_statistic_agrees_with_least_squares():
    pnl, vol = garch(100, 1)
    hits = (pnl[:, 0] < -1) - 0.05
    regressors = np.array([[1, vol[t, 0], *hits[t - 4 : t]] for t in range(4, 100)])
    fitted = regressors @ np.linalg.lstsq(regressors, hits[4:])[0]
    result = st.dynamic_quantile(pnl < -1, vol, 0.95)
    assert result.statistic == pytest.approx([fitted @ fitted / (0.05 * 0.95)])


@pytest.mark.parametrize(("days", "level"), [(250, 0.99), (250, 0.95)])
def test_dynamic_tests_keep_their_size(days, level):
    pnl, vol = garch(days, 2000)
    var = stats.norm.ppf(level) * vol
    assert 0.03 < st.duration(pnl < -var, level).rejected.mean() < 0.07
    assert 0.03 < st.dynamic_quantile(pnl < -var, var, level).rejected.mean() < 0.07


def test_dynamic_tests_detect_a_constant_var_with_the_right_coverage():
    pnl, _ = garch(1000, 200)
    var = np.broadcast_to(-np.quantile(pnl, 0.05, axis=0), pnl.shape)
    assert st.duration(pnl < -var, 0.95).rejected.mean() > 0.7
    assert st.dynamic_quantile(pnl < -var, var, 0.95).rejected.mean() > 0.7


@pytest.mark.parametrize("days", [1, 2, 5, 250])
def test_no_breaches_and_only_breaches_give_finite_results(days):
    pnl = np.tile([1.0, -1.0], (days, 1))
    risk = np.zeros((days, 2))
    breaches = pnl < -risk
    count = breaches.sum(axis=0)
    for result in (
        st.kupiec(count, days, 0.99),
        st.kupiec_band(count, days, 0.99),
        st.count_test(count, days, 0.99, 10),
        st.christoffersen(breaches),
        st.conditional_coverage(breaches, 0.99),
        st.duration(breaches, 0.99),
        st.dynamic_quantile(breaches, risk, 0.99),
        st.acerbi_szekely(pnl, risk, risk, 0.975),
    ):
        assert np.isfinite(result.statistic).all()
        assert ((result.pvalue >= 0) & (result.pvalue <= 1)).all()
