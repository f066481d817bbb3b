"""Training gives the same model, whatever else the caller's process is doing."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import nsde_risk as nr
from tests import frozen_model

pytestmark = pytest.mark.slow


def fitted(seed):
    market = frozen_model.surfaces("2016-01-01", underlyings=["SYN1"])
    dynamics = {"epochs": 2, "width": 8, "index_width": 8, "ensemble": 1}
    model = nr.fit(market, dynamics=dynamics, seed=seed)
    return {name: learned.state() for name, learned in model.learned.items()}


@pytest.fixture(scope="module")
def alone():
    return [fitted(0), fitted(1)]


def test_fits_on_two_threads_equal_those_in_turn(alone):
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_equal(list(pool.map(fitted, [0, 1])), alone)


def test_torchs_default_type_changes_nothing_and_stays(alone):
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            np.testing.assert_equal(fitted(0), alone[0])
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
