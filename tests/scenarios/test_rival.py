"""The example flow: its density against SciPy's, and the engine through the public functions."""

import numpy as np
import pytest
import torch
from scipy import stats

import nsde_risk as nr
from examples.rival import flow
from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.pricing.surface import Surfaces
from tests.frozen_model import saved, surfaces


def test_the_likelihood_and_the_draws_are_those_of_one_johnson_law():
    outputs = np.tile([0.3, -0.2, 0.5, 0.1], (5, 1))
    law = stats.johnsonsu(-0.5, flow.LEAST_TAIL + np.exp(0.1), loc=0.3, scale=np.exp(-0.2))
    z = np.array([-3.0, -1.0, 0.0, 0.5, 2.0])
    moves = flow.transform(outputs, z)
    np.testing.assert_allclose(moves, law.ppf(stats.norm.cdf(z)))

    batch = {"moves": torch.tensor(moves), "log_scales": torch.zeros(5)}
    loss = flow.negative_log_likelihood(torch.tensor(outputs), batch).item()
    assert loss + np.log(2 * np.pi) / 2 == pytest.approx(-law.logpdf(moves).mean())


def test_a_coordinate_sees_neither_itself_nor_a_later_one():
    history = saved().histories["SYN1"]
    basis = flow.Basis.of([history], components=4)
    state = flow.State.of(history, basis, decay=0.94).rows(slice(10))
    drawn = np.random.default_rng(0).normal(size=(10, 5))
    for coordinate in range(5):
        changed = np.where(np.arange(5) >= coordinate, 9.0, drawn)
        inputs = [flow.network_inputs(state, basis, each, coordinate) for each in (drawn, changed)]
        np.testing.assert_array_equal(*inputs)


@pytest.mark.slow
def test_the_saved_flow_draws_markets_like_those_that_it_learned_from(tmp_path):
    market = surfaces("2016-01-01").query("underlying == 'SYN1'")
    engines = {"flow": flow.ConditionalFlow()}
    nr.save_model(nr.fit(market, engines=engines, train="needed"), tmp_path / "model")
    paths = nr.simulate_arrays(tmp_path / "model", 40, 100, engine=flow.ConditionalFlow)

    history = saved().histories["SYN1"]
    real = np.diff(np.log(history.spot)), np.diff(history.vols[:, 2])
    drawn = np.diff(np.log(paths.spot)).ravel(), np.diff(paths.vols[:, :, 2]).ravel()
    assert 0.5 < drawn[0].std() / real[0].std() < 2
    assert np.corrcoef(*drawn)[0, 1] == pytest.approx(np.corrcoef(*real)[0, 1], abs=0.2)
    prices = Surfaces(paths.lattice, paths.vols[:, -1].T).prices()
    assert not lattice_constraints(paths.lattice).violated(prices).any()
