"""Greeks and instant stress tests. When spot moves, each strike keeps its implied volatility."""

from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

SPOT_MOVES = (-0.2, -0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2)
"""The relative moves of spot on the stress grid."""
VOL_MOVES = (-0.1, -0.05, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2)
"""The amounts that the stress grid adds to every volatility."""

_BUMP = 1e-4
"""The step of the Greeks' central differences: a share of spot, and an amount of volatility."""
_CURVATURE_ROUNDING = 1e-14
"""A second difference below this share of spot is the rounding error of a linear payoff."""

_SKEW_STEP = 0.1
"""A move of skew counts once for each such share by which the strike is below the forward."""
_MOST_SKEW_STEPS = 3
_TERM_DAYS = 30
"""A move of the term structure counts in full up to this expiry."""


class Shockable(Protocol):
    """The part of a ``Valuation`` that Greeks and stress tests need."""

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = ...) -> Floats:
        """Return the (C, G) P&L of G instant moves, as ``Valuation.shocked`` defines them."""

    def decay(self, days: int = 1) -> Floats:
        """Return the (C,) P&L of calendar days in which nothing moves."""


def greeks(valuation: Shockable, history: SurfaceHistory) -> pd.DataFrame:
    """Return the Greeks of one unit of each contract, on the last day of ``history``.

    With the price V, the spot S and the volatility sigma, the columns are::

        delta = dV/dS                     cash_delta = delta S
        gamma = d2V/dS2                   cash_gamma = gamma S ** 2 / 100
        vega = dV/dsigma / 100            theta = the change of V in one calendar day

    So ``cash_gamma`` is what gamma adds to the cash delta when spot rises 1%, and ``vega`` is for
    one point of volatility. ``theta`` is on an unchanged surface.
    """
    spot = history.spot[-1]
    spot_bumps = _BUMP * np.array([0, 1, -1, 0, 0])
    vol_bumps = _BUMP * np.array([0, 0, 0, 1, -1])
    unmoved, spot_up, spot_down, vol_up, vol_down = valuation.shocked(spot_bumps, vol_bumps).T
    delta = (spot_up - spot_down) / (2 * _BUMP * spot)
    curvature = spot_up + spot_down - 2 * unmoved
    curvature = np.where(np.abs(curvature) > _CURVATURE_ROUNDING * spot, curvature, 0.0)
    gamma = curvature / (_BUMP * spot) ** 2
    return pd.DataFrame(
        {
            "delta": delta,
            "gamma": gamma,
            "cash_delta": delta * spot,
            "cash_gamma": gamma * spot**2 / 100,
            "vega": (vol_up - vol_down) / (2 * _BUMP) / 100,
            "theta": valuation.decay() - unmoved,
        }
    )


def stress_grid() -> pd.DataFrame:
    """Return a table with every pair of a ``spot_move`` and a ``vol_move``."""
    pairs = pd.MultiIndex.from_product([SPOT_MOVES, VOL_MOVES], names=["spot_move", "vol_move"])
    return pairs.to_frame(index=False)


class InstantMoves(NamedTuple):
    """G instant moves of one underlying, as fractions.

    The volatility of an option with the strike K, the forward F and d days to expiry changes by::

        vol + skew * clip((1 - K / F) / 0.1, -3, 3) + term * sqrt(min(30 / d, 1)).

    Attributes:
        spot: (G,) relative moves of spot. Forwards move with it.
        vol: (G,) the parallel part.
        skew, term: (G,) the parts that tilt the smile and the term structure.
    """

    spot: Floats
    vol: Floats
    skew: Floats | float = 0.0
    term: Floats | float = 0.0

    @classmethod
    def at_grid_points(cls, points: pd.DataFrame) -> Self:
        """Return the moves of some rows of the ``stress_grid``."""
        return cls(spot=points["spot_move"].to_numpy(), vol=points["vol_move"].to_numpy())

    def vol_moves(self, tau: Floats, m: Floats) -> Floats:
        """Return the (C, G) changes of volatility, at (C,) years to expiry and ln(K / F)."""
        steps_below = np.clip(-np.expm1(m) / _SKEW_STEP, -_MOST_SKEW_STEPS, _MOST_SKEW_STEPS)
        nearness = np.sqrt(np.minimum(_TERM_DAYS / (tau * DAYS_PER_YEAR), 1))
        skew_move = self.skew * steps_below[:, None]
        term_move = self.term * nearness[:, None]
        return np.asarray(self.vol + skew_move + term_move)


def instant_pnl(valuation: Shockable, spot_move: Floats, vol_move: Floats, rows: slice) -> Floats:
    """Return the (C, G) P&L of one unit of the contracts ``rows``, under G instant moves.

    It is measured from the price under no move, which can differ a little from the mark.

    Args:
        spot_move, vol_move: (G,) relative moves of spot, and (C, G) changes of volatility.
    """
    # One more column holds the case of no move.
    spot_move = np.append(spot_move, 0)
    vol_move = np.pad(vol_move, [(0, 0), (0, 1)])
    pnl = valuation.shocked(spot_move, vol_move, rows)
    return pnl[:, :-1] - pnl[:, -1:]
