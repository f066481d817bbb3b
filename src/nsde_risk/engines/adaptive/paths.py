"""Long paths of the adaptive SDE."""

import math
from dataclasses import replace

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, atm_weights
from nsde_risk.engines.adaptive.sde import TodaysSde
from nsde_risk.engines.bounds import Bounds
from nsde_risk.engines.draws import runs_of_days
from nsde_risk.engines.paths import Paths, tradable
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.surface import LARGEST_VOL

_SHAPE_REVERSION = 0.05
"""Of all but the level. Each new run leaves the last one's quote noise behind, to be worn off."""
_ROOM = math.log(3)
"""Volatility stays within three times the highest, and a third of the lowest, that it has had."""


def adaptive_paths(
    sde: TodaysSde, history: SurfaceHistory, reversion: float, days: int, count: int, seed: int
) -> Paths:
    """Spot drifts at today's carry, and the surface reverts to the window's average.

    Volatility clusters because returns scale with the path's own implied and realised volatility.
    """
    filtered, lattice, loadings = sde.filtered, history.lattice, sde.filtered.factors.loadings
    # Over years, the window's own trend would swamp everything else.
    sde = replace(sde, later=sde.later - sde.later.mean(axis=0))
    remainder = filtered.remainder - filtered.remainder.mean(axis=0)
    past = np.log(np.maximum(history.vols, LEAST_VOL))
    average, to_atm = past[filtered.days].mean(axis=0), atm_weights(lattice)
    lowest = past.min(axis=0) - _ROOM
    highest = np.minimum(past.max(axis=0) + _ROOM, math.log(LARGEST_VOL))
    spread = past[filtered.days] - average
    level = spread.T @ (spread @ to_atm) / max(np.sum((spread @ to_atm) ** 2), 1e-20)
    most = Bounds(history).vol_move(1)[:, 0]
    per_year = 365 * len(filtered.errors) / _elapsed(history, filtered.days[:-1])
    carry = math.log(history.forward_ratio(-1, np.ones(1))[0]) / per_year

    log_return, log_vols = np.zeros((count, days + 1)), np.empty((count, days + 1, len(lattice)))
    log_vols[:, 0] = past[-1]
    state = sde.start
    for day, rows in enumerate(runs_of_days(len(remainder), days, count, seed), start=1):
        scores, before = sde.scores(day, state, rows), log_vols[:, day - 1]
        scale = state.relative[:, None] * sde.control
        gap = average - before
        of_level = np.outer(gap @ to_atm, level)
        change = np.clip(scale * (scores @ loadings + remainder[rows]), -most, most)
        change += reversion * of_level + max(reversion, _SHAPE_REVERSION) * (gap - of_level)
        log_vols[:, day] = np.clip(before + change, lowest, highest)
        daily = filtered.unit * scale[:, 0] * state.activity.implied
        log_return[:, day] = log_return[:, day - 1] + daily * scores[:, 0] + carry - daily**2 / 2
        z = filtered.unit * state.relative * scores[:, 0]
        state = sde.after(state, scores, z, (log_vols[:, day] - before) @ to_atm)

    vols = np.exp(log_vols.reshape(-1, len(lattice)))
    prices = np.ascontiguousarray(black.call_price(lattice.m, vols * np.sqrt(lattice.tau)).T)
    flags = tradable(history, prices)
    spot = history.spot[-1] * np.exp(log_return)
    return Paths(spot, np.empty((count, days + 1, 0)), prices.T.reshape(log_vols.shape), flags)


def _elapsed(history: SurfaceHistory, starts: Ints) -> float:
    """Calendar days spanned by the moves that start on these days."""
    return float((history.dates[starts + 1] - history.dates[starts]).astype(int).sum())
