"""What idle workers do while the market is prepared, so that later stages need not wait for it.

On the first run after an install, numba compiles each kernel when it is first called, and all the
threads of the process wait. Here a worker calls the largest kernels on a tiny, made-up market
instead. The results are thrown away, and the machine code stays in numba's cache on disk.
"""

from functools import partial

import numpy as np
from scipy.sparse import eye_array

from nsde_risk.pricing.heston import heston_calls
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.measures import portfolio_risk
from nsde_risk.workers import Job, Listener, Workers, import_modules


def warm_up(workers: Workers, will_backtest: bool) -> None:
    """Have the workers get ready for the later stages in the background, in order of need."""
    import_lightning = partial(import_modules, ["nsde_risk.learning.lightning_trainer"])
    jobs: list[Job[None]] = [_compile_interpolation]
    jobs += [import_lightning] * workers.count
    if will_backtest:
        jobs.append(_compile_backtest)
    workers.warm_up(jobs)


def _compile_interpolation(_: Listener) -> None:
    """Compile the interpolation of surfaces, which preparation needs once it has repaired them."""
    lattice = _tiny_lattice()
    flat_vols = np.full((len(lattice), 1), 0.2)
    Surfaces(lattice, flat_vols).calls(lattice.tau, lattice.m)


def _compile_backtest(_: Listener) -> None:
    """Compile Heston's prices, their inversion, and the VaR of many portfolios."""
    lattice = _tiny_lattice()
    heston_parameters = np.array([[0.04, 1.0, 0.04, 0.5, -0.5]]).T
    prices = heston_calls(heston_parameters, lattice.tau, lattice.m)
    surfaces = Surfaces.from_prices(lattice, prices)
    portfolio_risk(weights=eye_array(1, format="csr"), pnl=surfaces.prices().T, levels=[0.5])


def _tiny_lattice() -> Lattice:
    return Lattice(np.full(2, 30.0), np.array([-0.1, 0.1]), ("", ""))
