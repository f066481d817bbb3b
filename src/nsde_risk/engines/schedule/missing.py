"""Signs of events that an underlying's calendar lacks: in its past, and in today's prices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nsde_risk.engines.activity import ROOT_DAY
from nsde_risk.engines.schedule.event_sizes import (
    EventSizes,
    atm_term_structure,
    todays_expiries,
)
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.lumps import VarianceLumps
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.numerics.ewma import exponential_average

_QUARTER = 365.25 / 4
"""In calendar days."""
_SLACK = 9
"""Calendar days by which a company's reports stray from a strict quarterly rhythm."""
_SEARCHED_DAYS = 750
"""The latest three years are searched for falls of volatility."""
_LEAST_DAYS = 120
"""With fewer daily moves than this, no fall is looked for."""
_LARGE_FALL = 3.0
"""A fall is large beyond this many robust deviations of a day's change of log volatility."""
_LEAST_FALLS = 3
"""So many falls make a rhythm. A history of half the searched days or more needs one more."""
_LISTED_FALLS = 4
"""A warning names the dates of at most this many."""
_LARGEST_RETURN = 3
"""In implied deviations. A larger return explains no more of volatility's move than this one."""
_NORMAL_MEDIAN = 0.6745
"""The median absolute value of a standard normal variable."""

_LEAST_LUMP = 6.0
"""In ordinary days' variance. A smaller hump in the term structure is common without any event."""
_LEAST_EXCESS = 0.55
"""The same as a share of the variance that is ordinary between the two expiries."""
_NEAR_DAYS = 45
"""Only a hump that may lie this near bears on today's risk."""
_REALISED_DECAY = 0.9
"""The decay of the average of squared returns that stands in before the first expiry."""
_PANIC = 1.15
"""A rise of the nearest volatility by this factor within a week is fear, and no scheduled news."""
_WEEK = 5
"""In daily moves."""


def past_event_warnings(history: SurfaceHistory, key: str) -> Iterator[str]:
    """Yield a warning if the history shows quarterly news that its calendar lacks.

    Args:
        key: the setting that takes a calendar.
    """
    today = history.dates[-1]
    has_calendar = (_own_event_dates(history) < today).sum() > 1
    if has_calendar:
        return
    falls = regular_falls(history)
    if not len(falls):
        return
    latest_falls = ", ".join(str(date) for date in falls[-_LISTED_FALLS:])
    # The small excess puts the next fall a quarter ahead if the last one was today.
    quarters_to_next = np.ceil((today - falls[-1]).astype(int) / _QUARTER + 1e-9)
    next_fall = falls[-1] + round(quarters_to_next * _QUARTER)
    yield (
        f"{history.underlying} seems to have earnings or other events that no calendar lists: its "
        f"volatility collapses about once a quarter, as on {latest_falls}, and may again around "
        f"{next_fall}. The VaR is far too low on their eves. Give their dates in {key}=FILE."
    )


def coming_event_warnings(history: SurfaceHistory, key: str) -> Iterator[str]:
    """Yield warnings if the calendar has run out, or lacks an event that today's prices hold.

    Args:
        key: the setting that takes a calendar.
    """
    name = history.underlying
    today = history.dates[-1]
    listed = _own_event_dates(history)
    if len(listed) > 1 and today - listed[-1] > np.median(np.diff(listed)) - _SLACK:
        yield (
            f"The calendar's last event of {name} is that of {listed[-1]}, and by its rhythm the "
            f"next is due. Add its date in {key}=FILE."
        )
    event = priced_event(history)
    if event is not None:
        yield (
            f"The options of {name} price an event between {event.first} and {event.last}, with a "
            f"move of about {event.deviation:.1%}, and no calendar lists it. The VaR is too low if "
            f"it falls within the horizon. Give its date in {key}=FILE."
        )


def _own_event_dates(history: SurfaceHistory) -> Dates:
    """Return the dates of the listed events, past and coming, that are not common to all names."""
    events = history.events
    return history.dates[:0] if events is None else events.dates[~events.common]


def regular_falls(history: SurfaceHistory) -> Dates:
    """Return the days on which volatility collapsed with no known event, if they come quarterly.

    Any market has such falls now and then, but few of them are a quarter apart. So the result is
    empty unless enough of them, and at least half, keep one quarterly rhythm.
    """
    falls = _large_falls(history[-_SEARCHED_DAYS:])
    most_in_rhythm = falls[:0]
    for fall in falls:
        for centre in fall - _SLACK // 2, fall, fall + _SLACK // 2:
            in_rhythm = _in_quarterly_rhythm(falls, centre)
            if len(in_rhythm) > len(most_in_rhythm):
                most_in_rhythm = in_rhythm
    needed = _LEAST_FALLS if len(history) < _SEARCHED_DAYS / 2 else _LEAST_FALLS + 1
    is_regular = len(most_in_rhythm) >= needed and 2 * len(most_in_rhythm) >= len(falls)
    return most_in_rhythm if is_regular else falls[:0]


def _in_quarterly_rhythm(dates: Dates, centre: np.datetime64) -> Dates:
    """Return the dates that lie about a whole number of quarters from ``centre``, one a quarter."""
    quarters = (dates - centre).astype(int) / _QUARTER
    is_on_time = np.abs(quarters - quarters.round()) * _QUARTER <= _SLACK
    _, first_of_quarter = np.unique(quarters[is_on_time].round(), return_index=True)
    return dates[is_on_time][first_of_quarter]


def _large_falls(history: SurfaceHistory) -> Dates:
    """Return the days on which the nearest volatility fell by far more than spot explains."""
    is_usable = history.is_move & ~history.has_event
    if is_usable.sum() < _LEAST_DAYS:
        return history.dates[:0]
    near_vol = atm_term_structure(history)[:, 0]
    log_vol = np.log(near_vol)
    changes = np.diff(log_vol)
    returns = np.diff(np.log(history.spot)) / (near_vol[:-1] * ROOT_DAY)
    returns = np.clip(returns, -_LARGEST_RETURN, _LARGEST_RETURN)
    slopes = np.linalg.lstsq(returns[is_usable, None], changes[is_usable], rcond=None)[0]
    explained = slopes[0] * returns
    deviation = np.median(np.abs(changes - explained)[is_usable]) / _NORMAL_MEDIAN

    # Unlike a spike in the data, an event leaves volatility below that of the days before it. So a
    # fall is measured from the lowest of the three days before to the higher of the two after.
    around_move = sliding_window_view(np.pad(log_vol, (2, 1), mode="edge"), 5)
    lowest_before = around_move[:, :3].min(axis=1)
    highest_after = around_move[:, 3:].max(axis=1)
    lasting_fall = lowest_before - highest_after + explained
    return np.asarray(history.dates[1:][is_usable & (lasting_fall > _LARGE_FALL * deviation)])


class PricedEvent(NamedTuple):
    """An event that prices hold between two dates, and the deviation of its jump in ln S."""

    first: np.datetime64
    last: np.datetime64
    deviation: float


def priced_event(history: SurfaceHistory) -> PricedEvent | None:
    """Return the nearest event that today's prices hold and the calendar lacks, if there is one.

    It shows as a hump: more forward variance between two expiries than lies before and after them,
    once the lumps of the listed events are taken out.
    """
    if history.style.on_futures:  # each expiry is then another asset's
        return None
    lumps = VarianceLumps(history.dates[:0], np.zeros(0))
    if history.events is not None:
        lumps = EventSizes.of(history, history.events).lumps
    expiries = todays_expiries(history, lumps)
    ordinary_variance = expiries.total_variance - expiries.lump_shares @ lumps.variances
    is_distinct = np.diff(expiries.years, prepend=0.0) > 0
    if is_distinct.sum() < 2:
        return None

    # Interval i runs up to expiry i. The last cannot be judged, since none follows it.
    lengths = np.diff(expiries.years[is_distinct], prepend=0.0)
    forward_variance = np.diff(ordinary_variance[is_distinct], prepend=0.0) / lengths
    usual_variance = _surrounding_variance(history, forward_variance, lengths)
    excess = (forward_variance[:-1] - usual_variance) * lengths[:-1]
    least_years = np.maximum(_LEAST_LUMP * ROOT_DAY**2, _LEAST_EXCESS * lengths[:-1])
    is_hump = excess > usual_variance * least_years
    near_vol = atm_term_structure(history[-_WEEK - 1 :])[:, 0]
    is_hump[0] &= near_vol[-1] < _PANIC * near_vol.min()

    today = history.dates[-1]
    edges = today + np.append(0, np.ceil(expiries.days[is_distinct])).astype(np.int64)
    is_near = edges[:-2] < today + _NEAR_DAYS
    listed = _own_event_dates(history)
    for interval in np.flatnonzero(is_hump & is_near):
        first = edges[interval]
        last = edges[interval + 1]
        # A listed event close by explains it, since the lumps' sizes are not exact.
        is_close = (listed >= max(first - _SLACK, today)) & (listed <= last + _SLACK)
        if not is_close.any():
            return PricedEvent(first, last, deviation=float(np.sqrt(excess[interval])))
    return None


def _surrounding_variance(
    history: SurfaceHistory, forward_variance: Floats, lengths: Floats
) -> Floats:
    """Return the larger of the annual variances before and after each interval but the last.

    The variance before is the average from today, which is steadier than that of one short
    interval. Before the first, recent returns stand in, so that a panic does not pass for an event.

    Args:
        forward_variance, lengths: (E,) each interval's annual variance, and its years.
    """
    annual_squares = (np.diff(np.log(history.spot))[history.is_move] / ROOT_DAY) ** 2
    realised = exponential_average(annual_squares, _REALISED_DECAY, forward_variance[0])[-1]
    average_from_today = np.cumsum(forward_variance * lengths) / np.cumsum(lengths)
    before = np.append(realised, average_from_today[:-2])
    return np.asarray(np.maximum(before, forward_variance[1:]))
