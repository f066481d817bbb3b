import numpy as np
import pytest
from scipy.stats import norm

from nsde_risk.pricing.smile import fit_smile, smile_through

TAU = 0.25
M = np.linspace(-0.35, 0.2, 30)


def svi(m):
    """Gatheral's form, with parameters that are free of arbitrage."""
    return np.sqrt((0.004 + 0.04 * (-0.6 * (m - 0.02) + np.hypot(m - 0.02, 0.1))) / TAU)


def butterflies(smile, low, high, tau):
    """Second differences of the out-of-the-money price, on 400 even strikes on each side."""
    for first, last, sign in (low, min(high, 0), -1), (max(low, 0), high, 1):
        if first < last:
            k = np.linspace(np.exp(first), np.exp(last), 400)
            total = smile.volatility(np.log(k)) * np.sqrt(tau)
            d1 = total / 2 - np.log(k) / total
            yield from np.diff(sign * (norm.cdf(sign * d1) - k * norm.cdf(sign * (d1 - total))), 2)


def test_exact_quotes_are_reproduced_between_their_strikes():
    smile, trusted = fit_smile(M, svi(M), np.full(len(M), 0.002), TAU)
    between = np.linspace(M[0], M[-1], 200)
    assert trusted.all()
    np.testing.assert_allclose(smile.volatility(between), svi(between), rtol=0.002)


def test_wide_quotes_give_way_to_tight_ones():
    errors = np.where(np.arange(len(M)) % 3 == 1, 0.2, 0.002)
    smile, trusted = fit_smile(M, svi(M) * np.where(errors > 0.1, 1.15, 1), errors, TAU)
    assert trusted.all()
    np.testing.assert_allclose(smile.volatility(M), svi(M), rtol=0.003)


@pytest.mark.parametrize("bad", [[0], [29], [12], [12, 13], [3, 4, 5], [1, 10, 20, 28]], ids=str)
@pytest.mark.parametrize("factor", [0.7, 1.3, 5])
def test_outliers_are_found_and_leave_no_trace(bad, factor):
    vols = svi(M) * np.exp(np.random.default_rng(0).normal(0, 0.002, len(M)))
    vols[bad] *= factor
    smile, trusted = fit_smile(M, vols, np.full(len(M), 0.004), TAU)
    assert np.flatnonzero(~trusted).tolist() == bad
    inside = M[(M[trusted][0] <= M) & (M[trusted][-1] >= M)]
    np.testing.assert_allclose(smile.volatility(inside), svi(inside), rtol=0.006)


@pytest.mark.parametrize("seed", range(150))
def test_any_quotes_give_a_positive_smile_with_no_butterfly_arbitrage(seed):
    rng = np.random.default_rng(seed)
    count, tau = rng.choice([1, 2, 3, 5, 12, 40]), 10 ** rng.uniform(-3, 0.7)
    m = np.sort(rng.normal(0, 10 ** rng.uniform(-3, 0), count))
    vols = np.clip(np.exp(rng.normal(-1.5, 10 ** rng.uniform(-2, 0.3), count)), 1e-4, 10)
    smile, trusted = fit_smile(m, vols, 10 ** rng.uniform(-6, 2, count), tau)
    everywhere = smile.volatility(np.linspace(-5, 5, 1001))
    assert np.isfinite(everywhere).all() and everywhere.min() > 0
    assert min(butterflies(smile, *m[trusted][[0, -1]], tau), default=0) > -1e-13


def test_arbitrage_in_a_wing_is_bent_out_without_moving_the_money():
    vols = svi(M) * (1 + 0.12 * np.exp(-(((M + 0.25) / 0.04) ** 2)))
    smile, _ = fit_smile(M, vols, np.where(M < -0.15, 0.02, 0.002), TAU)
    assert min(butterflies(smile, M[0], M[-1], TAU)) > 0
    np.testing.assert_allclose(smile.volatility(M[M > -0.1]), svi(M[M > -0.1]), rtol=0.003)


@pytest.mark.parametrize("step", [0.6, 0.75, 1.3, 1.7])
def test_a_step_from_a_wrong_forward_is_bent_out_near_the_quotes(step):
    vols = svi(M) * np.where(M > 0, step, 1)
    smile = smile_through(M, vols, np.full(len(M), 0.01), TAU)
    assert min(butterflies(smile, M[0], M[-1], TAU)) > 0
    misfit = np.abs(np.log(smile.volatility(M) / vols))
    assert misfit.max() < abs(np.log(step)) and np.median(misfit) < abs(np.log(step)) / 4
