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
_TIMING_ROUNDS = 3
_POINTS = pd.MultiIndex.from_product([(30, 91), (0.9, 0.95, 1.0, 1.05, 1.1)]).to_frame(
    index=False, name=["days", "moneyness"]
)

_TRADING_DAYS_PER_YEAR = 252
_DEGREES_OF_FREEDOM = 5
_STUDENT_DEVIATION = np.sqrt(_DEGREES_OF_FREEDOM / (_DEGREES_OF_FREEDOM - 2))
# A shock is a factor and independent noise, with weights whose squares add up to one.
_FACTOR_WEIGHT = 0.6
_NOISE_WEIGHT = 0.8
# Log volatility is an AR(1) process about its usual level.
_DAILY_VOL_OF_VOL = 0.03
_VOL_PERSISTENCE = 0.96


def stocks(count: int, seed: int = 0) -> pd.DataFrame:
    """Return a year of surfaces of made-up stocks, whose prices and volatilities share one factor.

    Returns have Student-t tails, and a stock's volatility tends to rise when its price falls.
    """
    generator = np.random.default_rng(seed)
    dates = pd.bdate_range("2023-01-02", periods=_DAYS)
    market_shocks = generator.standard_t(_DEGREES_OF_FREEDOM, _DAYS) / _STUDENT_DEVIATION
    surfaces = []
    for number in range(count):
        usual_vol = generator.uniform(0.2, 0.5)
        noise = generator.standard_t(_DEGREES_OF_FREEDOM, _DAYS)
        spot_shocks = _FACTOR_WEIGHT * market_shocks + _NOISE_WEIGHT * noise / _STUDENT_DEVIATION
        log_returns = spot_shocks * usual_vol / np.sqrt(_TRADING_DAYS_PER_YEAR)
        spot = 100 * np.exp(np.cumsum(log_returns))

        vol_noise = generator.standard_normal(_DAYS)
        vol_shocks = -_FACTOR_WEIGHT * spot_shocks + _NOISE_WEIGHT * vol_noise
        log_vol_ratio = lfilter([_DAILY_VOL_OF_VOL], [1, -_VOL_PERSISTENCE], vol_shocks)
        atm_vol = usual_vol * np.exp(log_vol_ratio)

        days = pd.DataFrame({"date": dates, "underlying": f"S{number:02}", "spot": spot})
        quotes = days.assign(iv=atm_vol).merge(_POINTS, how="cross")
        skew = 1.5 - quotes["moneyness"] / 2
        surfaces.append(quotes.assign(iv=quotes["iv"] * skew))
    return pd.concat(surfaces, ignore_index=True)


def with_holes(market: pd.DataFrame, missing: int, seed: int = 0) -> pd.DataFrame:
    """Drop ``missing`` days, drawn afresh for each underlying, but never the last day."""
    generator = np.random.default_rng(seed)
    dates = market["date"].unique()[:-1]
    kept = []
    for _, quotes in market.groupby("underlying"):
        holes = generator.choice(dates, missing, replace=False)
        kept.append(quotes[~quotes["date"].isin(holes)])
    return pd.concat(kept, ignore_index=True)


def short_puts(market: pd.DataFrame) -> pd.DataFrame:
    """Return a book of ten 60-day puts sold on each underlying, 5% out of the money."""
    last = market.groupby("underlying", as_index=False).last()
    expiry = last["date"].max() + pd.Timedelta(days=60)
    strike = (0.95 * last["spot"]).round()
    book = last[["underlying"]].assign(type="put", expiry=expiry, strike=strike)
    return book.assign(quantity=-10, multiplier=100, currency="USD")


def main() -> None:
    """Time the VaR of five names and of fifty, and print what the holes do to the fifty's risk."""
    logging.disable(logging.WARNING)
    risk = partial(nsde_risk.value_at_risk, None, engine="fhs_iv")  # this engine needs no model
    whole = stocks(50)
    fifty_names = with_holes(whole, _MISSING_DAYS)
    five_names = fifty_names[fifty_names["underlying"] < "S05"]
    risk_of_five = partial(risk, short_puts(five_names), five_names)
    risk_of_fifty = partial(risk, short_puts(fifty_names), fifty_names)
    seconds = race(_TIMING_ROUNDS, (risk_of_five, 1), (risk_of_fifty, 1))
    five, fifty = np.median(seconds, axis=1)
    print(f"five names {five:.2f} s, fifty {fifty:.2f} s: {fifty / five:.1f} times as long")

    full = risk(short_puts(whole), whole)
    filled = risk_of_fifty()
    print(f"scenarios: {len(filled.scenarios)} of {_DAYS - 1} remain")
    print(
        f"VaR {filled.var / full.var:.3f} and ES {filled.es / full.es:.3f} of those without holes"
    )


if __name__ == "__main__":
    main()
