"""From one table of any layout to surface quotes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.io.quotes import fx, layouts, units
from nsde_risk.io.quotes.common import carry_columns, check_scale, quote_frame
from nsde_risk.io.quotes.fields import Fields, repeated

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Floats


def parse_surface(fields: Fields) -> pd.DataFrame:
    """The columns of ``Quotes.surfaces``, and those that the reader needs to complete them.

    These are ``dividends`` (the yield), ``time``, and a ``signed_delta`` with its ``convention``.
    """
    if fields.layout is layouts.LABELLED:
        return fx.parse_labelled(fields)
    if fields.layout is layouts.BLOOMBERG:
        return _bloomberg(fields)
    if not fields.has_iv:
        fields.lacks("iv", "the implied volatility (iv)", " (or price, for listed quotes)")
    if not fields.has("delta", "moneyness", "strike"):
        fields.lacks("strike", "the delta, moneyness or strike", " (or delta, or moneyness)")
    if fields.has("days", "tau", "tenor"):  # constant maturities win over the dates they fall on
        fields.columns.pop("expiry", None)
    dates, names = fields.dates(), fields.underlyings()
    days = np.round(fields.days(dates), 6)
    days = np.where(np.abs(days - np.round(days)) < 0.02, np.round(days), days)  # rounded years
    spot, strike = fields.spots(dates, names), fields.strikes(required=False)
    if fields.layout is layouts.IVOLATILITY:
        moneyness = 1 + np.where(fields.is_call(), 1, -1) * fields.numbers("distance") / 100
        if np.isnan(spot).all() and fields.has("strike"):
            spot = _base_level(fields, dates, names, days, strike / moneyness)
    else:
        moneyness = units.moneyness(fields, strike / spot)
        if not fields.has("spot") and np.isnan(spot).all() and fields.has("strike"):
            spot = _base_level(fields, dates, names, days, strike / moneyness)
            _check_base(fields, dates, names, days, strike / moneyness)
    if not fields.has("spot") and np.isnan(spot).all():
        fields.lacks("spot", "the spot", "; for one day's quotes, set dataset.spot")
    check_scale(fields, "strike", strike, spot)
    placed = ~np.isnan(strike) | ~np.isnan(moneyness)
    signed = units.signed_deltas(fields, placed)
    # Rounded, so that the 90-delta put and the 10-delta call are the same point.
    delta = np.where(signed < 0, np.round(1 + signed, 12), signed)
    iv = units.volatilities(fields, dates, names)
    role = next(role for role in ("delta", "moneyness", "strike") if fields.has(role))
    fields.refuse(~placed & np.isnan(delta) & ~np.isnan(iv), role, "is missing.")

    # A column that was computed from another does not name the points of a grid.
    if _is_derived(delta, moneyness) or _is_derived(delta, strike):
        delta = np.full(len(delta), np.nan)
    if _is_derived(moneyness, strike):
        moneyness = np.full(len(delta), np.nan)
    columns = {"days": days, "iv": iv, "delta": delta, "moneyness": moneyness, "strike": strike}
    columns |= {"signed_delta": signed, **carry_columns(fields, days / 365, spot)}
    convention = fields.settings.delta_convention or fields.layout.delta
    return quote_frame(fields, dates, names, spot, columns).assign(convention=convention)


def _is_derived(label: Floats, other: Floats) -> bool:
    if np.isnan(label).all() or np.isnan(other[~np.isnan(label)]).any():
        return False
    return len(pd.unique(label)) > len(pd.unique(other))


def _base_level(fields: Fields, dates: Any, names: Any, days: Floats, level: Floats) -> Floats:
    """The spot of a file that has none, but sets its strikes at steps from the day's level."""
    if np.isnan(level).all():
        return level
    fields.note("spot", "assumed", "no spot column; the shortest expiry's central strike is used")
    shortest = pd.Series(days).groupby([dates, names]).transform("min").to_numpy()
    levels = pd.Series(np.where(days == shortest, level, np.nan))
    return np.asarray(levels.groupby([dates, names]).transform("median"))


def _check_base(fields: Fields, dates: Any, names: Any, days: Floats, level: Floats) -> None:
    usual = pd.Series(level).groupby([dates, names, days]).transform("median").to_numpy()
    problem = "is not strike over spot, and there is no spot column. Set dataset.spot."
    fields.refuse(np.abs(level / usual - 1) > 0.02, "moneyness", problem)


def _bloomberg(fields: Fields) -> pd.DataFrame:
    dates, count, parts = fields.dates(), len(fields.table), []
    for point in layouts.bloomberg_fields(fields.table):
        columns = (
            fields.columns | {"iv": point.column} | ({"spot": point.spot} if point.spot else {})
        )
        view = replace(fields, columns=columns)
        names = repeated(point.underlying, count) if point.underlying else view.underlyings()
        spot = view.spots(dates, names)
        if not view.has("spot") and np.isnan(spot).all():
            view.lacks("spot", f"the spot of {names[0]} (PX_LAST_{names[0]})")
        days = np.full(count, float(point.days))
        values = {
            "days": days,
            "iv": units.volatilities(view, dates, names, usual="percent"),
            "delta": np.nan,
            "moneyness": point.moneyness,
            "strike": np.nan,
            "signed_delta": np.nan,
            "convention": "forward",
        }
        parts.append(
            quote_frame(view, dates, names, spot, values | carry_columns(view, days / 365, spot))
        )
    return pd.concat(parts).sort_values("row", kind="stable")
