import numpy as np
import pytest

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.pricing import black
from nsde_risk.pricing.heston import heston_calls
from tests.pricing.heston_reference import plain_calls, quantlib_calls

TYPICAL = (0.04, 2.0, 0.05, 0.6, -0.7)


def calls(parameters, tau, m):
    tau, m = np.broadcast_arrays(tau, np.atleast_1d(m))
    return heston_calls(np.array(parameters)[:, None], tau, m)[:, 0]


def random_models(seed, count, low, high, rho):
    rng = np.random.default_rng(seed)
    positive = np.exp(rng.uniform(np.log(low), np.log(high), (count, 4)))
    return np.column_stack([positive, rng.uniform(*rho, count)])


LEWIS = (0.04, 4, 0.25, 1, -0.5)
FANG = (0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
ONE_DAY_FORWARD = np.exp((0.0507 - 0.0469) / 365)


@pytest.mark.parametrize(
    ("parameters", "spot", "strike", "tau", "r", "q", "expected", "tolerance"),
    [
        (LEWIS, 100, 80, 1, 0.01, 0.02, 26.774758743998854, 3e-7),
        (LEWIS, 100, 100, 1, 0.01, 0.02, 16.070154917028834, 3e-7),
        (LEWIS, 100, 120, 1, 0.01, 0.02, 9.024913483457836, 3e-7),
        (FANG, 100, 100, 1, 0, 0, 5.785155434, 3e-7),
        (FANG, 100, 100, 5, 0, 0, 15.239298897, 3e-7),
        (FANG, 100, 100, 10, 0, 0, 22.318945791, 3e-7),
        ((0.16, 1, 0.16, 2, -0.8), 100, 200, 10, 0, 0, 4.95212, 2e-5),
        (
            (0.04, 2.5, 0.06, 0.75, -0.6),
            *(1, ONE_DAY_FORWARD, 1 / 365, 0.0507, 0.0469, 0.00417261379371946, 3e-9),
        ),
        ((0.007, 0.8, 0.007, 0.1, -0.2), 100, 200, 1 / 365, 0, 0, 0.0, 1e-7),
        ((0.04, 1.5, 0.04, 0.3, -0.7), 100, 100, 0.02, 0.05, 0, 1.1775156, 3e-7),
    ],
)
def test_published_prices(parameters, spot, strike, tau, r, q, expected, tolerance):
    forward = spot * np.exp((r - q) * tau)
    price = np.exp(-r * tau) * forward * calls(parameters, tau, np.log(strike / forward))
    assert price.item() == pytest.approx(expected, abs=tolerance)


def test_agrees_with_quantlib_over_a_random_range():
    days = np.repeat([7, 30, 182, 730, 3650], 5)
    for model in random_models(0, 40, (0.004, 0.1, 0.01, 0.05), (0.6, 15, 0.4, 2.5), (-0.95, 0.9)):
        m = np.tile([-3.0, -1, 0, 0.5, 2], 5) * np.sqrt((model[0] + model[2]) / 2 * days / 365)
        error = calls(model, days / 365, m) - quantlib_calls(model, days, m)
        assert np.abs(error).max() < 1e-8, model


@pytest.mark.parametrize("tau", [0.1, 2.0, 15.0])
def test_agrees_with_the_plain_twin_where_moments_explode(tau):
    m = np.array([-1.0, -0.1, 0.0, 0.2, 1.5])
    for model in random_models(1, 8, (0.08, 0.02, 0.02, 1.0), (2.0, 3, 1.0, 4.0), (-0.9, 0.9)):
        assert calls(model, tau, m) == pytest.approx(plain_calls(model, tau, m), abs=1e-8), model


def test_agrees_with_the_plain_twin_where_quantlib_loses_accuracy():
    model, m = (0.598, 9.651, 0.038, 0.18, 0.424), np.array([-1.0, 0.0, 0.89])
    assert calls(model, 10.0, m) == pytest.approx(plain_calls(model, 10.0, m), abs=1e-9)


@pytest.mark.parametrize("sigma", [0.0, 1e-12, 1e-8])
@pytest.mark.parametrize("kappa", [0.0, 1e-9, 2.0])
def test_no_vol_of_vol_is_black_with_the_mean_variance(sigma, kappa):
    v0, theta, tau, m = 0.04, 0.09, 0.75, np.linspace(-0.8, 0.8, 9)
    variance = theta * tau + (v0 - theta) * (-np.expm1(-kappa * tau) / kappa if kappa else tau)
    expected = black.call_price(m, np.sqrt(variance))
    assert calls((v0, kappa, theta, sigma, -0.7), tau, m) == pytest.approx(expected, abs=1e-8)


def test_limits():
    m = np.array([-np.inf, -0.1, 0.0, 0.1])
    assert calls(TYPICAL, 0.0, m) == pytest.approx(black.intrinsic(m), abs=1e-15)
    assert calls((0, 2, 0, 0.5, -0.7), 1.0, m) == pytest.approx(black.intrinsic(m), abs=1e-15)
    assert calls(TYPICAL, 1.0, m)[0] == 1
    assert heston_calls(np.array(TYPICAL)[:, None], np.empty(0), np.empty(0)).shape == (0, 1)


def test_batches_shifts_and_unsorted_expiries():
    models = random_models(2, 3, (0.01, 1, 0.02, 0.2), (0.2, 4, 0.1, 1.0), (-0.9, 0))
    tau, m = np.array([1.0, 0.1, 1.0, 0.5]), np.array([0.1, 0.0, -0.2, 0.05])
    shift = np.array([-0.1, 0.0, 0.04])
    batch = heston_calls(models.T, tau, m, shift)
    for (c, i), price in np.ndenumerate(batch):
        assert price == pytest.approx(calls(models[i], tau[c], m[c] - shift[i]).item(), abs=5e-9)


def test_extreme_models_give_convex_prices_that_do_not_depend_on_the_grid():
    m = np.linspace(-1, 1, 21)
    for model in random_models(3, 60, (1e-4, 0.01, 1e-3, 1e-3), (9, 100, 9, 10), (-0.99, 0.99)):
        for tau in (1 / 365, 2.0):
            prices = calls(model, tau, m)
            slopes = np.diff(prices) / np.diff(np.exp(m))
            assert slopes.min() > -1 - 1e-7, model
            assert np.diff(slopes).min() > -2e-7, model
            assert calls(model, tau, m[10]).item() == pytest.approx(prices[10], abs=5e-9), model


def test_a_degenerate_model_is_refused_rather_than_mispriced():
    with pytest.raises(NumericalError, match="does not converge for v0=1e-07"):
        calls((1e-7, 0.0, 0.0, 10.0, -1.0), 5.0, 0.0)


@pytest.mark.parametrize(
    ("parameters", "tau", "m"),
    [
        ((-0.01, 2, 0.05, 0.6, -0.7), 1.0, 0.0),
        ((0.04, 2, 0.05, 0.6, -1.1), 1.0, 0.0),
        ((0.04, np.inf, 0.05, 0.6, 0.0), 1.0, 0.0),
        ((0.04, 2, np.nan, 0.6, 0.0), 1.0, 0.0),
        (TYPICAL[:4], 1.0, 0.0),
        (TYPICAL, np.nan, 0.0),
        (TYPICAL, 1.0, np.nan),
        (TYPICAL, 1.0, 50.0),
    ],
)
def test_bad_input_is_refused(parameters, tau, m):
    with pytest.raises(InputError):
        calls(parameters, tau, m)


def test_a_sum_of_many_chunks_agrees_with_the_plain_twin():
    # So little variance makes the integrand decay slowly, over thousands of terms.
    model = (0.01, 0.5, 0.01, 1.0, -0.7)
    m = np.linspace(-0.2, 0.2, 9)
    expected = plain_calls(model, 1.0, m, upper=20000.0, panels=8000)
    assert calls(model, 1.0, m) == pytest.approx(expected, abs=1e-8)
