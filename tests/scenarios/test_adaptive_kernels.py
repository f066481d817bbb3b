import numpy as np

from nsde_risk.engines.adaptive.kernels import move_vols_in_place, plain_moved_vols


def test_moved_vols_are_those_of_the_plain_twin():
    rng = np.random.default_rng(0)
    today = np.array([0.0, 0.1, 0.4, 2.0])
    largest_rise = np.array([3.0, 2.0, 1.0, 0.1])
    changes = rng.normal(0, 1.5, (4, 101))
    changes[2, 7] = np.nan
    expected = plain_moved_vols(today, changes, largest_rise)
    move_vols_in_place(today, changes, largest_rise)
    np.testing.assert_allclose(changes, expected, rtol=1e-14)
