import numpy as np
import pytest
import QuantLib as ql

from nsde_risk.pricing import black
from nsde_risk.pricing.black import Inversion


def normalise(spot, strike, tau, rate):
    """The log-moneyness, and D F, which is spot when there are no dividends."""
    return np.log(strike / spot) - rate * tau, spot


def test_at_the_money_call():
    assert 100 * black.call_price(0.0, 0.2 * 0.5**0.5) == pytest.approx(5.637197779701664, 1e-14)


def test_short_dated_put():
    m, scale = normalise(4600, 4400, 5 / 365, 0.01)
    put = scale * black.time_value(m, 0.19 * np.sqrt(5 / 365))
    assert put == pytest.approx(0.8378507, abs=1e-7)


def test_agrees_with_quantlib():
    rng = np.random.default_rng(0)
    for m, s in rng.uniform((-1, 0.01), (1, 2), (100, 2)):
        peer = ql.BlackCalculator(ql.PlainVanillaPayoff(ql.Option.Call, np.exp(m)), 1.0, s)
        assert black.call_price(m, s) == pytest.approx(peer.value(), abs=1e-14)
        assert black.call_delta(m, s) == pytest.approx(peer.deltaForward(), abs=1e-12)
        assert black.vega(m, s, 0.3) == pytest.approx(peer.vega(0.3), abs=1e-12)


def test_zero_strike_expiry_or_volatility_gives_the_limit():
    assert black.call_price(-np.inf, [0.0, 0.2]).tolist() == [1.0, 1.0]
    assert black.call_price(np.log([0.8, 1.0, 1.2]), 0.0) == pytest.approx([0.2, 0, 0], abs=1e-15)


def test_moneyness_from_delta_inverts_delta():
    deltas = np.linspace(0.01, 0.99, 15)
    assert black.call_delta(black.moneyness_from_delta(deltas, 0.3), 0.3) == pytest.approx(deltas)


def test_inversion_recovers_the_volatility_far_into_both_wings():
    s, z = np.meshgrid(np.geomspace(1e-3, 3, 20), np.linspace(-8, 8, 17))
    found, status = black.implied_total_vol(z * s, black.time_value(z * s, s), z >= 0)
    assert (status == Inversion.OK).all()
    assert found == pytest.approx(s, rel=1e-9)


def test_prices_without_a_volatility_say_why():
    m, scale = normalise(4127.83, 2600, 133 / 252, 0.01)
    found, status = black.implied_total_vol(m, np.array([1529.75, 4200, np.nan]) / scale)
    assert np.isnan(found).all()
    assert status.tolist() == [
        Inversion.BELOW_INTRINSIC,
        Inversion.ABOVE_FORWARD,
        Inversion.NOT_A_NUMBER,
    ]


def test_the_put_keeps_the_volatility_that_a_deep_call_loses():
    m, s = np.log(0.5), 0.2 * np.sqrt(0.1)
    assert 100 * black.call_price(m, s) == 50.0
    assert black.implied_total_vol(m, 0.5)[0] == 0
    assert black.implied_total_vol(m, black.time_value(m, s), False)[0] == pytest.approx(s, 1e-10)


def test_put_with_a_negative_rate():
    tau = 0.139726
    m, scale = normalise(3576.1, 3575, tau, -0.00618873)
    found, _ = black.implied_total_vol(m, 107.35 / scale, False)
    assert found / np.sqrt(tau) == pytest.approx(0.1994166547, abs=1e-9)
    m, scale = normalise(3576.1, 3575, tau, -0.618873)
    assert black.implied_total_vol(m, 107.35 / scale, False)[1] == Inversion.BELOW_INTRINSIC
