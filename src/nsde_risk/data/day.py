"""One day of one underlying's normalised quotes, and the arbitrage-free surface through them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nsde_risk.arbitrage.constraints import TOLERANCE, build_constraints, count_violations
from nsde_risk.arbitrage.highs import Spreads
from nsde_risk.arbitrage.hull import repair_chain
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.arrays import Dates, Floats
from nsde_risk.pricing.black import implied_total_vol, intrinsic
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.surface import Surfaces

_MAX_STORED_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class Day:
    """n quotes, sorted by expiry and then by strike.

    Attributes:
        days, m: (n,) days to expiry and ln(K / F).
        prices, vols: (n,) normalised calls and their implied volatilities.
        points: (n,) the quoted point: K/S, or minus the call delta; NaN for a plain strike.
        curves: (3, E) days to each expiry, and its carry and rate.
        given: the numbers as they were quoted, by which a stale day is known.
    """

    date: np.datetime64
    spot: float
    days: Floats
    m: Floats
    prices: Floats
    vols: Floats
    points: Floats
    curves: Floats
    given: Floats
    spreads: Spreads | None = None


@dataclass(frozen=True, eq=False)
class RepairedDay:
    """A day's surface, and the count of rows, the count violated and the cost of its repair."""

    quotes: Day
    surface: Surfaces
    arbitrage: tuple[int, int, float]


def date_slices(dates: Dates) -> Iterator[slice]:
    """The runs of equal values in sorted dates."""
    edges = [0, *(np.flatnonzero(np.diff(dates)) + 1).tolist(), len(dates)]
    return (slice(a, b) for a, b in pairwise(edges) if b > a)


def repair_day(day: Day) -> RepairedDay | None:
    """Repair a day's quotes; None if no quote has any time value left."""
    tau, k = day.days / DAYS_PER_YEAR, np.exp(day.m)
    rows, violated = (int(count.sum()) for count in count_violations(tau, k, day.prices))
    prices, vols = day.prices, day.vols
    if violated:
        if day.spreads is None and rows <= _MAX_STORED_ROWS:
            prices = prices.copy()
            repair_surfaces(build_constraints(tau, k), prices[:, None])
        else:
            prices = repair_chain(tau, k, prices, day.spreads)
        moved, vols = prices != day.prices, vols.copy()
        vols[moved] = implied_total_vol(day.m[moved], prices[moved])[0] / np.sqrt(tau[moved])
        # A price pushed to its intrinsic value says nothing of the smile, and would dent it.
        vols[moved & (prices <= intrinsic(day.m) + TOLERANCE)] = np.nan
    kept = np.isfinite(vols)
    if not kept.any():
        return None
    nodes = Lattice(day.days[kept], day.m[kept], ("",) * int(kept.sum()))
    cost = float(np.abs(prices - day.prices).sum())
    return RepairedDay(day, Surfaces(nodes, vols[kept, None]), (rows, violated, cost))
