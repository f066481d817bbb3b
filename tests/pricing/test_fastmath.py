import numpy as np
from scipy.special import erfcx

from nsde_risk.numerics import fastmath


def test_polynomials_match_the_library_functions():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(-700, 700, 300), rng.normal(size=300))
    np.testing.assert_allclose([fastmath.exp(v) for v in x], np.exp(x), rtol=1e-15)
    y = np.exp(x)
    np.testing.assert_allclose([fastmath.log(v) for v in y], np.log(y), rtol=1e-15)
    z = np.append(np.abs(x), [0.0, 1e100])
    exact = np.sqrt(np.pi / 2) * erfcx(z / np.sqrt(2))
    np.testing.assert_allclose([fastmath.mills(v) for v in z], exact, rtol=1e-13)
