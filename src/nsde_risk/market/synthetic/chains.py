"""Listed calls and puts on the synthetic indices, with what makes real chains hard.

That is weekly expiries with moves of their own, a basis and a rate that move, a spot that closes
at another moment, noisy mids, spreads and ticks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtr

from nsde_risk.errors import InputError
from nsde_risk.market.judgement.quotes import price_floor
from nsde_risk.market.synthetic import law, schedule
from nsde_risk.market.synthetic.faults import spoil
from nsde_risk.market.synthetic.surfaces import (
    CHAIN_STREAM,
    RATE,
    SyntheticSettings,
    random_stream,
    true_states,
)
from nsde_risk.numerics.arrays import Bools, Dates, Floats, Ints
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

# How many of the next expiries of each kind are listed. The quarterly ones follow the monthly.
_WEEKLY_EXPIRIES = 2
_MONTHLY_EXPIRIES = 3
_QUARTERLY_EXPIRIES = 2
_MONTHS_AHEAD = 13
_DENSE_STRIKE_DAYS = 60
"""An expiry that is further away than this lists every second strike."""

_Z = np.linspace(3.5, -3.5, 57)
"""Smiles are drawn at the call deltas N(z), which is by increasing strike."""
_CARRY = 0.01
"""The mean of ln(F / S) / tau."""

# Each of the ``_ChainFactors`` is a daily AR(1) series. These arrays are in their order.
_PERSISTENCE = np.array([0.7, 0.8, 0.97, 0.995, 0.0])
_DAILY_DEVIATION = np.array([0.09, 0.008, 0.0015, 0.0003, 0.0004])
_SHORT_END_DAYS = 10.0
"""The short end's own moves fade by a factor of e for every so many days to expiry."""

_MID_NOISE = 0.002
"""The standard deviation of the relative error in each quote's volatility."""
_HALF_SPREAD_VOL = 0.002
"""A half-spread is worth this much volatility, and a share of the price on top."""
_HALF_SPREAD_PRICE = 0.003
"""That share of the price."""


class _ChainFactors(NamedTuple):
    """The moves of one day's chain that the surfaces do not have. Each has a mean of zero.

    Attributes:
        short_end: added to the log volatility of the nearest expiries.
        wings: added to it too, times z squared.
        carry, rate: added to the usual carry and interest rate.
        spot_error: added to ln(spot), which closes at another moment than the options.
    """

    short_end: float
    wings: float
    carry: float
    rate: float
    spot_error: float


@dataclass(frozen=True)
class ChainSettings(SyntheticSettings):
    """The chains to draw. ``days`` gives the longest expiry, and ``deltas`` the outer strikes.

    Attributes:
        strike_step, tick: the spacing of a chain's strikes and prices, in index points. Expiries
            beyond two months have every second strike.
        faults: the share of quotes that are wide, stale, missing, one-sided or crossed. It is also
            the share of expiries that are thin, and of days whose spot is slightly off.
    """

    start: str = "2016-01-01"
    end: str = "2019-12-31"
    underlyings: tuple[str, ...] = ("SYN1",)
    days: tuple[int, ...] = (300,)
    deltas: tuple[float, ...] = (0.01, 0.99)
    strike_step: float = 25.0
    tick: float = 0.05
    faults: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (1 <= self.strike_step <= 200 and 0 < self.tick <= 1):
            raise InputError(
                "dataset.strike_step must lie from 1 to 200, and dataset.tick above 0 and up to 1; "
                f"got {self.strike_step} and {self.tick}."
            )
        if not 0 <= self.faults <= 0.5:
            raise InputError(f"dataset.faults must lie from 0 to 0.5, not {self.faults}.")
        if self.days[-1] < 60 or len(self.deltas) < 2:
            raise InputError("Chains need dataset.days of 60 or more, and two dataset.deltas.")


def synthetic_chains(settings: ChainSettings) -> pd.DataFrame:
    """Draw a table of ``date, underlying, spot, expiry, strike, type, bid, ask``."""
    tables = [_index_chains(settings, name) for name in settings.underlyings]
    clean = pd.concat(tables, ignore_index=True)
    if not settings.faults:
        return clean
    return spoil(clean, settings.faults, settings.tick, settings.seed).reset_index(drop=True)


def _index_chains(settings: ChainSettings, underlying: str) -> pd.DataFrame:
    """Draw one index's quotes on all days, without faults."""
    dates = settings.dates
    states = true_states(settings, underlying)
    factor_rng, quote_rng = random_stream(settings, underlying, CHAIN_STREAM).spawn(2)
    factors = _draw_factors(len(dates), factor_rng)
    news = settings.news(underlying)
    days = [
        _day_quotes(settings, date, states[:, [day]], factors[day], news, quote_rng)
        for day, date in enumerate(dates)
    ]
    table = pd.DataFrame({name: np.concatenate([day[name] for day in days]) for name in days[0]})
    table.insert(1, "underlying", underlying)
    return table


def _draw_factors(days: int, rng: np.random.Generator) -> list[_ChainFactors]:
    """Draw the factors of so many days, each by ``x[t] = persistence x[t - 1] + shock[t]``."""
    shocks = rng.standard_normal((days, len(_PERSISTENCE))) * _DAILY_DEVIATION
    series = [
        scipy.signal.lfilter([1], [1, -persistence], factor_shocks)
        for persistence, factor_shocks in zip(_PERSISTENCE, shocks.T, strict=True)
    ]
    return [_ChainFactors(*values) for values in np.column_stack(series).tolist()]


def _listed_expiries(date: np.datetime64, longest: int) -> Dates:
    """Return the next Fridays, third Fridays and quarterly ones, up to ``longest`` days away."""
    fridays = np.busday_offset(date, np.arange(_WEEKLY_EXPIRIES), roll="forward", weekmask="Fri")
    months = date.astype("datetime64[M]") + np.arange(_MONTHS_AHEAD)
    third_fridays = np.busday_offset(months, 2, roll="forward", weekmask="Fri")
    third_fridays = third_fridays[third_fridays >= date]
    monthly = third_fridays[:_MONTHLY_EXPIRIES]
    later = third_fridays[_MONTHLY_EXPIRIES:]
    ends_quarter = later.astype("datetime64[M]").astype(int) % 3 == 2
    quarterly = later[ends_quarter][:_QUARTERLY_EXPIRIES]
    listed = np.concatenate([fridays, monthly, quarterly])
    return np.unique(listed[listed <= date + longest])


def _day_quotes(
    settings: ChainSettings,
    date: np.datetime64,
    state: Floats,
    factors: _ChainFactors,
    news: Dates,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Draw the columns of one day's quotes from its (7, 1) state. A call precedes its put."""
    true_spot = float(np.exp(state[law.LOG_SPOT, 0]))
    expiries = _listed_expiries(date, settings.days[-1])
    days = (expiries - date).astype(float)
    forwards = true_spot * np.exp((_CARRY + factors.carry) * days / DAYS_PER_YEAR)
    smile_m, smile_vols = _smiles(date, days, state, factors, news)

    strikes = []
    vols = []
    for days_left, forward, m, smile in zip(days, forwards, smile_m, smile_vols, strict=True):
        listed = _listed_strikes(settings, days_left, forward, m)
        strikes.append(listed)
        vols.append(np.interp(np.log(listed / forward), m, smile))
    expiry: Ints = np.repeat(np.arange(len(days)), [2 * len(listed) for listed in strikes])
    strike = np.repeat(np.concatenate(strikes), 2)
    is_call = np.arange(len(strike)) % 2 == 0

    tau = days[expiry] / DAYS_PER_YEAR
    bid, ask = _draw_bids_and_asks(
        is_call=is_call,
        m=np.log(strike / forwards[expiry]),
        tau=tau,
        vol=np.repeat(np.concatenate(vols), 2),
        discounted_forward=forwards[expiry] * np.exp(-(RATE + factors.rate) * tau),
        tick=settings.tick,
        rng=rng,
    )
    return {
        "date": np.full(len(strike), date),
        "spot": np.full(len(strike), round(true_spot * np.exp(factors.spot_error), 2)),
        "expiry": expiries[expiry],
        "strike": strike,
        "type": np.where(is_call, "call", "put"),
        "bid": bid,
        "ask": ask,
    }


def _smiles(
    date: np.datetime64, days: Floats, state: Floats, factors: _ChainFactors, news: Dates
) -> tuple[Floats, Floats]:
    """Return the (E, J) ln(K / F) and volatilities of E expiries at the J deltas of ``_Z``.

    The short end's own moves change the volatilities, but not the strikes at which they lie.
    """
    tau = np.maximum(days, 1) / DAYS_PER_YEAR
    today = np.array([date])
    true_vols = law.true_volatility(state, tau, ndtr(_Z))
    total_vol = schedule.with_lumps(true_vols, days, today, news)[:, :, 0] * np.sqrt(tau)[:, None]
    m = black.moneyness_from_delta(ndtr(_Z), total_vol)

    nearness = np.exp(-days / _SHORT_END_DAYS)[:, None]
    short_end_move = nearness * (factors.short_end + factors.wings * _Z**2)
    moved_vols = true_vols * np.exp(short_end_move)[:, :, None]
    return m, schedule.with_lumps(moved_vols, days, today, news)[:, :, 0]


def _listed_strikes(settings: ChainSettings, days: float, forward: float, m: Floats) -> Floats:
    """Return one expiry's strikes, given its (J,) ln(K / F) at the deltas of ``_Z``."""
    step = settings.strike_step * (2 if days > _DENSE_STRIKE_DAYS else 1)
    outer_m = np.interp([-settings.deltas[-1], -settings.deltas[0]], -ndtr(_Z), m)
    lowest, highest = forward * np.exp(outer_m) / step
    # Some strikes stay listed for a while after spot has left them behind.
    return np.asarray(step * np.arange(max(np.floor(lowest) - 1, 1), np.ceil(highest) + 2))


def _draw_bids_and_asks(
    is_call: Bools,
    m: Floats,
    tau: Floats,
    vol: Floats,
    discounted_forward: Floats,
    tick: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Draw (n,) bids and asks around noisy Black prices, rounded outwards to the tick."""
    total_vol = vol * np.exp(_MID_NOISE * rng.standard_normal(len(vol))) * np.sqrt(tau)
    price = discounted_forward * (black.time_value(m, total_vol) + price_floor(m, is_call))
    vol_part = _HALF_SPREAD_VOL * discounted_forward * black.vega(m, total_vol, tau)
    half_spread = vol_part + _HALF_SPREAD_PRICE * price
    mid = price + half_spread * rng.uniform(-0.5, 0.5, len(price))
    bid_ticks = np.maximum(np.floor((mid - half_spread) / tick), 0)
    ask_ticks = np.maximum(np.ceil((mid + half_spread) / tick), bid_ticks + 1)
    return (bid_ticks * tick).round(9), (ask_ticks * tick).round(9)
