"""A made-up market with a known smile, quoted in every way that preparation accepts."""

import numpy as np
import pandas as pd

from nsde_risk.io.quotes.reader import read_quotes
from nsde_risk.market.prepare.histories import prepare_market
from nsde_risk.market.prepare.settings import PrepareSettings
from nsde_risk.pricing.black import call_price, moneyness_from_delta

RATE, DIVIDEND = 0.03, 0.01
DATES = pd.bdate_range("2021-01-04", periods=40)
_SHOCKS = np.random.default_rng(0).standard_normal((2, len(DATES))).cumsum(axis=1)
SPOT, LEVEL = 100 * np.exp(0.008 * _SHOCKS[0]), 0.2 * np.exp(0.015 * _SHOCKS[1])


def true_vol(t, tau, m):
    x = m / np.sqrt(tau)
    return LEVEL[t] * np.sqrt(1 - 0.9 * x + 1.5 * x * x + 0.0005 / tau)


def vol_error(history):
    t = DATES.get_indexer(history.dates)[:, None]
    return np.abs(history.vols - true_vol(t, history.lattice.tau, history.lattice.m)).max()


def _grid(**axes):
    frame = pd.MultiIndex.from_product([range(len(DATES)), *axes.values()], names=["t", *axes])
    frame = frame.to_frame(index=False)
    return frame.assign(date=DATES[frame.t], underlying="IDX", spot=SPOT[frame.t])


def surface(by, carry=True):
    points = {
        "delta": np.linspace(0.2, 0.8, 7),
        "moneyness": np.linspace(0.85, 1.15, 7),
        "strike": np.arange(70.0, 135.0, 5.0),
    }
    frame = _grid(days=[60, 120, 240], **{by: points[by]})
    t, tau = frame.pop("t").to_numpy(), frame.days / 365
    forward = frame.spot * np.exp((RATE - DIVIDEND) * tau * carry)
    if by == "delta":
        m = 0.0
        for _ in range(30):
            m = moneyness_from_delta(frame.delta, true_vol(t, tau, m) * np.sqrt(tau))
    else:
        m = np.log((frame.strike if by == "strike" else frame.moneyness * frame.spot) / forward)
    frame["iv"] = true_vol(t, tau, m)
    return frame.assign(rate=RATE, dividend_yield=DIVIDEND) if carry else frame


def chain(half_spread=None):
    expiries = pd.to_datetime(
        ["2021-01-29", "2021-02-26", "2021-03-31", "2021-06-30", "2021-09-30"]
    )
    frame = _grid(expiry=expiries, strike=np.arange(75.0, 130.0, 2.5), type=["call", "put"])
    frame = frame[frame.expiry > frame.date].reset_index(drop=True)
    t, tau = frame.pop("t").to_numpy(), (frame.expiry - frame.date).dt.days / 365
    forward = frame.spot * np.exp((RATE - DIVIDEND) * tau)
    m = np.log(frame.strike / forward)
    call = forward * call_price(m, true_vol(t, tau, m) * np.sqrt(tau))
    price = np.exp(-RATE * tau) * (call - (frame.type == "put") * (forward - frame.strike))
    price = price.clip(lower=0.0)
    if half_spread is None:
        return frame.assign(price=price)
    return frame.assign(bid=price * (1 - half_spread), ask=price * (1 + half_spread))


def prepared(frame, test_day=30, **settings):
    """The market, with the test window starting at day number ``test_day``."""
    start = DATES[test_day].to_datetime64()
    return prepare_market(read_quotes(frame), start, PrepareSettings(**settings))


def found(market, check):
    """The (day number, action, count) of each finding of one check."""
    rows = market.quality[market.quality.check == check]
    return list(zip(DATES.get_indexer(rows.date), rows.action, rows["count"], strict=True))
