"""Signs of events that an underlying's calendar lacks: in its past, and in today's prices."""

from collections.abc import Iterator

import numpy as np

from nsde_risk.engines.activity import ROOT_DAY
from nsde_risk.engines.schedule.event_sizes import (
    EventSizes,
    atm_term_structure,
    todays_expiries,
)
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.lumps import Lumps
from nsde_risk.numerics.arrays import Dates
from nsde_risk.numerics.ewma import exponential_average

_QUARTER = 365.25 / 4
_SLACK = 9
"""Calendar days by which a company's reports stray from a strict quarterly rhythm."""
_SEARCHED_DAYS = 750
_LEAST_DAYS = 120
_LARGE_FALL = 3.0
"""In robust deviations of a day's change of log volatility."""
_LEAST_FALLS = 3
_NORMAL_MEDIAN = 0.6745
"""Of the absolute value of a standard normal variable."""

_LEAST_LUMP = 6.0
"""In ordinary days' variance. A smaller hump in the term structure is common without any event."""
_LEAST_EXCESS = 0.55
"""The same as a share of the variance that is ordinary between the two expiries."""
_NEAR_DAYS = 45
"""Only a hump that may lie this near bears on today's risk."""
_REALISED_DECAY = 0.9
_PANIC = 1.15
"""A rise of the nearest volatility by this factor within a week is fear, and no scheduled news."""


def past_event_warnings(history: SurfaceHistory, key: str) -> Iterator[str]:
    """Warn if the history shows quarterly news that its calendar lacks.

    Args:
        key: the setting that takes a calendar.
    """
    if (_own_events(history) < history.dates[-1]).sum() > 1:
        return
    falls = regular_falls(history)
    if not len(falls):
        return
    shown = ", ".join(str(date) for date in falls[-4:])
    quarters = np.ceil((history.dates[-1] - falls[-1]).astype(int) / _QUARTER + 1e-9)
    following = falls[-1] + round(quarters * _QUARTER)
    yield (
        f"{history.underlying} seems to have earnings or other events that no calendar lists: its "
        f"volatility collapses about once a quarter, as on {shown}, and may again around "
        f"{following}. The VaR is far too low on their eves. Give their dates in {key}=FILE."
    )


def coming_event_warnings(history: SurfaceHistory, key: str) -> Iterator[str]:
    """Warn if the calendar has run out, or lacks an event that today's prices hold."""
    name = history.underlying
    today = history.dates[-1]
    own = _own_events(history)
    if len(own) > 1 and today - own[-1] > np.median(np.diff(own)) - _SLACK:
        yield (
            f"The calendar's last event of {name} is that of {own[-1]}, and by its rhythm the "
            f"next is due. Add its date in {key}=FILE."
        )
    hump = priced_event(history)
    if hump is not None:
        first, last, deviation = hump
        yield (
            f"The options of {name} price an event between {first} and {last}, with a move of "
            f"about {deviation:.1%}, and no calendar lists it. The VaR is too low if it falls "
            f"within the horizon. Give its date in {key}=FILE."
        )


def _own_events(history: SurfaceHistory) -> Dates:
    events = history.events
    return history.dates[:0] if events is None else events.dates[~events.common]


def regular_falls(history: SurfaceHistory) -> Dates:
    """The days on which volatility collapsed with no known event, if they come quarterly."""
    falls = _large_falls(history[-_SEARCHED_DAYS:])
    best = falls[:0]
    for anchor in falls:
        for centre in anchor - _SLACK // 2, anchor, anchor + _SLACK // 2:
            quarters = (falls - centre).astype(int) / _QUARTER
            on_time = np.abs(quarters - quarters.round()) * _QUARTER <= _SLACK
            _, one_a_quarter = np.unique(quarters[on_time].round(), return_index=True)
            if len(one_a_quarter) > len(best):
                best = falls[on_time][one_a_quarter]
    # Any market has such falls now and then, but few of them are a quarter apart.
    least = _LEAST_FALLS if len(history) < _SEARCHED_DAYS / 2 else _LEAST_FALLS + 1
    is_regular = len(best) >= least and 2 * len(best) >= len(falls)
    return best if is_regular else falls[:0]


def _large_falls(history: SurfaceHistory) -> Dates:
    """The days on which the nearest volatility fell by far more than spot explains."""
    is_move = history.is_move & ~history.has_event
    if is_move.sum() < _LEAST_DAYS:
        return history.dates[:0]
    near = atm_term_structure(history)[:, 0]
    log_vol = np.log(near)
    changes = np.diff(log_vol)
    returns = np.clip(np.diff(np.log(history.spot)) / (near[:-1] * ROOT_DAY), -3, 3)
    (leverage,), *_ = np.linalg.lstsq(returns[is_move, None], changes[is_move], rcond=None)
    surprises = changes - leverage * returns
    deviation = np.median(np.abs(surprises[is_move])) / _NORMAL_MEDIAN

    # Unlike a spike in the data, an event leaves volatility below that of the days before it.
    padded = np.pad(log_vol, (2, 1), mode="edge")
    days = np.lib.stride_tricks.sliding_window_view(padded, 5)
    lasting = days[:, :3].min(axis=1) - days[:, 3:].max(axis=1) + leverage * returns
    return np.asarray(history.dates[1:][is_move & (lasting > _LARGE_FALL * deviation)])


def priced_event(history: SurfaceHistory) -> tuple[np.datetime64, np.datetime64, float] | None:
    """The dates between which prices hold an unlisted event, and the deviation of its jump.

    It shows as more variance between two expiries than lies before and after them. Before the
    first expiry, recent returns stand in, so that a panic does not pass for an event.
    """
    if history.style.on_futures:  # each expiry is then another asset's
        return None
    lumps = Lumps(history.dates[:0], np.zeros(0))
    if history.events is not None:
        lumps = EventSizes.of(history, history.events).lumps
    days, total_variance, shares, years = todays_expiries(history, lumps)
    ordinary = total_variance - shares @ lumps.variances
    is_later = np.diff(years, prepend=0.0) > 0
    if is_later.sum() < 2:
        return None
    days = days[is_later]
    lengths = np.diff(years[is_later], prepend=0.0)
    forward = np.diff(ordinary[is_later], prepend=0.0) / lengths

    squares = (np.diff(np.log(history.spot))[history.is_move] / ROOT_DAY) ** 2
    realised = exponential_average(squares, _REALISED_DECAY, forward[0])[-1]
    # Averages from today are steadier than the forward variance of a short interval.
    before = np.append(realised, np.cumsum(forward * lengths)[:-2] / np.cumsum(lengths)[:-2])
    usual = np.maximum(before, forward[1:])
    excess = (forward[:-1] - usual) * lengths[:-1]
    least = usual * np.maximum(_LEAST_LUMP * ROOT_DAY**2, _LEAST_EXCESS * lengths[:-1])
    is_hump = excess > least
    near = atm_term_structure(history[-6:])[:, 0]
    is_hump[0] &= near[-1] < _PANIC * near.min()

    today = history.dates[-1]
    dates = today + np.append(0, np.ceil(days)).astype(np.int64)
    own = _own_events(history)
    for interval in np.flatnonzero(is_hump & (dates[:-2] < today + _NEAR_DAYS)):
        first, last = dates[interval : interval + 2]
        # A listed event close by explains it, since the lumps' sizes are not exact.
        if not ((own >= max(first - _SLACK, today)) & (own <= last + _SLACK)).any():
            return first, last, float(np.sqrt(excess[interval]))
    return None
