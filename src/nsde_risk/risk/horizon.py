"""P&L at a horizon, where a contract that expires on the way settles on its own day."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nsde_risk.engines.protocols import Engine, Scenarios
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.parallel import ordered_map
from nsde_risk.valuation.contracts import Contracts
from nsde_risk.valuation.lattice import ShiftScenarios
from nsde_risk.valuation.protocol import Revaluation

_CELLS = 2_000_000
"""The most contracts times scenarios that are revalued at once."""
_ENGINE_CELLS = 20_000_000
"""The most nodes times scenarios times horizons that an engine is asked for at once."""


def settlement_steps(
    contracts: Contracts, history: SurfaceHistory, horizon: int, elapsed: int
) -> Ints:
    """Return the (C,) trading days to each contract's last close, or to the horizon if sooner.

    The calendar counts these days, which have not come yet. ``Contracts.last_closes`` finds the
    same closes among days that have.

    Args:
        history: ends on the forecast day.
        horizon, elapsed: the trading days, and the calendar days, to the horizon.
    """
    today = history.dates[-1]
    days_alive = np.minimum(contracts.whole_days_alive, elapsed).astype(np.int64)
    steps = (history.calendar or Calendar()).count(today, today + days_alive)
    return np.where(days_alive < elapsed, np.minimum(steps, horizon), horizon)


def path_markets(
    engine: Engine, history: SurfaceHistory, horizon: int, scenarios: Scenarios, steps: Ints
) -> dict[int, Scenarios]:
    """Return the markets on which contracts settle, by the trading days until they do.

    At the horizon, those are the ``scenarios``. At each earlier one of ``steps``, they have the
    spot of the same paths and today's surface, since an expiring contract needs no volatility.
    """
    markets = {horizon: scenarios}
    if (steps >= horizon).all():
        return markets
    count = len(scenarios.log_return)
    no_move = ShiftScenarios.from_moves(history.surface(-1), np.zeros(count), np.zeros(count))
    markets[0] = no_move
    earlier_steps = [step for step in np.unique(steps).tolist() if 0 < step < horizon]
    batch_size = max(_ENGINE_CELLS // (count * len(history.lattice)), 1)
    for first in range(0, len(earlier_steps), batch_size):
        batch = earlier_steps[first : first + batch_size]
        for step, early in engine.scenarios(history.rolled(), batch).items():
            # Historical simulation has more short paths than long ones; the first agree.
            markets[step] = replace(no_move, log_return=early.log_return[:count])
    return markets


def horizon_pnl(
    valuation: Revaluation,
    markets: Mapping[int, Scenarios],
    steps: Ints,
    elapsed: int,
    threads: int = 1,
) -> Iterator[tuple[slice, Floats]]:
    """Yield chunks of contracts in order, each with the (chunk, M) P&L of one unit of each.

    The contracts of one chunk all settle on one day, and all are taken to settle in cash.

    Args:
        markets: as from ``path_markets``.
        steps: (C,) as from ``settlement_steps``.
        elapsed: calendar days to the horizon.
    """
    scenario_count = len(markets[max(markets)].log_return)
    chunks = _chunks(steps, size=max(_CELLS // max(scenario_count, 1), 1))

    def revalue(rows: slice) -> tuple[slice, Floats]:
        market = markets[int(steps[rows.start])]
        return rows, valuation.pnl(market, elapsed, rows)

    return ordered_map(revalue, chunks, min(threads, len(chunks)))


def _chunks(steps: Ints, size: int) -> list[slice]:
    """Cut the contracts into slices of at most ``size`` neighbours that have the same step."""
    step_starts = np.flatnonzero(np.diff(steps, prepend=-1)).tolist()
    chunks = []
    for start, stop in pairwise([*step_starts, len(steps)]):
        chunks += [slice(first, min(first + size, stop)) for first in range(start, stop, size)]
    return chunks
