"""How ``var`` copes with many underlyings that each lack a few days. The market is synthetic.

python -m benchmarks.many_names
"""

import logging
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import nsde_risk
from benchmarks.timing import race

_DAYS = 251
_MISSING_DAYS = 4
_POINTS = pd.MultiIndex.from_product([(30, 91), (0.9, 0.95, 1.0, 1.05, 1.1)]).to_frame(
    index=False, name=["days", "moneyness"]
)


def stocks(count: int, seed: int = 0) -> pd.DataFrame:
    """A year of surfaces of made-up stocks, whose prices and volatilities share one factor."""
    generator = np.random.default_rng(seed)
    dates = pd.bdate_range("2023-01-02", periods=_DAYS)
    common = generator.standard_t(5, _DAYS) / np.sqrt(5 / 3)
    frames = []
    for number in range(count):
        usual_vol = generator.uniform(0.2, 0.5)
        shocks = 0.6 * common + 0.8 * generator.standard_t(5, _DAYS) / np.sqrt(5 / 3)
        vol_shocks = -0.6 * shocks + 0.8 * generator.standard_normal(_DAYS)
        level = usual_vol * np.exp(lfilter([0.03], [1, -0.96], vol_shocks))
        spot = 100 * np.exp(np.cumsum(shocks * usual_vol / np.sqrt(252)))
        days = pd.DataFrame({"date": dates, "underlying": f"S{number:02}", "spot": spot})
        quotes = days.assign(iv=level).merge(_POINTS, how="cross")
        frames.append(quotes.assign(iv=quotes["iv"] * (1.5 - quotes["moneyness"] / 2)))
    return pd.concat(frames, ignore_index=True)


def with_holes(market: pd.DataFrame, missing: int, seed: int = 0) -> pd.DataFrame:
    """Each underlying loses some days of its own, but not the last."""
    generator = np.random.default_rng(seed)
    dates = market["date"].unique()[:-1]
    kept = [
        own[~own["date"].isin(generator.choice(dates, missing, replace=False))]
        for _, own in market.groupby("underlying")
    ]
    return pd.concat(kept, ignore_index=True)


def short_puts(market: pd.DataFrame) -> pd.DataFrame:
    """Ten puts sold on each underlying, just out of the money."""
    last = market.groupby("underlying", as_index=False).last()
    expiry = last["date"].max() + pd.Timedelta(days=60)
    book = last[["underlying"]].assign(
        type="put", expiry=expiry, strike=(0.95 * last["spot"]).round()
    )
    return book.assign(quantity=-10, multiplier=100, currency="USD")


def main() -> None:
    logging.disable(logging.WARNING)
    risk = partial(nsde_risk.value_at_risk, None, engine="fhs_iv")
    whole = stocks(50)
    holed = with_holes(whole, _MISSING_DAYS)
    few = holed[holed["underlying"] < "S05"]
    jobs = [partial(risk, short_puts(market), market) for market in (few, holed)]
    five, fifty = np.median(race(3, *((job, 1) for job in jobs)), axis=1)
    print(f"five names {five:.2f} s, fifty {fifty:.2f} s: {fifty / five:.1f} times as long")

    full = risk(short_puts(whole), whole)
    filled = jobs[1]()
    print(f"scenarios: {len(filled.scenarios)} of {_DAYS - 1} remain")
    print(
        f"VaR {filled.var / full.var:.3f} and ES {filled.es / full.es:.3f} of those without holes"
    )


if __name__ == "__main__":
    main()
