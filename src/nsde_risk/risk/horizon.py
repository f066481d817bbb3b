"""P&L at a horizon, where a contract that expires on the way settles on its own day."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from nsde_risk.engines.protocols import Engine, Scenarios
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.parallel import ordered_map
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import Contracts, Kind
from nsde_risk.valuation.lattice import Shocks
from nsde_risk.valuation.protocol import Revaluation

_CELLS = 2_000_000
"""Contracts times scenarios that are revalued at once."""
_ENGINE_CELLS = 20_000_000
"""Nodes times scenarios times horizons that an engine is asked for at once."""


def settlement_steps(
    contracts: Contracts, history: SurfaceHistory, horizon: int, elapsed: int
) -> Ints:
    """(C,) trading days to each contract's last close, or to the horizon if that is sooner.

    Args:
        history: up to the forecast day.
        elapsed: calendar days to the horizon.
    """
    life = np.where(contracts.kind == Kind.UNDERLYING, np.inf, contracts.tau * DAYS_PER_YEAR)
    today, whole = history.dates[-1], np.minimum(life + 1e-9, elapsed).astype(np.int64)
    steps = (history.calendar or Calendar()).count(today, today + whole)
    return np.where(whole < elapsed, np.minimum(steps, horizon), horizon)


def path_markets(
    engine: Engine, history: SurfaceHistory, horizon: int, scenarios: Scenarios, steps: Ints
) -> dict[int, Scenarios]:
    """The ``scenarios`` at the horizon, and the spot of the same paths at each earlier step."""
    markets, count = {horizon: scenarios}, len(scenarios.log_return)
    if (steps >= horizon).all():
        return markets
    markets[0] = still = Shocks.of(history, np.zeros(count), np.zeros(count))
    earlier = [step for step in np.unique(steps).tolist() if 0 < step < horizon]
    batch = max(_ENGINE_CELLS // (count * len(history.lattice)), 1)
    for first in range(0, len(earlier), batch):
        for step, early in engine.scenarios(
            history.rolled(), earlier[first : first + batch]
        ).items():
            # Historical simulation has more short paths than long ones; the first agree.
            markets[step] = replace(still, log_return=early.log_return[:count])
    return markets


def horizon_pnl(
    valuation: Revaluation,
    markets: Mapping[int, Scenarios],
    steps: Ints,
    elapsed: int,
    threads: int = 1,
) -> Iterator[tuple[slice, Floats]]:
    """Runs of contracts, and the (run, M) P&L of one unit of each.

    Args:
        steps: (C,) trading days to each contract's last close, or to the horizon if that is sooner.
        elapsed: calendar days to the horizon.
    """
    size = max(_CELLS // max(len(markets[max(markets)].log_return), 1), 1)
    starts = np.flatnonzero(np.diff(steps, prepend=-1)).tolist()
    runs = [
        slice(first, min(first + size, stop))
        for start, stop in zip(starts, [*starts[1:], len(steps)], strict=True)
        for first in range(start, stop, size)
    ]

    def revalue(rows: slice) -> tuple[slice, Floats]:
        return rows, valuation.pnl(markets[int(steps[rows.start])], elapsed, rows)

    return ordered_map(revalue, runs, min(threads, len(runs)))
