"""A Black market with a known law, and an engine for it, for tests of valuation and backtests."""

import numpy as np

from nsde_risk.engines.protocols import SurfaceScenarios
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.pricing.black import call_price, moneyness_from_delta
from nsde_risk.pricing.lattice import Lattice
from nsde_risk.pricing.surface import Surfaces

DAILY_VOL = 0.01


def grid(days=(91, 182, 365, 730), ratios=(0.9, 0.95, 1.0, 1.05, 1.1)):
    """Return a lattice with the same ratios of strike to forward at every expiry."""
    labels = tuple(f"{100 * k:g}%" for k in ratios) * len(days)
    return Lattice(np.repeat(days, len(ratios)) * 1.0, np.tile(np.log(ratios), len(days)), labels)


def paper_lattice():
    """Return the paper's ten expiries of 13 deltas, at a volatility of 20%."""
    days = np.repeat([30.0, 60, 91, 122, 152, 182, 273, 365, 547, 730], 13)
    delta = np.tile(np.arange(80, 19, -5), 10)
    m = moneyness_from_delta(delta / 100, 0.2 * np.sqrt(days / 365))
    return Lattice(days, m, tuple(f"{d}d" for d in delta))


def black_history(length, lattice=None, seed=0, underlying="IDX"):
    """Weekdays from Monday 2018-01-01. Volatility is flat at 20%, and the curves move daily."""
    lattice = lattice or grid()
    rng = np.random.default_rng(seed)
    vols = np.full((length, len(lattice)), 0.2)
    drift = 1e-4 * np.arange(length)[:, None] * np.ones(len(lattice.slices))
    return SurfaceHistory(
        underlying,
        lattice,
        dates=np.busday_offset("2018-01-01", np.arange(length)),
        spot=100 * np.exp(np.cumsum(DAILY_VOL * rng.standard_normal(length))),
        prices=call_price(lattice.m, vols * np.sqrt(lattice.tau)),
        vols=vols,
        carry=0.02 - drift,
        rate=0.03 + drift,
        style=OptionStyle(delivered=False),
    )


def flat_scenarios(lattice, log_return, vol=0.2, flags=None):
    """Return scenarios with flat surfaces, at one ``vol`` for all or one for each."""
    log_return = np.asarray(log_return, dtype=float)
    vols = np.ones((len(lattice), len(log_return))) * vol
    return SurfaceScenarios(log_return, Surfaces(lattice, vols), flags or {})


class BlackEngine:
    """The true law of ``black_history``, with its moves multiplied by ``scale``."""

    def __init__(self, count=200, scale=1.0):
        self.draws = scale * DAILY_VOL * np.random.default_rng(1).standard_normal(count)
        self.calls = []

    def scenarios(self, history, horizons):
        """Return the same draws at every horizon, scaled by its root, and record the call."""
        self.calls.append((history.dates[-1], tuple(horizons)))
        flags = {"repaired": 0.5} if len(history) % 2 else {}
        return {
            h: flat_scenarios(history.lattice, self.draws * h**0.5, flags=flags) for h in horizons
        }
