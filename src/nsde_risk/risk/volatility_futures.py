"""How far the futures on a volatility index follow its spot.

The index cannot be held, so nothing ties a future to it. It reverts to its mean, and a future of
five months takes up only a small part of a day's move.
"""

import logging
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.known import facts_of
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.sensitivities import Shockable
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.protocol import ALL_ROWS, Valuation

logger = logging.getLogger(__name__)

_LEAST_MOVES = 20
"""The fewest daily moves from which the responses are estimated."""
_WINDOW = 250
"""The most daily moves from which they are."""
_LEAST_RESPONSE = 1e-3
"""A floor on a response, whose logarithm is interpolated."""
_BASIS_ROUNDING = 1e-9
"""If no move of ln(F / S) is as large as this, the history has no forwards of its own."""


def for_instant_moves(valuation: Valuation, history: SurfaceHistory) -> Shockable:
    """Return what Greeks and stress tests should shock: ``valuation``, unless it is on volatility.

    Raises:
        InputError: if it is, and the history does not show how the futures move.
    """
    contracts = valuation.contracts
    tau = np.where(contracts.kind == Kind.UNDERLYING, 0.0, contracts.tau)
    if facts_of(history.underlying).kind != "volatility" or not tau.any():
        return valuation
    responses = forward_responses(history, tau)
    if responses is None:
        raise InputError(
            f"{history.underlying} is a volatility index, whose futures follow spot only in part. "
            f"To measure by how much, give at least {_LEAST_MOVES + 1} days of chains, or of "
            "surfaces with forwards, in market=..."
        )
    if isinstance(valuation, LatticeValuation):
        logger.warning(
            "marks=lattice moves the futures on %s one for one with spot in scenarios, which "
            "overstates their risk many times. Use marks=quotes.",
            history.underlying,
        )
    return _DampedValuation(valuation, responses)


@dataclass(frozen=True, eq=False)
class _DampedValuation:
    """C contracts, whose forwards move as spot does to the power of their (C,) ``responses``."""

    valuation: Valuation
    responses: Floats

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = ALL_ROWS) -> Floats:
        """Return the (C, G) P&L of G instant moves of spot and volatility."""
        first, end, _ = rows.indices(len(self.responses))
        # Contracts are in order of expiry, so those with one response are neighbours.
        changes = first + 1 + np.flatnonzero(np.diff(self.responses[rows]))
        parts = []
        for start, stop in pairwise([first, *changes, end]):
            forward_move = (1 + spot_move) ** self.responses[start] - 1
            part_vol_move = vol_move
            if vol_move.ndim == 2:  # a row for each of the contracts in ``rows``
                part_vol_move = vol_move[start - first : stop - first]
            parts.append(self.valuation.shocked(forward_move, part_vol_move, slice(start, stop)))
        return np.vstack(parts)

    def decay(self, days: int = 1) -> Floats:
        """Return the (C,) P&L of calendar days in which nothing moves."""
        return self.valuation.decay(days)


def forward_responses(history: SurfaceHistory, tau: Floats) -> Floats | None:
    """Return the (C,) log moves of the forwards of these expiries for a log move of spot.

    Each is the slope, through zero, of its daily moves on spot's, at the lattice's expiries. It is
    one at no time to expiry. None means that the history cannot show them.
    """
    days = np.flatnonzero(history.is_move)[-_WINDOW:]
    spot_moves = np.diff(np.log(history.spot))[days]
    expiries = history.lattice.expiry_tau
    basis_moves = np.diff(history.carry * expiries, axis=0)[days]
    if len(days) < _LEAST_MOVES or not spot_moves.any():
        return None
    if np.abs(basis_moves).max() < _BASIS_ROUNDING:
        return None
    slopes = 1 + spot_moves @ basis_moves / (spot_moves @ spot_moves)
    # Before the lattice's first expiry, the response decays exponentially from one.
    log_slopes = np.log(np.clip(slopes, _LEAST_RESPONSE, 1.0))
    log_responses = np.interp(tau, np.append(0, expiries), np.append(0, log_slopes))
    return np.asarray(np.exp(log_responses))
