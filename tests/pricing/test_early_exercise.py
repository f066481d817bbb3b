"""The errors that the manual states, in hundredths of a percent of the share's price."""

from itertools import product

import numpy as np
import pytest

from nsde_risk.market.day_chain import DayChain
from nsde_risk.pricing import black
from tests.pricing.american_reference import price

LISTED = np.array([7.0, 14, 21, 28, 35, 42, 63, 91, 182, 273, 365, 730])


def curves(forward, rate, days=LISTED):
    carry, none = np.log(forward(days) / 100) / (days / 365), np.zeros(0)
    return DayChain(100.0, days, carry, np.full(len(days), rate), *[none] * 6)


def errors(market, days, vol, rate, dividends):
    """Our premium less QuantLib's, at the volatility of its European price, and its premium."""
    strikes = np.tile(100 * np.exp(np.linspace(-2, 2, 7) * vol * np.sqrt(days / 365)), 2)
    is_call, life = np.arange(14) < 7, np.full(14, float(days))
    american, european = (
        np.array(
            [
                price(c, k, days, vol, rate, dividends, early)
                for c, k in zip(is_call, strikes, strict=True)
            ]
        )
        for early in (True, False)
    )
    m, unit = np.log(strikes / market.forward(life)), market.forward(life) * market.discount(life)
    outside = np.where(m[:7] > 0, european[:7], european[7:]) / unit[:7]
    vols = np.tile(black.implied_total_vol(m[:7], outside, m[:7] > 0)[0], 2) / np.sqrt(days / 365)
    ours = market.premium(is_call, np.zeros(14, bool), life, life, m[:, None], vols[:, None])
    return 100 * np.array([ours[:, 0] * unit - (american - european), american - european])


def with_yield(days):
    found = []
    for rate, dividends, vol in product((0.01, 0.05, 0.08), (0.0, 0.03, 0.08), (0.1, 0.25, 0.6)):
        market = curves(lambda days, b=rate - dividends: 100 * np.exp(b * days / 365), rate)
        found.append(errors(market, days, vol, rate, dividends))
    return np.abs(np.hstack(found))


def with_cash(days):
    """A dividend of 1 each quarter, whose day is known only to lie between two listed expiries."""
    found = []
    for first, rate, vol in product((10, 45, 80), (0.01, 0.05), (0.2, 0.4)):
        paid = np.arange(first, 730, 91)

        def forward(days, paid=paid, rate=rate):
            worth = (days[:, None] >= paid) @ np.exp(-rate * paid / 365)
            return (100 - worth) * np.exp(rate * days / 365)

        cash = dict.fromkeys(paid.tolist(), 1.0)
        found.append(errors(curves(forward, rate), days, vol, rate, cash))
    return np.abs(np.hstack(found))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "days", "mean", "most"),
    [
        (with_yield, 28, 0.05, 0.5),
        (with_yield, 365, 0.3, 4),
        (with_cash, 28, 0.3, 4.1),
        (with_cash, 91, 1.7, 14),
        (with_cash, 365, 8, 56),
    ],
)
def test_the_premium_is_near_quantlibs(case, days, mean, most):
    error, premium = case(days)
    assert error.mean() < mean and error.max() < most
    assert premium.max() > 5 * most


def test_a_call_with_no_dividend_is_never_exercised_early():
    market, m = curves(lambda days: 100 * np.exp(0.05 * days / 365), 0.05), np.linspace(-3, 3, 61)
    life, both = np.full(2, 365.0), np.array([True, False])
    call, put = market.premium(
        both, both & False, life, life, np.tile(m, (2, 1)), np.full((2, 1), 0.3)
    )
    assert not call.any() and put[30:].min() > 0
