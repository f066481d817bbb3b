import numpy as np
import pytest

from nsde_risk.errors import InputError
from nsde_risk.pricing import black, heston_calibration
from nsde_risk.pricing.heston_calibration import Status, calibrate, calibrate_days
from tests.scenarios.markets import LATTICE, heston_vols

TRUTH = np.array([0.04, 2.0, 0.05, 0.6, -0.7])


def quotes(vols):
    return black.call_price(LATTICE.m, vols * np.sqrt(LATTICE.tau)), vols


def surfaces(*models):
    return heston_vols(np.array(models).T)


@pytest.mark.parametrize(
    "truth", [TRUTH, (0.3, 6.0, 0.08, 1.5, -0.85), (0.01, 0.7, 0.09, 0.3, 0.4)]
)
def test_recovers_known_parameters(truth):
    prices, vols = quotes(surfaces(truth)[0])
    exact = calibrate(LATTICE, prices, vols, stiffness=0.0)
    assert exact.parameters == pytest.approx(truth, rel=1e-4)
    assert exact.status is Status.OK
    assert exact.mape < 1e-5
    assert calibrate(LATTICE, prices, vols).parameters == pytest.approx(truth, rel=0.05)


def test_the_penalty_steadies_kappa_under_noise_but_lets_variance_jump():
    noise = 1 + 0.01 * np.random.default_rng(0).standard_normal((20, len(LATTICE)))
    prices, vols = quotes(surfaces(TRUTH) * noise)
    steady = [fit.parameters[1] for fit in calibrate_days(LATTICE, prices, vols, TRUTH)]
    free = [
        calibrate(LATTICE, *day, TRUTH, 0.0).parameters[1] for day in zip(prices, vols, strict=True)
    ]
    assert np.diff(steady).std() < 0.2 * np.diff(free).std()

    crash = calibrate(LATTICE, *quotes(surfaces(TRUTH * [4, 1, 1, 1, 1])[0]), TRUTH)
    assert crash.parameters[0] == pytest.approx(0.16, rel=0.01)


def test_a_warm_start_far_from_the_market_is_replaced_by_a_cold_one():
    (fit,) = calibrate_days(LATTICE, *quotes(surfaces(TRUTH)), np.array([4, 0.1, 3, 5, 0.98]))
    assert fit.status is Status.OK
    assert fit.rmse < 0.01


def test_statuses(monkeypatch):
    jagged = np.resize([0.1, 0.4], len(LATTICE))
    assert calibrate(LATTICE, *quotes(jagged)).status is Status.POOR_FIT
    beyond = quotes(surfaces((0.04, 0.01, 0.05, 0.3, -0.7))[0])
    assert calibrate(LATTICE, *beyond, stiffness=0.0).status is Status.AT_BOUND

    monkeypatch.setattr(heston_calibration, "_MAX_EVALUATIONS", 1)
    failed = calibrate(LATTICE, *beyond, TRUTH)
    assert failed.status is Status.FAILED
    assert failed.parameters == pytest.approx(TRUTH)


def test_missing_prices_are_refused():
    with pytest.raises(InputError, match="finite price"):
        calibrate(LATTICE, *quotes(np.full(len(LATTICE), np.nan)))
