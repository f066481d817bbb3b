"""Greeks and stress tests. When spot moves, each strike keeps its implied volatility."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsde_risk.arrays import Floats
from nsde_risk.data.history import SurfaceHistory
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.risk.valuation import Valuation

SPOT_MOVES = (-0.2, -0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2)
VOL_MOVES = (-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2)

_BUMP = 1e-4


@dataclass(frozen=True, eq=False)
class Shocks:
    """Scenarios that move spot, and add ``vol_move`` to the volatility of every strike."""

    today: Surfaces
    log_return: Floats
    vol_move: Floats
    flags: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, history: SurfaceHistory, spot_move: ArrayLike, vol_move: ArrayLike) -> Self:
        """From (M,) relative moves of spot and absolute moves of volatility on the last day."""
        today = Surfaces(history.lattice, history.vols[-1][:, None])
        return cls(today, np.log1p(spot_move), np.asarray(vol_move, float))

    def calls(self, tau: Floats, m: Floats) -> Floats:
        vols = np.maximum(self.today.volatility(tau, m) + self.vol_move, 0.0)
        return black.call_price(m[:, None] - self.log_return, vols * np.sqrt(tau)[:, None])


def greeks(valuation: Valuation, history: SurfaceHistory) -> pd.DataFrame:
    """For one unit of each contract, on the last day of ``history``.

    ``delta`` and ``gamma`` are derivatives in spot. ``cash_delta`` is delta times spot, and
    ``cash_gamma`` the part of its change that gamma gives when spot rises 1%. ``vega`` is for one
    point of volatility, and ``theta`` for one calendar day on an unchanged surface.
    """
    spot = history.spot[-1]
    bumps = Shocks.of(history, [0, _BUMP, -_BUMP, 0, 0], [0, 0, 0, _BUMP, -_BUMP])
    still, up, down, higher, lower = valuation.pnl(bumps, 0).T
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
            "theta": valuation.pnl(Shocks.of(history, [0], [0]), 1)[:, 0] - still,
        }
    )


def stress_grid() -> pd.DataFrame:
    """Every pair of ``spot_move`` and ``vol_move``."""
    pairs = pd.MultiIndex.from_product([SPOT_MOVES, VOL_MOVES], names=["spot_move", "vol_move"])
    return pairs.to_frame(index=False)


def stress_pnl(valuation: Valuation, history: SurfaceHistory, rows: slice) -> Floats:
    """(C, G) the instant P&L of one unit of these contracts at each row of ``stress_grid``."""
    grid = stress_grid()
    shocks = Shocks.of(history, [*grid["spot_move"], 0], [*grid["vol_move"], 0])
    pnl = valuation.pnl(shocks, 0, rows)
    return pnl[:, :-1] - pnl[:, -1:]
