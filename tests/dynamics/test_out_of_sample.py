"""The scores of the factors and of the SDE on the days after training."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import nsde_risk as nr
from nsde_risk.engines.nsde.out_of_sample import factors_on_test_days, mean_price_losses
from nsde_risk.engines.nsde.price_likelihood import QUOTE_NOISE, price_losses
from nsde_risk.pricing.black import call_price
from tests import frozen_model, small_model
from tests.small_model import TEST_START, THREE

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("joint", [False, True])
def test_the_price_loss_is_the_density_of_the_whole_move(joint):
    model = small_model.model(joint=joint)
    training = small_model.training()["SYN1"]
    days = small_model.histories()["SYN1"][-4:]
    factors = model.factors
    d = model.factors.primary
    unexplained = (training.prices - factors.decode(factors.encode(training.prices))) / factors.vega
    unexplained = np.diff(unexplained, axis=0)[training.is_move]
    nodes = len(factors.vega)
    # It maps a move of (ln S, all factors) to one of (ln S, prices over vega).
    to_prices = np.zeros((1 + nodes, 1 + len(factors.basis)))
    to_prices[0, 0] = 1
    to_prices[1:, 1:] = factors.basis.T
    moves = np.diff(np.column_stack([np.log(days.spot), days.prices / factors.vega]), axis=0)
    expected = []
    for scores, move in zip(factors.encode(days.prices), moves, strict=False):
        (drift,), (diffusion,) = model.coefficients("SYN1", model.interior(scores[None, :d]))
        mean = to_prices @ np.append(drift / 365, model.secondary.drift(scores[d:]))
        root = np.diag(np.append(np.zeros(1 + d), model.secondary.scale))
        root[: 1 + d, : 1 + d] = diffusion / 365**0.5
        covariance = to_prices @ root @ root.T @ to_prices.T
        covariance[1:, 1:] += unexplained.T @ unexplained / len(
            unexplained
        ) + QUOTE_NOISE**2 * np.eye(nodes)
        expected.append(-multivariate_normal(mean, covariance).logpdf(move))
    np.testing.assert_allclose(price_losses(model, days, training), expected, rtol=1e-7)


def test_the_price_loss_prefers_the_model_that_knows_of_the_leverage_effect():
    # In the synthetic market spot and volatility have a correlation of -0.77.
    independent, joint = (
        mean_price_losses(
            small_model.model(THREE, joint=joint), small_model.training(), small_model.histories()
        )
        for joint in (False, True)
    )
    assert set(joint) == {"loss/prices/train", "loss/prices/test"}
    assert all(0.1 < independent[name] - joint[name] < 1.5 for name in joint)


def test_the_test_days_show_a_market_that_training_never_saw():
    factors = small_model.factors()
    history = small_model.histories()["SYN1"]
    tested = history.dates >= TEST_START
    vols = np.where(tested[:, None], history.vols / 4, history.vols)
    prices = call_price(history.lattice.m, vols * np.sqrt(history.lattice.tau))
    usual, calm = (
        factors_on_test_days(factors, {"SYN1": market}, TEST_START)
        for market in (history, replace(history, vols=vols, prices=prices))
    )
    rebuilt = factors.decode(factors.encode(history.prices[tested])[:, :2])
    error = np.abs(rebuilt / history.prices[tested] - 1).mean()
    assert usual["factors/test/full/mape"] < usual["factors/test/mape"] == pytest.approx(error)
    assert usual["factors/test/outside"] < 0.1 and calm["factors/test/outside"] > 0.9
    assert calm["factors/test/psas"] == pytest.approx(calm["factors/test/outside"])
    assert factors_on_test_days(factors, {"SYN1": history}, history.dates[-1]) == {}


@pytest.mark.parametrize(("scale", "warns"), [(1, False), (4, True)])
def test_var_warns_of_a_market_outside_the_training_range(scale, warns):
    quotes = frozen_model.surfaces("2017-07-03", "2017-07-03").query("underlying == 'SYN1'")
    book = frozen_model.book(("SYN1", "call", "2017-10-20", 2300, 1))
    market = quotes.assign(iv=scale * quotes.iv)
    risk = nr.value_at_risk(frozen_model.saved(), book, market, engine="nsde")
    assert any("outside the range" in text for text in risk.warnings) == warns
