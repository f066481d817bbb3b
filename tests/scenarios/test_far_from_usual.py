"""Every engine months ahead, after a jump, and along long paths."""

from dataclasses import replace

import numpy as np
import pytest

import nsde_risk
from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.protocols import Training
from nsde_risk.engines.registry import built_in
from nsde_risk.errors import InputError
from nsde_risk.pricing import black
from tests import small_model
from tests.scenarios.markets import history_of
from tests.scenarios.test_adaptive import with_vols
from tests.scenarios.test_nsde import least_slack

pytestmark = pytest.mark.slow

ENGINES = ["nsde_adaptive", "nsde", "fhs_iv", "hs_iv", "fhs_scaled", "fhs_heston"]


def market():
    return small_model.histories()["SYN1"][-300:]


def scenarios(name, history, horizons, **arguments):
    engine = built_in(name, arguments).build()
    engine.fit(Training(history, small_model.model(), 1000, 0))
    return engine.scenarios(history, horizons)


def atm_vol(day, tau):
    """(M,) at today's forward, to within the smile's slope times the return."""
    price = day.calls(np.array([tau]), np.zeros(1))[0]
    return black.implied_total_vol(-day.log_return, price)[0] / np.sqrt(tau)


@pytest.mark.parametrize("name", ENGINES)
def test_a_calm_bull_market_leaves_long_horizons_the_carry_and_the_implied_deviation(name):
    history = market()
    returns = 0.4 * np.diff(np.log(history.spot)) + 0.0015
    bull = replace(history, spot=100 * np.exp(np.append(0, np.cumsum(returns))))
    lattice = history.lattice
    atm = [np.interp(0, lattice.m[s], history.vols[-1, s]) for s in lattice.slices]
    for horizon, day in scenarios(name, bull, [20, 60, 120]).items():
        tau = horizon / 252
        simple = np.expm1(day.log_return)
        carry = history.forward_ratio(-1, np.array([tau]))[0] - 1
        assert simple.mean() == pytest.approx(carry, abs=0.01)
        implied = np.interp(tau, lattice.expiry_tau, atm) * np.sqrt(tau)
        assert 0.7 < simple.std() / implied < 1.5
        assert horizon < 120 or simple.std() == pytest.approx(implied, rel=0.15)


@pytest.mark.parametrize(
    ("name", "arguments"), [*((name, {}) for name in ENGINES), ("fhs_heston", {"anchor": False})]
)
def test_after_volatility_doubles_overnight_no_scenario_triples_it(name, arguments):
    history = market()
    vols = history.vols.copy()
    vols[-1] *= 2
    day = scenarios(name, with_vols(history, vols), [1], **arguments)[1]
    tau = history.lattice.tau[0]
    assert atm_vol(day, tau).max() < 3 * vols[-1, history.lattice.slices[0]].max()
    assert day.flags["bounded"] < 0.03


def test_no_move_that_history_has_seen_is_cut_and_no_crash_of_a_known_size():
    vols = np.full((300, 15), 0.2)
    calm = MoveBounds(history_of(np.tile([0.005, -0.005], 150)[1:], vols))
    # About the size of 5 February 2018, on a history that has seen nothing like it.
    change = np.full((15, 1), np.log(2.2))
    assert calm.apply(1, np.array([-0.12]), change)[1] == {"bounded": 0}
    vols[100:] = 0.8
    crashed = history_of(np.where(np.arange(299) == 99, -0.5, 0.001), vols)
    day = scenarios("hs_iv", crashed, [1])[1]
    assert day.log_return.min() == pytest.approx(-0.5) and day.flags["bounded"] == 0
    assert day.surfaces.vols.max() == pytest.approx(3.2)


def test_fhs_scaled_by_hand():
    rng = np.random.default_rng(0)
    vol = 0.2 * np.exp(np.cumsum(rng.normal(0, 0.02, 300)))
    returns = rng.normal(0, 0.01, 299)
    day = scenarios("fhs_scaled", history_of(returns, np.tile(vol[:, None], 15)), [1])[1]
    z = returns / (vol[:-1] / 252**0.5)
    variance = [1.0]
    for shock in z:
        variance.append(0.88 * variance[-1] + 0.12 * shock**2 * (1.7 if shock < 0 else 0.3))
    scale = (np.array(variance) + 0.02) ** 0.25
    scale = scale[-1] / scale[:-1]
    np.testing.assert_allclose(day.log_return, z * scale * vol[-1] / 252**0.5)
    np.testing.assert_allclose(day.surfaces.vols[0], vol[-1] * (vol[1:] / vol[:-1]) ** scale)


def saved():
    return small_model.saved()


@pytest.mark.parametrize("engine", ["nsde", "nsde_adaptive"])
def test_long_paths_cluster_keep_time_value_and_hold_no_arbitrage(engine):
    lattice = market().lattice
    table = nsde_risk.simulate(saved(), 1500, 4, underlyings="SYN1", engine=engine)
    vols = table.iv.to_numpy().reshape(-1, len(lattice))
    assert vols.min() > 0.02 and vols.max() < 2
    prices = black.call_price(lattice.m, vols * np.sqrt(lattice.tau))
    assert least_slack(lattice, prices.T) > -1e-8
    size = np.abs(np.diff(np.log(table.spot.to_numpy()[:: len(lattice)].reshape(4, -1))))
    for lag in 1, 10:  # chance alone gives 0.013
        assert np.corrcoef(size[:, lag:].ravel(), size[:, :-lag].ravel())[0, 1] > 0.04


def test_an_engine_without_paths_is_refused():
    with pytest.raises(InputError, match=r"fhs_iv simulates no paths.*nsde_adaptive"):
        nsde_risk.simulate(saved(), 5, engine="fhs_iv")
