"""From one table of any layout to listed quotes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.data.names import underlying_name
from nsde_risk.data.quotes import layouts
from nsde_risk.data.quotes.common import carry_columns, check_scale, quote_frame
from nsde_risk.data.quotes.fields import Fields

if TYPE_CHECKING:
    pass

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
    check_scale(fields, "strike", strike, spot)
    has_root = fields.has("root")
    columns = {
        "expiry": (dates + np.round(days).astype("timedelta64[D]")).astype("datetime64[s]"),
        "tau": tau,
        "strike": strike,
        "root": fields.table.labels(fields.columns["root"], spell=underlying_name)
        if has_root
        else fields.contract_part(1).array,
        **carry_columns(fields, tau, spot),
    }
    parts = [quote_frame(fields, dates, names, spot, columns | side) for side in sides]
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
