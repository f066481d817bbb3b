"""Chains as format 2 saved them, which keep the marks and the smile that they were saved with.

That format has no bids or asks, so its quotes cannot be judged. It has only whether each was
*firm*: a lone price, or a quote with a bid and a spread no wider than its mid.

The constants and the formulas here are frozen: changing one would change a saved model's numbers.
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

_SMILE_STRIKES = 3
"""An expiry needs this many strikes for a smile to be fitted through them."""
_SAMPLES = 61
"""The polynomial is fitted to this many even samples of the interpolated quotes."""
_KNOTS = 15
"""The fitted smile is kept as its values at this many even points."""
_STRIKES_PER_DEGREE = 3
_LEAST_DEGREE = 2
_MOST_DEGREE = 8
_CORE_DEVIATIONS = 2
"""Moneyness is about linear within this many standard deviations, and compressed beyond."""


@dataclass(frozen=True, eq=False)
class Format2Chain(DayChain):
    """A chain in which every price is a mark, and whose smile is a polynomial.

    Attributes:
        firm: (n,) whether each price was a lone one, or had a bid and a narrow enough spread.
    """

    bid: Floats = field(init=False)
    ask: Floats = field(init=False)
    firm: Bools = field(kw_only=True)

    is_judged: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for side in ("bid", "ask"):
            object.__setattr__(self, side, np.zeros(len(self.price)))

    @property
    def faults(self) -> Ints:
        """No fault for any quote, since none can be judged."""
        return np.zeros(len(self.price), np.int64)

    @property
    def scatter(self) -> Floats:
        """Zero for every quote, since format 2 did not measure it."""
        return np.zeros(len(self.price))

    @property
    def tradable(self) -> Bools:
        """The (n,) firm quotes."""
        return self.firm

    @cached_property
    def _smile_rows(self) -> list[Ints]:
        """For each expiry, the rows that give its smile: one a strike, in the strikes' order."""
        is_upper_wing = self.m >= 0
        is_out_of_the_money = self.is_call == is_upper_wing
        rows_by_expiry = []
        for first, stop in pairwise(self.runs[::2].tolist()):
            rows = first + np.flatnonzero(self.implied[first:stop] > 0)
            # Firm quotes in the money serve only a wing that has none out of the money.
            wing = is_upper_wing[rows].astype(int)
            wing_is_empty = np.bincount(wing[is_out_of_the_money[rows]], minlength=2) == 0
            stands_in = wing_is_empty[wing] & self.firm[rows]
            rows = rows[is_out_of_the_money[rows] | stands_in]
            rows_by_expiry.append(rows[np.argsort(self.strike[rows])])
        return rows_by_expiry

    @cached_property
    def smile(self) -> Surfaces:
        """The fitted smiles of the expiries with enough strikes, or else of those with the most."""
        strike_counts = np.array([len(rows) for rows in self._smile_rows])
        least_strikes = min(_SMILE_STRIKES, max(strike_counts.max(), 1))
        days = []
        m = []
        vols = []
        for expiry in np.flatnonzero(strike_counts >= least_strikes):
            rows = self._smile_rows[expiry]
            knots, knot_vols = _fit_smile(self.m[rows], self.implied[rows], self.days[expiry])
            days += [self.days[expiry]] * len(knots)
            m.append(knots)
            vols.append(knot_vols)
        points = Lattice(np.array(days), np.concatenate(m), ("",) * len(days))
        return Surfaces(points, np.concatenate(vols)[:, None])

    def volatility(self, days: Floats, m: Floats) -> Floats:
        """Return the (C,) volatilities at these calendar days to expiry and log moneynesses.

        On a listed expiry they are linear between its quotes, and beyond the last quote they follow
        the shape of ``smile`` from there. On any other expiry they are those of ``smile``.
        """
        vols = DayMarket.volatility(self, days, m)
        listed_expiry = self.expiry_index(days)
        for expiry in np.unique(listed_expiry[listed_expiry >= 0]).tolist():
            rows = self._smile_rows[expiry]
            if not len(rows):
                continue
            on_expiry = listed_expiry == expiry
            quoted_m = self.m[rows]
            clipped_m = np.clip(m[on_expiry], quoted_m[0], quoted_m[-1])
            smile_at_clipped = DayMarket.volatility(self, days[on_expiry], clipped_m)
            wing_ratio = np.divide(
                vols[on_expiry],
                smile_at_clipped,
                out=np.ones(len(clipped_m)),
                where=smile_at_clipped > 0,
            )
            vols[on_expiry] = np.interp(clipped_m, quoted_m, self.implied[rows]) * wing_ratio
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


def _fit_smile(m: Floats, vols: Floats, days: float) -> tuple[Floats, Floats]:
    """Return the knots, in log moneyness, and the volatilities of a fit to one expiry's quotes.

    Log volatility is a polynomial in ``u = arcsinh(m / width)``, which compresses the wings. Too
    few quotes for a fit are returned as they are.
    """
    if len(m) < _SMILE_STRIKES:
        return m, vols
    width = _CORE_DEVIATIONS * np.interp(0.0, m, vols) * np.sqrt(days / DAYS_PER_YEAR)
    u = np.arcsinh(m / width)
    sampled_log_vols = np.interp(np.linspace(u[0], u[-1], _SAMPLES), u, np.log(vols))
    degree = min(max(len(m) // _STRIKES_PER_DEGREE, _LEAST_DEGREE), _MOST_DEGREE)
    fitted_log_vols = _projection(degree) @ sampled_log_vols
    knots = width * np.sinh(np.linspace(u[0], u[-1], _KNOTS))
    return knots, np.exp(fitted_log_vols)


@cache
def _projection(degree: int) -> Floats:
    """Return the (knots, samples) matrix from even samples to their fit at even knots."""
    at_knots = np.polynomial.legendre.legvander(np.linspace(-1, 1, _KNOTS), degree)
    at_samples = np.polynomial.legendre.legvander(np.linspace(-1, 1, _SAMPLES), degree)
    return np.asarray(at_knots @ np.linalg.pinv(at_samples))
