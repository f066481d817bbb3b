"""A made-up history of index options, as large and as noisy as full S&P 500 chains."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nsde_risk.pricing.black import call_price

_RATE, _DIVIDEND = 0.04, 0.012
_NOISE = 0.45
"""How far a quote's mid strays from its value, as a share of its half spread."""


def _expiries(date: pd.Timestamp) -> pd.DataFrame:
    """Dailies, Fridays and month ends as SPXW, and third Fridays as SPX too."""
    start = date + pd.Timedelta(days=1)
    thirds = pd.date_range(start, periods=72, freq="WOM-3FRI")
    weekly = pd.bdate_range(start, periods=24).union(pd.date_range(start, periods=7, freq="W-FRI"))
    weekly = weekly.union(pd.date_range(start, periods=6, freq="BME")).union(thirds[:4])
    monthly = thirds[:14].union(thirds[thirds.month == 12][:5])
    parts = {"SPXW": weekly, "SPX": monthly}
    return pd.concat(pd.DataFrame({"root": root, "expiry": days}) for root, days in parts.items())


def _strikes(spot: float, days: int, is_monthly: bool) -> np.ndarray:
    """Five points apart near the money, and wider further out."""
    width = 0.01 * spot * np.sqrt(days)
    fine = 0.0 if days > 200 else min(width, 0.11 * spot) if is_monthly else 0.027 * spot
    bands = (5, fine), (10, 1.3 * fine), (25, min(2 * width, 0.45 * spot)), (400, 0.55 * spot)
    grids = (
        step * np.arange((spot - reach) // step, (spot + 0.6 * reach) // step)
        for step, reach in bands
    )
    return np.unique(np.concatenate(list(grids)))


def _day(date: pd.Timestamp, spot: float, level: float, rng: np.random.Generator) -> pd.DataFrame:
    listed = _expiries(date)
    days = (listed.expiry - date).dt.days.to_numpy()
    monthly = (listed.expiry.dt.day.between(15, 21) & (listed.expiry.dt.weekday == 4)).to_numpy()
    strikes = [_strikes(spot, *each) for each in zip(days, monthly, strict=True)]
    which = np.repeat(np.arange(len(days)), [2 * len(each) for each in strikes])
    strike = np.repeat(np.concatenate(strikes), 2)
    is_call = np.arange(len(strike)) % 2 == 1
    tau = (days - np.where(listed.root == "SPX", 6.5 / 24, 0))[which] / 365
    forward, discount = spot * np.exp((_RATE - _DIVIDEND) * tau), np.exp(-_RATE * tau)

    # The surface SVI of Gatheral and Jacquier, which has no arbitrage until it is quoted.
    m, variance = np.log(strike / forward), tau * (0.03 + (level**2 - 0.03) / (1 + 2 * tau))
    x = m * 1.05 / np.sqrt(variance * (1 + variance))
    total = variance / 2 * (1 - 0.7 * x + np.sqrt((x - 0.7) ** 2 + 0.51))
    value = discount * (forward * call_price(m, np.sqrt(total)) - ~is_call * (forward - strike))
    half = 0.03 + 0.004 * np.abs(value) ** 0.95
    centre = value + _NOISE * half * rng.standard_normal(len(value))
    tick = np.where(value < 3, 0.05, 0.1)
    bid = np.maximum(np.floor((centre - half) / tick + 0.5), 0) * tick
    ask = np.maximum(np.floor((centre + half) / tick + 0.5) * tick, bid + tick)

    kind = pd.Series(np.where(is_call, "C", "P"))
    stem = (listed.root + listed.expiry.dt.strftime("%y%m%d")).to_numpy()[which]
    return pd.DataFrame(
        {
            "date": f"{date:%Y-%m-%d}",
            "expiry": listed.expiry.dt.strftime("%Y-%m-%d").to_numpy()[which],
            "strike": strike,
            "type": kind,
            "bid": bid.round(2),
            "ask": ask.round(2),
            "underlying_price": round(spot, 2),
            "open_interest": rng.poisson(300, len(strike)),
            "contractSymbol": stem + kind + pd.Series(1000 * strike, dtype=int).map("{:08}".format),
        }
    )


def full_chains(days: int) -> Iterator[pd.DataFrame]:
    """One table for each weekday, of about 16,000 quotes. More days continue the same history."""
    rng, spot, level = np.random.default_rng(0), 6800.0, 0.15
    for date in pd.bdate_range("2016-01-04", periods=days):
        yield _day(date, spot, level, rng)
        shock = rng.standard_normal()
        spot *= np.exp(level * shock / 16) * (6800 / spot) ** 0.01
        level *= np.exp(-0.04 * shock) * (0.15 / level) ** 0.05
