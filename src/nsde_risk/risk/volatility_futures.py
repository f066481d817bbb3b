"""How far the futures on a volatility index follow its spot.

The index cannot be held, so nothing ties a future to it. It reverts to its mean, and a future of
five months takes up only a small part of a day's move.
"""

import logging
from dataclasses import dataclass

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.known import facts_of
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.sensitivities import Shockable
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.lattice import LatticeValuation
from nsde_risk.valuation.protocol import Valuation

logger = logging.getLogger(__name__)

_LEAST_MOVES = 20
_WINDOW = 250
"""Daily moves from which the responses are estimated."""
_LEAST_RESPONSE = 1e-3
_ALL = slice(None)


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
    return _Damped(valuation, responses)


@dataclass(frozen=True, eq=False)
class _Damped:
    """C contracts, whose forwards move as spot does to the power of their (C,) ``responses``."""

    valuation: Valuation
    responses: Floats

    def shocked(self, spot_move: Floats, vol_move: Floats, rows: slice = _ALL) -> Floats:
        first, end, _ = rows.indices(len(self.responses))
        # Contracts are in order of expiry, so those with one response are neighbours.
        changes = first + 1 + np.flatnonzero(np.diff(self.responses[rows]))
        parts = []
        for start, stop in zip([first, *changes], [*changes, end], strict=True):
            forward_move = (1 + spot_move) ** self.responses[start] - 1
            own_vols = vol_move[start - first : stop - first] if vol_move.ndim == 2 else vol_move
            parts.append(self.valuation.shocked(forward_move, own_vols, slice(start, stop)))
        return np.vstack(parts)

    def decay(self, days: int = 1) -> Floats:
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
    if len(days) < _LEAST_MOVES or not spot_moves.any() or np.abs(basis_moves).max() < 1e-9:
        return None
    slopes = 1 + spot_moves @ basis_moves / (spot_moves @ spot_moves)
    # Before the lattice's first expiry, the response decays exponentially from one.
    log_slopes = np.log(np.clip(slopes, _LEAST_RESPONSE, 1.0))
    return np.asarray(np.exp(np.interp(tau, np.append(0, expiries), np.append(0, log_slopes))))
