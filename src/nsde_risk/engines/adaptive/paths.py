"""Long paths of the adaptive SDE.

They take the daily step of the engine's scenarios, with what months and years need besides: the
window's own trend is removed, spot drifts at today's carry, the surface reverts to the window's
average, and volatility stays within a range.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, atm_weights
from nsde_risk.engines.adaptive.sde import AdaptiveDynamics
from nsde_risk.engines.bounds import MoveBounds
from nsde_risk.engines.draws import runs_of_days
from nsde_risk.engines.paths import Paths, tradable
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import LARGEST_VOL

_SHAPE_REVERSION = 0.05
"""The least daily reversion of all but the level. Each new run of replayed days leaves the last
one's quote noise behind, which has to wear off."""
_ROOM = math.log(3)
"""Volatility stays within three times the highest, and a third of the lowest, that it has had."""
_LEAST_SUM_OF_SQUARES = 1e-20
"""Keeps the regression on the level finite if the level has never moved."""
_CALENDAR_DAYS = 365


def adaptive_paths(
    sde: AdaptiveDynamics,
    history: SurfaceHistory,
    reversion: float,
    days: int,
    count: int,
    seed: int,
) -> Paths:
    """Simulate ``count`` paths of ``days`` trading days from the last day of ``history``.

    A day's log return is ``s * x + carry - s^2 / 2``, where x is the index's score and s the path's
    daily volatility. Volatility clusters because s follows the path's own implied and realised
    volatility.

    Args:
        reversion: the share of the level's gap to its average that closes in a day.
    """
    filtered = sde.filtered
    lattice = history.lattice
    # Over years, the window's own trend would swamp everything else.
    sde = replace(sde, later_day_shocks=sde.later_day_shocks - sde.later_day_shocks.mean(axis=0))
    remainder = filtered.remainder - filtered.remainder.mean(axis=0)

    past_log_vols = np.log(np.maximum(history.vols, LEAST_VOL))
    lowest = past_log_vols.min(axis=0) - _ROOM
    highest = np.minimum(past_log_vols.max(axis=0) + _ROOM, math.log(LARGEST_VOL))
    largest_move = MoveBounds(history).vol_move(horizon=1)[:, 0]
    to_atm = atm_weights(lattice)
    pull = _SurfaceReversion.of(past_log_vols[filtered.days], to_atm, reversion)
    carry = _daily_carry(history, starts=filtered.days[:-1])

    log_return = np.zeros((count, days + 1))
    log_vols = np.empty((count, days + 1, len(lattice)))
    log_vols[:, 0] = past_log_vols[-1]
    state = sde.start
    for day, rows in enumerate(runs_of_days(len(remainder), days, count, seed), start=1):
        scores = sde.scores(day, state, rows)
        scale = state.relative_vol * sde.control

        previous = log_vols[:, day - 1]
        shock = scale[:, None] * (scores @ filtered.factors.loadings + remainder[rows])
        change = np.clip(shock, -largest_move, largest_move) + pull.daily_change(previous)
        log_vols[:, day] = np.clip(previous + change, lowest, highest)

        daily_vol = filtered.return_scale * scale * state.activity.implied
        shocked = log_return[:, day - 1] + daily_vol * scores[:, 0]
        log_return[:, day] = shocked + carry - daily_vol**2 / 2

        standard_return = filtered.return_scale * state.relative_vol * scores[:, 0]
        atm_change = (log_vols[:, day] - previous) @ to_atm
        state = sde.after(state, scores, standard_return, atm_change)
    return _tradable_paths(history, log_return, log_vols)


@dataclass(frozen=True, eq=False)
class _SurfaceReversion:
    """The daily pull of log volatility towards its average, at one speed for level and shape each.

    Attributes:
        average: (N,) the log volatilities to which surfaces revert.
        to_atm: (N,) the weights that give a surface's level, which is at the money.
        level_betas: (N,) each node's regression on that level.
        level_rate, shape_rate: the share of each part of the gap that closes in a day.
    """

    average: Floats
    to_atm: Floats
    level_betas: Floats
    level_rate: float
    shape_rate: float

    @classmethod
    def of(cls, log_vols: Floats, to_atm: Floats, reversion: float) -> Self:
        """Estimate the average and the betas from the window's (T, N) log volatilities."""
        average = log_vols.mean(axis=0)
        deviations = log_vols - average
        levels = deviations @ to_atm
        level_betas = deviations.T @ levels / max(np.sum(levels**2), _LEAST_SUM_OF_SQUARES)
        shape_rate = max(reversion, _SHAPE_REVERSION)
        return cls(average, to_atm, level_betas, level_rate=reversion, shape_rate=shape_rate)

    def daily_change(self, log_vols: Floats) -> Floats:
        """Return what one day's pull adds to the (P, N) log volatilities of P paths."""
        gap = self.average - log_vols
        level_gap = np.outer(gap @ self.to_atm, self.level_betas)
        return np.asarray(self.level_rate * level_gap + self.shape_rate * (gap - level_gap))


def _daily_carry(history: SurfaceHistory, starts: Ints) -> float:
    """Return today's carry over a year, divided among a year's worth of daily moves.

    Args:
        starts: the days on which the window's moves begin. Their lengths say how many fill a year.
    """
    calendar_days = float((history.dates[starts + 1] - history.dates[starts]).astype(int).sum())
    moves_per_year = _CALENDAR_DAYS * len(starts) / calendar_days
    return math.log(history.forward_ratio(-1, np.ones(1))[0]) / moves_per_year


def _tradable_paths(history: SurfaceHistory, log_return: Floats, log_vols: Floats) -> Paths:
    """Turn (P, D + 1) log returns and (P, D + 1, N) log volatilities into arbitrage-free paths."""
    lattice = history.lattice
    vols = np.exp(log_vols.reshape(-1, len(lattice)))
    prices = np.ascontiguousarray(black.call_price(lattice.m, vols * np.sqrt(lattice.tau)).T)
    flags = tradable(history, prices)
    return Paths(
        spot=history.spot[-1] * np.exp(log_return),
        factors=np.empty((*log_return.shape, 0)),
        prices=prices.T.reshape(log_vols.shape),
        flags=flags,
    )
