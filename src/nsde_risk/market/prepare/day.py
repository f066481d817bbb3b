"""One day of one underlying's normalised quotes, and the arbitrage-free surface through them."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nsde_risk.arbitrage.chain import repair_chain
from nsde_risk.arbitrage.constraints import TOLERANCE, build_constraints, count_violations
from nsde_risk.arbitrage.highs import Spreads
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.io.limits import check_strikes
from nsde_risk.market.judgement.quotes import VOL_NOISE
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing.black import implied_total_vol, intrinsic, vega
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.smile import smile_through
from nsde_risk.pricing.surface import Surfaces

_NEAR_DEVIATIONS = 2.0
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
    given: Floats
    spreads: Spreads | None = None
    smoothing: float = 0.0


@dataclass(frozen=True, eq=False)
class RepairedDay:
    """What is kept of a day until the lattice is known: little more than its n volatilities.

    Attributes:
        curves: as in ``Day``.
        given: a digest of the numbers as they were quoted.
        expiries, quotes: the days to each expiry before the repair, and how many quotes there were.
        points: (3, quotes) days, point and ln(K / F) of each; None if all are plain strikes.
        smiles: (2, S) the days to each expiry that kept some time value, and its number of strikes.
        m, vols: (n,) their ln(K / F) and repaired volatilities. There may be none.
        arbitrage: the count of rows, the count violated and the cost of the repair.
        overreach: how far the repair went beyond the spreads; see the function of that name.
        vol_change: the most that the repair moved a volatility, short of the far wings.
    """

    date: np.datetime64
    spot: float
    curves: Floats
    given: bytes
    expiries: Floats
    quotes: int
    points: Floats | None
    smiles: Floats
    m: Floats
    vols: Floats
    arbitrage: tuple[int, int, float]
    overreach: float
    vol_change: float = 0.0

    @property
    def days(self) -> Floats:
        """(n,) to each strike's expiry."""
        return np.repeat(self.smiles[0], self.smiles[1].astype(np.int64))

    def nodes(self) -> Lattice:
        return Lattice(self.days, self.m, ("",) * len(self.m))

    def surface(self) -> Surfaces:
        return Surfaces(self.nodes(), self.vols[:, None])


def date_slices(dates: Dates | Floats) -> Iterator[slice]:
    """The runs of equal values in sorted dates, or in sorted days to expiry."""
    edges = [0, *((dates[1:] != dates[:-1]).nonzero()[0] + 1).tolist(), len(dates)]
    return (slice(a, b) for a, b in pairwise(edges) if b > a)


def beyond_spreads(change: Floats, spreads: Spreads | None) -> Floats:
    """(n,) how far changes of normalised calls go past the bid or the ask, if there is one."""
    room = 0.0 if spreads is None else np.nan_to_num(np.where(change < 0, *spreads))
    return np.maximum(np.abs(change) - room, 0.0)


def overreach(excess: Floats) -> float:
    """The excess that a fifth of a day's quotes, and at least three, reach.

    One bad quote is what a repair is for. When this is large, the file was misread.
    """
    count = max(3, -(-len(excess) // 5))
    return float(np.sort(excess)[-count]) if len(excess) >= count else 0.0


def too_large(size: float, limit: float) -> str:
    """What to tell the user of a day whose ``overreach`` is above ``dataset.max_repair``."""
    return (
        f"the repair would move a fifth of the quotes by {size:.1%} of the forward or more, beyond "
        f"their spreads (dataset.max_repair={limit:g}). Look for mixed underlyings or snapshots, "
        "stale contracts, or a wrong scale, spot or rate; if the quotes are right, raise that key"
    )


def repair_day(day: Day) -> RepairedDay:
    """Repair a day's quotes, and keep those that have some time value left."""
    check_strikes(len(day.m))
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
    vol_change = largest_change(day.m, tau, day.vols, vols)
    kept = np.isfinite(vols)
    days, m, vols = day.days[kept], day.m[kept], vols[kept]
    smiles = list(date_slices(days))
    expiries = days[[smile.start for smile in smiles]]
    for smile in smiles:
        years = days[smile.start] / DAYS_PER_YEAR
        if day.spreads is not None:
            half_spread = np.nan_to_num(np.mean(day.spreads, axis=0))[kept][smile]
            vols[smile] = _fitted(m[smile], vols[smile], half_spread, years)
        elif day.smoothing:
            vols[smile] = _smooth(m[smile] / np.sqrt(years), vols[smile], day.smoothing)
    change = prices - day.prices
    return RepairedDay(
        day.date,
        day.spot,
        day.curves.copy(),
        given=hashlib.sha256(day.given.tobytes()).digest(),
        expiries=expiries if len(m) == len(day.m) else np.unique(day.days),
        quotes=len(day.m),
        points=None if np.isnan(day.points).all() else np.array([day.days, day.points, day.m]),
        smiles=np.array([expiries, [smile.stop - smile.start for smile in smiles]]),
        m=m,
        vols=vols,
        arbitrage=(rows, violated, float(np.abs(change).sum())),
        overreach=overreach(beyond_spreads(change, day.spreads)) if violated else 0.0,
        vol_change=vol_change,
    )


def largest_change(m: Floats, tau: Floats, before: Floats, after: Floats) -> float:
    """The largest change of (n,) volatilities, among the strikes whose prices they matter to."""
    change = np.abs(after - before)
    is_near = np.abs(m) < _NEAR_DEVIATIONS * before * np.sqrt(tau)
    return float(change[is_near & np.isfinite(change)].max(initial=0.0))


def _fitted(m: Floats, vols: Floats, half_spread: Floats, tau: float) -> Floats:
    """One expiry's volatilities on the smile that their spreads allow.

    A spline through the mids would turn their noise into daily moves of the lattice.
    """
    price_by_log_vol = vols * vega(m, vols * np.sqrt(tau), tau)
    errors = VOL_NOISE + half_spread / np.maximum(price_by_log_vol, 1e-12)
    return smile_through(m, vols, errors, tau).volatility(m)


def _smooth(x: Floats, vols: Floats, bandwidth: float) -> Floats:
    """Local quadratic regression of one smile on ``x = m / sqrt(tau)``.

    Closing prices are struck at different moments. A spline through them turns that noise into
    daily moves of skew and convexity, above all in the wings, which follow the last two strikes.
    """
    u = (x - x[:, None]) / (bandwidth * np.interp(0.0, x, vols))
    design = np.stack([np.ones_like(u), u, u * u], axis=1)
    weighted = design * np.exp(-0.5 * u * u)[:, None]
    # The ridge leaves a strike that has no near neighbours as it is.
    normal = weighted @ design.transpose(0, 2, 1) + np.diag([0.0, 1e-8, 1e-8])
    fitted = np.linalg.solve(normal, (weighted @ vols)[..., None])[:, 0, 0]
    return np.asarray(np.clip(fitted, vols / 2, vols * 2))
