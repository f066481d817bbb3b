"""Chains as format 2 saved them, which keep the marks and the smile that they were saved with.

That format has no bids or asks, so its quotes cannot be judged. It has only whether each was
*firm*: a lone price, or a quote with a bid and a spread no wider than its mid.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np

from nsde_risk.market.day_chain import DayChain, PackedChain
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice
from nsde_risk.pricing.surface import Surfaces

_KNOTS, _SAMPLES, _MOST_DEGREE = 15, 61, 8
_SMILE_STRIKES = 3


@dataclass(frozen=True, eq=False)
class Format2Chain(DayChain):
    """Every price is a mark, and the smile is a polynomial through the prices out of the money."""

    bid: Floats = field(init=False)
    ask: Floats = field(init=False)
    firm: Bools = field(kw_only=True)

    is_judged: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for side in ("bid", "ask"):
            object.__setattr__(self, side, np.zeros(len(self.price)))

    @property
    def faults(self) -> Ints:
        return np.zeros(len(self.price), np.int64)

    @property
    def scatter(self) -> Floats:
        return np.zeros(len(self.price))

    @property
    def tradable(self) -> Bools:
        return self.firm

    @cached_property
    def _smile_rows(self) -> list[Ints]:
        """For each expiry, the rows that give its smile: one a strike, by strike."""
        outside = self.is_call == (self.m >= 0)
        smiles = []
        for first, stop in pairwise(self.runs[::2].tolist()):
            rows = first + np.flatnonzero(self.implied[first:stop] > 0)
            upper = self.m[rows] >= 0
            # In-the-money quotes serve only a wing that has no other.
            served = np.bincount(upper[outside[rows]], minlength=2) > 0
            rows = rows[outside[rows] | (~served[upper.astype(int)] & self.firm[rows])]
            smiles.append(rows[np.argsort(self.strike[rows])])
        return smiles

    @cached_property
    def smile(self) -> Surfaces:
        sizes = np.array([len(rows) for rows in self._smile_rows])
        days, m, vols = [], [], []
        for expiry in np.flatnonzero(sizes >= min(_SMILE_STRIKES, max(sizes.max(), 1))):
            rows = self._smile_rows[expiry]
            knots, values = _polynomial(self.m[rows], self.implied[rows], self.days[expiry])
            days += [self.days[expiry]] * len(knots)
            m.append(knots)
            vols.append(values)
        points = Lattice(np.array(days), np.concatenate(m), ("",) * len(days))
        return Surfaces(points, np.concatenate(vols)[:, None])

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """Linear between a listed expiry's quotes, and shaped by ``smile`` everywhere else."""
        vols, place = DayMarket.volatility(self, days, m), self.place(days)
        for expiry in np.unique(place[place >= 0]).tolist():
            if len(rows := self._smile_rows[expiry]):
                own, knots = place == expiry, self.m[rows]
                held = np.clip(m[own], knots[0], knots[-1])
                at_edge = DayMarket.volatility(self, days[own], held)
                wing = np.divide(vols[own], at_edge, out=np.ones(len(held)), where=at_edge > 0)
                vols[own] = np.interp(held, knots, self.implied[rows]) * wing
        return vols


class Format2PackedChain(PackedChain):
    """A compressed ``Format2Chain``."""

    COLUMNS: ClassVar[dict[str, str]] = {
        "strike": "<f8",
        "price": "<f8",
        "expiry": "<i4",
        "is_call": "?",
        "firm": "?",
    }
    CHAIN: ClassVar[type[DayChain]] = Format2Chain


def _polynomial(m: Floats, vols: Floats, days: float) -> tuple[Floats, Floats]:
    """Knots and volatilities of a fit to log volatility, on even samples of compressed wings."""
    if len(m) < _SMILE_STRIKES:
        return m, vols
    width = 2 * np.interp(0.0, m, vols) * np.sqrt(days / DAYS_PER_YEAR)
    u = np.arcsinh(m / width)
    samples = np.interp(np.linspace(u[0], u[-1], _SAMPLES), u, np.log(vols))
    fitted = _projection(min(max(len(m) // 3, 2), _MOST_DEGREE)) @ samples
    return width * np.sinh(np.linspace(u[0], u[-1], _KNOTS)), np.exp(fitted)


@cache
def _projection(degree: int) -> Floats:
    """(knots, samples) from even samples to their least-squares polynomial at even knots."""
    knots, samples = (
        np.polynomial.legendre.legvander(np.linspace(-1, 1, count), degree)
        for count in (_KNOTS, _SAMPLES)
    )
    return np.asarray(knots @ np.linalg.pinv(samples))
