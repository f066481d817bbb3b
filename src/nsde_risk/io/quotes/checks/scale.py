"""Prices, strikes, spot and parity forwards must be on one scale.

Two mismatches are converted: strikes in thousandths, and premiums in coin, which is to say in units
of the underlying. Any other is refused. The evidence is the slopes of ``slopes.py``.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import is_volatility_index
from nsde_risk.io.quotes.checks.log import DAY, QualityLog, place, refuse
from nsde_risk.io.quotes.checks.parity import ParityFit, fit_parity
from nsde_risk.io.quotes.checks.slopes import HIGHEST_RATE, scale_evidence
from nsde_risk.io.quotes.common import SAME_SCALE
from nsde_risk.io.quotes.file_format import Conversion
from nsde_risk.io.quotes.settings import ReadSettings
from nsde_risk.io.quotes.tallies import Tally
from nsde_risk.numerics.groups import Groups

_SOURCE = ["file", "underlying"]
"""A unit is concluded for each file and underlying."""
_SUBJECTS = {"thousandths": "strikes", "coin": "prices"}

_THOUSANDFOLD = (500, 2000)
"""The range of parity's forward over the spot, if strikes are in thousandths."""
_LEAST_THOUSANDTHS_OVER_SPOT = 20
"""A median strike below so many times the spot is not in thousandths."""
_DISCOUNT_RANGE = (0.5, 1.2)
"""The range of the slope of parity once the strikes are divided by 1,000."""
_COIN_SLOPES = (0.9, 1.1)
_USUAL_COIN_SLOPES = (0.15, 1.1)
"""The ranges of slope times level that show coin: in any market, and where coin is usual."""
_LEAST_GAP_TO_POWER = 0.08
"""At a level this near a power of ten, in log10, another unit of money would look like coin."""
_MOST_COIN_GAP = 0.5
"""The largest log ratio of parity's forward to the spot at which premiums may be in coin."""

_MOST_FAR_STRIKES = 0.9
"""A file is refused if more than this share of an underlying's strikes are off the spot's scale."""
_MILD_SLOPES = (0.6, 1.7)
"""No two units are this close, so on a lone day it is bad quotes, which cleaning deals with."""
_AT_THE_MONEY_SLOPE = 0.5

_MOST_GAP = 0.4
_MOST_VOLATILITY_INDEX_GAP = np.log(5)
"""The log ratios of parity's forward to the given level that lose a day; the first adds carry."""
_FORWARD_GAP = 0.02
_SPOT_GAP = 0.1
_SPOT_GAP_A_YEAR = 0.2
"""The log ratios that bring a warning. A forward is taken at its word, so it must be closer."""


def on_one_scale(
    chains: pd.DataFrame,
    settled: Mapping[str, Sequence[Conversion]],
    settings: ReadSettings,
    log: QualityLog,
) -> tuple[pd.DataFrame, ParityFit]:
    """Return the chains with coin and thousandths converted, and the fit of their parity.

    Args:
        settled: the conversions of each file of which these are only some days. The other files'
            are inferred here.

    Raises:
        InputError: for a day that contradicts its file's conversions, or as ``QualityLog.reject``
            does for any other mismatch, naming the key that converts it.
    """
    parity = fit_parity(chains)
    evidence = scale_evidence(chains, parity)
    shown = _units_shown(evidence, settings)
    in_thousandths = _quotes_in("thousandths", chains, evidence, shown, settled)
    in_coin = _quotes_in("coin", chains, evidence, shown, settled)
    in_coin |= (settings.price_unit == "coin") & chains.price.notna()
    if in_thousandths.any() or in_coin.any():
        chains = chains.assign(strike=chains.strike.mask(in_thousandths, chains.strike / 1000))
        detail = "strikes are in thousandths, and are divided by 1,000"
        log.warn(chains[in_thousandths], "unit", "divided by 1000", detail)
        chains = _from_coin(chains, in_coin, parity, log)
        parity = fit_parity(chains)
        evidence = scale_evidence(chains, parity)
    _check_strikes(chains, log)
    _check_slopes(chains, evidence, settings, log)
    _check_levels(chains, evidence, log)
    return chains, parity


def possible_conversions(sample: pd.DataFrame) -> list[Conversion]:
    """Return the conversions that the typical strikes and prices in a file's sample allow."""
    names = sample.underlying.array
    strike_over_level = sample.strike / sample.forward.fillna(sample.spot)
    ratio = strike_over_level.groupby(names).median()
    has_habit = (sample.habit == "thousandths").groupby(names).any()
    # A call is worth less than the underlying, and so are all puts but the deepest in the money.
    price = sample.price.where(sample.price > 0).groupby(names).median()
    is_possible = {
        "thousandths": (ratio > _LEAST_THOUSANDTHS_OVER_SPOT) | (ratio.isna() & has_habit),
        "coin": price < 1,
    }
    return [
        Conversion(unit, name) for unit, rows in is_possible.items() for name in rows.index[rows]
    ]


def conversions_shown(chains: pd.DataFrame, settings: ReadSettings) -> dict[Conversion, bool]:
    """Return whether all of one file's days show each conversion, where any day has evidence."""
    evidence = scale_evidence(chains, fit_parity(chains))
    verdicts: dict[Conversion, bool] = {}
    for unit, shown in _units_shown(evidence, settings).items():
        by_name = _day_shows(evidence, shown).groupby(evidence.underlying).all()
        verdicts |= {Conversion(unit, str(name)): bool(each) for name, each in by_name.items()}
    return verdicts


def _units_shown(evidence: pd.DataFrame, settings: ReadSettings) -> dict[str, pd.Series]:
    """Return for each unit whether each expiry of the evidence shows it."""
    return {
        "thousandths": _shows_thousandths(evidence) & (settings.strike_scale is None),
        "coin": _shows_coin(evidence)
        & (settings.price_unit == "auto" and settings.price_scale is None),
    }


def _shows_thousandths(evidence: pd.DataFrame) -> pd.Series:
    """Prices in thousands would look the same, so it takes a spot or the vendor's habit."""
    is_confirmed = (evidence.implied / evidence.level).between(*_THOUSANDFOLD)
    is_confirmed |= evidence.level.isna() & (evidence.habit == "thousandths")
    return (1000 * evidence.slope).between(*_DISCOUNT_RANGE) & is_confirmed


def _shows_coin(evidence: pd.DataFrame) -> pd.Series:
    """In units of the underlying, ``C - P = 1 - K / F``, so the slope is one over the level."""
    level = evidence.implied.fillna(evidence.level)
    relative_slope = evidence.slope * level
    gap_to_power = np.abs(np.log10(level) - np.log10(level).round())
    is_distinct = (gap_to_power > _LEAST_GAP_TO_POWER) & evidence.paired
    is_proven = relative_slope.between(*_COIN_SLOPES) & is_distinct
    is_usual = relative_slope.between(*_USUAL_COIN_SLOPES) & (evidence.habit == "coin")
    contradicts_spot = np.abs(np.log(level / evidence.level)) > _MOST_COIN_GAP
    return (is_proven | is_usual) & evidence.odd & ~contradicts_spot


def _day_shows(evidence: pd.DataFrame, shown: pd.Series) -> pd.Series:
    """Return for each expiry of the evidence whether most of its day's are ``shown``."""
    days = [evidence[name] for name in (*_SOURCE, "date")]
    return shown.groupby(days).transform("mean") > 0.5


def _quotes_in(
    unit: str,
    chains: pd.DataFrame,
    evidence: pd.DataFrame,
    shown: Mapping[str, pd.Series],
    settled: Mapping[str, Sequence[Conversion]],
) -> pd.Series:
    """Return which quotes have this unit.

    For a settled file, its conversions say so, and each day with evidence must agree. For any
    other, they are the quotes of an underlying whose every day with evidence shows the unit.
    """
    sources = [
        (file, conversion.underlying)
        for file, conversions in settled.items()
        for conversion in conversions
        if conversion.unit == unit
    ]
    if sources or shown[unit].any():
        day_shows = _day_shows(evidence, shown[unit])
        problem = (
            f"the {_SUBJECTS[unit]} are not in {unit}, as those of the file's first days are. Use "
            "one unit throughout the file, or split it where the unit changes."
        )
        refuse(evidence[_is_from(evidence, sources) & ~day_shows], problem)
        all_show = day_shows.groupby([evidence[name] for name in _SOURCE]).all()
        sources += [(file, name) for file, name in all_show.index[all_show] if file not in settled]
    return _is_from(chains, sources)


def _is_from(quotes: pd.DataFrame, sources: list[tuple[str, str]]) -> pd.Series:
    if not sources:
        return pd.Series(False, quotes.index)
    return pd.Series(pd.MultiIndex.from_frame(quotes[_SOURCE]).isin(sources), quotes.index)


def _from_coin(
    chains: pd.DataFrame, in_coin: pd.Series, parity: ParityFit, log: QualityLog
) -> pd.DataFrame:
    """Multiply premiums in coin by the spot, else the given forward, else parity's."""
    fits = parity.fits
    implied = fits.forward.where(fits.slope.notna()).to_numpy()[parity.expiry]
    coin_price = chains.spot.fillna(chains.forward).fillna(pd.Series(implied, chains.index))
    problem = "premiums are in coin, but there is no spot to convert them. Set dataset.spot."
    refuse(chains[in_coin & coin_price.isna() & (chains.price > 0)], problem)
    detail = "premiums are in coin, and are multiplied by the underlying's price"
    log.warn(chains[in_coin], "unit", "converted", detail)
    factor = coin_price.where(in_coin, 1.0)
    amounts = ("price", "bid", "ask", "price_unit")
    return chains.assign(**{name: chains[name] * factor for name in amounts})


def _check_strikes(chains: pd.DataFrame, log: QualityLog) -> None:
    """Refuse a file in which nearly all of an underlying's strikes are far from its spot."""
    ratio = (chains.strike / chains.spot.fillna(chains.forward)).to_numpy()
    has_ratio = ~np.isnan(ratio)
    lowest, highest = SAME_SCALE
    sources = Groups(chains.file, chains.underlying)
    far = np.bincount(sources.number, (ratio < lowest) | (ratio > highest)).astype(int)
    total = np.bincount(sources.number, has_ratio).astype(int)

    is_misread = far > _MOST_FAR_STRIKES * total
    message = ""
    if is_misread.any():
        rows = is_misread[sources.number] & has_ratio
        median = np.median(ratio[rows])
        message = (
            f"{place(chains[rows])}: the strike is not on the scale of the spot: the median ratio "
            f"is {median:.3g}. If the strikes are in another unit, set "
            f"dataset.strike_scale={_round_factor(1 / median):g}; if the spot is, correct it or "
            "set dataset.columns.spot=''."
        )
    names = chains[_SOURCE].iloc[sources.first].itertuples(index=False)
    for number, (file, name) in enumerate(names):
        error = message if is_misread[number] else ""
        tally = Tally(int(far[number]), int(total[number]), _MOST_FAR_STRIKES, error)
        log.tallies.add(("far strikes", file, name), tally)


def _check_slopes(
    chains: pd.DataFrame, evidence: pd.DataFrame, settings: ReadSettings, log: QualityLog
) -> None:
    """Reject the days on which prices change with the strike at an impossible rate."""
    odd = evidence[evidence.odd]
    problem = (
        "calls gain on puts as the strike rises, so the two are swapped. Check the column of "
        "types, or set dataset.columns.call_bid and its like."
    )
    log.reject(odd[odd.slope < 0], chains, "scale", problem)
    odd = odd[odd.slope > 0]
    is_mild = odd.paired & odd.slope.between(*_MILD_SLOPES)
    _reject_slopes(odd[~is_mild], chains, settings, log, keep=False)
    _reject_slopes(odd[is_mild], chains, settings, log, keep=True)


def _reject_slopes(
    odd: pd.DataFrame, chains: pd.DataFrame, settings: ReadSettings, log: QualityLog, *, keep: bool
) -> None:
    """Reject the days of these expiries, and name the factor that would convert the first."""
    if odd.empty:
        return
    right_slope = 1.0 if odd.paired.iloc[0] else _AT_THE_MONEY_SLOPE
    ratio = odd.slope.iloc[0] / right_slope
    cause = (
        f"prices and strikes are not on one scale: prices change {ratio:.3g} times as fast "
        "with the strike as they must"
    )
    if settings.price_scale == 1:
        detail = f"{cause}, but dataset.price_scale=1 keeps them"
        log.warn(odd, "scale", "kept", detail, topic=f"accepted {keep}")
        return
    price_scale = _round_factor((settings.price_scale or 1) / ratio)
    strike_scale = _round_factor((settings.strike_scale or 1) * ratio)
    problem = (
        f"{cause}. If the prices are in another unit, set dataset.price_scale={price_scale:g}, or "
        "dataset.price_unit=coin for units of the underlying. If the strikes are, set "
        f"dataset.strike_scale={strike_scale:g}. All files and days must share these units."
    )
    log.reject(odd, chains, "scale", problem, topic=f"ratio {keep}", keep=keep)


def _check_levels(chains: pd.DataFrame, evidence: pd.DataFrame, log: QualityLog) -> None:
    """Require some expiry of each day to imply a forward near the given forward or spot."""
    gap = np.abs(np.log(evidence.implied / evidence.level))
    expiries = evidence.assign(gap=gap).dropna(subset="gap")
    nearest = expiries.loc[expiries.groupby(DAY).gap.idxmin()]
    on_volatility = is_volatility_index(nearest.underlying)
    with_carry = _MOST_GAP + HIGHEST_RATE * nearest.tau
    far = nearest[nearest.gap > np.where(on_volatility, _MOST_VOLATILITY_INDEX_GAP, with_carry)]
    if len(far):
        first = far.iloc[0]
        problem = (
            f"put-call parity gives a forward of {first.implied:.6g}, which is not on the scale "
            f"of the spot or forward, {first.level:.6g}. Correct that, or set dataset.price_scale "
            "and dataset.strike_scale, or ignore it by dataset.columns.spot=''."
        )
        log.reject(far, chains, "scale", problem, topic="forward")

    has_forward = nearest.forward.notna()
    allowed = np.where(has_forward, _FORWARD_GAP, _SPOT_GAP + _SPOT_GAP_A_YEAR * nearest.tau)
    is_contradicted = (nearest.gap > allowed) & (has_forward | ~on_volatility)
    detail = "put-call parity contradicts the given spot or forward; check its date and underlying"
    log.warn(nearest[is_contradicted], "parity", "kept", detail)


def _round_factor(factor: float) -> float:
    """Return the power of ten that a factor is near, or else the factor to two digits."""
    power = float(10.0 ** np.round(np.log10(factor)))
    is_near = power != 1 and 0.6 * power < factor < 1.6 * power
    return power if is_near else float(f"{factor:.2g}")
