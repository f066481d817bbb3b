"""From one table of any layout to surface quotes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.io.quotes import fx, layouts, units
from nsde_risk.io.quotes.common import carry_columns, check_has_spot, check_scale, quote_frame
from nsde_risk.io.quotes.expiries import days_to_expiry
from nsde_risk.io.quotes.fields import QuoteFields, Texts, repeated
from nsde_risk.io.quotes.underlyings import underlying_names

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Dates, Floats

_ROUNDED_YEARS_IN_DAYS = 0.02
"""Days this near a whole number come from years that were rounded, and are made whole."""
_SAME_BASE = 0.02
"""How far strike over moneyness may stray within an expiry, if it is to stand in for the spot."""


def parse_surface(fields: QuoteFields) -> pd.DataFrame:
    """Return a table's quotes, with the columns of ``Quotes.surfaces`` and a few more.

    These are ``dividends`` (the yield), ``time``, and a ``signed_delta`` with its ``convention``.
    """
    if fields.layout is layouts.LABELLED:
        return fx.parse_labelled(fields)
    if fields.layout is layouts.BLOOMBERG:
        return _parse_bloomberg(fields)
    if not fields.has_iv:
        fields.lacks("iv", "the implied volatility (iv)", " (or price, for listed quotes)")
    if not fields.has("delta", "moneyness", "strike"):
        fields.lacks("strike", "the delta, moneyness or strike", " (or delta, or moneyness)")
    if fields.has("days", "tau", "tenor"):  # constant maturities win over the dates they fall on
        fields.columns.pop("expiry", None)
    dates = fields.dates()
    names = underlying_names(fields)
    days = np.round(days_to_expiry(fields, dates), 6)
    days = np.where(np.abs(days - np.round(days)) < _ROUNDED_YEARS_IN_DAYS, np.round(days), days)
    spot, strike, moneyness = _spot_strike_and_moneyness(fields, dates, names, days)

    is_placed = ~np.isnan(strike) | ~np.isnan(moneyness)
    signed_delta = units.signed_deltas(fields, is_placed)
    # Rounded, so that the 90-delta put and the 10-delta call are the same point.
    delta = np.where(signed_delta < 0, np.round(1 + signed_delta, 12), signed_delta)
    iv = units.volatilities(fields, dates, names)
    coordinate = next(role for role in ("delta", "moneyness", "strike") if fields.has(role))
    fields.refuse(~is_placed & np.isnan(delta) & ~np.isnan(iv), coordinate, "is missing.")

    # A column that was computed from another does not name the points of a grid.
    if _is_derived(delta, moneyness) or _is_derived(delta, strike):
        delta = np.full(len(delta), np.nan)
    if _is_derived(moneyness, strike):
        moneyness = np.full(len(delta), np.nan)
    columns = {"days": days, "iv": iv, "delta": delta, "moneyness": moneyness, "strike": strike}
    columns |= {"signed_delta": signed_delta, **carry_columns(fields, days / 365, spot)}
    convention = fields.settings.delta_convention or fields.layout.delta
    return quote_frame(fields, dates, names, spot, columns).assign(convention=convention)


def _spot_strike_and_moneyness(
    fields: QuoteFields, dates: Dates, names: Texts, days: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return these three. In a file without spots, strike over moneyness stands in for them."""
    spot = fields.spots(dates, names)
    strike = fields.strikes(required=False)
    needs_base = np.isnan(spot).all() and fields.has("strike")
    if fields.layout is layouts.IVOLATILITY:
        sign = np.where(fields.is_call(), 1, -1)
        moneyness = 1 + sign * fields.numbers("distance") / 100
        if needs_base:
            spot = _base_level(fields, dates, names, days, strike / moneyness)
    else:
        moneyness = units.moneyness(fields, strike / spot)
        if needs_base and not fields.has("spot"):
            spot = _base_level(fields, dates, names, days, strike / moneyness)
            _check_base(fields, dates, names, days, strike / moneyness)
    check_has_spot(fields, spot)
    check_scale(fields, "strike", strike, spot)
    return spot, strike, moneyness


def _is_derived(coordinate: Floats, other: Floats) -> bool:
    """Return whether a coordinate has more distinct values than another that is always there."""
    is_given = ~np.isnan(coordinate)
    if not is_given.any() or np.isnan(other[is_given]).any():
        return False
    return len(pd.unique(coordinate)) > len(pd.unique(other))


def _base_level(
    fields: QuoteFields, dates: Dates, names: Texts, days: Floats, level: Floats
) -> Floats:
    """Return each day's median ``level`` at its shortest expiry, for a file that has no spot."""
    if np.isnan(level).all():
        return level
    fields.note("spot", "assumed", "no spot column; the shortest expiry's central strike is used")
    shortest = pd.Series(days).groupby([dates, names]).transform("min").to_numpy()
    levels = pd.Series(np.where(days == shortest, level, np.nan))
    return np.asarray(levels.groupby([dates, names]).transform("median"))


def _check_base(
    fields: QuoteFields, dates: Dates, names: Texts, days: Floats, level: Floats
) -> None:
    """Refuse a moneyness by which the strikes of one expiry imply different levels."""
    median = pd.Series(level).groupby([dates, names, days]).transform("median").to_numpy()
    problem = "is not strike over spot, and there is no spot column. Set dataset.spot."
    fields.refuse(np.abs(level / median - 1) > _SAME_BASE, "moneyness", problem)


def _parse_bloomberg(fields: QuoteFields) -> pd.DataFrame:
    """Return the quotes of a table that has a column for each expiry and moneyness."""
    dates = fields.dates()
    count = len(fields.table)
    parts = []
    for point in layouts.bloomberg_fields(fields.table):
        view = replace(fields, columns=fields.columns | {"iv": point.column})
        if point.spot:
            view.columns["spot"] = point.spot
        names = repeated(point.underlying, count) if point.underlying else underlying_names(view)
        spot = view.spots(dates, names)
        if not view.has("spot") and np.isnan(spot).all():
            view.lacks("spot", f"the spot of {names[0]} (PX_LAST_{names[0]})")
        days = np.full(count, float(point.days))
        columns = {
            "days": days,
            "iv": units.volatilities(view, dates, names, usual="percent"),
            "delta": np.nan,
            "moneyness": point.moneyness,
            "strike": np.nan,
            "signed_delta": np.nan,
            "convention": "forward",
            **carry_columns(view, days / 365, spot),
        }
        parts.append(quote_frame(view, dates, names, spot, columns))
    return pd.concat(parts).sort_values("row", kind="stable")
