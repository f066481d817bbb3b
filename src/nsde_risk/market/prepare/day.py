"""One day of one underlying's normalised quotes, and the arbitrage-free surface through them."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nsde_risk.arbitrage.chain import repair_chain
from nsde_risk.arbitrage.constraints import build_constraints, count_violations
from nsde_risk.arbitrage.highs import Spreads
from nsde_risk.arbitrage.rows import TOLERANCE
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.io.limits import check_strikes
from nsde_risk.market.judgement.quotes import TINY, VOL_NOISE
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing.black import implied_total_vol, intrinsic, vega
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.smile import smile_through
from nsde_risk.pricing.surface import Surfaces

_NEAR_DEVIATIONS = 2.0
"""Strikes more standard deviations than this from the money are in the far wings."""
_MAX_STORED_ROWS = 50_000
"""A day with more constraints than this is repaired without building the matrix of them all."""
_LEAST_OVERREACHING = 3
"""Fewer quotes than this never show that a day was misread."""
_RIDGE = 1e-8
"""A penalty on a local slope and curvature. It leaves a strike with no near neighbours as it is."""


@dataclass(frozen=True, eq=False)
class NormalisedDay:
    """One day's n quotes as normalised calls C / (D F), sorted by expiry and then by strike.

    Attributes:
        days, m: (n,) days to expiry and ln(K / F).
        prices, vols: (n,) normalised calls and their implied volatilities.
        points: (n,) the quoted point: K/S, or minus the call delta; NaN for a plain strike.
        curves: (3, E) days to each expiry, and its carry and rate.
        quoted_values: the prices or volatilities as quoted, by which a stale day is known.
        spreads: the (n,) distances of the prices down to the bid and up to the ask, if any.
        smoothing: the bandwidth with which to smooth each repaired smile, or zero.
    """

    date: np.datetime64
    spot: float
    days: Floats
    m: Floats
    prices: Floats
    vols: Floats
    points: Floats
    curves: Floats
    quoted_values: Floats
    spreads: Spreads | None = None
    smoothing: float = 0.0


@dataclass(frozen=True, eq=False)
class RepairedDay:
    """What is kept of a day until the lattice is known: little more than its n volatilities.

    Attributes:
        curves: (3, E) days to each expiry of the curves, and its carry and rate.
        quotes_digest: a hash of the numbers as they were quoted, by which a stale day is known.
        quoted_expiries: the days to each expiry that had quotes before the repair.
        quote_count: how many quotes there were before the repair.
        points: (3, quote_count) each quote's days, point and ln(K / F); None for plain strikes.
        expiries: (S,) the days to each expiry that kept some time value.
        strike_counts: (S,) the number of strikes of each that did.
        m, vols: (n,) those strikes' ln(K / F) and repaired volatilities. There may be none.
        constraints, violated: the number of no-arbitrage constraints, and of those broken.
        cost: the l1 size of the repair, in normalised prices.
        overreach: how far the repair went beyond the spreads; see the function of that name.
        vol_change: the most that the repair moved a volatility, short of the far wings.
    """

    date: np.datetime64
    spot: float
    curves: Floats
    quotes_digest: bytes
    quoted_expiries: Floats
    quote_count: int
    points: Floats | None
    expiries: Floats
    strike_counts: Ints
    m: Floats
    vols: Floats
    constraints: int
    violated: int
    cost: float
    overreach: float
    vol_change: float

    @property
    def days(self) -> Floats:
        """The (n,) days to each strike's expiry."""
        return np.repeat(self.expiries, self.strike_counts)

    def nodes(self) -> Lattice:
        """Return the day's own strikes and expiries as a lattice."""
        return Lattice(self.days, self.m, ("",) * len(self.m))

    def surface(self) -> Surfaces:
        """Return the surface through the repaired volatilities, as a batch of one."""
        return Surfaces(self.nodes(), self.vols[:, None])


def date_slices(dates: Dates | Floats) -> Iterator[slice]:
    """Yield a slice for each run of equal values in sorted dates, or in sorted days to expiry."""
    changes = np.flatnonzero(dates[1:] != dates[:-1]) + 1
    edges = [0, *changes.tolist(), len(dates)]
    return (slice(start, stop) for start, stop in pairwise(edges) if stop > start)


def beyond_spreads(change: Floats, spreads: Spreads | None) -> Floats:
    """Return how far (n,) changes of normalised calls go past the bid or the ask.

    Where that side is missing, the whole change counts.
    """
    if spreads is None:
        return np.abs(change)
    down, up = spreads
    room = np.nan_to_num(np.where(change < 0, down, up))
    return np.maximum(np.abs(change) - room, 0.0)


def overreach(excess: Floats) -> float:
    """Return the excess over the spreads that a fifth of a day's quotes, and at least three, reach.

    One bad quote is what a repair is for. When this is large, the file was misread.
    """
    count = max(_LEAST_OVERREACHING, math.ceil(len(excess) / 5))
    return float(np.sort(excess)[-count]) if len(excess) >= count else 0.0


def large_repair_message(size: float, limit: float) -> str:
    """Return what to tell the user of a day whose ``overreach`` is above ``dataset.max_repair``."""
    return (
        f"the repair would move a fifth of the quotes by {size:.1%} of the forward or more, beyond "
        f"their spreads (dataset.max_repair={limit:g}). Look for mixed underlyings or snapshots, "
        "stale contracts, or a wrong scale, spot or rate; if the quotes are right, raise that key"
    )


def repair_day(day: NormalisedDay) -> RepairedDay:
    """Repair a day's quotes, keep those that have some time value left, and smooth each smile."""
    check_strikes(len(day.m))
    tau = day.days / DAYS_PER_YEAR
    by_family = count_violations(tau, np.exp(day.m), day.prices)
    constraints, violated = (int(counts.sum()) for counts in by_family)
    prices = day.prices
    vols = day.vols
    if violated:
        prices = _repaired_prices(day, tau, constraints)
        vols = _repaired_vols(day, tau, prices)
    price_change = prices - day.prices

    is_kept = np.isfinite(vols)
    expiries, strike_counts = np.unique(day.days[is_kept], return_counts=True)
    return RepairedDay(
        date=day.date,
        spot=day.spot,
        curves=day.curves.copy(),
        quotes_digest=hashlib.sha256(day.quoted_values.tobytes()).digest(),
        quoted_expiries=expiries if is_kept.all() else np.unique(day.days),
        quote_count=len(day.m),
        points=None if np.isnan(day.points).all() else np.array([day.days, day.points, day.m]),
        expiries=expiries,
        strike_counts=strike_counts,
        m=day.m[is_kept],
        vols=_smoothed_vols(day, vols, is_kept),
        constraints=constraints,
        violated=violated,
        cost=float(np.abs(price_change).sum()),
        overreach=overreach(beyond_spreads(price_change, day.spreads)) if violated else 0.0,
        vol_change=largest_change(day.m, tau, day.vols, vols),
    )


def _repaired_prices(day: NormalisedDay, tau: Floats, constraints: int) -> Floats:
    """Return the (n,) arbitrage-free calls nearest to the day's, which has so many constraints."""
    k = np.exp(day.m)
    if day.spreads is None and constraints <= _MAX_STORED_ROWS:
        prices = day.prices.copy()
        repair_surfaces(build_constraints(tau, k), prices[:, None])
        return prices
    return repair_chain(tau, k, day.prices, day.spreads)


def _repaired_vols(day: NormalisedDay, tau: Floats, prices: Floats) -> Floats:
    """Return the (n,) volatilities of repaired prices; NaN where the repair left no time value."""
    moved = prices != day.prices
    vols = day.vols.copy()
    vols[moved] = implied_total_vol(day.m[moved], prices[moved])[0] / np.sqrt(tau[moved])
    # A price pushed to its intrinsic value says nothing of the smile, and would dent it.
    vols[moved & (prices <= intrinsic(day.m) + TOLERANCE)] = np.nan
    return vols


def _smoothed_vols(day: NormalisedDay, vols: Floats, is_kept: Bools) -> Floats:
    """Return the kept ones of the day's (n,) repaired volatilities, smoothed expiry by expiry."""
    days = day.days[is_kept]
    m = day.m[is_kept]
    vols = vols[is_kept]
    if day.spreads is not None:
        half_spread = np.nan_to_num(np.mean(day.spreads, axis=0))[is_kept]
        for rows in date_slices(days):
            tau = days[rows.start] / DAYS_PER_YEAR
            vols[rows] = _smile_within_spreads(m[rows], vols[rows], half_spread[rows], tau)
    elif day.smoothing:
        for rows in date_slices(days):
            tau = days[rows.start] / DAYS_PER_YEAR
            vols[rows] = _local_quadratic(m[rows] / np.sqrt(tau), vols[rows], day.smoothing)
    return vols


def largest_change(m: Floats, tau: Floats, before: Floats, after: Floats) -> float:
    """Return the largest change of (n,) volatilities, leaving out the far wings."""
    change = np.abs(after - before)
    is_near = np.abs(m) < _NEAR_DEVIATIONS * before * np.sqrt(tau)
    return float(change[is_near & np.isfinite(change)].max(initial=0.0))


def _smile_within_spreads(m: Floats, vols: Floats, half_spread: Floats, tau: float) -> Floats:
    """Return one expiry's volatilities on the smile that their spreads allow.

    A spline through the mids would turn their noise into daily moves of the lattice.
    """
    price_by_log_vol = vols * vega(m, vols * np.sqrt(tau), tau)
    errors = VOL_NOISE + half_spread / np.maximum(price_by_log_vol, TINY)
    return smile_through(m, vols, errors, tau).volatility(m)


def _local_quadratic(x: Floats, vols: Floats, bandwidth: float) -> Floats:
    """Smooth one smile's (n,) volatilities by local quadratic regression on ``x = m / sqrt(tau)``.

    Closing prices are struck at different moments. A spline through them turns that noise into
    daily moves of skew and convexity, above all in the wings, which follow the last two strikes.
    The weights are Gaussian, with a ``bandwidth`` in at-the-money standard deviations. No
    volatility changes by more than a factor of two.
    """
    atm_vol = np.interp(0.0, x, vols)
    # Row i of each array is the regression around strike i.
    distance = (x - x[:, None]) / (bandwidth * atm_vol)
    design = np.stack([np.ones_like(distance), distance, distance * distance], axis=1)
    weighted = design * np.exp(-0.5 * distance * distance)[:, None]
    normal_matrix = weighted @ design.transpose(0, 2, 1) + np.diag([0.0, _RIDGE, _RIDGE])
    intercepts = np.linalg.solve(normal_matrix, (weighted @ vols)[..., None])[:, 0, 0]
    return np.asarray(np.clip(intercepts, vols / 2, vols * 2))
