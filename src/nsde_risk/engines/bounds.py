"""The bounds that keep scenarios sane far from the usual: after a jump, or months ahead.

A filter that rescales past moves multiplies yesterday's jump by the volatility which that same
jump has raised. So over h trading days, moves are cut at::

    |change of ln S|   <= sqrt(h) * max(12 daily implied deviations, 1.5 * the largest daily move)
    |change of ln vol| <= h^(1/4) * max(0.9, 1.25 * the node's largest daily move)

Months of replayed days also carry the drift and the calm of whichever market the window held. So
beyond ten days, returns are drawn towards what today's options and forwards imply.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nsde_risk.engines.vols import vol_changes
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

SHORT_HORIZON = 10
"""Up to this many trading days an engine's own drift and volatility stand, as backtests do."""

_VOL_MOVE = 0.9
"""A day may always multiply a volatility by exp(0.9), about 2.5, or divide it so."""
_VOL_GROWTH = 0.25
"""The bound on volatility grows as this power of the horizon: slowly, as volatility reverts."""
_IMPLIED_DEVIATIONS = 12
"""A day's return may always be this many of its implied standard deviations."""
_BEYOND_VOL_RECORD = 1.25
"""A day's change of log volatility may be this multiple of the node's largest so far."""
_BEYOND_RETURN_RECORD = 1.5
"""A day's return may be this multiple of the largest so far."""
_NARROWING = 2.5
"""Over h days, ln(deviation / implied) lies within this over ``h - SHORT_HORIZON``."""
_TRADING_DAYS = 252


@dataclass(frozen=True, eq=False)
class MoveBounds:
    """The limits on moves from the last day of ``history``. Its daily moves all lie within them.

    Arrays are for M scenarios, on a lattice of N nodes.
    """

    history: SurfaceHistory

    def apply(
        self,
        horizon: int,
        log_return: Floats,
        log_vol_change: Floats | None = None,
        scale: float = 1.0,
        capped: Bools | bool = False,
    ) -> tuple[Floats, dict[str, float]]:
        """Cut moves to their bounds and, at a long horizon, draw returns towards the implied law.

        Args:
            log_return: (M,), which is left as it is.
            log_vol_change: (N, M), which is clipped in place.
            scale: multiplies the bound on returns, and the deviation that long horizons tend to.
            capped: (M,) the scenarios that ``cap`` has changed, for an engine that moves prices.

        Returns:
            The (M,) new log returns, and the flag ``bounded``: the share of scenarios cut.
        """
        largest_return = self._largest_daily_return * scale * math.sqrt(horizon)
        is_cut = (np.abs(log_return) > largest_return) | capped
        if log_vol_change is not None:
            is_cut |= self._clip_vol_changes(horizon, log_vol_change)
        log_return = np.clip(log_return, -largest_return, largest_return)
        if horizon > SHORT_HORIZON:
            log_return = self._towards_implied(horizon, log_return, scale)
        return log_return, {"bounded": float(is_cut.mean())}

    def cap(self, horizon: int, vols: Floats) -> Bools:
        """Lower (N, M) volatilities to their bound in place, and return the (M,) scenarios cut.

        A node that has no volatility today has no bound.
        """
        today = self.history.vols[-1][:, None]
        today = np.where(today > 0, today, np.inf)
        if (vols <= today * math.exp(_VOL_MOVE)).all():  # spares the search of the history
            return np.zeros(vols.shape[1], bool)
        highest = today * np.exp(self.vol_move(horizon))
        is_cut = np.asarray((vols > highest).any(axis=0))
        np.minimum(vols, highest, out=vols)
        return is_cut

    def vol_move(self, horizon: int) -> Floats:
        """Return the (N, 1) largest change of log volatility that each node may make."""
        return self._largest_daily_vol_move[:, None] * horizon**_VOL_GROWTH

    def _clip_vol_changes(self, horizon: int, changes: Floats) -> Bools:
        """Clip (N, M) changes of log volatility in place, and return the (M,) scenarios cut."""
        largest_change = max(changes.max(), -changes.min())
        if not largest_change > _VOL_MOVE * horizon**_VOL_GROWTH:  # within every node's bound
            return np.zeros(changes.shape[1], bool)
        limit = self.vol_move(horizon)
        is_cut = np.asarray((np.abs(changes) > limit).any(axis=0))
        np.clip(changes, -limit, limit, out=changes)
        return is_cut

    @cached_property
    def _largest_daily_vol_move(self) -> Floats:
        """The (N,) bounds on one day's change of log volatility."""
        daily_changes = vol_changes(self.history.vols)[self.history.is_move]
        record = np.abs(daily_changes).max(axis=0, initial=0)
        return np.asarray(np.maximum(_BEYOND_VOL_RECORD * record, _VOL_MOVE))

    @cached_property
    def _largest_daily_return(self) -> float:
        """The bound on one day's log return."""
        history = self.history
        daily_returns = np.diff(np.log(history.spot))[history.is_move]
        record = float(np.abs(daily_returns).max(initial=0))
        implied = self._atm_volatility(history.lattice.tau[0]) / math.sqrt(_TRADING_DAYS)
        return max(_BEYOND_RETURN_RECORD * record, _IMPLIED_DEVIATIONS * implied)

    def _atm_volatility(self, tau: float) -> float:
        """Return today's annualised implied volatility at the forward, ``tau`` years ahead."""
        today = self.history.surface(-1)
        return float(today.volatility(np.array([tau]), np.zeros(1))[0, 0])

    def _towards_implied(self, horizon: int, log_return: Floats, scale: float) -> Floats:
        """Stretch (M,) log returns towards the implied deviation, and shift them to the forward.

        Over h days, their deviation is brought within a factor ``exp(2.5 / (h - 10))`` of the
        implied one, and ``ln mean(S')`` keeps the share ``(10 / h)^2`` of its distance from ln F.
        """
        history = self.history
        today = history.dates[-1]
        end = (history.calendar or Calendar()).following(today, horizon)[-1]
        tau = float((end - today) / np.timedelta64(1, "D")) / DAYS_PER_YEAR

        deviation = float(log_return.std())
        implied = scale * self._atm_volatility(tau) * math.sqrt(tau)
        band = math.exp(_NARROWING / (horizon - SHORT_HORIZON))
        stretch = 1.0
        if deviation > 0 and implied > 0:
            stretch = min(max(deviation, implied / band), implied * band) / deviation
        stretched = stretch * (log_return - log_return.mean())

        carry = math.log(history.forward_ratio(-1, np.array([tau]))[0])
        excess_growth = math.log(np.exp(log_return).mean()) - carry
        kept_excess = excess_growth * (SHORT_HORIZON / horizon) ** 2
        return stretched + carry + kept_excess - math.log(np.exp(stretched).mean())
