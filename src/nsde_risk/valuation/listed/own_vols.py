"""A marked option's volatility in a scenario: its own, times the lattice's relative change.

Let ``x = ln(K / F) / sqrt(tau)``, let R be the day's own smile and L its lattice with flat wings,
and let a prime mark a value in the scenario, at the horizon. Then::

    vol' = vol * R(tau, x') / R(tau, x) * L(tau', x') / L(tau, x') * shock ** beta,

where ``shock`` is the scenario's L over today's at (tau', x'). The first ratio slides the option
along its smile, and the second ages it. Inside the lattice beta is one, and a contract marked on
the lattice gets the scenario's own volatility.

Only the shock needs the scenario's surface. All else depends on the scenario through x' alone, so
it is tabulated once for each expiry and then looked up. A table's columns are::

    slide = ln(R(tau, x') L(tau', x') / L(tau, x')),    aged = ln L(tau', x'),    beta,

and ``slide - aged``, which is all that is needed where beta is one.
"""

from dataclasses import dataclass

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.surface import Surfaces
from nsde_risk.valuation.listed.kernels import AGED, BETA, SLIDE, SLIDE_LESS_AGED, scale_in_place
from nsde_risk.valuation.listed.marks import Marks

EXPIRY_POWER = 0.4
"""Before the lattice's first expiry, moves of log volatility go as tau to minus this power. After
its last they stay as large, since shrinking them too gives more breaches than are due."""

_LEAST_SHARE = 0.2
"""Volatilities are floored at this share of the at-the-money one, since a node that was repaired
to no time value must not be divided by."""
_TABLE_WIDTH = 3
"""In at-the-money deviations. A table's place ``x / (|x| + width)`` maps all x to (-1, 1)."""
_GRID = np.linspace(-1, 1, 259)[1:-1]
"""Evenly spaced places of the tables, to which each expiry adds its own corners."""


def expiry_scale(lattice: Lattice, days: Floats) -> Floats:
    """Return the size of moves of log volatility at these expiries, over the nearest node's."""
    days = np.maximum(days, 1.0)
    return np.asarray(np.maximum(lattice.days[0] / days, 1.0) ** EXPIRY_POWER)


def scenario_vols(
    marks: Marks,
    smile: Surfaces,
    today: Surfaces,
    moved: Surfaces,
    log_return: Floats,
    days_left: Floats,
    m: Floats,
) -> Floats:
    """Return the (C, M) volatilities of options that are still alive at the horizon.

    Args:
        smile: the day's own smile, R.
        today, moved: the lattice on that day, and in each scenario.
        log_return: (M,) of spot.
        days_left, m: (C,) the days to expiry at the horizon, and ln(K / F) then if spot stays.
    """
    nearest_expiry = today.lattice.tau[:1]
    atm = max(float(today.volatility(nearest_expiry, np.zeros(1))[0, 0]), LEAST_VOL)
    width = _TABLE_WIDTH * atm
    surfaces = _TodaysSurfaces(smile, today, least_vol=_LEAST_SHARE * atm)
    tau = marks.days / DAYS_PER_YEAR
    later = days_left / DAYS_PER_YEAR

    _, first_of_expiry, expiry = np.unique(marks.days, return_index=True, return_inverse=True)
    knots, tables = surfaces.tables(tau[first_of_expiry], later[first_of_expiry], width)

    # Each contract's own point is worked out exactly, so that no move is no change.
    slide, aged = surfaces.slide_and_aged(tau, later, m / np.sqrt(later))
    log_smile_today = surfaces.log_smile(tau, marks.m / np.sqrt(tau))
    exact = np.empty((len(marks), 2))
    exact[:, SLIDE] = slide - log_smile_today
    exact[:, AGED] = aged

    vols = moved.volatility(later, m, log_return, flat_wings=True)
    scale_in_place(
        vols,
        tables=tables,
        knots=knots,
        expiry=expiry,
        exact=exact,
        mark_vol=marks.vol,
        m=m,
        width=np.sqrt(later) * width,
        log_return=np.array(log_return, float),
        least_vol=surfaces.least_vol,
    )
    return vols


@dataclass(frozen=True, eq=False)
class _TodaysSurfaces:
    """Today's smile R and lattice L, and the parts of the module's formula that they give.

    Arguments are (n,) arrays. ``tau`` and ``later`` are the years to expiry, today and at the
    horizon.
    """

    smile: Surfaces
    lattice: Surfaces
    least_vol: float

    def log_smile(self, tau: Floats, x: Floats) -> Floats:
        """Return ln R(tau, x)."""
        vols = self.smile.volatility(tau, x * np.sqrt(tau))[:, 0]
        return np.log(np.maximum(vols, self.least_vol))

    def log_lattice(self, tau: Floats, x: Floats) -> Floats:
        """Return ln L(tau, x)."""
        vols = self.lattice.volatility(tau, x * np.sqrt(tau), flat_wings=True)[:, 0]
        return np.log(np.maximum(vols, self.least_vol))

    def slide_and_aged(self, tau: Floats, later: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Return the logs of ``R(tau, x) L(later, x) / L(tau, x)`` and of ``L(later, x)``."""
        aged = self.log_lattice(later, x)
        return self.log_smile(tau, x) - self.log_lattice(tau, x) + aged, aged

    def beta(self, tau: Floats, later: Floats, x: Floats) -> Floats:
        """Return the power of the lattice's shock that an option at these points takes."""
        nodes = self.lattice.lattice
        # A wing above the lattice's edge moves by as many points as the edge, and not percent.
        lowest, highest = _strike_range(nodes, later)
        edge = np.clip(x, lowest, highest)
        edge_over_wing = np.exp(np.minimum(self.log_smile(tau, edge) - self.log_smile(tau, x), 0))
        return expiry_scale(nodes, later * DAYS_PER_YEAR) * edge_over_wing

    def tables(self, tau: Floats, later: Floats, width: float) -> tuple[Floats, Floats]:
        """Return the (E, points) places and the (E, points, 4) values of E expiries' tables."""
        knots = _knots(self.smile.lattice, self.lattice.lattice, tau, later, width)
        x = (width * knots / (1 - np.abs(knots))).ravel()
        tau = np.repeat(tau, knots.shape[1])
        later = np.repeat(later, knots.shape[1])
        slide, aged = self.slide_and_aged(tau, later, x)
        values = np.empty((len(x), 4))
        values[:, SLIDE] = slide
        values[:, AGED] = aged
        values[:, BETA] = self.beta(tau, later, x)
        values[:, SLIDE_LESS_AGED] = slide - aged
        return knots, values.reshape(*knots.shape, -1)


def _knots(quoted: Lattice, lattice: Lattice, tau: Floats, later: Floats, width: float) -> Floats:
    """Return the (E, points) places of each expiry's table, in increasing order.

    A smile has a corner where its wing begins. A straight line across it would be off by percents,
    so each corner that bears on an expiry, now or ``later``, is a place of its own.
    """
    corners = np.column_stack(
        [
            *_strike_range(lattice, later),
            *_neighbours_ends(quoted, tau),
            *_neighbours_ends(lattice, tau),
            *_neighbours_ends(lattice, later),
        ]
    )
    even_places = np.tile(_GRID, (len(tau), 1))
    corner_places = corners / (np.abs(corners) + width)
    return np.sort(np.hstack([even_places, corner_places]), axis=1)


def _neighbours_ends(lattice: Lattice, tau: Floats) -> list[Floats]:
    """Return four (E,) arrays: the lowest and highest x of the expiries before and after each."""
    lowest, highest = _smile_ends(lattice)
    following = np.searchsorted(lattice.expiry_tau, tau)
    before = np.maximum(following - 1, 0)
    after = np.minimum(following, len(lattice.expiry_tau) - 1)
    return [lowest[before], highest[before], lowest[after], highest[after]]


def _strike_range(lattice: Lattice, tau: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest x of the lattice, interpolated to these expiries."""
    lowest, highest = _smile_ends(lattice)
    return np.interp(tau, lattice.expiry_tau, lowest), np.interp(tau, lattice.expiry_tau, highest)


def _smile_ends(lattice: Lattice) -> tuple[Floats, Floats]:
    """Return the lowest and the highest x of each of the lattice's own expiries."""
    x = lattice.m / np.sqrt(lattice.tau)
    return x[lattice.starts[:-1]], x[lattice.starts[1:] - 1]
