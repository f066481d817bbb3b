"""What idle workers do while the market is prepared, so that later stages need not wait for it."""

from importlib import import_module

import numpy as np
from scipy.sparse import eye_array

from nsde_risk.numerics.ewma import exponential_average
from nsde_risk.pricing.heston import heston_calls
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.measures import portfolio_risk
from nsde_risk.workers import Listener


def import_lightning(_: Listener) -> None:
    import_module("nsde_risk.learning.lightning_trainer")


def compile_preparation(_: Listener) -> None:
    """Leave kernels in numba's cache on disk, if they are not there yet.

    These are the ones that the caller needs once it has compiled the repair.
    """
    lattice = _lattice()
    Surfaces(lattice, np.full((2, 1), 0.2)).calls(lattice.tau, lattice.m)
    exponential_average(np.ones(2), 0.5, 1.0)


def compile_backtest(_: Listener) -> None:
    """The same for the backtest's largest kernels."""
    lattice = _lattice()
    model = np.array([[0.04, 1.0, 0.04, 0.5, -0.5]]).T
    surfaces = Surfaces.from_prices(lattice, heston_calls(model, lattice.tau, lattice.m))
    portfolio_risk(eye_array(1, format="csr"), surfaces.prices().T, [0.5])


def _lattice() -> Lattice:
    return Lattice(np.full(2, 30.0), np.array([-0.1, 0.1]), ("", ""))
