"""Greeks and stress tests. When spot moves, each strike keeps its implied volatility."""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

SPOT_MOVES = (-0.2, -0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2)
VOL_MOVES = (-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2)

_BUMP = 1e-4


class Shockable(Protocol):
    """The part of a ``Valuation`` that Greeks and stress tests need."""

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = ...) -> Floats: ...

    def decay(self, days: int = 1) -> Floats: ...


def greeks(valuation: Shockable, history: SurfaceHistory) -> pd.DataFrame:
    """For one unit of each contract, on the last day of ``history``.

    ``delta`` and ``gamma`` are derivatives in spot. ``cash_delta`` is delta times spot, and
    ``cash_gamma`` the part of its change that gamma gives when spot rises 1%. ``vega`` is for one
    point of volatility, and ``theta`` for one calendar day on an unchanged surface.
    """
    spot = history.spot[-1]
    bumps = _BUMP * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    still, up, down, higher, lower = valuation.shocked(bumps[0], bumps[1]).T
    delta = (up - down) / (2 * _BUMP * spot)
    curvature = up + down - 2 * still
    # What is left of a linear payoff is rounding error.
    gamma = np.where(np.abs(curvature) > 1e-14 * spot, curvature, 0.0) / (_BUMP * spot) ** 2
    return pd.DataFrame(
        {
            "delta": delta,
            "gamma": gamma,
            "cash_delta": delta * spot,
            "cash_gamma": gamma * spot**2 / 100,
            "vega": (higher - lower) / (2 * _BUMP) / 100,
            "theta": valuation.decay() - still,
        }
    )


def stress_grid() -> pd.DataFrame:
    """Every pair of ``spot_move`` and ``vol_move``."""
    pairs = pd.MultiIndex.from_product([SPOT_MOVES, VOL_MOVES], names=["spot_move", "vol_move"])
    return pairs.to_frame(index=False)


class Moves(NamedTuple):
    """G instant moves of one underlying, as fractions.

    Attributes:
        spot: (G,) relative. Forwards move with it.
        vol: (G,) added to every volatility.
        skew: added for each 10% by which the strike is below the forward, up to 30% either way.
        term: added up to 30 days, and fading as ``sqrt(30 / days)`` beyond.
    """

    spot: Floats
    vol: Floats
    skew: Floats | float = 0.0
    term: Floats | float = 0.0

    def of_volatility(self, tau: Floats, m: Floats) -> Floats:
        """(C, G) at these years to expiry and ln(K / F)."""
        below = np.clip(-np.expm1(m) / 0.1, -3, 3)[:, None]
        near = np.sqrt(np.minimum(30 / (tau * DAYS_PER_YEAR), 1))[:, None]
        return np.asarray(self.vol + self.skew * below + self.term * near)


def instant_pnl(valuation: Shockable, spot_move: Floats, vol_move: Floats, rows: slice) -> Floats:
    """(C, G) of one unit of these contracts, from (G,) moves of spot and (C, G) of volatility."""
    pnl = valuation.shocked(np.append(spot_move, 0), np.pad(vol_move, [(0, 0), (0, 1)]), rows)
    return pnl[:, :-1] - pnl[:, -1:]
