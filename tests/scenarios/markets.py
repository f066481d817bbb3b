"""Small histories with known properties, for the tests of the baseline engines."""

import numpy as np

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.pricing import black
from nsde_risk.pricing.heston import heston_calls
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces

_DAYS = np.repeat([30.0, 182.0, 730.0], 5)
LATTICE = Lattice(_DAYS, np.tile(np.linspace(-0.16, 0.16, 5), 3) * np.sqrt(_DAYS / 365), ("",) * 15)


def history_of(returns, vols):
    """From (T - 1,) log returns and (T, N) volatilities, on consecutive weekdays."""
    dates = np.busday_offset("2010-01-04", np.arange(len(vols)))
    spot = 100 * np.exp(np.append(0, np.cumsum(returns)))
    prices = black.call_price(LATTICE.m, vols * np.sqrt(LATTICE.tau))
    flat = np.zeros((len(vols), 3))
    return SurfaceHistory("TEST", LATTICE, dates, spot, prices, vols, flat, flat)


def heston_vols(parameters):
    """(T, N) volatilities of (5, T) Heston models."""
    prices = heston_calls(parameters, LATTICE.tau, LATTICE.m)
    return Surfaces.from_prices(LATTICE, prices).vols.T.copy()
