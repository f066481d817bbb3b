import numpy as np
import pytest

from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.regrid import regrid
from nsde_risk.pricing.surface import Surfaces


@pytest.mark.parametrize("size", [1, 2, 3, 9])
def test_agrees_with_one_surface_a_scenario(size):
    rng = np.random.default_rng(size)
    m, vols = rng.uniform(-0.3, 0.3, (size, 40)), rng.uniform(0.1, 0.9, (size, 40))
    targets = np.linspace(-0.6, 0.6, 25)
    moved = regrid(1.0, m, vols, targets)
    for i, order in enumerate(np.argsort(m.T)):
        lattice = Lattice(np.full(size, 365.0), m[order, i], ("",) * size)
        expected = Surfaces(lattice, vols[order, i, None]).volatility(np.ones(25), targets)
        assert moved[:, i] == pytest.approx(expected[:, 0], abs=1e-7)
