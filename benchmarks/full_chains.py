"""A made-up history of index options, as large and as noisy as full S&P 500 chains."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.black import call_price

_RATE = 0.04
_DIVIDEND = 0.012
_MEAN_SPOT = 6800.0
"""The index starts here, and is pulled back to here."""
_MEAN_SHORT_VOL = 0.15
"""The at-the-money volatility of the shortest expiries starts here, and is pulled back to here."""
_LONG_VARIANCE = 0.03
"""The annual at-the-money variance that distant expiries approach."""
_SESSION_DAYS = 6.5 / 24
"""SPX options settle at the open, so they expire one trading session before SPXW options."""
_FRIDAY = 4
_NOISE = 0.45
"""How far a quote's mid strays from its value, as a share of its half spread."""


def _expiries(date: pd.Timestamp) -> pd.DataFrame:
    """Return the ``root`` and ``expiry`` of each series that is listed on ``date``.

    SPXW has dailies, Fridays, month ends and the nearest third Fridays. SPX has third Fridays.
    """
    start = date + pd.Timedelta(days=1)
    dailies = pd.bdate_range(start, periods=24)
    fridays = pd.date_range(start, periods=7, freq="W-FRI")
    month_ends = pd.date_range(start, periods=6, freq="BME")
    third_fridays = pd.date_range(start, periods=72, freq="WOM-3FRI")
    decembers = third_fridays[third_fridays.month == 12]
    by_root = {
        "SPXW": dailies.union(fridays).union(month_ends).union(third_fridays[:4]),
        "SPX": third_fridays[:14].union(decembers[:5]),
    }
    tables = [pd.DataFrame({"root": root, "expiry": dates}) for root, dates in by_root.items()]
    return pd.concat(tables)


def _strikes(spot: float, days: int, is_monthly: bool) -> Floats:
    """Return one expiry's strikes: five points apart near the money, and wider further out."""
    typical_move = 0.01 * spot * np.sqrt(days)
    if days > 200:
        finest_reach = 0.0
    elif is_monthly:
        finest_reach = min(typical_move, 0.11 * spot)
    else:
        finest_reach = 0.027 * spot
    # Strikes of each step reach this many points below the spot, and 0.6 times as far above it.
    reach_by_step = {
        5: finest_reach,
        10: 1.3 * finest_reach,
        25: min(2 * typical_move, 0.45 * spot),
        400: 0.55 * spot,
    }
    grids = [
        step * np.arange((spot - reach) // step, (spot + 0.6 * reach) // step)
        for step, reach in reach_by_step.items()
    ]
    return np.unique(np.concatenate(grids))


def _total_variance(moneyness: Floats, tau: Floats, short_vol: float) -> Floats:
    """Return the surface SVI of Gatheral and Jacquier, which has no arbitrage until it is quoted.

    It is ``theta / 2 * (1 + rho x + sqrt((x + rho)^2 + 1 - rho^2))``, with the at-the-money total
    variance theta, ``rho = -0.7`` and ``x = 1.05 ln(K / F) / sqrt(theta (1 + theta))``.
    """
    theta = tau * (_LONG_VARIANCE + (short_vol**2 - _LONG_VARIANCE) / (1 + 2 * tau))
    x = moneyness * 1.05 / np.sqrt(theta * (1 + theta))
    return theta / 2 * (1 - 0.7 * x + np.sqrt((x - 0.7) ** 2 + 0.51))


def _bid_and_ask(value: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return noisy quotes around the options' values, on whole ticks and at least one apart."""
    half_spread = 0.03 + 0.004 * np.abs(value) ** 0.95
    mid = value + _NOISE * half_spread * rng.standard_normal(len(value))
    tick = np.where(value < 3, 0.05, 0.1)
    bid_ticks = np.floor((mid - half_spread) / tick + 0.5)
    ask_ticks = np.floor((mid + half_spread) / tick + 0.5)
    bid = np.maximum(bid_ticks, 0) * tick
    ask = np.maximum(ask_ticks * tick, bid + tick)
    return bid, ask


def _chain(
    date: pd.Timestamp, spot: float, short_vol: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Return one day's quotes: a put and then a call at each strike of each listed series."""
    listed = _expiries(date)
    days = (listed.expiry - date).dt.days.to_numpy()
    is_friday = listed.expiry.dt.weekday == _FRIDAY
    is_third_friday = (listed.expiry.dt.day.between(15, 21) & is_friday).to_numpy()
    strikes_by_series = [
        _strikes(spot, days_left, is_monthly)
        for days_left, is_monthly in zip(days, is_third_friday, strict=True)
    ]
    quote_counts = [2 * len(strikes) for strikes in strikes_by_series]
    series = np.repeat(np.arange(len(days)), quote_counts)
    strike = np.repeat(np.concatenate(strikes_by_series), 2)
    is_call = np.arange(len(strike)) % 2 == 1

    days_to_settlement = days - np.where(listed.root == "SPX", _SESSION_DAYS, 0)
    tau = days_to_settlement[series] / 365
    forward = spot * np.exp((_RATE - _DIVIDEND) * tau)
    discount = np.exp(-_RATE * tau)
    moneyness = np.log(strike / forward)
    total_vol = np.sqrt(_total_variance(moneyness, tau, short_vol))
    call = forward * call_price(moneyness, total_vol)
    put = call - (forward - strike)
    bid, ask = _bid_and_ask(discount * np.where(is_call, call, put), rng)

    kind = pd.Series(np.where(is_call, "C", "P"))
    symbol_stem = (listed.root + listed.expiry.dt.strftime("%y%m%d")).to_numpy()[series]
    symbol_strike = pd.Series(1000 * strike, dtype=int).map("{:08}".format)
    return pd.DataFrame(
        {
            "date": f"{date:%Y-%m-%d}",
            "expiry": listed.expiry.dt.strftime("%Y-%m-%d").to_numpy()[series],
            "strike": strike,
            "type": kind,
            "bid": bid.round(2),
            "ask": ask.round(2),
            "underlying_price": round(spot, 2),
            "open_interest": rng.poisson(300, len(strike)),
            "contractSymbol": symbol_stem + kind + symbol_strike,
        }
    )


def full_chains(days: int) -> Iterator[pd.DataFrame]:
    """Yield a table of about 16,000 quotes for each weekday. More days extend the same history."""
    rng = np.random.default_rng(0)
    spot = _MEAN_SPOT
    short_vol = _MEAN_SHORT_VOL
    for date in pd.bdate_range("2016-01-04", periods=days):
        yield _chain(date, spot, short_vol, rng)
        # One shock moves the spot and the volatility in opposite directions.
        shock = rng.standard_normal()
        log_return = short_vol * shock / 16  # 16 is about the root of the trading days in a year.
        spot *= np.exp(log_return) * (_MEAN_SPOT / spot) ** 0.01
        short_vol *= np.exp(-0.04 * shock) * (_MEAN_SHORT_VOL / short_vol) ** 0.05
