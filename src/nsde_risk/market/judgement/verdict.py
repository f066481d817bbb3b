"""Compare each of a day's quotes with its bounds and with the smile, in units of its own noise."""

from dataclasses import dataclass

import numpy as np

from nsde_risk.market.judgement.faults import Fault
from nsde_risk.market.judgement.quotes import TINY, NormalisedQuotes, noise_multiple
from nsde_risk.market.judgement.smiles import DaySmiles
from nsde_risk.numerics.arrays import Bools, Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.smile import FAR, Smile

_USUAL_SPREADS = 3.0
"""A mid must be as precise as that of a quote this many times as wide as its neighbours."""
_USUAL_SHARE = 0.03
"""A mid must also be as precise as that of a quote whose half-spread is this share of its price."""
_STUB_SPREADS = 10.0
"""A quote this many times as wide as its neighbours is a stub, unless its mid is as good."""
_BELOW_FLOOR = 0.01
"""The share of itself by which a wide spread lets a mid lie outside the no-arbitrage bounds."""
_LAST_DAY_ERROR = 0.01
"""An option that expires today may have settled this share of spot away from the close."""
_LEAST_SCATTER = 0.1
"""This share of its tolerance is added to a scatter, as quotes can lie on the smile by chance."""


@dataclass(frozen=True, eq=False)
class Judgement:
    """The verdict on a day's n quotes. Amounts are shares of the discounted forward.

    Attributes:
        faults: (n,) ``Fault`` values.
        tolerance: (n,) by how much the smile may pass a bid or an ask without refuting it. It is
            infinite where the smile is only extrapolated.
        scatter: (n,) how noisy each quote is: its own and its neighbours' distance from the smile.
            It is zero where that is not known.
        smiles: by expiry number, for each expiry that has a usable quote.
        strike_counts: by expiry number, how many trusted quotes are behind each smile.
    """

    faults: Ints
    tolerance: Floats
    scatter: Floats
    smiles: dict[int, Smile]
    strike_counts: dict[int, int]


def judge(quotes: NormalisedQuotes) -> Judgement:
    """Fit a smile to each expiry, and find the quotes that are not to be believed."""
    smiles = DaySmiles(quotes)
    has_smile = smiles.vols > 0
    vega, delta = quotes.sensitivities(smiles.vols)
    total_vol = np.maximum(smiles.vols * np.sqrt(quotes.tau), TINY)
    residual = quotes.time_value - black.time_value(quotes.m, total_vol)
    curve_error = quotes.curve_error(residual, delta, quotes.is_priced)
    # A quote's distance from the smile forgives what a wrong forward or rate explains.
    distance = np.minimum(np.abs(residual), np.abs(residual - curve_error))

    # Quotes in the money can be noisier than those that shape the smile.
    others = quotes.is_priced & has_smile & ~smiles.offered
    least_noise = quotes.least_noise(vega, delta)
    excess = distance - quotes.spread - quotes.rounding
    multiple = max(smiles.noise_multiple, noise_multiple(excess[others], least_noise[others]))
    noise = multiple * least_noise + quotes.rounding

    is_far = distance > FAR * np.hypot(quotes.spread + noise, smiles.errors)
    is_outlier = np.where(smiles.offered, ~smiles.trusted, is_far & has_smile)
    is_stub = has_smile & _is_stub(quotes, distance, noise)
    is_out_of_bounds = _is_out_of_bounds(quotes, curve_error, noise)
    faults = np.select(
        [~quotes.is_priced, is_stub, is_out_of_bounds, is_outlier],
        [quotes.sides, Fault.STUB, Fault.OUT_OF_BOUNDS, Fault.OUTLIER],
        Fault.NONE,
    )

    tolerance = FAR * np.hypot(_fair_spread(quotes) + noise, smiles.errors)
    believed = has_smile & (faults == Fault.NONE)
    usual_distance = quotes.among_neighbours(distance, believed)
    scatter = np.where(believed, distance, usual_distance) + usual_distance
    # Without spreads, one day's distances say too little of how noisy a contract will be tomorrow.
    has_scatter = has_smile & quotes.half_spread.any()
    return Judgement(
        faults,
        tolerance=np.where(smiles.covers, tolerance, np.inf),
        scatter=np.where(has_scatter, scatter + _LEAST_SCATTER * tolerance, 0.0),
        smiles=smiles.by_expiry,
        strike_counts=smiles.strike_counts,
    )


def _fair_spread(quotes: NormalisedQuotes) -> Floats:
    """Return the (n,) half-spreads, cut to the widest that still makes a mid a price."""
    widest = np.minimum(_USUAL_SPREADS * quotes.usual_spread, _USUAL_SHARE * quotes.price)
    return np.asarray(np.clip(widest, 0.0, quotes.spread))


def _is_stub(quotes: NormalisedQuotes, distance: Floats, noise: Floats) -> Bools:
    """Tell which (n,) quotes hold the smile's price, but are so wide that the mid is far off."""
    holds_smile = distance < quotes.half_spread + FAR * noise
    is_far = distance > FAR * (_fair_spread(quotes) + noise)
    usual_width = quotes.usual_spread + quotes.tick / 2
    is_wide = (quotes.usual_spread > 0) & (quotes.half_spread > _STUB_SPREADS * usual_width)
    stands_out = is_wide & (distance > usual_width)
    return np.asarray(holds_smile & (is_far | stands_out))


def _is_out_of_bounds(quotes: NormalisedQuotes, curve_error: Floats, noise: Floats) -> Bools:
    """Tell which (n,) prices lie below the floor or above the ceiling, by more than their noise."""
    room = FAR * noise + np.minimum(quotes.spread, _BELOW_FLOOR * quotes.price)
    room += np.where(quotes.tau > 0, 0.0, _LAST_DAY_ERROR)
    too_low = quotes.time_value < np.minimum(curve_error, 0.0) - room
    return np.asarray(too_low | (quotes.price > quotes.ceiling + room))
