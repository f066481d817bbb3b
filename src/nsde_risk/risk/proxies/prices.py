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
_LARGEST_RETURN = 8.0
"""In medians of recent absolute returns. Volatility takes no more from one day, such as a split."""
_RECENT_DAYS = 60


def price_history(
    name: str, prices: pd.DataFrame, calendar: str | None, events: Events | None
) -> SurfaceHistory:
    """From ``date, spot`` in order of date."""
    if len(prices) < MIN_HISTORY_DAYS:
        raise InputError(
            f"{name} has {len(prices)} prices and no option quotes, and its volatility needs "
            f"{MIN_HISTORY_DAYS}. Give a longer history in market."
        )
    dates = prices["date"].to_numpy("datetime64[D]")
    spot = prices["spot"].to_numpy(float)
    chosen = choose_calendar(name, dates, calendar)
    sessions = chosen.sessions(dates)
    returns = np.diff(np.log(spot)) / np.sqrt(np.diff(sessions))
    is_ordinary = np.ones(len(returns), bool)
    if events is not None:  # an event's jump says nothing of the ordinary days that follow it
        is_ordinary = events.count(dates[:-1], dates[1:]) == 0
    ordinary_so_far = np.append(0, np.cumsum(is_ordinary))
    volatility = _realised_volatility(returns[is_ordinary])[ordinary_so_far]
    vols = np.repeat(volatility[:, None], len(_LATTICE), axis=1)
    calls = call_price(_LATTICE.m, vols * np.sqrt(_LATTICE.tau))
    no_curve = np.zeros((len(dates), len(_LATTICE.expiry_tau)))
    history = SurfaceHistory(name, _LATTICE, dates, spot, calls, vols, no_curve, no_curve)
    return replace(history, calendar=chosen, sessions=sessions)


def screened_prices(
    history: SurfaceHistory, settings: PrepareSettings, findings: Findings, first: int
) -> SurfaceHistory:
    """With a break at each split from day ``first`` on. Other jumps are recorded, and all stay.

    Without implied volatility, nothing tells a false price from a fall and a rally.
    """
    every = Findings(history.underlying)
    history = screen(history, len(history), replace(settings, drop_spikes=False), every, first)
    findings.rows.extend(row for row in every.rows if row.detail.startswith("spot moved"))
    return history.as_known()


def _realised_volatility(returns: Floats) -> Floats:
    """(T + 1,) a year, as known on each day before its own return.

    The day's return is left out so that a split, which is told by volatility not moving, shows.
    """
    sizes = pd.Series(np.abs(returns)).where(returns != 0)
    typical = sizes.rolling(_RECENT_DAYS, min_periods=MIN_HISTORY_DAYS // 2).median().bfill()
    largest = _LARGEST_RETURN * typical.fillna(np.inf).to_numpy()
    daily = ewma_volatility(np.clip(returns, -largest, largest)[:, None], _DECAY)[:, 0]
    return np.maximum(np.append(daily[0], daily[:-1]) / ROOT_DAY, LEAST_VOL)
