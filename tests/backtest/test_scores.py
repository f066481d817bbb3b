"""The losses and the measures of stability, against values worked out by hand."""

from itertools import product

import numpy as np
import pytest
from scipy.special import ndtri

from nsde_risk.backtest import scores

NORMAL = ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]


def test_pinball_loss_by_hand():
    loss = scores.pinball_loss(np.array([-5.0, -2.0, 1.0]), np.full(3, 2.0), 0.99)
    assert loss == pytest.approx([0.99 * 3, 0, 0.01 * 3])


def test_fissler_ziegel_is_fz0_where_es_is_large():
    pnl = np.array([[-1.5], [0.5]])  # the mean absolute P&L is one
    loss = scores.fissler_ziegel_loss(pnl, np.ones((2, 1)), np.full((2, 1), 2.0), 0.975)
    quiet = 1 / 2 + np.log(2) - 1
    assert loss[:, 0] == pytest.approx([quiet + 0.5 / (0.025 * 2), quiet])


@pytest.mark.parametrize("gain", [0.0, 2.3, 5.0])
def test_the_truth_has_the_least_loss_even_if_var_and_es_are_negative(gain):
    pnl = NORMAL + gain
    var = 1.959964 - gain
    es = 2.337803 - gain
    errors = list(product([0, -0.1, 0.1], repeat=2))
    loss = [scores.fissler_ziegel_loss(pnl, var + a, es + b, 0.975).mean() for a, b in errors]
    assert np.isfinite(loss).all()
    assert np.argmin(loss) == 0
    assert np.argmin([scores.pinball_loss(pnl, var + a, 0.975).mean() for a in (0, -0.1, 0.1)]) == 0


def test_trough_to_peak():
    var = np.array([[1.0, -1.0, 0.0, -2.0], [4.0, 3.0, 0.0, -1.0]])
    assert scores.trough_to_peak(var).tolist() == [0.25, 0, 0, 0]


@pytest.mark.parametrize("days", [5, 30])
def test_largest_rise_agrees_with_a_search(days):
    var = np.cumsum(np.random.default_rng(0).standard_normal((80, 20)), axis=0)
    rises = [(var[lag:] - var[:-lag]).max(axis=0) for lag in range(1, days + 1)]
    expected = np.max(rises, axis=0) / np.abs(var).mean(axis=0)
    np.testing.assert_allclose(scores.largest_rise(var, days), expected)
