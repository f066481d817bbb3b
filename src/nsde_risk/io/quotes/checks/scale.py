"""Prices, strikes, spot and parity forwards must be on one scale.

An option's price changes with its strike at a rate that no model sets: ``C - P`` falls by the
discount factor, and an option at the money by about a half. Any other rate is a ratio of units.
"""

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import is_volatility_index
from nsde_risk.io.quotes.checks.log import DAY, Log, refuse
from nsde_risk.io.quotes.checks.parity import Parity, parity
from nsde_risk.io.quotes.settings import ReadSettings

_PRICES = ["price", "bid", "ask"]
_ONE_SIDED = (0.02, 1.5)
"""The range of the change of a price with its strike, near the money."""
_HIGHEST_RATE = 0.5


def on_one_scale(
    chains: pd.DataFrame, settings: ReadSettings, log: Log
) -> tuple[pd.DataFrame, Parity]:
    """The chains with premiums in coin and strikes in thousandths converted, and their parity.

    Raises:
        InputError: as ``Log.reject``, for any other mismatch, naming the key that converts it.
    """
    fitted = parity(chains)
    evidence = _evidence(chains, fitted)
    thousandths = _marked(chains, evidence, _in_thousandths(evidence, settings), "strikes", log)
    coin = _marked(chains, evidence, _in_coin(evidence, settings), "prices", log)
    coin |= (settings.price_unit == "coin") & chains.price.notna()
    if thousandths.any() or coin.any():
        chains = chains.assign(strike=chains.strike.mask(thousandths, chains.strike / 1000))
        detail = "strikes are in thousandths, and are divided by 1,000"
        log.warn(chains[thousandths], "unit", "divided by 1000", detail)
        chains = _from_coin(chains, coin, fitted, log)
        fitted = parity(chains)
        evidence = _evidence(chains, fitted)
    _check_strikes(chains)
    _check_slopes(chains, evidence, settings, log)
    _check_levels(chains, evidence, log)
    return chains, fitted


def _evidence(chains: pd.DataFrame, fitted: Parity) -> pd.DataFrame:
    """For each expiry that shows its scale: a quote, its fit, and whether it is ``odd``."""
    fits = fitted.fits
    rows = chains.iloc[fits["first"]].reset_index(drop=True)
    rows = rows.assign(slope=fits.slope, level=fits.level, implied=fits.forward, paired=True)
    days = [rows[name] for name in DAY]
    lacking = ~rows.slope.notna().groupby(days).transform("any") & (rows.tau > 0)
    # Rates of up to 50% a year leave a discount factor above this.
    low = 0.8 * np.exp(-_HIGHEST_RATE * rows.tau)
    rows["odd"] = ~rows.slope.between(low, 1.2 + 0.03 * rows.tau)
    if lacking.any():
        wanted = lacking.to_numpy()[fitted.expiry]
        slope = _slopes_at_the_money(chains[wanted], fitted.expiry[wanted], fits.level)
        rows.loc[slope.index, "slope"] = slope
        rows.loc[slope.index, ["paired", "implied"]] = False, np.nan
        rows.loc[slope.index, "odd"] = ~slope.between(*_ONE_SIDED)
    rows = rows[rows.slope.notna() & (rows.tau > 0)]
    # One expiry of stale closes proves little; a wrong unit is far off, or the whole day's.
    share = rows.odd.groupby([rows[name] for name in DAY]).transform("mean")
    far = rows.paired & (rows.slope > 0) & ~rows.slope.between(0.05, 5)
    return rows.assign(odd=rows.odd & (far | (share > np.where(rows.paired, 0.5, 0.99))))


def _slopes_at_the_money(chains: pd.DataFrame, expiry: np.ndarray, level: pd.Series) -> pd.Series:
    """By expiry, the steepest chord of calls or of puts that is close to the money."""
    rows = chains.assign(group=expiry, level=level.to_numpy()[expiry])
    rows = rows[rows.price > 0].sort_values(["group", "is_call", "strike"])
    after = rows.groupby(["group", "is_call"])[["strike", "price"]].shift(-1)
    side = np.where(rows.is_call, 1, -1)
    slope = side * (rows.price - after.price) / (after.strike - rows.strike)
    dear, cheap = np.maximum(rows.price, after.price), np.minimum(rows.price, after.price)
    out_by = side * (rows.strike.where(rows.is_call, after.strike) - rows.level)
    # Close, in the distance over which the price decays: that needs no unit of price.
    close = (slope > 0) & np.isfinite(slope) & (cheap > 0.3 * dear) & (out_by < 0.5 * dear / slope)
    close &= (rows.strike / rows.level).between(0.5, 2)
    # A far strike at the least tick is flat too, but is then no dearer than the rest.
    close &= dear > 3 * rows.price.groupby([rows.group, rows.is_call]).transform("min")
    near = slope[close].groupby(rows.group[close])
    return near.max().where(near.max() < 1, near.median())


def _marked(
    chains: pd.DataFrame, evidence: pd.DataFrame, shown: pd.Series, what: str, log: Log
) -> pd.Series:
    """The quotes of each file and underlying in which all the evidence is ``shown``, or none."""
    keys, marked = ["file", "underlying"], []
    if shown.any():
        days = shown.groupby([evidence[name] for name in (*keys, "date")]).mean() > 0.5
        agreed = days.groupby(keys).all()
        marked = list(agreed.index[agreed])
    for file, name in log.sources:
        log.readings[file, f"the unit of the {what} of {name}"] = (file, name) in marked
    if not marked:
        return pd.Series(False, chains.index)
    return pd.Series(pd.MultiIndex.from_frame(chains[keys]).isin(marked), chains.index)


def _in_thousandths(evidence: pd.DataFrame, settings: ReadSettings) -> pd.Series:
    """Prices in thousands would look the same, so it takes a spot or the vendor's habit."""
    confirmed = (evidence.implied / evidence.level).between(500, 2000)
    confirmed |= evidence.level.isna() & (evidence.habit == "thousandths")
    return (1000 * evidence.slope).between(0.5, 1.2) & confirmed & (settings.strike_scale is None)


def _in_coin(evidence: pd.DataFrame, settings: ReadSettings) -> pd.Series:
    """In units of the underlying, ``C - P = 1 - K / F``."""
    level = evidence.implied.fillna(evidence.level)
    ratio, usual = evidence.slope * level, evidence.habit == "coin"
    # At a level near 100 or 1,000, prices in another unit of money would look the same.
    distinct = (np.abs(np.log10(level) - np.log10(level).round()) > 0.08) & evidence.paired
    fits = ratio.between(0.9, 1.1) & distinct | ratio.between(0.15, 1.1) & usual
    fits &= evidence.odd & ~(np.abs(np.log(level / evidence.level)) > 0.5)
    return fits & (settings.price_unit == "auto") & (settings.price_scale is None)


def _from_coin(chains: pd.DataFrame, coin: pd.Series, fitted: Parity, log: Log) -> pd.DataFrame:
    implied = fitted.fits.forward.where(fitted.fits.slope.notna()).to_numpy()[fitted.expiry]
    worth = chains.spot.fillna(chains.forward).fillna(pd.Series(implied, chains.index))
    problem = "premiums are in coin, but there is no spot to convert them. Set dataset.spot."
    refuse(chains[coin & worth.isna() & (chains.price > 0)], problem)
    detail = "premiums are in coin, and are multiplied by the underlying's price"
    log.warn(chains[coin], "unit", "converted", detail)
    worth = worth.where(coin, 1.0)
    return chains.assign(**{name: chains[name] * worth for name in (*_PRICES, "price_unit")})


def _check_strikes(chains: pd.DataFrame) -> None:
    ratio = (chains.strike / chains.spot.fillna(chains.forward)).dropna()
    near = ratio.between(0.2, 5)
    if near.all():
        return
    share = near.groupby([chains.file, chains.underlying]).transform("mean")
    if (share < 0.1).any():
        median = ratio[share < 0.1].median()
        refuse(
            chains.loc[share.index[share < 0.1]],
            f"the strike is not on the scale of the spot: the median ratio is {median:.3g}. If the "
            f"strikes are in another unit, set dataset.strike_scale={_round(1 / median):g}; if the "
            "spot is, correct it or set dataset.columns.spot=''.",
            doubt=True,
        )


def _check_slopes(
    chains: pd.DataFrame, evidence: pd.DataFrame, settings: ReadSettings, log: Log
) -> None:
    odd = evidence[evidence.odd]
    problem = (
        "calls gain on puts as the strike rises, so the two are swapped. Check the column of "
        "types, or set dataset.columns.call_bid and its like."
    )
    log.reject(odd[odd.slope < 0], chains, "scale", problem)
    odd = odd[odd.slope > 0]
    # No two units are this close, so on a lone day it is bad quotes, which cleaning deals with.
    mild = odd.paired & odd.slope.between(0.6, 1.7)
    for rows, keep in ((odd[~mild], False), (odd[mild], True)):
        if rows.empty:
            continue
        ratio = rows.slope.iloc[0] / (1.0 if rows.paired.iloc[0] else 0.5)
        cause = (
            f"prices and strikes are not on one scale: prices change {ratio:.3g} times as fast "
            "with the strike as they must"
        )
        if settings.price_scale == 1:
            log.warn(
                rows,
                "scale",
                "kept",
                f"{cause}, but dataset.price_scale=1 keeps them",
                f"accepted {keep}",
            )
            continue
        prices = _round((settings.price_scale or 1) / ratio)
        strikes = _round((settings.strike_scale or 1) * ratio)
        problem = (
            f"{cause}. If the prices are in another unit, set dataset.price_scale={prices:g}, or "
            "dataset.price_unit=coin for units of the underlying. If the strikes are, set "
            f"dataset.strike_scale={strikes:g}. All files and days must share these units."
        )
        log.reject(rows, chains, "scale", problem, f"ratio {keep}", keep)


def _check_levels(chains: pd.DataFrame, evidence: pd.DataFrame, log: Log) -> None:
    """Some expiry of each day must imply a forward near the given forward or spot."""
    rows = evidence.assign(gap=np.abs(np.log(evidence.implied / evidence.level))).dropna(
        subset="gap"
    )
    rows = rows.loc[rows.groupby(DAY).gap.idxmin()]
    volatile = is_volatility_index(rows.underlying)
    far = rows.gap > np.where(volatile, np.log(5), 0.4 + _HIGHEST_RATE * rows.tau)
    for first in rows[far].head(1).itertuples():
        log.reject(
            rows[far],
            chains,
            "scale",
            f"put-call parity gives a forward of {first.implied:.6g}, which is not on the scale "
            f"of the spot or forward, {first.level:.6g}. Correct that, or set dataset.price_scale "
            "and dataset.strike_scale, or ignore it by dataset.columns.spot=''.",
            "forward",
        )
    # A forward that is given is taken at its word, so it must be closer than a spot.
    allowed = np.where(rows.forward.notna(), 0.02, 0.1 + 0.2 * rows.tau)
    detail = "put-call parity contradicts the given spot or forward; check its date and underlying"
    doubtful = (rows.gap > allowed) & (rows.forward.notna() | ~volatile)
    log.warn(rows[doubtful], "parity", "kept", detail)


def _round(factor: float) -> float:
    """The power of ten that a factor is near, or else the factor to two digits."""
    power = float(10.0 ** np.round(np.log10(factor)))
    return power if power != 1 and 0.6 * power < factor < 1.6 * power else float(f"{factor:.2g}")
