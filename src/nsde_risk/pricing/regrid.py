"""Move smiles to fixed strikes when every scenario quotes strikes of its own."""

import math

import numpy as np

from nsde_risk.numerics.arrays import Floats, dense
from nsde_risk.pricing.regrid_kernels import fill_regridded_vols


def regrid(tau: float, m: Floats, vols: Floats, targets: Floats) -> Floats:
    """Return (n, M) volatilities at common strikes, from M smiles of one expiry.

    The result is that of ``Surfaces.volatility`` on each scenario's own lattice.

    Args:
        tau: the years to expiry.
        m: (J, M) each smile's distinct values of ln(K / F), in any order.
        vols: (J, M) its annualised volatilities there.
        targets: (n,) the increasing values of ln(K / F) at which all smiles are read.
    """
    root_tau = math.sqrt(tau)
    regridded = np.empty((len(targets), m.shape[1]))
    fill_regridded_vols(float(tau), dense(m / root_tau), dense(vols), targets / root_tau, regridded)
    return regridded
