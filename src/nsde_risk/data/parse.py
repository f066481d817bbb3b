"""From one table of any layout to surface quotes or listed quotes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.data import layouts, units
from nsde_risk.data.fields import Fields, repeated
from nsde_risk.data.text import underlying_name

if TYPE_CHECKING:
    from nsde_risk.arrays import Floats

_PRICES = tuple(
    f"{side}{role}" for side in ("", "call_", "put_") for role in ("price", "bid", "ask")
)
_EUROPEAN_INDICES = frozenset(
    {"SPX", "SPXW", "XSP", "NDX", "RUT", "DJX", "VIX", "XEO", "MXEA", "MXEF"}
)
_STYLES = {"american": True, "european": False, "a": True, "e": False, "?": False}


def kind_of(fields: Fields) -> str:
    """``surface``, ``chain``, ``zero curve`` or ``forward curve``."""
    if fields.layout is layouts.BLOOMBERG:
        return "surface"
    on_grid = fields.has("iv") and (fields.has("delta", "moneyness") or not fields.has("type"))
    if fields.has(*_PRICES) and (fields.has("expiry") or not on_grid):
        return "chain"
    if not fields.has("iv", "strike", "delta", "moneyness", "type", "spot"):
        if fields.has("forward"):
            return "forward curve"
        if fields.has("rate"):
            return "zero curve"
    listed = fields.has("expiry") and not fields.has("days", "tau", "tenor", "delta", "moneyness")
    return "chain" if listed else "surface"


def parse_surface(fields: Fields) -> pd.DataFrame:
    """The columns of ``Quotes.surfaces``, and ``dividends`` (the yield, for the forward)."""
    if fields.layout is layouts.BLOOMBERG:
        return _bloomberg(fields)
    if not fields.has("iv"):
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
    if not fields.has("spot") and np.isnan(spot).all():
        fields.lacks("spot", "the spot", "; for one day's quotes, set dataset.spot")
    _check_scale(fields, "strike", strike, spot)
    placed = ~np.isnan(strike) | ~np.isnan(moneyness)
    delta = units.call_deltas(fields, placed)
    iv = units.volatilities(fields, dates, names)
    role = next(role for role in ("delta", "moneyness", "strike") if fields.has(role))
    fields.refuse(~placed & np.isnan(delta) & ~np.isnan(iv), role, "is missing.")

    # A column that was computed from another does not name the points of a grid.
    if _is_derived(delta, moneyness) or _is_derived(delta, strike):
        delta = np.full(len(delta), np.nan)
    if _is_derived(moneyness, strike):
        moneyness = np.full(len(delta), np.nan)
    columns = {"days": days, "iv": iv, "delta": delta, "moneyness": moneyness, "strike": strike}
    return _frame(fields, dates, names, spot, columns | _carry(fields, days / 365, spot))


def _is_derived(label: Floats, other: Floats) -> bool:
    if np.isnan(label).all() or np.isnan(other[~np.isnan(label)]).any():
        return False
    return len(pd.unique(label)) > len(pd.unique(other))


def _base_level(fields: Fields, dates: Any, names: Any, days: Floats, level: Floats) -> Floats:
    """IVolatility has no spot, but sets its strikes at steps from the day's level."""
    fields.note("spot", "assumed", "no spot column; the shortest expiry's central strike is used")
    shortest = pd.Series(days).groupby([dates, names]).transform("min").to_numpy()
    levels = pd.Series(np.where(days == shortest, level, np.nan))
    return np.asarray(levels.groupby([dates, names]).transform("median"))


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
        }
        parts.append(_frame(view, dates, names, spot, values | _carry(view, days / 365, spot)))
    return pd.concat(parts).sort_values("row", kind="stable")


def parse_chain(fields: Fields, *, dated: bool) -> pd.DataFrame:
    """The columns of ``Quotes.chains``, and ``dividends`` (the yield, for the forward)."""
    if not fields.has("strike"):
        fields.lacks("strike", "the strike")
    if not fields.has(*_PRICES):
        fields.lacks("price", "the option's price, or its bid and ask", " (or bid and ask)")
    dates, names = fields.dates(needed=dated or fields.has("expiry")), fields.underlyings()
    days, spot = fields.days(dates), fields.spots(dates, names)
    if not fields.has("spot") and np.isnan(spot).all():
        fields.note("spot", "read as missing", "no spot column, and dataset.spot is not set")
    in_years = fields.has("tau") and not fields.has("expiry", "days")
    tau = fields.numbers("tau") if in_years else days / 365
    if fields.has("price", "bid", "ask") or not fields.has(*_PRICES[3:]):
        sides = [{"is_call": fields.is_call(), **_prices(fields, "")}]
    else:
        sides = [
            {"is_call": side == "call_", **_prices(fields, side)}
            for side in ("call_", "put_")
            if fields.has(f"{side}price", f"{side}bid", f"{side}ask")
        ]
    strike = fields.strikes(required=True)
    # OptionMetrics stores strikes in thousandths, which many users have divided out already.
    if fields.layout is layouts.OPTIONMETRICS_PRICES and not np.any(
        sides[0]["price"] > 0.003 * strike.max()
    ):
        strike = strike / 1000
        fields.note("unit", "divided by 1000", "OptionMetrics strikes are in thousandths")
    _check_scale(fields, "strike", strike, spot)
    has_root = fields.has("root")
    columns = {
        "expiry": (dates + np.round(days).astype("timedelta64[D]")).astype("datetime64[s]"),
        "tau": tau,
        "strike": strike,
        "root": fields.table.labels(fields.columns["root"], spell=underlying_name)
        if has_root
        else fields.contract_part(1).array,
        **_carry(fields, tau, spot),
    }
    parts = [_frame(fields, dates, names, spot, columns | side) for side in sides]
    quotes = pd.concat(parts).sort_values("row", kind="stable") if len(parts) > 1 else parts[0]
    if fields.layout is layouts.FORWARD_CALLS:
        quotes["discount"] = 1.0
        if fields.has("side"):
            return _mid_rows(fields, quotes)
    return quotes


def _prices(fields: Fields, side: str) -> dict[str, Any]:
    if not fields.has(f"{side}price"):
        for role in (f"{side}bid", f"{side}ask"):
            if not fields.has(role):
                fields.lacks(role, f"the {role.replace('_', ' ')}")
    price, bid, ask = (fields.numbers(f"{side}{role}") for role in ("price", "bid", "ask"))
    mid = (bid + ask) / 2
    # A last price can be days old, so it stands in only where there is no market.
    price = np.where(((ask > 0) & ~np.isnan(bid)) | np.isnan(price), mid, price)
    return {"price": price, "bid": bid, "ask": ask}


def _mid_rows(fields: Fields, quotes: pd.DataFrame) -> pd.DataFrame:
    """One quote for each mid row. A bid or an ask row belongs to it only at the same strike."""
    sides = fields.table.choices(fields.columns["side"], {s: s for s in ("mid", "bid", "ask")})
    if not (sides == "mid").any():
        fields.refuse(sides != "mid", "side", "is not mid, and the file has no mid rows.")
    key = ["date", "underlying", "tau", "strike"]
    mids = quotes[sides == "mid"].copy()
    for side in ("bid", "ask"):
        rows = quotes.loc[sides == side, [*key, "price"]].drop_duplicates(key)
        mids[side] = mids[key].merge(rows, on=key, how="left")["price"].to_numpy()
    unused = len(quotes) - len(mids) - int(mids[["bid", "ask"]].notna().sum().sum())
    detail = "bid and ask rows at other strikes than the mid rows"
    fields.note("bid_ask", "ignored", detail, max(unused, 0))
    return mids


def is_american(fields: Fields, quotes: pd.DataFrame) -> bool:
    """As the file says, else as is usual for the US listings that some layouts hold."""
    if fields.has("exercise"):
        return bool(fields.table.choices(fields.columns["exercise"], _STYLES).any())
    if fields.layout in (layouts.OPTIONSDX, layouts.CBOE_1545, layouts.CBOE_CLOSE):
        return any(n.split("_")[0] not in _EUROPEAN_INDICES for n in quotes["underlying"].unique())
    return False


def _carry(fields: Fields, tau: Floats, spot: Floats) -> dict[str, Any]:
    rate, dividends = units.rates_and_yields(fields)
    forward, discount = fields.levels("forward"), fields.levels("discount")
    _check_scale(fields, "forward", forward, spot)
    fields.refuse((discount > 2) | (discount < 0.01), "discount", "is not a discount factor.")
    discount = np.where(np.isnan(discount), np.exp(-rate * tau), discount)
    return {"forward": forward, "discount": discount, "dividends": dividends}


def _check_scale(fields: Fields, role: str, values: Floats, spot: Floats) -> None:
    """Strikes or forwards in another unit than the spot would give plausible, wrong results."""
    ratio = values / spot
    known = ~np.isnan(ratio)
    if known.any() and not 0.2 < np.median(ratio[known]) < 5:
        advice = " If it is relative to spot, set dataset.columns.moneyness to its name."
        fields.refuse(
            (ratio <= 0.2) | (ratio >= 5),
            role,
            f"is not on the scale of the spot: the median ratio is {np.median(ratio[known]):.3g}."
            + (advice if role == "strike" else ""),
        )


def _frame(
    fields: Fields, dates: Any, names: Any, spot: Floats, rest: dict[str, Any]
) -> pd.DataFrame:
    table = fields.table
    keys = {"date": dates.astype("datetime64[s]"), "underlying": names, "spot": spot}
    origin = {"file": repeated(table.name, len(table)), "row": table.rows}
    return pd.DataFrame(keys | rest | origin, copy=False)
