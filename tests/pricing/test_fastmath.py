"""The numerical helpers against the libraries that they stand in for."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy.special import erfcx

from nsde_risk.numerics import fastmath, trigonometry
from nsde_risk.numerics.ewma import exponential_average


def compiled(helper):
    """Called from Python, a helper is not compiled, so this calls it as a kernel would."""
    return numba.njit(lambda *arguments: helper(*arguments))


def test_polynomials_match_the_library_functions():
    exp, log, mills = map(compiled, (fastmath.exp, fastmath.log, fastmath.mills))
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(-700, 700, 300), rng.normal(size=300))
    np.testing.assert_allclose([exp(v) for v in x], np.exp(x), rtol=1e-15)
    y = np.exp(x)
    np.testing.assert_allclose([log(v) for v in y], np.log(y), rtol=1e-15)
    z = np.append(np.abs(x), [0.0, 1e100])
    exact = np.sqrt(np.pi / 2) * erfcx(z / np.sqrt(2))
    np.testing.assert_allclose([mills(v) for v in z], exact, rtol=1e-13)


def test_trigonometry_agrees_with_numpy():
    sincos, atan2 = map(compiled, (trigonometry.sincos, trigonometry.atan2))
    for x, y in np.random.default_rng(4).normal(0, 10, (300, 2)):
        assert sincos(x) == pytest.approx((np.sin(x), np.cos(x)), abs=5e-15)
        for height in (y, 1e-12 * y):
            assert atan2(height, x) == pytest.approx(np.arctan2(height, x), rel=2e-15, abs=0)


@pytest.mark.parametrize("x", [1e-3, 0.7, 30.0])
def test_helpers_can_be_called_from_python(x):
    assert fastmath.exp(-x) == pytest.approx(np.exp(-x), rel=1e-14)
    assert fastmath.log(x) == pytest.approx(np.log(x), rel=1e-14)


def test_exponential_averages_agree_with_pandas():
    values = np.random.default_rng(0).normal(size=(50, 3))
    with_start = pd.DataFrame(np.vstack([np.full(3, 2.0), values]))
    expected = with_start.ewm(alpha=1 - 0.94, adjust=False).mean()
    np.testing.assert_allclose(exponential_average(values, 0.94, 2.0), expected, atol=1e-14)
