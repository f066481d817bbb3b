"""The paper's engine: its steps, draws, anchoring and repair."""

from dataclasses import replace

import numpy as np
import pytest

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.engines.nsde.euler import SdeState, tamed_step
from nsde_risk.engines.nsde.paths import simulate_paths
from nsde_risk.engines.nsde.residuals import residuals
from nsde_risk.engines.nsde_engine import NeuralSde, draw_starts
from nsde_risk.engines.protocols import Training
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import Surfaces
from tests import small_model
from tests.small_model import THREE, TWO

pytestmark = pytest.mark.slow


def fitted(seed=0, **arguments):
    """Return the engine with these arguments, fitted to the small model."""
    engine = NeuralSde(**arguments)
    engine.fit(Training(small_model.training()["SYN1"], small_model.model(), 1000, seed))
    return engine


def lattice_prices(scenarios):
    """Return the scenarios' (N, M) normalised calls at the nodes, with no move of spot."""
    lattice = scenarios.surfaces.lattice
    return scenarios.surfaces.calls(lattice.tau, lattice.m)


def least_slack(lattice, prices):
    """Return the least slack of any condition on (N, M) prices. Arbitrage makes it negative."""
    constraints = lattice_constraints(lattice)
    return (constraints.matrix @ prices - constraints.bound[:, None]).min()


@pytest.mark.parametrize("joint", [False, True])
def test_a_days_residuals_replay_its_move_up_to_taming(joint):
    model = small_model.model(joint=joint)
    history = small_model.training()["SYN1"]
    factors = model.factors.encode(history.prices)
    z = residuals(model, history)
    for day in (10, 300, 600):
        start = SdeState.start(model, history.prices[day])
        end = tamed_step(model, "SYN1", start, z[[day]])
        move = np.log(history.spot[day + 1] / history.spot[day])
        assert end.log_return[0] == pytest.approx(move, rel=0.03, abs=2e-5)
        change = factors[day + 1] - factors[day]
        np.testing.assert_allclose((end.factors - start.factors)[0], change, rtol=0.02, atol=2e-5)


@pytest.mark.parametrize(("kinds", "joint"), [(TWO, False), (THREE, False)])
def test_a_path_of_ten_thousand_steps_stays_arbitrage_free(kinds, joint):
    model = small_model.model(kinds, joint)
    history = small_model.training()["SYN1"]
    paths = simulate_paths(model, history, 10_000, 1, seed=0)
    primary = paths.factors[0, :, : len(kinds)]
    assert least_slack(history.lattice, model.factors.decode(primary).T) > -1e-10
    assert least_slack(history.lattice, paths.prices[0].T) > -1e-9
    assert primary.std(axis=0).min() > 0.002


def test_scenarios_are_repaired_unless_asked_not_to_be():
    history = small_model.histories()["SYN1"]
    # A calm market, whose short options have little time value to lose.
    calm = history[: int(history.vols[:, 0].argmin()) + 1]
    repaired = fitted().scenarios(calm, [10])[10]
    raw = fitted(repair=False).scenarios(calm, [10])[10]
    assert repaired.flags["repaired"] == raw.flags["arbitrage"] > 0
    assert least_slack(history.lattice, lattice_prices(repaired)) > -1e-9
    changed = np.abs(lattice_prices(repaired) - lattice_prices(raw)).max(axis=0) > 1e-10
    assert changed.mean() <= repaired.flags["repaired"]


def test_anchoring_adds_todays_reconstruction_error():
    history = small_model.histories()["SYN1"]
    factors = small_model.factors()
    anchored, bare = (
        fitted(anchor=a, repair=False).scenarios(history, [1])[1] for a in (True, False)
    )
    error = history.prices[-1] - factors.decode(factors.encode(history.prices[-1:]))[0]
    gap = np.median(lattice_prices(anchored) - lattice_prices(bare), axis=1)
    assert np.abs(error).max() > 1e-6
    np.testing.assert_allclose(gap, error, atol=1e-10)


def test_draws_depend_on_the_seed_and_not_on_the_other_horizons():
    history = small_model.histories()["SYN1"]
    alone = fitted().scenarios(history, [2])[2]
    np.testing.assert_array_equal(
        alone.surfaces.vols, fitted().scenarios(history, [1, 2, 10])[2].surfaces.vols
    )
    assert (alone.log_return != fitted(seed=1).scenarios(history, [2])[2].log_return).any()
    assert set(np.bincount(draw_starts(300, 1000, seed=0))) == {3, 4}


def test_risk_does_not_collapse_outside_the_polytope():
    history = small_model.histories()["SYN1"]
    model = small_model.model()
    lattice = history.lattice
    prices = black.call_price(lattice.m, 0.05 * np.sqrt(lattice.tau))
    vols = Surfaces.from_prices(lattice, prices[:, None]).vols.T
    outside = replace(history[-1:], prices=prices[None], vols=vols)
    assert model.factors.polytope.distances(model.factors.encode(prices[None])[:, :2]).min() < 0
    scenarios = fitted().scenarios(outside, [1])[1]
    assert scenarios.flags["start_moved"] == 1
    assert scenarios.surfaces.vols[np.abs(lattice.m).argmin()].std() > 5e-4
