"""Move one underlying's repaired days to the lattice, and repair them again there."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nsde_risk.arbitrage.constraints import lattice_constraints
from nsde_risk.arbitrage.rows import TOLERANCE
from nsde_risk.arbitrage.simplex import repair_surfaces
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.prepare.day import RepairedDay, largest_change
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.lattice_choice import EXPIRY_REACH
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.black import call_price, implied_total_vol, intrinsic
from nsde_risk.pricing.lattice import FAR_STRIKE, Lattice

_NOTABLE_REPAIR = 0.005
"""A repair that moves a volatility by this much goes into the quality table."""
_SAME_MONEYNESS = 1e-14
"""A quote this near to a node in ln(K / F) is at the node, but for rounding."""
_REPAIR_COLUMNS = ["constraints", "violated", "cost"]


def history_on_lattice(
    days: Sequence[RepairedDay], lattice: Lattice, findings: Findings
) -> tuple[SurfaceHistory, pd.DataFrame]:
    """Return the days as an arbitrage-free history, and their rows of ``Market.arbitrage``."""
    root_tau = np.sqrt(lattice.tau)
    interpolated_vols = np.array([_lattice_vols(day, lattice, findings) for day in days])
    interpolated_prices = call_price(lattice.m, interpolated_vols * root_tau)
    prices, lattice_repairs = _repair_on_lattice(interpolated_prices, lattice)

    # Only the prices that the repair changed are inverted, so the other volatilities stay exact.
    is_changed = prices != interpolated_prices
    node = np.nonzero(is_changed)[1]
    vols = interpolated_vols.copy()
    vols[is_changed] = implied_total_vol(lattice.m[node], prices[is_changed])[0] / root_tau[node]
    for day, before, after in zip(days, interpolated_vols, vols, strict=True):
        change = max(day.vol_change, largest_change(lattice.m, lattice.tau, before, after))
        if change >= _NOTABLE_REPAIR:
            detail = f"a volatility moved by {100 * change:.1f} points"
            findings.add(day.date, "arbitrage", "repaired", 1, detail)

    expiries = np.unique(lattice.days)
    carry, rate = np.stack([_lattice_curves(day, expiries) for day in days], axis=1)
    history = SurfaceHistory(
        underlying=findings.underlying,
        lattice=lattice,
        dates=np.array([day.date for day in days], "datetime64[D]"),
        spot=np.array([day.spot for day in days], float),
        prices=prices,
        vols=vols,
        carry=carry,
        rate=rate,
    )
    return history, _arbitrage_table(history, days, lattice_repairs)


def _lattice_vols(day: RepairedDay, lattice: Lattice, findings: Findings) -> Floats:
    """Return the day's (N,) volatilities at the nodes, and record nodes far outside its quotes."""
    has_same_expiries = np.array_equal(day.days, lattice.days)
    if has_same_expiries and np.abs(day.m - lattice.m).max() < _SAME_MONEYNESS:
        return day.vols
    surface = day.surface()
    is_far = surface.lattice.beyond_strikes(lattice.tau, lattice.m, FAR_STRIKE)
    is_far |= surface.lattice.beyond_expiries(lattice.tau, EXPIRY_REACH)
    if is_far.any():
        detail = "nodes far outside the day's expiries or strikes"
        findings.add(day.date, "outside_quotes", "extrapolated", is_far.sum(), detail)
    return surface.volatility(lattice.tau, lattice.m)[:, 0]


def _lattice_curves(day: RepairedDay, expiries: Floats) -> list[Floats]:
    """Return the day's carry and rate at (E,) days to expiry.

    ln F and ln D are linear between the quoted expiries. Beyond them, carry and rate are flat.
    """
    quoted, carry, rate = day.curves
    within = np.minimum(np.maximum(expiries, quoted[0]), quoted[-1])
    return [np.interp(within, quoted, curve * quoted) / within for curve in (carry, rate)]


def _repair_on_lattice(prices: Floats, lattice: Lattice) -> tuple[Floats, pd.DataFrame]:
    """Return the (T, N) calls made arbitrage-free, and each day's ``_REPAIR_COLUMNS``."""
    constraints = lattice_constraints(lattice)
    repaired = prices.copy()
    was_repaired = repair_surfaces(constraints, repaired.T)
    repaired = np.maximum(repaired, intrinsic(lattice.m))

    violated: Ints = np.zeros(len(prices), int)
    for day in np.flatnonzero(was_repaired):
        violated[day] = (constraints.matrix @ prices[day] < constraints.bound - TOLERANCE).sum()
    cost = np.abs(repaired - prices).sum(axis=1)
    counts = pd.DataFrame({"constraints": len(constraints), "violated": violated, "cost": cost})
    return repaired, counts


def _arbitrage_table(
    history: SurfaceHistory, days: Sequence[RepairedDay], lattice_repairs: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each day's repair of its quotes, and then one for that of its lattice."""
    quote_repairs = pd.DataFrame(
        [(day.constraints, day.violated, day.cost) for day in days], columns=_REPAIR_COLUMNS
    )
    dates = history.dates.astype("datetime64[s]")
    table = pd.concat(
        repairs.assign(date=dates, underlying=history.underlying, step=step)
        for step, repairs in [("quotes", quote_repairs), ("lattice", lattice_repairs)]
    )
    return table[["date", "underlying", "step", *_REPAIR_COLUMNS]]
