"""A marked option's volatility in a scenario: its own, times the lattice's relative change.

With ``x = ln(K / F) / sqrt(tau)``, R the day's own smile and L the lattice with flat wings,

    vol' = vol * R(tau, x') / R(tau, x) * L(tau', x') / L(tau, x') * shock ** beta,

where ``shock`` is the scenario's L over today's at (tau', x'). The first ratio slides the option
along its smile, and the second ages it. Inside the lattice beta is one, and a contract marked on
the lattice gets the scenario's own volatility.

Only the shock needs the scenario's surface. All else depends on the scenario through x' alone, so
it is tabulated once for each expiry and then looked up.
"""

from dataclasses import dataclass

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.listed.kernels import scale_in_place
from nsde_risk.valuation.listed.marks import Marks

EXPIRY_POWER = 0.4
"""Before the lattice's first expiry, moves of log volatility go as tau to minus this power. After
its last they stay as large, since shrinking them too gives more breaches than are due."""

_LEAST_SHARE = 0.2
"""Of the at-the-money volatility: a node repaired to no time value must not be divided by."""
_TABLE_WIDTH = 3
"""In at-the-money deviations. A table's place ``x / (|x| + width)`` maps all x to (-1, 1)."""
_GRID = np.linspace(-1, 1, 259)[1:-1]
"""Evenly spaced places of the tables, to which each expiry adds its own corners."""


def expiry_scale(lattice: Lattice, days: Floats) -> Floats:
    """How much larger moves of log volatility are at these expiries than at the nearest node."""
    days = np.maximum(days, 1.0)
    return np.asarray(np.maximum(lattice.days[0] / days, 1.0) ** EXPIRY_POWER)


def scenario_vols(
    marks: Marks,
    smile: Surfaces,
    today: Surfaces,
    moved: Surfaces,
    log_return: Floats,
    left: Floats,
    m: Floats,
) -> Floats:
    """(C, M) the volatilities of options that are still alive at the horizon.

    Args:
        smile: the day's own.
        today, moved: the lattice on that day, and in each scenario.
        left, m: (C,) the days to expiry at the horizon, and ln(K / F) then if spot stays.
    """
    nearest_expiry = today.lattice.tau[:1]
    atm = max(float(today.volatility(nearest_expiry, np.zeros(1))[0, 0]), LEAST_VOL)
    width = _TABLE_WIDTH * atm
    surfaces = _TodaysSurfaces(smile, today, least_vol=_LEAST_SHARE * atm)
    tau = marks.days / DAYS_PER_YEAR
    later = left / DAYS_PER_YEAR

    _, first_of_expiry, expiry = np.unique(marks.days, return_index=True, return_inverse=True)
    knots, tables = surfaces.tables(tau[first_of_expiry], later[first_of_expiry], width)

    # Each contract's own point is worked out exactly, so that no move is no change.
    slid, aged = surfaces.slid_and_aged(tau, later, m / np.sqrt(later))
    start = surfaces.log_smile(tau, marks.m / np.sqrt(tau))
    exact = np.column_stack([slid - start, aged])

    vols = moved.volatility(later, m, log_return, flat_wings=True)
    widths = np.sqrt(later) * width
    returns = np.array(log_return, float)
    least_vol = surfaces.least_vol
    scale_in_place(tables, knots, expiry, exact, marks.vol, m, widths, returns, least_vol, vols)
    return vols


@dataclass(frozen=True, eq=False)
class _TodaysSurfaces:
    """R and L of the formula. Their arguments are (n,) arrays, and times are in years."""

    smile: Surfaces
    lattice: Surfaces
    least_vol: float

    def log_smile(self, tau: Floats, x: Floats) -> Floats:
        vols = self.smile.volatility(tau, x * np.sqrt(tau))[:, 0]
        return np.log(np.maximum(vols, self.least_vol))

    def log_lattice(self, tau: Floats, x: Floats) -> Floats:
        vols = self.lattice.volatility(tau, x * np.sqrt(tau), flat_wings=True)[:, 0]
        return np.log(np.maximum(vols, self.least_vol))

    def slid_and_aged(self, tau: Floats, later: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Return the logs of ``R(tau, x) L(later, x) / L(tau, x)`` and of ``L(later, x)``."""
        aged = self.log_lattice(later, x)
        return self.log_smile(tau, x) - self.log_lattice(tau, x) + aged, aged

    def beta(self, tau: Floats, later: Floats, x: Floats) -> Floats:
        """Return the power of the lattice's shock that an option at these points takes."""
        nodes = self.lattice.lattice
        # A wing above the lattice's edge moves by as many points as the edge, and not percent.
        edge = np.clip(x, *_strike_range(nodes, later))
        edge_over_wing = np.exp(np.minimum(self.log_smile(tau, edge) - self.log_smile(tau, x), 0))
        return expiry_scale(nodes, later * DAYS_PER_YEAR) * edge_over_wing

    def tables(self, tau: Floats, later: Floats, width: float) -> tuple[Floats, Floats]:
        """Return the (E, points) places and the (E, points, 4) values of E expiries' tables."""
        knots = _knots(self.smile.lattice, self.lattice.lattice, tau, later, width)
        x = (width * knots / (1 - np.abs(knots))).ravel()
        tau = np.repeat(tau, knots.shape[1])
        later = np.repeat(later, knots.shape[1])
        slid, aged = self.slid_and_aged(tau, later, x)
        columns = [slid, aged, self.beta(tau, later, x), slid - aged]
        return knots, np.stack(columns, axis=1).reshape(*knots.shape, len(columns))


def _knots(quoted: Lattice, lattice: Lattice, tau: Floats, later: Floats, width: float) -> Floats:
    """(E, points) the places of each expiry's table, in increasing order.

    A smile has a corner where its wing begins. A straight line across it would be off by percents,
    so each corner that bears on an expiry, now or ``later``, is a place of its own.
    """
    corners = _strike_range(lattice, later)
    for nodes, years in (quoted, tau), (lattice, tau), (lattice, later):
        x = nodes.m / np.sqrt(nodes.tau)
        after = np.searchsorted(nodes.expiry_tau, years)
        for neighbour in np.clip([after - 1, after], 0, len(nodes.expiry_tau) - 1):
            corners += [x[nodes.starts[neighbour]], x[nodes.starts[neighbour + 1] - 1]]
    x = np.column_stack(corners)
    return np.sort(np.hstack([np.tile(_GRID, (len(tau), 1)), x / (np.abs(x) + width)]), axis=1)


def _strike_range(lattice: Lattice, tau: Floats) -> list[Floats]:
    """The lowest and the highest x of the lattice at these expiries."""
    x = lattice.m / np.sqrt(lattice.tau)
    ends = (lattice.starts[:-1], lattice.starts[1:] - 1)
    return [np.interp(tau, lattice.expiry_tau, x[nodes]) for nodes in ends]
