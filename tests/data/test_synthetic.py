from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kurtosis

from nsde_risk.arbitrage.constraints import build_constraints
from nsde_risk.errors import InputError
from nsde_risk.market.synthetic import (
    SMALL,
    SyntheticSettings,
    law,
    synthetic_surfaces,
    true_states,
)
from nsde_risk.pricing import black

DEFAULT = SyntheticSettings()


@pytest.fixture(scope="module")
def market():
    """Return the (2, T) spots and (2, T, 10, 13) volatilities of the default data set."""
    frame = synthetic_surfaces(DEFAULT)
    spot = frame["spot"].to_numpy()[::130].reshape(2, -1)
    return spot, frame["iv"].to_numpy().reshape(2, -1, 10, 13)


def has_arbitrage(vols):
    """Tell whether one day's (10, 13) volatilities of the default grid hold static arbitrage."""
    total = vols[:, ::-1] * np.sqrt(DEFAULT.tau)[:, None]
    m = black.moneyness_from_delta(DEFAULT.deltas[::-1], total).ravel()
    constraints = build_constraints(np.repeat(DEFAULT.tau, 13), np.exp(m))
    return constraints.violated(black.call_price(m, total.ravel())[:, None])[0]


def test_more_days_or_indices_change_no_quote_but_another_seed_does():
    full = synthetic_surfaces(SMALL)
    part = synthetic_surfaces(replace(SMALL, end="2017-06-30", underlyings=("SYN2",)))
    same = full[(full["date"] <= "2017-06-30") & (full["underlying"] == "SYN2")]
    assert part.equals(same.reset_index(drop=True))
    assert (synthetic_surfaces(replace(SMALL, seed=1))["iv"] != full["iv"]).all()
    assert (full["rate"] != full["dividend_yield"]).all()


def test_it_looks_like_an_equity_index_market(market):
    spot, vols = market
    returns = np.diff(np.log(spot))
    assert 0.75 < np.corrcoef(returns)[0, 1] < 0.95
    for index in range(2):
        short = vols[index, :, 2, 6]
        long = vols[index, :, -1, 6]
        changes = np.diff(np.log([short, long]))
        assert 0.14 < returns[index].std() * np.sqrt(252) < 0.25
        assert 5 < kurtosis(returns[index]) < 25
        assert short.min() < 0.13 < np.median(short) < 0.22 < 0.45 < short.max() < 0.9
        assert 0.035 < changes[0].std() < 0.06
        assert -0.85 < np.corrcoef(returns[index], changes[0])[0, 1] < -0.7
        assert 0.8 < np.corrcoef(changes)[0, 1] < 0.95
        skew = (vols[index, :, 2, -1] - vols[index, :, 2, 0]) / short
        assert skew.min() > 0
        assert skew.std() > 0.1 * skew.mean()


def test_the_training_years_hold_two_crises():
    crisis = true_states(replace(DEFAULT, end="2018-12-31"), "SYN1")[law.CRISIS]
    assert (np.diff(crisis) > 0).sum() == 2


def test_quote_noise_causes_arbitrage_on_some_days(market):
    days = slice(None, None, 15)
    true = law.true_volatility(
        true_states(DEFAULT, "SYN1")[:, days], DEFAULT.tau, np.array(DEFAULT.deltas)
    ).transpose(2, 0, 1)
    quoted = market[1][0, days]
    assert 0.002 < np.log(quoted / true).std() < 0.005
    assert not any(map(has_arbitrage, true))
    assert 0.005 < np.mean([has_arbitrage(day) for day in quoted]) < 0.15


def test_each_smile_is_ssvi_in_strike():
    tau = np.array([1.0])
    deltas = np.linspace(0.02, 0.98, 25)
    total = law.true_volatility(np.zeros((law.STATE_SIZE, 1)), tau, deltas).ravel()
    m = black.moneyness_from_delta(deltas, total)
    w = total**2
    # Squaring SSVI gives w^2 = theta w + theta rho phi m w + (1 - rho^2) (theta phi m / 2)^2.
    terms = np.column_stack([w, m * w, m**2])
    theta, tilt, wing = fit = np.linalg.lstsq(terms, w**2)[0]
    assert terms @ fit == pytest.approx(w**2, rel=1e-10)
    assert tilt / np.sqrt(tilt**2 + 4 * wing) == pytest.approx(-0.72)
    assert 0.15**2 < theta < 0.24**2


@pytest.mark.parametrize(
    "change",
    [
        {"start": "01/02/2002"},
        {"end": "2001-01-01"},
        {"underlyings": ("SPX",)},
        {"underlyings": ()},
        {"days": (30, 30)},
        {"days": (0, 30)},
        {"deltas": (25, 50)},
        {"seed": -1},
    ],
)
def test_bad_settings_name_their_key(change):
    with pytest.raises(InputError, match=f"dataset.{next(iter(change))}"):
        SyntheticSettings(**change)
