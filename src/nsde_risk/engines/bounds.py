"""What keeps every engine's scenarios sane far from the usual: after a jump, or months ahead.

A filter that rescales past moves multiplies yesterday's jump by the volatility which that same
jump has raised. And months of replayed days carry the drift of whichever market the window held.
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
_IMPLIED_DEVIATIONS = 12
"""A day's return may always be this many of its implied standard deviations."""
_BEYOND_VOL_RECORD, _BEYOND_RETURN_RECORD = 1.25, 1.5
_NARROWING = 2.5
"""Over h days, ln(deviation / implied) lies within this over ``h - SHORT_HORIZON``."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The limits on moves from the last day of ``history``. Its daily moves all lie within them."""

    history: SurfaceHistory

    def apply(
        self,
        horizon: int,
        log_return: Floats,
        change: Floats | None = None,
        scale: float = 1.0,
        capped: Bools | bool = False,
    ) -> tuple[Floats, dict[str, float]]:
        """(M,) log returns within their bounds, and the flag ``bounded``.

        Args:
            change: (N, M) of log volatility, which is clipped in place.
            scale: of the implied deviation that long horizons tend to.
            capped: (M,) the scenarios that ``cap`` has changed, for an engine that moves prices.
        """
        most = self._return * scale * math.sqrt(horizon)
        cut = (np.abs(log_return) > most) | capped
        if change is not None and max(change.max(), -change.min()) > _VOL_MOVE * horizon**0.25:
            limit = self.vol_move(horizon)
            cut |= (np.abs(change) > limit).any(axis=0)
            np.clip(change, -limit, limit, out=change)
        log_return = np.clip(log_return, -most, most)
        if horizon > SHORT_HORIZON:
            log_return = self._towards_implied(horizon, log_return, scale)
        return log_return, {"bounded": float(cut.mean())}

    def cap(self, horizon: int, vols: Floats) -> Bools:
        """Lower (N, M) volatilities to their bound in place, and say in which scenarios."""
        today = self.history.vols[-1][:, None]
        today = np.where(today > 0, today, np.inf)
        if (vols <= today * math.exp(_VOL_MOVE)).all():
            return np.zeros(vols.shape[1], bool)
        highest = today * np.exp(self.vol_move(horizon))
        over = np.asarray((vols > highest).any(axis=0))
        np.minimum(vols, highest, out=vols)
        return over

    def vol_move(self, horizon: int) -> Floats:
        """(N, 1) the largest change of log volatility. It grows slowly, as volatility reverts."""
        return self._daily_vol_move[:, None] * horizon**0.25

    @cached_property
    def _daily_vol_move(self) -> Floats:
        record = np.abs(vol_changes(self.history.vols)[self.history.is_move]).max(axis=0, initial=0)
        return np.asarray(np.maximum(_BEYOND_VOL_RECORD * record, _VOL_MOVE))

    @cached_property
    def _return(self) -> float:
        history = self.history
        record = np.abs(np.diff(np.log(history.spot))[history.is_move]).max(initial=0)
        implied = self._implied(history.lattice.tau[0]) / math.sqrt(252)
        return max(_BEYOND_RETURN_RECORD * float(record), _IMPLIED_DEVIATIONS * implied)

    def _implied(self, tau: float) -> float:
        today = self.history.surface(-1)
        return float(today.volatility(np.array([tau]), np.zeros(1))[0, 0])

    def _towards_implied(self, horizon: int, log_return: Floats, scale: float) -> Floats:
        """The same paths, stretched towards the term structure and shifted towards the forward."""
        history, today = self.history, self.history.dates[-1]
        end = (history.calendar or Calendar()).following(today, horizon)[-1]
        tau = float((end - today) / np.timedelta64(1, "D")) / DAYS_PER_YEAR
        own, implied = float(log_return.std()), scale * self._implied(tau) * math.sqrt(tau)
        band, stretch = math.exp(_NARROWING / (horizon - SHORT_HORIZON)), 1.0
        if own > 0 and implied > 0:
            stretch = min(max(own, implied / band), implied * band) / own
        carry = math.log(history.forward_ratio(-1, np.array([tau]))[0])
        excess = (math.log(np.exp(log_return).mean()) - carry) * (SHORT_HORIZON / horizon) ** 2
        stretched = stretch * (log_return - log_return.mean())
        return stretched + carry + excess - math.log(np.exp(stretched).mean())
