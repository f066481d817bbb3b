"""The EWMA volatility, and the choice of its decay."""

import numpy as np
import pandas as pd
import pytest

from nsde_risk.engines.filtering import START_UP, ewma_volatility, wasserstein_decay
from nsde_risk.engines.filtering_kernels import floored_ewma, plain_floored_ewma
from nsde_risk.errors import InputError
from nsde_risk.numerics.ewma import exponential_average

CHANGES = np.random.default_rng(0).standard_t(5, (400, 3))


def test_agrees_with_pandas():
    squares = np.vstack([np.mean(CHANGES[:START_UP] ** 2, axis=0), CHANGES**2])
    expected = np.sqrt(pd.DataFrame(squares).ewm(alpha=0.06, adjust=False).mean().to_numpy())
    assert ewma_volatility(CHANGES, 0.94) == pytest.approx(expected, rel=1e-12)


def test_agrees_with_the_adaptive_engines_average():
    average = exponential_average(CHANGES**2, 0.94, np.mean(CHANGES[:START_UP] ** 2, axis=0))
    assert ewma_volatility(CHANGES, 0.94) ** 2 == pytest.approx(average, rel=1e-12)


@pytest.mark.parametrize("days", [10, 400])
def test_the_floored_ewma_matches_its_plain_twin(days):
    changes = CHANGES[:days].copy()
    changes[100:300, 0] = 0  # stale quotes, on which the floor acts
    np.testing.assert_allclose(
        floored_ewma(changes, 0.9, 0.1, START_UP),
        plain_floored_ewma(changes, 0.9, 0.1, START_UP),
        rtol=1e-12,
    )


def test_a_row_is_known_before_its_change():
    changed = CHANGES.copy()
    changed[100] *= 10
    before = ewma_volatility(CHANGES, 0.95)
    after = ewma_volatility(changed, 0.95)
    assert np.array_equal(before[:101], after[:101])
    assert (after[101] > before[101]).all()


@pytest.mark.parametrize("decay", [0.85, 0.97])
def test_wasserstein_distance_recovers_the_decay_behind_a_volatility(decay):
    volatility = ewma_volatility(CHANGES, decay)[:-1, 0]
    assert wasserstein_decay(CHANGES[:, 0], volatility[::-1]) == decay


@pytest.mark.parametrize(
    ("changes", "decay"),
    [(CHANGES, 1.0), (CHANGES[:0], 0.9), (CHANGES[:, 0], 0.9), (CHANGES * np.nan, 0.9)],
)
def test_bad_input_is_refused(changes, decay):
    with pytest.raises(InputError):
        ewma_volatility(changes, decay)
