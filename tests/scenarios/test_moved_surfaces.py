import numpy as np
import pytest

from nsde_risk import InputError
from nsde_risk.engines.moved_surfaces_kernels import move_vols_in_place, plain_moved_vols
from nsde_risk.pricing import black
from nsde_risk.scenarios.engine import bounded_scenarios
from tests import small_model


def test_moved_vols_are_those_of_the_plain_twin():
    rng = np.random.default_rng(0)
    today = np.array([0.0, 0.1, 0.4, 2.0])
    largest_rise = np.array([3.0, 2.0, 1.0, 0.1])
    changes = rng.normal(0, 1.5, (4, 101))
    changes[2, 7] = np.nan
    expected = plain_moved_vols(today, changes, largest_rise)
    move_vols_in_place(today, changes, largest_rise)
    np.testing.assert_allclose(changes, expected, rtol=1e-14)


@pytest.fixture(scope="module")
def history():
    return small_model.histories()["SYN1"]


def test_a_small_parallel_move_is_applied_as_it_is(history):
    returns = np.array([-0.01, 0.02])
    changes = np.tile([0.05, -0.05], (len(history.lattice), 1))
    scenarios = bounded_scenarios(history, 1, returns, changes, history.dates[:2])
    expected = history.vols[-1][:, None] * np.exp([0.05, -0.05])
    np.testing.assert_allclose(scenarios.surfaces.vols, expected, rtol=1e-12)
    np.testing.assert_array_equal(scenarios.log_return, returns)
    assert scenarios.flags["bounded"] == scenarios.flags["repaired"] == 0
    assert (changes == [0.05, -0.05]).all()


def test_wild_moves_are_cut_and_left_free_of_arbitrage(history):
    changes = np.random.default_rng(0).normal(0, 0.3, (len(history.lattice), 20))
    changes[:, 0] = 5
    returns = np.append(np.zeros(19), -3.0)
    scenarios = bounded_scenarios(history, 1, returns, changes)
    assert scenarios.log_return[-1] > -0.5
    assert (scenarios.surfaces.vols[:, 0] < 5 * history.vols[-1]).all()
    assert scenarios.flags["repaired"] > 0.5
    lattice = history.lattice
    prices = black.call_price(
        lattice.m[:, None], scenarios.surfaces.vols * np.sqrt(lattice.tau)[:, None]
    )
    for expiry in lattice.slices:
        slopes = np.diff(prices[expiry], axis=0) / np.diff(lattice.k[expiry])[:, None]
        assert slopes.max() < 1e-7 and np.diff(slopes, axis=0).min() > -1e-7


def test_moves_of_the_wrong_shape_or_not_finite_are_refused(history):
    changes = np.zeros((len(history.lattice), 3))
    with pytest.raises(InputError, match="a column for each scenario"):
        bounded_scenarios(history, 1, np.zeros(3), changes.T)
    with pytest.raises(InputError, match="must be finite"):
        bounded_scenarios(history, 1, np.zeros(3), changes - np.inf)
