"""The market behind the files in ``cases``: Black-Scholes at spot 3,250 and volatility 20%."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

CASES = Path(__file__).with_name("cases")
FURTHER_CASES = Path(__file__).with_name("further_cases")
DATE = "2020-01-02"
EXPIRIES = ("2020-03-20", "2020-06-19", "2020-12-18")
VALUE = -41_470
"""Of ten short June 3100 puts and five long June 3400 calls, of multiplier 100."""


def black(spot, strike, tau, is_call, vol=0.2, rate=0.02, dividend=0.01):
    forward, total, side = spot * np.exp((rate - dividend) * tau), vol * tau**0.5, 2 * is_call - 1
    d1 = np.log(forward / strike) / total + total / 2
    legs = forward * ndtr(side * d1) - strike * ndtr(side * (d1 - total))
    return side * np.exp(-rate * tau) * legs


def chain(spot=3250.0, name="SPX", date=DATE, strikes=None, **law):
    """Calls and puts at ten strikes about the spot, each quoted one basis point of it wide."""
    strikes = np.round(spot / 32.5 * np.arange(28, 38), 2) if strikes is None else strikes
    axes = {"expiry": pd.to_datetime(EXPIRIES), "strike": strikes, "type": ["call", "put"]}
    frame = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    tau = (frame.expiry - pd.Timestamp(date)).dt.days / 365
    price = black(spot, frame.strike, tau, frame.type == "call", **law)
    half = np.minimum(spot / 20_000, price / 2)
    return frame.assign(date=date, underlying=name, spot=spot, bid=price - half, ask=price + half)


def occ(frame, root="SPX"):
    """Each row's compact OCC symbol."""
    strikes = (frame.strike * 1000).round().astype(int).astype(str).str.zfill(8)
    return root + frame.expiry.dt.strftime("%y%m%d") + frame.type.str[0].str.upper() + strikes


def assert_same_quotes(chains, expected, atol=1e-6):
    """That parsed ``chains`` hold the contracts and mids of ``expected``, and no others."""
    expected = expected.assign(is_call=expected.type == "call")
    keys = ["underlying", "expiry", "strike", "is_call"]
    ours, theirs = chains.dropna(subset="price").sort_values(keys), expected.sort_values(keys)
    exact = ["underlying", "expiry", "is_call"]
    assert ours[exact].to_numpy().tolist() == theirs[exact].to_numpy().tolist()
    np.testing.assert_allclose(ours.strike, theirs.strike)
    np.testing.assert_allclose(ours.price, (theirs.bid + theirs.ask) / 2, atol=atol)
