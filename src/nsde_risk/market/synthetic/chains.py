"""Listed calls and puts on the synthetic indices, with what makes real chains hard.

That is weekly expiries with moves of their own, a basis and a rate that move, a spot that closes
at another moment, noisy mids, spreads and ticks.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtr

from nsde_risk.errors import InputError
from nsde_risk.market.synthetic import law, schedule
from nsde_risk.market.synthetic.faults import spoil
from nsde_risk.market.synthetic.surfaces import RATE, SyntheticSettings, index_number, true_states
from nsde_risk.numerics.arrays import Dates, Floats
from nsde_risk.pricing import black
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

_WEEKS, _MONTHS, _QUARTERS = 2, 3, 2
_Z = np.linspace(3.5, -3.5, 57)
"""Smiles are drawn at the call deltas N(z), which is by increasing strike."""
_CARRY = 0.01

# Daily AR(1) series: the short end's log volatility, its wings', the carry, the rate, and the
# error of the spot's close.
_PERSISTENCE = np.array([0.7, 0.8, 0.97, 0.995, 0.0])
_DAILY_DEVIATION = np.array([0.09, 0.008, 0.0015, 0.0003, 0.0004])
_SHORT_END_DAYS = 10.0
_MID_NOISE = 0.002
_HALF_SPREAD_VOL, _HALF_SPREAD_PRICE = 0.002, 0.003


@dataclass(frozen=True)
class ChainSettings(SyntheticSettings):
    """``days`` and ``deltas`` bound what is listed: the longest expiry, and the outer deltas.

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
    """``date, underlying, spot, expiry, strike, type, bid, ask``."""
    clean = pd.concat([_chains(settings, name) for name in settings.underlyings], ignore_index=True)
    if not settings.faults:
        return clean
    return spoil(clean, settings.faults, settings.tick, settings.seed).reset_index(drop=True)


def _chains(settings: ChainSettings, underlying: str) -> pd.DataFrame:
    dates, states = settings.dates, true_states(settings, underlying)
    slow, quick = np.random.default_rng([settings.seed, 7, index_number(underlying)]).spawn(2)
    shocks = slow.standard_normal((len(dates), len(_PERSISTENCE))) * _DAILY_DEVIATION
    series = [
        scipy.signal.lfilter([1], [1, -keep], s)
        for keep, s in zip(_PERSISTENCE, shocks.T, strict=True)
    ]
    news = settings.news(underlying)
    days = [
        _day(settings, date, states[:, [t]], [float(s[t]) for s in series], news, quick)
        for t, date in enumerate(dates)
    ]
    table = pd.DataFrame({name: np.concatenate([day[name] for day in days]) for name in days[0]})
    table.insert(1, "underlying", underlying)
    return table


def _expiries(date: np.datetime64, longest: int) -> Dates:
    """The next Fridays, third Fridays and quarterly third Fridays."""
    weekly = np.busday_offset(date, np.arange(_WEEKS), "forward", "Fri")
    months = date.astype("datetime64[M]") + np.arange(13)
    monthly = np.busday_offset(months, 2, "forward", "Fri")
    quarterly = (months.astype(int) % 3 == 2)[monthly >= date]
    monthly = monthly[monthly >= date]
    listed = np.concatenate(
        [weekly, monthly[:_MONTHS], monthly[_MONTHS:][quarterly[_MONTHS:]][:_QUARTERS]]
    )
    return np.unique(listed[listed <= date + longest])


def _day(
    settings: ChainSettings,
    date: np.datetime64,
    state: Floats,
    extras: list[float],
    news: Dates,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    short_end, wings, carry, rate, late = extras
    level, expiries = float(np.exp(state[law.LOG_SPOT, 0])), _expiries(date, settings.days[-1])
    days = (expiries - date).astype(float)
    tau = np.maximum(days, 1) / DAYS_PER_YEAR
    near = np.exp(-days / _SHORT_END_DAYS)[:, None]
    smiles = law.true_volatility(state, tau, ndtr(_Z))
    noisy = smiles * np.exp(near * (short_end + wings * _Z**2))[:, :, None]
    today = np.array([date])
    totals = schedule.with_lumps(smiles, days, today, news)[:, :, 0] * np.sqrt(tau)[:, None]
    points = black.moneyness_from_delta(ndtr(_Z), totals)
    vols = schedule.with_lumps(noisy, days, today, news)[:, :, 0]
    forward = level * np.exp((_CARRY + carry) * days / DAYS_PER_YEAR)

    parts = []
    for e in range(len(days)):
        step = settings.strike_step * (2 if days[e] > 60 else 1)
        outer = np.interp([-settings.deltas[-1], -settings.deltas[0]], -ndtr(_Z), points[e])
        low, high = forward[e] * np.exp(outer) / step
        # Some strikes stay listed for a while after spot has left them behind.
        strike = step * np.arange(max(np.floor(low) - 1, 1), np.ceil(high) + 2)
        vol = np.interp(np.log(strike / forward[e]), points[e], vols[e])
        parts.append(np.column_stack([np.full(len(vol), e), strike, vol]))
    place, strike, vol = np.repeat(np.concatenate(parts), 2, axis=0).T
    e, is_call = place.astype(int), np.arange(len(strike)) % 2 == 0

    years, m = days[e] / DAYS_PER_YEAR, np.log(strike / forward[e])
    unit = forward[e] * np.exp(-(RATE + rate) * years)
    total = vol * np.exp(_MID_NOISE * rng.standard_normal(len(vol))) * np.sqrt(years)
    price = unit * (
        black.time_value(m, total) + np.maximum(np.where(is_call, -1, 1) * np.expm1(m), 0)
    )
    half = _HALF_SPREAD_VOL * unit * black.vega(m, total, years) + _HALF_SPREAD_PRICE * price
    mid, tick = price + half * rng.uniform(-0.5, 0.5, len(price)), settings.tick
    bid = np.maximum(np.floor((mid - half) / tick), 0)
    ask = np.maximum(np.ceil((mid + half) / tick), bid + 1)
    return {
        "date": np.full(len(e), date),
        "spot": np.full(len(e), round(level * np.exp(late), 2)),
        "expiry": expiries[e],
        "strike": strike,
        "type": np.where(is_call, "call", "put"),
        "bid": (bid * tick).round(9),
        "ask": (ask * tick).round(9),
    }
