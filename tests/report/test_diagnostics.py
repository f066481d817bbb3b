import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.market.history import STEP
from nsde_risk.report.diagnostics import garch
from nsde_risk.report.diagnostics.collect import diagnose, diagnostics_job
from nsde_risk.report.diagnostics.long_path import compare_samples, energy_distance
from nsde_risk.report.diagnostics.residual_tests import LAGS, cross_correlations, marginal_tests
from nsde_risk.workers import Workers
from tests.report.studies import ODD, decoded, diagnosed, modelled

pytestmark = pytest.mark.slow


def garch_path(days):
    rng = np.random.default_rng(0)
    variance = 1e-4
    rows = []
    for shock in rng.standard_normal(days):
        rows.append((math.sqrt(variance), math.sqrt(variance) * shock))
        variance = 2e-6 + 0.1 * rows[-1][1] ** 2 + 0.88 * variance
    return np.array(rows).T


def test_garch_recovers_a_known_volatility_and_does_not_look_ahead():
    truth, returns = garch_path(4000)
    found = garch.garch_volatility(returns, 3000)
    assert np.abs(found / truth - 1)[100:].mean() < 0.04
    returns[3500:] *= 3
    changed = garch.garch_volatility(returns, 3000)
    np.testing.assert_allclose(changed[:3501], found[:3501])
    assert changed[3501] != found[3501]


def test_both_volatilities_are_annualised_by_trading_days():
    truth, returns = garch_path(len(decoded().market.histories[ODD]))

    class TrueModel:
        def index_volatility(self, history):
            return truth / math.sqrt(STEP)

    spot = 100 * np.exp(np.append(0, np.cumsum(returns[:-1])))
    history = replace(decoded().market.histories[ODD], spot=spot)
    check = garch.check_volatility(TrueModel(), history, 380)
    np.testing.assert_allclose(check.series["neural"], truth[:-1] * math.sqrt(252))
    assert check.series["sample"].eq("train").sum() == 379
    train = check.scores.iloc[0]
    assert train["garch_mean"] == pytest.approx(train["neural_mean"], rel=0.08)
    assert train["correlation"] > 0.85


def test_residual_tests_tell_each_fault_from_white_noise():
    rng = np.random.default_rng(1)
    white = rng.standard_normal(3001)
    _, clustered = garch_path(3000)
    frame = pd.DataFrame(
        {
            "white": white[1:],
            "fat": rng.standard_t(4, 3000),
            "sticky": white[1:] + 0.5 * white[:-1],
            "clustered": clustered,
        }
    )
    table = marginal_tests(frame).set_index("series")
    assert table.filter(like="_p").loc["white"].min() > 0.05
    assert table.loc["fat", "jarque_bera_p"] < 1e-6
    assert table.loc["fat", "excess_kurtosis"] == pytest.approx(stats.kurtosis(frame["fat"]))
    assert table.loc["sticky", "acf1"] == pytest.approx(0.4, abs=0.04)
    assert table.loc["clustered", "squares_ljung_box_p"] < 1e-6
    peer = acorr_ljungbox(frame["white"], [LAGS])["lb_pvalue"].item()
    assert table.loc["white", "ljung_box_p"] == pytest.approx(peer)


def test_cross_correlation_names_the_series_that_leads():
    noise = np.random.default_rng(0).standard_normal(2001)
    row = cross_correlations(pd.DataFrame({"early": noise[1:], "late": noise[:-1]})).iloc[0]
    assert row["first_leads"] > 0.99
    assert abs(row["second_leads"]) < 0.07
    assert row["correlation"] == pytest.approx(np.corrcoef(noise[1:], noise[:-1])[0, 1])


def test_distances_have_known_values():
    rng = np.random.default_rng(0)
    x = 3 * rng.standard_normal(1500)
    y = rng.standard_normal(900) + 1
    assert compare_samples(x, x + 6)["wasserstein"] == pytest.approx(6 / x.std())
    assert compare_samples(x, x + 100)["ks"] == 1
    peer = stats.energy_distance(x / x.std(), y / x.std())
    assert energy_distance(x[:, None], y[:, None]) == pytest.approx(peer)


def test_energy_distance_sees_dependence_that_marginals_hide():
    x, noise = np.random.default_rng(0).standard_normal((2, 1000))
    up = np.column_stack([x, x + 0.3 * noise])
    down = np.column_stack([x, -x - 0.3 * noise])
    assert energy_distance(up, down) > 4 * energy_distance(up[:500], up[500:])


def test_metrics_are_finite_and_safe_and_find_the_leverage_effect():
    result = diagnosed()
    assert not result.failures
    assert all(math.isfinite(value) for value in result.metrics.values())
    assert all(re.fullmatch(r"diagnostics(/[\w .-]+){3,5}", name) for name in result.metrics)
    metrics = {name.split("/", 2)[2]: value for name, value in result.metrics.items()}
    assert metrics["residuals/index/std"] == pytest.approx(1, abs=0.15)
    assert metrics["residuals/index_xi1/correlation"] < -0.5
    assert metrics["simulation/correlation/return_vix_change/observed"] < -0.5
    assert metrics["simulation/correlation/return_vix_change/simulated"] < -0.5
    assert all((table["underlying"] == ODD).all() for table in result.tables.values())


def test_the_seed_fixes_the_path():
    assert diagnose(modelled(), 400).metrics == diagnosed().metrics
    assert diagnose(modelled(), 400, seed=1).metrics != diagnosed().metrics


def test_a_worker_process_finds_the_same():
    found = Workers(1).started(diagnostics_job(modelled(), 400, 0))()
    assert found.metrics == diagnosed().metrics


def test_a_failed_check_is_named_and_spares_the_others(monkeypatch, caplog):
    def diverge(*_):
        raise NumericalError("no optimum")

    monkeypatch.setattr(garch, "garch_volatility", diverge)
    result = diagnose(modelled(), 100)
    assert "no optimum" in result.failures[0] and "no optimum" in caplog.text
    assert result.noise and result.realism
    assert not any("/volatility/" in name for name in result.metrics)


def test_no_model_has_no_diagnostics_and_a_short_path_is_refused():
    assert not diagnose(decoded()).metrics
    with pytest.raises(InputError, match=r"report\.steps"):
        diagnose(decoded(), 5)
