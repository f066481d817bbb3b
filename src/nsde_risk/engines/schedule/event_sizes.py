"""How large each event is: from past events, and from today's term structure."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from nsde_risk.engines.activity import LEAST_VOL, ROOT_DAY, atm_weights
from nsde_risk.market.calendars import Calendar
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.events import Events
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.lumps import Lumps, ordinary_vols
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

OWN_EVENT = 3.0
"""The default size of a name's own event, such as earnings, in daily deviations."""
COMMON_EVENT = 1.0
"""The same for an event of the whole market, such as a central bank's decision."""
_LEAST_EVENT = 0.3

_MEMORY = 0.85
"""Each past event counts this much of the one after it. The default counts as one event."""
_TRUST_IN_PRICES = 8
"""Past jumps must outweigh this many events before they are taken to differ from their prices."""
_DOUBT = 0.3
"""The deviation of the log of the next event's size from that of a long record of past ones."""
_DOUBT_WITHOUT_RECORD = 0.6
_PRIOR_DEVIATIONS = np.linspace(-8.0, 8.0, 1201)
_LOG_PRIOR = -3.5 * np.log1p(_PRIOR_DEVIATIONS**2 / 6)
"""Student's with six degrees of freedom, so that prices can show an election among lesser news."""

_SHAPE_DECAY = 0.985
"""Of the average that gives the usual shape of the ordinary term structure."""
_INVERSION = 0.3
"""As log volatility rises by one, its slope in log maturity falls by this much."""
_ROUGHNESS = 0.04
"""How far ordinary log volatility strays from its usual shape, over a unit of log maturity."""
_SHORT_END_NOISE = 0.15
"""The further noise in the log volatility of a one-day option. It falls as one over the days."""


@dataclass(frozen=True, eq=False)
class EventSizes:
    """An underlying's K events, as they look on the last day of its history.

    Attributes:
        lumps: what prices hold, or held, for each.
        jumps: (K,) the variance of each one's jump in ln S.
    """

    lumps: Lumps
    jumps: Floats

    @classmethod
    def of(cls, history: SurfaceHistory, events: Events) -> Self:
        """Size a name's own events and the common ones, each kind from its own record."""
        atm = atm_term_structure(history)
        variances = np.zeros(len(events))
        realised_ratios = np.ones(len(events))
        past_jumps = np.zeros(len(events))
        next_events = []
        for common in np.unique(events.common):
            of_kind = np.flatnonzero(events.common == common)
            # On a day with both kinds, the move is put down to the name's own event.
            is_clear = history.trading_steps == 1
            if common:
                is_clear &= events[~events.common].count(history.dates[:-1], history.dates[1:]) == 0
            record = _Record.of(history, atm, events[of_kind], is_clear)
            variances[of_kind] = record.variances
            realised_ratios[of_kind] = record.realised_ratio
            past_jumps[of_kind] = record.jumps
            coming = of_kind[events.first_close[of_kind] > history.dates[-1]]
            if len(coming):
                next_events.append((int(coming[0]), record.doubt))

        lumps = Lumps(events.first_close, variances)
        for event, doubt in next_events:
            priced = _priced_variance(history, atm, lumps, event, doubt)
            lumps = lumps.with_variance(event, priced)
        priced_jumps = lumps.variances * realised_ratios
        # Some surfaces do not show events. The less prices hold, the more past jumps decide.
        return cls(lumps, np.maximum(priced_jumps, past_jumps - priced_jumps))


def atm_term_structure(history: SurfaceHistory) -> Floats:
    """(T, E) the at-the-money volatility of each expiry of the lattice."""
    lattice = history.lattice
    weights = [atm_weights(lattice, days) for days in np.unique(lattice.days)]
    return np.asarray(np.maximum(history.vols @ np.transpose(weights), LEAST_VOL))


@dataclass(frozen=True, eq=False)
class _Record:
    """What the past events of one kind say.

    Attributes:
        variances: (K,) the lump of each, past or coming.
        jumps: (K,) the variance of each one's jump, by past returns alone.
        realised_ratio: the variance of the jumps, over that which prices held for them.
        doubt: the deviation of the log of the next one's size.
    """

    variances: Floats
    jumps: Floats
    realised_ratio: float
    doubt: float

    @classmethod
    def of(cls, history: SurfaceHistory, atm: Floats, events: Events, is_clear: Bools) -> Self:
        """Read it from those of the (T - 1,) moves that show what an event did."""
        eves = np.searchsorted(history.dates, events.first_close) - 1
        is_seen = np.isin(eves, np.flatnonzero(is_clear))
        seen = eves[is_seen]

        # A crisis raises an event's size by about the root of what it does to ordinary days.
        long_vol = atm[:, -1]
        daily_variance = long_vol * np.median(long_vol) * ROOT_DAY**2
        units = daily_variance[np.maximum(eves, 0)]

        # What the nearest expiry lost overnight is what it had held for the event.
        falls = (atm[seen, 0] ** 2 - atm[seen + 1, 0] ** 2) * history.lattice.tau[0]
        default = COMMON_EVENT if events.common[0] else OWN_EVENT
        variances = _typical(falls / units[is_seen], default) * units
        # A single fall is half noise, since ordinary volatility moved on that day too.
        variances[is_seen] = (variances[is_seen] + np.maximum(falls, 0)) / 2

        returns = np.log(history.spot[seen + 1] / history.spot[seen])
        ordinary = (atm[seen + 1, 0] * ROOT_DAY) ** 2
        ratios = returns**2 / (variances[is_seen] + ordinary)
        realised_ratio = (ratios.sum() + _TRUST_IN_PRICES) / (len(seen) + _TRUST_IN_PRICES)
        jumps = _typical((returns**2 - ordinary) / units[is_seen], default) * units
        unsettled = (_DOUBT_WITHOUT_RECORD**2 - _DOUBT**2) / (1 + len(seen))
        return cls(variances, jumps, float(realised_ratio), float(np.sqrt(_DOUBT**2 + unsettled)))


def _typical(variances: Floats, default_size: float) -> float:
    """Average past events' variances, in daily ones and oldest first, with the default's."""
    weights = _MEMORY ** np.arange(len(variances))[::-1]
    mean = (weights @ variances + default_size**2) / (weights.sum() + 1)
    return max(float(mean), _LEAST_EVENT**2)


def _priced_variance(
    history: SurfaceHistory, atm: Floats, lumps: Lumps, event: int, doubt: float
) -> float:
    """The posterior's geometric mean of a coming event's lump, given today's term structure.

    A lump is likely if it leaves an ordinary term structure of the usual shape. Where no expiry
    tells the event from that shape, the result is the lump that past events suggest.
    """
    days, total_variance, shares, years = todays_expiries(history, lumps)
    candidates = lumps.variances[event] * np.exp(2 * doubt * _PRIOR_DEVIATIONS)
    others = shares @ lumps.with_variance(event, 0.0).variances
    ordinary = (total_variance - others - np.outer(candidates, shares[:, event])) / years
    # A lump that leaves an expiry no variance gets a curve so odd that it has no weight.
    log_vols = 0.5 * np.log(np.maximum(ordinary, LEAST_VOL**2))
    surprises = log_vols - _usual_curve(history, atm, lumps, days, log_vols[:, -1])

    # Surprises are a random walk in log maturity, at any level, with noise at the short end.
    log_days = np.log(days / days[0])
    covariance = 1 + _ROUGHNESS**2 * np.minimum.outer(log_days, log_days)
    covariance += np.diag((_SHORT_END_NOISE / days) ** 2)
    surprises -= surprises[:, -1:]
    distances = np.sum(surprises * np.linalg.solve(covariance, surprises.T).T, axis=1)
    log_weights = _LOG_PRIOR - distances / 2
    weights = np.exp(log_weights - log_weights.max())
    return float(np.exp(weights @ np.log(candidates) / weights.sum()))


def todays_expiries(history: SurfaceHistory, lumps: Lumps) -> tuple[Floats, Floats, Floats, Floats]:
    """Today's E expiries: those of the chain if there is one, and else those of the lattice.

    Returns:
        The (E,) days to each; their (E,) total variance at the money; the (E, K) share of each
        lump that they hold; and the (E,) years over which their ordinary variance accrues.
    """
    today = history.dates[-1]
    market = history.market(-1)
    if not isinstance(market, DayChain):
        days = np.unique(history.lattice.days)
        years = days / DAYS_PER_YEAR
        total_variance = atm_term_structure(history[-1:])[0] ** 2 * years
        return days, total_variance, lumps.shares(history.dates[-1:], days)[0], years

    days = market.days[market.days > 0]
    total_variance = market.volatility(days, np.zeros(len(days))) ** 2 * days / DAYS_PER_YEAR
    # Over a few days a weekend matters, so ordinary variance accrues by the trading day.
    calendar = history.calendar or Calendar()
    sessions = np.maximum(calendar.count(today, today + np.ceil(days).astype(np.int64)), 1)
    years = sessions / calendar.count(today, today + 365)
    return days, total_variance, lumps.spans(today, days).astype(float), years


def _usual_curve(
    history: SurfaceHistory, atm: Floats, lumps: Lumps, days: Floats, long_end: Floats
) -> Floats:
    """(G, E) the ordinary log volatility expected at ``days``, given G values at their long end."""
    maturities = np.unique(history.lattice.days)
    past = np.log(ordinary_vols(atm, lumps.at_maturities(history.dates, maturities)))
    weights = _SHAPE_DECAY ** np.arange(len(past))[::-1]
    average = np.interp(np.log(days), np.log(maturities), weights @ past / weights.sum())
    slope = -_INVERSION * (long_end - average[-1])
    # The lattice says nothing of the slope beyond its own maturities.
    log_days = np.log(np.clip(days, maturities[0], maturities[-1]))
    return np.asarray(average + np.outer(slope, log_days - log_days[-1]))
