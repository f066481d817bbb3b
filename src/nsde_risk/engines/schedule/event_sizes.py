"""How large each event is: from past events, and from today's term structure.

An event has two sizes, both variances of ln S. Its *lump* is what option prices hold for it, and
its *jump* is what spot then does. A name's own events and the common ones are sized separately:

1. The fall of the nearest expiry's total variance across each past event shows its lump. A weighted
   average of those gives a first size for the coming ones.
2. Today's term structure then corrects the lump of the next event.
3. A jump is the lump times the past ratio of jumps to lumps, unless past jumps alone say more.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, ROOT_DAY, atm_weights
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.lumps import VarianceLumps, ordinary_vols
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

OWN_EVENT = 3.0
"""The default size of a name's own event, such as earnings, in daily deviations."""
COMMON_EVENT = 1.0
"""The same for an event of the whole market, such as a central bank's decision."""
_LEAST_EVENT = 0.3
"""The least typical size that past events may give, in daily deviations."""

_MEMORY = 0.85
"""Each past event counts this much of the one after it. The default counts as one event."""
_TRUST_IN_PRICES = 8
"""Past jumps must outweigh this many events before they are taken to differ from their prices."""
_UNCERTAINTY = 0.3
"""The scale of the log of the next event's size, about that of a long record of past ones."""
_UNCERTAINTY_WITHOUT_RECORD = 0.6
"""The same about the default, if no past event has been seen."""
_PRIOR_DEGREES = 6
"""That log size has a Student prior, so that prices can show an election among lesser news."""
_PRIOR_GRID = np.linspace(-8.0, 8.0, 1201)
_LOG_PRIOR = -(_PRIOR_DEGREES + 1) / 2 * np.log1p(_PRIOR_GRID**2 / _PRIOR_DEGREES)

_SHAPE_DECAY = 0.985
"""The decay of the average that gives the usual shape of the ordinary term structure."""
_INVERSION = 0.3
"""As log volatility rises by one, its slope in log maturity falls by this much."""
_ROUGHNESS = 0.04
"""How far ordinary log volatility strays from its usual shape, over a unit of log maturity."""
_SHORT_END_NOISE = 0.15
"""The further noise in the log volatility of a one-day option. It falls as one over the days."""
_CALENDAR_DAYS = 365


@dataclass(frozen=True, eq=False)
class EventSizes:
    """An underlying's K events, as they look on the last day of its history.

    Attributes:
        lumps: what prices hold, or held, for each.
        jumps: (K,) the variance of each one's jump in ln S.
    """

    lumps: VarianceLumps
    jumps: Floats

    @classmethod
    def of(cls, history: SurfaceHistory, events: Events) -> Self:
        """Size a name's own events and the common ones, each kind from its own record."""
        atm_vols = atm_term_structure(history)
        variances = np.zeros(len(events))
        realised_ratios = np.ones(len(events))
        jumps_by_returns = np.zeros(len(events))
        uncertainty_of_next = {}
        for common in np.unique(events.common):
            of_kind = np.flatnonzero(events.common == common)
            is_usable = history.trading_steps == 1
            if common:
                # On a day with both kinds, the move is put down to the name's own event.
                own_events = events[~events.common]
                is_usable &= own_events.count(history.dates[:-1], history.dates[1:]) == 0
            record = _EventRecord.of(history, atm_vols, events[of_kind], is_usable)
            variances[of_kind] = record.lumps
            realised_ratios[of_kind] = record.realised_ratio
            jumps_by_returns[of_kind] = record.jumps
            coming = of_kind[events.first_close[of_kind] > history.dates[-1]]
            if len(coming):
                uncertainty_of_next[int(coming[0])] = record.uncertainty

        lumps = VarianceLumps(events.first_close, variances)
        for event, uncertainty in uncertainty_of_next.items():
            variance = _priced_variance(history, atm_vols, lumps, event, uncertainty)
            lumps = lumps.with_variance(event, variance)
        jumps_by_prices = lumps.variances * realised_ratios
        # Some surfaces do not show events. The less prices hold, the more past jumps decide.
        return cls(lumps, np.maximum(jumps_by_prices, jumps_by_returns - jumps_by_prices))


def atm_term_structure(history: SurfaceHistory) -> Floats:
    """Return the (T, E) at-the-money volatility of each of the lattice's expiries, on each day."""
    lattice = history.lattice
    weights = [atm_weights(lattice, days) for days in np.unique(lattice.days)]
    return np.asarray(np.maximum(history.vols @ np.transpose(weights), LEAST_VOL))


@dataclass(frozen=True, eq=False)
class _EventRecord:
    """What the past events of one kind say of all K events of that kind, past or coming.

    Attributes:
        lumps: (K,) the variance that prices held, or are expected to hold, for each.
        jumps: (K,) the variance of each one's jump, by past returns alone.
        realised_ratio: the squared returns across events, over what prices held for those days.
        uncertainty: the scale of the error in the log of the next one's size.
    """

    lumps: Floats
    jumps: Floats
    realised_ratio: float
    uncertainty: float

    @classmethod
    def of(
        cls, history: SurfaceHistory, atm_vols: Floats, events: Events, is_usable: Bools
    ) -> Self:
        """Measure the events that the history has seen, and extend their typical size to all.

        Args:
            atm_vols: (T, E) from ``atm_term_structure``.
            is_usable: (T - 1,) the moves that can show what an event of this kind did.
        """
        eves = np.searchsorted(history.dates, events.first_close) - 1
        is_seen = np.isin(eves, np.flatnonzero(is_usable))
        before = eves[is_seen]
        after = before + 1
        default_size = COMMON_EVENT if events.common[0] else OWN_EVENT

        # Events are measured in a day's variance. A crisis raises an event's size by about the root
        # of what it does to ordinary days, so that unit takes the geometric mean of the long
        # volatility on the eve (today, for a coming event) and its median.
        long_vol = atm_vols[:, -1]
        daily_variance = long_vol * np.median(long_vol) * ROOT_DAY**2
        units = daily_variance[np.maximum(eves, 0)]

        # What the nearest expiry lost overnight is what it had held for the event.
        near_vol = atm_vols[:, 0]
        falls = (near_vol[before] ** 2 - near_vol[after] ** 2) * history.lattice.tau[0]
        lumps = _typical_variance(falls / units[is_seen], default_size) * units
        # A single fall is half noise, since ordinary volatility moved on that day too.
        lumps[is_seen] = (lumps[is_seen] + np.maximum(falls, 0)) / 2

        squared_returns = np.log(history.spot[after] / history.spot[before]) ** 2
        ordinary_variance = (near_vol[after] * ROOT_DAY) ** 2
        ratios = squared_returns / (lumps[is_seen] + ordinary_variance)
        realised_ratio = (ratios.sum() + _TRUST_IN_PRICES) / (len(ratios) + _TRUST_IN_PRICES)
        seen_jumps = squared_returns - ordinary_variance
        jumps = _typical_variance(seen_jumps / units[is_seen], default_size) * units

        sampling_variance = (_UNCERTAINTY_WITHOUT_RECORD**2 - _UNCERTAINTY**2) / (1 + len(ratios))
        uncertainty = np.sqrt(_UNCERTAINTY**2 + sampling_variance)
        return cls(lumps, jumps, float(realised_ratio), float(uncertainty))


def _typical_variance(variances: Floats, default_size: float) -> float:
    """Average past events' variances, in daily ones and oldest first, with the default's."""
    weights = _MEMORY ** np.arange(len(variances))[::-1]
    mean = (weights @ variances + default_size**2) / (weights.sum() + 1)
    return max(float(mean), _LEAST_EVENT**2)


def _priced_variance(
    history: SurfaceHistory, atm_vols: Floats, lumps: VarianceLumps, event: int, uncertainty: float
) -> float:
    """Return the posterior's geometric mean of a coming event's lump, given today's prices.

    The prior is a grid of candidates about the lump that past events suggest. A candidate is likely
    if, once it is taken out, it leaves an ordinary term structure of the usual shape. Where no
    expiry tells the event from that shape, the result is the prior's.

    Args:
        event: its position in ``lumps``.
        uncertainty: the scale of the prior of the log of its size, which is the root of its lump.
    """
    expiries = todays_expiries(history, lumps)
    candidates = lumps.variances[event] * np.exp(2 * uncertainty * _PRIOR_GRID)
    other_lumps = expiries.lump_shares @ lumps.with_variance(event, 0.0).variances
    candidate_lumps = np.outer(candidates, expiries.lump_shares[:, event])
    ordinary_variance = (expiries.total_variance - other_lumps - candidate_lumps) / expiries.years
    # A lump that leaves an expiry no variance gets a curve so odd that it has no weight.
    log_vols = 0.5 * np.log(np.maximum(ordinary_variance, LEAST_VOL**2))
    usual = _usual_curve(history, atm_vols, lumps, expiries.days, long_end=log_vols[:, -1])

    log_weights = _LOG_PRIOR - _squared_distances(log_vols - usual, expiries.days) / 2
    weights = np.exp(log_weights - log_weights.max())
    return float(np.exp(weights @ np.log(candidates) / weights.sum()))


def _squared_distances(surprises: Floats, days: Floats) -> Floats:
    """Return the (G,) squared Mahalanobis distances of (G, E) surprises in log volatility.

    Surprises are a random walk in log maturity, at any level, with more noise at the short end.
    """
    log_days = np.log(days / days[0])
    # The one is the variance of a common level, which is so large as to leave the level free.
    covariance = 1 + _ROUGHNESS**2 * np.minimum.outer(log_days, log_days)
    covariance += np.diag((_SHORT_END_NOISE / days) ** 2)
    from_long_end = surprises - surprises[:, -1:]
    solved = np.linalg.solve(covariance, from_long_end.T).T
    return np.asarray(np.sum(from_long_end * solved, axis=1))


class AtmExpiries(NamedTuple):
    """One day's E expiries at the money, and how they span K events.

    Attributes:
        days: (E,) the calendar days to each.
        total_variance: (E,) implied volatility squared, times the years to expiry.
        lump_shares: (E, K) the share of each event's lump that each expiry holds.
        years: (E,) the time over which their ordinary variance accrues.
    """

    days: Floats
    total_variance: Floats
    lump_shares: Floats
    years: Floats


def todays_expiries(history: SurfaceHistory, lumps: VarianceLumps) -> AtmExpiries:
    """Return the last day's expiries: those of its chain if it has one, and else the lattice's."""
    today = history.dates[-1]
    market = history.market(-1)
    if not isinstance(market, DayChain):
        days = np.unique(history.lattice.days)
        years = days / DAYS_PER_YEAR
        total_variance = atm_term_structure(history[-1:])[0] ** 2 * years
        return AtmExpiries(days, total_variance, lumps.shares(history.dates[-1:], days)[0], years)

    days = market.days[market.days > 0]
    total_variance = market.volatility(days, np.zeros(len(days))) ** 2 * days / DAYS_PER_YEAR
    # Over a few days a weekend matters, so ordinary variance accrues by the trading day.
    calendar = history.calendar or Calendar()
    expiry_dates = today + np.ceil(days).astype(np.int64)
    sessions = np.maximum(calendar.count(today, expiry_dates), 1)
    years = sessions / calendar.count(today, today + _CALENDAR_DAYS)
    return AtmExpiries(days, total_variance, lumps.spans(today, days).astype(float), years)


def _usual_curve(
    history: SurfaceHistory, atm_vols: Floats, lumps: VarianceLumps, days: Floats, long_end: Floats
) -> Floats:
    """Return the (G, E) ordinary log volatility expected at E maturities of ``days``.

    It is the recent average curve, tilted about its long end: the further that end lies above its
    average, the more inverted the curve.

    Args:
        long_end: (G,) the log volatility at the last of ``days``, for each of G candidates.
    """
    maturities = np.unique(history.lattice.days)
    past_log_vols = np.log(ordinary_vols(atm_vols, lumps.at_maturities(history.dates, maturities)))
    weights = _SHAPE_DECAY ** np.arange(len(past_log_vols))[::-1]
    average_by_maturity = weights @ past_log_vols / weights.sum()
    average = np.interp(np.log(days), np.log(maturities), average_by_maturity)
    slope = -_INVERSION * (long_end - average[-1])
    # The lattice says nothing of the slope beyond its own maturities.
    log_days = np.log(np.clip(days, maturities[0], maturities[-1]))
    return np.asarray(average + np.outer(slope, log_days - log_days[-1]))
