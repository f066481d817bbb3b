"""The compiled loops over a chain's curves agree with their plain twins."""

import numpy as np
import pytest

from nsde_risk.market import curve_kernels


@pytest.mark.parametrize("count", [1, 2, 12])
def test_the_accrual_agrees_with_its_twin(count):
    rng = np.random.default_rng(count)
    expiries = np.sort(rng.uniform(1, 700, count))
    rates = rng.normal(0, 0.03, count)
    days = np.concatenate([[0.0], expiries, rng.uniform(0, 1000, 200)])

    accrued = days.copy()
    curve_kernels.accrue_in_place(expiries, rates, accrued)

    expected = curve_kernels.plain_accrued(expiries, rates, days)
    np.testing.assert_allclose(accrued, expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize("count", [1, 2, 12])
def test_the_dividend_sawtooth_agrees_with_its_twin(count):
    rng = np.random.default_rng(count)
    knots = np.append(0.0, np.sort(rng.uniform(1, 700, count)))
    excess_yield = rng.uniform(0, 1e-4, count)
    lives = np.concatenate([knots, rng.uniform(0, 1000, 20)])
    days = np.outer(lives, np.linspace(0, 1, 50))

    sawtooth = curve_kernels.dividend_sawtooth(knots, excess_yield, days)

    expected = curve_kernels.plain_dividend_sawtooth(knots, excess_yield, days)
    assert np.abs(expected).max() > 1e-5
    np.testing.assert_allclose(sawtooth, expected, rtol=0, atol=1e-15)
