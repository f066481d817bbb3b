"""A history for an underlying of which only prices are known.

Engines move a surface, so it gets a flat one at its recent realised volatility. That scales its
scenarios as implied volatility does for others. No option may be valued on it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.engines.activity import LEAST_VOL, ROOT_DAY
from nsde_risk.engines.filtering import ewma_volatility
from nsde_risk.errors import InputError
from nsde_risk.market.calendars import choose_calendar
from nsde_risk.market.events import Events
from nsde_risk.market.history import MIN_HISTORY_DAYS, SurfaceHistory
from nsde_risk.market.prepare.bad_days import screen
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.black import call_price
from nsde_risk.pricing.lattice import Lattice

_LATTICE = Lattice(
    days=np.repeat([30.0, 91.0], 3),
    m=np.tile([-0.05, 0.0, 0.05], 2),
    labels=("95%", "100%", "105%") * 2,
)
"""Two expiries show a flat term structure, so that no event is taken to be priced into it."""
_DECAY = 0.94
"""The daily decay of the exponential average that gives realised volatility."""
_LARGEST_RETURN = 8.0
"""A return, such as a split's, counts as at most this many median absolute returns."""
_RECENT_DAYS = 60
"""The number of days over which that median is taken."""


def price_history(
    name: str, prices: pd.DataFrame, calendar: str | None, events: Events | None
) -> SurfaceHistory:
    """Build a history with a flat surface, from the columns ``date, spot`` in order of date.

    Args:
        calendar: the code of its exchange's calendar, or None to have one chosen.
        events: its scheduled news, whose returns are left out of its volatility.
    """
    if len(prices) < MIN_HISTORY_DAYS:
        raise InputError(
            f"{name} has {len(prices)} prices and no option quotes, and its volatility needs "
            f"{MIN_HISTORY_DAYS}. Give a longer history in market."
        )
    dates = prices["date"].to_numpy("datetime64[D]")
    spot = prices["spot"].to_numpy(float)
    exchange = choose_calendar(name, dates, calendar)
    sessions = exchange.sessions(dates)
    # A move over several trading days is scaled to the size of one day's.
    returns = np.diff(np.log(spot)) / np.sqrt(np.diff(sessions))
    is_ordinary = np.ones(len(returns), bool)
    if events is not None:  # an event's jump says nothing of the ordinary days that follow it
        is_ordinary = events.count(dates[:-1], dates[1:]) == 0
    ordinary_so_far = np.append(0, np.cumsum(is_ordinary))
    volatility = _realised_volatility(returns[is_ordinary])[ordinary_so_far]
    vols = np.repeat(volatility[:, None], len(_LATTICE), axis=1)
    calls = call_price(_LATTICE.m, vols * np.sqrt(_LATTICE.tau))
    no_curve = np.zeros((len(dates), len(_LATTICE.expiry_tau)))
    return SurfaceHistory(
        underlying=name,
        lattice=_LATTICE,
        dates=dates,
        spot=spot,
        prices=calls,
        vols=vols,
        carry=no_curve,
        rate=no_curve,
        calendar=exchange,
        sessions=sessions,
    )


def screened_prices(
    history: SurfaceHistory, settings: PrepareSettings, findings: Findings, first: int
) -> SurfaceHistory:
    """Return a ``price_history`` with a break at each split from day ``first`` on.

    Other jumps are added to ``findings``, but no price is dropped: without implied volatility,
    nothing tells a false price from a fall and a rally.
    """
    all_findings = Findings(history.underlying)
    keeping_spikes = replace(settings, drop_spikes=False)
    history = screen(history, len(history), keeping_spikes, all_findings, first)
    findings.rows.extend(row for row in all_findings.rows if row.detail.startswith("spot moved"))
    return history.as_known()


def _realised_volatility(returns: Floats) -> Floats:
    """Return the (T + 1,) annualised volatility of T daily returns, as known before each day's own.

    The day's return is left out so that a split, which is told by volatility not moving, shows.
    """
    sizes = pd.Series(np.abs(returns)).where(returns != 0)
    typical = sizes.rolling(_RECENT_DAYS, min_periods=MIN_HISTORY_DAYS // 2).median().bfill()
    largest = _LARGEST_RETURN * typical.fillna(np.inf).to_numpy()
    daily = ewma_volatility(np.clip(returns, -largest, largest)[:, None], _DECAY)[:, 0]
    a_day_earlier = np.append(daily[0], daily[:-1])
    return np.maximum(a_day_earlier / ROOT_DAY, LEAST_VOL)
