import numpy as np
import pytest
import torch
import torchsde

import nsde_risk as nr
from tests import frozen_model


@pytest.fixture(scope="module")
def sde():
    return nr.market_sde(frozen_model.FOLDER, "SYN1")


def test_factors_follow_the_market_that_is_given(sde):
    quotes = frozen_model.surfaces("2017-06-01", "2017-07-14", underlyings=["SYN1"])
    states = sde.factors(quotes)
    spot = quotes.groupby("date").spot.first()
    assert (
        list(states) == ["log_spot", "xi1", "xi2"] and str(states.index[-1].date()) == "2017-07-14"
    )
    np.testing.assert_allclose(np.exp(states.log_spot.iloc[-len(spot) :]), spot)
    np.testing.assert_allclose(states.loc[: frozen_model.LAST_DAY], sde.factors(), atol=1e-6)


def test_the_coefficients_standardise_the_moves_that_they_were_fitted_to(sde):
    states = sde.factors().to_numpy()
    usable = sde.inside(states[:-1])
    before = states[:-1][usable]
    moves = np.diff(states, axis=0)[usable]
    errors = (moves - sde.drift(before) * sde.day) / np.sqrt(sde.day)
    shocks = np.linalg.solve(sde.diffusion(before), errors[..., None])[..., 0]
    np.testing.assert_allclose(shocks.std(axis=0), 1, atol=0.35)


def test_torchsde_and_the_products_own_steps_agree_in_law(sde):
    start = sde.factors().median().to_numpy()
    ours = sde.paths(2, 20_000, start=start)
    assert sde.inside(ours).all() and (ours[:, 0] == start).all()
    times = torch.tensor([0, 2 * sde.day]).double()
    first = torch.tensor(start).repeat(20_000, 1)
    noise = torchsde.BrownianInterval(*times, size=first.shape, dtype=first.dtype, entropy=0)
    theirs = torchsde.sdeint(sde.torch(), first, times, noise, method="euler", dt=sde.day)[
        -1
    ].numpy()
    spread = theirs.std(axis=0)
    np.testing.assert_allclose(ours[:, -1].std(axis=0), spread, rtol=0.04)
    assert (np.abs(ours[:, -1].mean(axis=0) - theirs.mean(axis=0)) < 0.04 * spread).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sde: nr.market_sde(frozen_model.FOLDER, "SPX"), "SYN1"),
        (lambda sde: sde.drift([0.0, 0.0]), "log_spot, xi1, xi2"),
        (lambda sde: sde.paths(5, start=np.zeros((2, 3))), "one state"),
        (lambda sde: sde.torch().f(0, torch.zeros(1, 3, requires_grad=True)), "no gradients"),
    ],
)
def test_bad_input_is_refused(sde, call, message):
    with pytest.raises(nr.InputError, match=message):
        call(sde)
