"""The adaptive engine's scenarios, and what each of its parts does to them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nsde_risk.engines.activity import Activity, atm_weights
from nsde_risk.engines.adaptive import AdaptiveSde
from nsde_risk.engines.adaptive.procyclicality import controlled_volatility
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.schedule.days import MoveSizes
from nsde_risk.errors import InputError
from nsde_risk.numerics.ewma import exponential_average
from nsde_risk.pricing import black
from tests import small_model
from tests.scenarios.markets import history_of
from tests.scenarios.test_nsde import lattice_prices, least_slack

pytestmark = pytest.mark.slow

PLAIN = {
    "response": 0,
    "network_weight": 0,
    "covariance_weight": 0,
    "reversal": False,
    "reversion": 0,
    "smoothing": 0,
}
"""The arguments that switch the parts off, so that the engine only replays history."""


def history():
    return small_model.histories()["SYN1"]


def scenarios(market, horizons=(1,), count=2000, **arguments):
    engine = AdaptiveSde(**arguments)
    engine.fit(Training(small_model.training()["SYN1"], small_model.model(), count, 0))
    return engine.scenarios(market, horizons)


def with_vols(market, vols):
    """Return the history with other (T, N) volatilities, and the prices that they give."""
    lattice = market.lattice
    return replace(market, vols=vols, prices=black.call_price(lattice.m, vols * lattice.tau**0.5))


def test_the_exponential_average_matches_pandas():
    values = np.random.default_rng(0).normal(size=(50, 2))
    ours = exponential_average(values, np.array([0.9, 0.5]), 3.0)
    for column, decay in enumerate([0.9, 0.5]):
        peer = pd.Series([3.0, *values[:, column]]).ewm(alpha=1 - decay, adjust=False).mean()
        np.testing.assert_allclose(ours[:, column], peer)


def test_a_path_carries_activity_forward_as_history_does():
    activity, z = Activity.of(history())
    stepped = activity[:-1].after(z, np.diff(activity.log_atm))
    np.testing.assert_allclose(stepped.features, activity[1:].features, atol=1e-12)


def test_with_every_part_off_it_replays_history_scaled_by_implied_volatility():
    market = history()
    day = scenarios(market, window=500, count=500, closures="none", **PLAIN)[1]
    atm = np.exp(np.log(market.vols) @ atm_weights(market.lattice))
    returns = (np.diff(np.log(market.spot)) * atm[-1] / atm[:-1])[-500:]
    np.testing.assert_allclose(day.log_return, returns[day.origins], atol=1e-12)
    replayed = market.vols[-1] * (market.vols[1:] / market.vols[:-1])[-500:][day.origins]
    exact = np.isclose(day.surfaces.vols.T, replayed, atol=1e-9).all(axis=1)
    assert exact.mean() >= 1 - day.flags["repaired"] > 0.5


@pytest.mark.parametrize("count", [200, 750])
def test_a_date_keeps_its_draws_as_the_window_rolls_on(count):
    # Numbered from the day that the window has dropped, so that both days agree on the numbers.
    yesterday, today = (
        np.bincount(scenarios(market, count=count, window=500)[1].origins + shift, minlength=501)
        for shift, market in enumerate([history()[:-1], history()])
    )
    assert np.count_nonzero(yesterday != today) <= 3  # the oldest, the newest, and one in turn


def test_the_filter_follows_a_change_of_covariance_and_finds_quote_noise():
    rng = np.random.default_rng(0)
    index, level, noise = rng.normal(size=(3, 1000))
    level[-100:] *= 4
    smile = np.tile([1, -1, 0, -1, 1], 3)
    log_vols = 0.003 * (np.cumsum(level - 2 * index)[:, None] + 0.1 * np.outer(noise, smile))
    vols = 0.2 * np.exp(np.vstack([np.zeros(15), log_vols]))
    market = history_of(index * vols[:-1, 2] / 252**0.5, vols)
    arguments = PLAIN | {"covariance_weight": 0.95, "covariance_decay": 0.97, "reversal": True}
    day = scenarios(market, components=2, **arguments)[1]
    moves = np.log(day.surfaces.vols[2] / vols[-1, 2]) / 0.003
    z = day.log_return / (vols[-1, 2] / 252**0.5)
    assert (moves - np.polyval(np.polyfit(z, moves, 1), z)).std() == pytest.approx(4, rel=0.2)
    networks = small_model.model().adaptive_networks
    filtered = networks.sde(market, AdaptiveSde(**arguments), MoveSizes.ordinary(market)).filtered
    np.testing.assert_allclose(filtered.factors.loadings[0] / 0.003, -2, atol=0.15)
    np.testing.assert_allclose(filtered.reversal[-1], [0, 0, -0.5], atol=0.15)


@pytest.mark.parametrize("moment", [2, 4])
def test_smoothing_keeps_the_moment_that_it_is_told_to(moment):
    sharp, smooth = (
        scenarios(history(), count=25_000, window=250, **PLAIN | {"smoothing": s}, moment=moment)[1]
        for s in (0, 0.25)
    )
    ratio = np.mean(smooth.log_return**moment) / np.mean(sharp.log_return**moment)
    assert ratio == pytest.approx(1, abs=0.04)


def test_scenarios_are_free_of_arbitrage_even_after_wild_data():
    market = history()
    vols = market.vols * np.exp(np.random.default_rng(0).normal(0, 0.2, market.vols.shape))
    vols[-50::7, 0] = 0
    spot = market.spot.copy()
    spot[-3:] *= 0.5
    for day in scenarios(replace(with_vols(market, vols), spot=spot), (1, 60), 300).values():
        assert day.flags["repaired"] > 0.9
        assert np.isfinite(day.log_return).all()
        assert least_slack(market.lattice, lattice_prices(day)) > -1e-8


def test_a_fall_raises_risk_more_than_a_rise():
    def spread(move, network_weight=0):
        spot = history().spot.copy()
        spot[-1] = spot[-2] * np.exp(move)
        day = scenarios(replace(history(), spot=spot), network_weight=network_weight)[1]
        return np.quantile(np.abs(day.log_return), 0.9)

    assert spread(-0.05) > 1.1 * spread(0.05) > 1.2 * spread(0.0)
    # The networks have learnt that calm follows a rise, and take back the filters' response to it.
    assert spread(-0.05, 1) > 1.1 * max(spread(0.05, 1), spread(0.0, 1))


def test_feedback_skews_longer_horizons_and_leaves_one_day_alone():
    on, off = (scenarios(history(), (1, 10), feedback=flag) for flag in (True, False))
    np.testing.assert_array_equal(on[1].log_return, off[1].log_return)
    assert pd.Series(on[10].log_return).skew() < pd.Series(off[10].log_return).skew() - 0.2


def test_the_networks_change_the_forecast_and_are_required_for_it():
    with_networks = scenarios(history())[1]
    without = scenarios(history(), network_weight=0)[1]
    assert 0 < abs(np.log(with_networks.log_return.std() / without.log_return.std())) < 0.5
    bare = replace(small_model.trained().learned["nsde_adaptive"], members=())
    with pytest.raises(InputError, match=r"dynamics\.ensemble"):
        AdaptiveSde().fit(Training(history(), None, 1000, 0, learned=bare))


@pytest.mark.parametrize(
    ("today", "controls", "expected"),
    [
        (1.0, (0, 0, 0), 1.0),
        (1.0, (0.8, 0, 0), 1.6),
        (1.0, (0, 0.25, 0), 0.75 * 1 + 0.25 * 6),
        (1.0, (0, 0, 0.25), 1.25),
        (2.8, (0, 0, 0.25), 3.0),
        (9.0, (0.8, 0.25, 0.25), 9.0),
    ],
)
def test_controls_by_hand(today, controls, expected):
    # The median is 2, the upper quartile 3, and the worst year 6.
    past = np.repeat([6.0, 3.0, 2.0], [250, 500, 1000])
    assert controlled_volatility(np.append(past, today), *controls) == pytest.approx(expected)


def test_controls_scale_every_shock_alike():
    free = scenarios(history())[1]
    floored = scenarios(history(), floor=3)[1]
    ratio = floored.log_return / free.log_return
    assert ratio.min() == pytest.approx(ratio.max()) and ratio.min() > 1


@pytest.mark.parametrize("argument", [{"response": 2}, {"floor": -1}, {"window": 10}])
def test_bad_arguments_are_named(argument):
    with pytest.raises(InputError, match=next(iter(argument))):
        AdaptiveSde(**argument)
