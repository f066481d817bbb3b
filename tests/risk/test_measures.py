"""VaR and ES, against known answers and a full sort."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import ndtri

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.risk.measures import expected_shortfall, portfolio_risk, tail_weights, value_at_risk


def plain_risk(pnl, level):
    """The twin of the compiled selection: a full sort, and exact arithmetic for the tail size."""
    ordered = np.sort(pnl, axis=-1)
    size = pnl.shape[-1] * (1 - Fraction(str(level)))
    whole = int(size)
    total = ordered[..., :whole].sum(axis=-1) + float(size - whole) * ordered[..., whole]
    return -ordered[..., whole], -total / float(size)


def test_expected_shortfall_known_answers():
    assert expected_shortfall(-np.arange(5), 0.75) == pytest.approx(3.8)
    normal = ndtri((np.arange(400_000) + 0.5) / 400_000)
    assert expected_shortfall(normal, 0.975) == pytest.approx(2.337802792, abs=2e-5)


@pytest.mark.parametrize(("level", "tail"), [(0.99, 10), (0.9, 100)])
def test_tail_size_is_not_moved_by_rounding(level, tail):
    pnl = np.arange(1000.0)
    assert value_at_risk(pnl, level) == -tail
    assert np.count_nonzero(tail_weights(pnl, level)) == tail


def test_refusals():
    with pytest.raises(InputError, match="at least 100 scenarios"):
        value_at_risk(np.arange(50), 0.99)
    with pytest.raises(InputError, match="fraction"):
        value_at_risk(np.arange(500), 99)
    for bad in np.nan, np.inf:
        with pytest.raises(NumericalError):
            value_at_risk(np.append(np.arange(500), bad), 0.99)


@pytest.mark.parametrize("count", [100, 101, 640, 999, 5000])
@pytest.mark.parametrize("levels", [(0.99, 0.95, 0.975), (0.5, 0.99)])
def test_compiled_selection_agrees_with_a_sort(count, levels):
    rng = np.random.default_rng(count)
    pnl = rng.standard_t(3, (8, count))
    pnl[1] = np.sort(pnl[1])
    pnl[2] = np.round(pnl[2])
    pnl[3] = 7.0
    pnl[4] = np.maximum(pnl[4], 0)
    pnl[5, :: (count // 192) | 1] -= 100  # the subsample sees only outliers
    mixed = rng.standard_normal((30, 8)) * (rng.random((30, 8)) < 0.3)
    weights = np.vstack([np.eye(8), np.zeros(8), mixed])
    var, es = portfolio_risk(csr_array(weights), pnl, levels)
    for i, level in enumerate(levels):
        for side, sign in enumerate([1, -1]):
            expected = plain_risk(sign * weights @ pnl, level)
            np.testing.assert_allclose((var[i, :, side], es[i, :, side]), expected, atol=1e-10)


def test_tail_weights_give_expected_shortfall_and_share_ties():
    pnl = np.round(np.random.default_rng(0).standard_normal(333), 1)
    weights = tail_weights(pnl, 0.95)
    assert weights.sum() == pytest.approx(1)
    assert -weights @ pnl == pytest.approx(expected_shortfall(pnl, 0.95))
    np.testing.assert_array_equal(tail_weights(pnl[::-1], 0.95), weights[::-1])
