"""From scenarios of ordinary days to scenarios with events: jumps, and lumps that come and go."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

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
"""A function that gives scenarios by horizon, from a history with no events and its move sizes."""

_DEGREES = 6
"""The degrees of freedom of the Student law of a jump."""
_VOL_SURPRISE = 0.2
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
        return dict(engine(history, horizons, schedule.sizes))
    is_due = history.events.between(schedule.dates[0], schedule.dates[-1])
    # Jumps are drawn from the first day's scenarios, and so are the same at every horizon.
    simulated_horizons = sorted({1, *horizons}) if is_due.any() else horizons
    ordinary = engine(schedule.ordinary, simulated_horizons, schedule.sizes)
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
        first_close: the first day whose close knows the news.
        log_return: (M,) the jump in ln S.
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
    ) -> Self:
        """Draw the jump of one of ``events``, and the surprise in the volatility after it.

        With t and u for Student variables of unit variance::

            jump in ln S     = sqrt((1 - BUSY_SHARE) * the jump's variance) * t - a constant
            change of ln vol = _VOL_SURPRISE * (the lump's share of the node's variance) * u

        Each scenario takes the ranks of t and u from the return and the volatility of another
        scenario of ``first_day``. So volatility answers a jump as it does any return.
        """
        lattice = schedule.history.lattice
        rng = _event_generator(schedule.history.underlying, events, event, seed)
        donors = rng.permutation(len(first_day.log_return))

        variance = (1 - BUSY_SHARE) * sizes.jumps[event]
        log_return = np.sqrt(variance) * _student_scores(first_day.log_return)[donors]
        log_return -= np.log(np.exp(log_return).mean())  # the forward stays where it is

        lump = sizes.lumps.variances[event]
        ordinary_variance = np.maximum(schedule.ordinary.vols[-1], LEAST_VOL) ** 2 * lattice.tau
        lump_share = lump / (lump + ordinary_variance)
        atm_vols = atm_weights(lattice) @ first_day.surfaces.vols
        vol_change = np.outer(_VOL_SURPRISE * lump_share, _student_scores(atm_vols)[donors])
        return cls(events.first_close[event], log_return, vol_change)


def _event_generator(underlying: str, events: Events, event: int, seed: int) -> np.random.Generator:
    """Return the random stream of one event, which is the same on every forecast date.

    All underlyings share that of a common event, which keeps their usual dependence. Each has its
    own for its own events.
    """
    owner = "" if events.common[event] else underlying
    label = f"{owner} {events.dates[event]} {events.after_close[event]}"
    return np.random.default_rng([seed, zlib.crc32(label.encode())])


def _student_scores(values: Floats) -> Floats:
    """Return (M,) even quantiles of a Student law of unit variance, ranked as ``values`` are."""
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
    lumps_today, lumps_later = sizes.lumps.at_maturities(schedule.dates[[0, horizon]], lattice.days)
    put_back = np.maximum(taken_out + lumps_later - lumps_today, 0.0)
    quoted_vols = np.sqrt(vols**2 + put_back[:, None])
    repair_vols(lattice, quoted_vols, guess=history.vols[-1])

    effect = EventEffect(
        sizes.lumps, today=schedule.ordinary.surface(-1), moved=Surfaces(lattice, vols)
    )
    surfaces = Surfaces(lattice, quoted_vols)
    return replace(ordinary, log_return=log_return, surfaces=surfaces, events=effect)
