"""From scenarios of ordinary days to scenarios with events: jumps, and lumps that come and go."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from nsde_risk.engines.activity import LEAST_VOL, atm_weights
from nsde_risk.engines.protocols import EventEffect, Scenarios, SurfaceScenarios
from nsde_risk.engines.schedule.days import BUSY_SHARE, Closures, MoveSizes, Schedule
from nsde_risk.engines.schedule.event_sizes import EventSizes
from nsde_risk.engines.vols import repair_vols
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.surface import Surfaces

OrdinaryEngine = Callable[[SurfaceHistory, Sequence[int], MoveSizes], dict[int, SurfaceScenarios]]
"""Gives scenarios by horizon from a history with no events, and the size of each day's move."""

_DEGREES = 6
"""Of the Student law of a jump."""
_FALL_DOUBT = 0.2
"""The deviation of log volatility after an event, over the share of variance that the event had."""


def scheduled_scenarios(
    engine: OrdinaryEngine,
    history: SurfaceHistory,
    horizons: Sequence[int],
    closures: Closures,
    seed: int,
) -> dict[int, Scenarios]:
    """Run an engine of ordinary days, and add what the calendar says of the days ahead."""
    schedule = Schedule.of(history, max(horizons), closures)
    if history.events is None or schedule.events is None:
        return {**engine(history, horizons, schedule.sizes)}
    is_due = history.events.between(schedule.dates[0], schedule.dates[-1])
    # Jumps are drawn from the first day's scenarios, and so are the same at every horizon.
    needed = sorted({1, *horizons}) if is_due.any() else horizons
    ordinary = engine(schedule.ordinary, needed, schedule.sizes)
    jumps = [
        _Jump.of(schedule, history.events, schedule.events, event, ordinary[1], seed)
        for event in np.flatnonzero(is_due).tolist()
    ]
    return {
        horizon: _with_events(schedule, schedule.events, ordinary[horizon], horizon, jumps)
        for horizon in horizons
    }


@dataclass(frozen=True, eq=False)
class _Jump:
    """What one event does in M scenarios.

    Attributes:
        log_return: (M,).
        vol_change: (N, M) the surprise in the log of the ordinary volatility that it leaves.
    """

    first_close: np.datetime64
    log_return: Floats
    vol_change: Floats

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        events: Events,
        sizes: EventSizes,
        event: int,
        first_day: SurfaceScenarios,
        seed: int,
    ) -> "_Jump":
        """Give each scenario the ranks of another scenario's return and volatility.

        So volatility answers a jump as it does any return. Underlyings shuffle alike for a common
        event, which keeps their usual dependence, and each in its own way for its own events.
        """
        history = schedule.history
        lattice = history.lattice
        first_close = events.first_close[event]
        owner = "" if events.common[event] else history.underlying
        label = f"{owner} {events.dates[event]} {events.after_close[event]}"
        stream = [seed, zlib.crc32(label.encode())]
        other = np.random.default_rng(stream).permutation(len(first_day.log_return))

        variance = (1 - BUSY_SHARE) * sizes.jumps[event]
        log_return = np.sqrt(variance) * _student_scores(first_day.log_return)[other]
        log_return -= np.log(np.exp(log_return).mean())  # the forward stays where it is

        lump = sizes.lumps.variances[event]
        ordinary_variance = np.maximum(schedule.ordinary.vols[-1], LEAST_VOL) ** 2 * lattice.tau
        share = lump / (lump + ordinary_variance)
        vol_scores = _student_scores(atm_weights(lattice) @ first_day.surfaces.vols)[other]
        return cls(first_close, log_return, np.outer(_FALL_DOUBT * share, vol_scores))


def _student_scores(values: Floats) -> Floats:
    """(M,) even quantiles of a Student law of unit variance, in the order of ``values``."""
    ranks = np.argsort(np.argsort(values, kind="stable"))
    quantiles = stdtrit(_DEGREES, (ranks + 0.5) / len(values))
    return np.asarray(quantiles * np.sqrt((_DEGREES - 2) / _DEGREES))


def _with_events(
    schedule: Schedule,
    sizes: EventSizes,
    ordinary: SurfaceScenarios,
    horizon: int,
    jumps: Sequence[_Jump],
) -> SurfaceScenarios:
    """Add the jumps that have come by the horizon, and the lumps of the events that remain."""
    history = schedule.history
    lattice = history.lattice
    log_return = ordinary.log_return
    vols = ordinary.surfaces.vols
    for jump in jumps:
        if jump.first_close <= schedule.dates[horizon]:
            log_return = log_return + jump.log_return
            vols = vols * np.exp(jump.vol_change)

    # Starting from what was really taken out of today's surface, no move is no P&L.
    taken_out = history.vols[-1] ** 2 - schedule.ordinary.vols[-1] ** 2
    today, later = sizes.lumps.at_maturities(schedule.dates[[0, horizon]], lattice.days)
    put_back = np.maximum(taken_out + later - today, 0.0)
    quoted = np.sqrt(vols**2 + put_back[:, None])
    repair_vols(lattice, quoted, history.vols[-1])

    effect = EventEffect(sizes.lumps, schedule.ordinary.surface(-1), Surfaces(lattice, vols))
    surfaces = Surfaces(lattice, quoted)
    return replace(ordinary, log_return=log_return, surfaces=surfaces, events=effect)
