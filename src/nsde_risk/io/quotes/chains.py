"""From one table of any layout to listed quotes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.names import is_adjusted_root
from nsde_risk.io.quotes import layouts, units
from nsde_risk.io.quotes.checks.log import Log, refuse
from nsde_risk.io.quotes.common import carry_columns, quote_frame
from nsde_risk.io.quotes.fields import Fields
from nsde_risk.io.tables.columns import Doubt
from nsde_risk.io.tables.text import keyword

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Floats

_PRICES = tuple(
    f"{side}{role}" for side in ("", "call_", "put_") for role in ("price", "bid", "ask")
)
_COINS = ("BTC", "ETH")
_NO_PRICE = 9e18
"""Databento writes the largest 64-bit integer where there is no price."""


def kind_of(fields: Fields) -> str:
    """``surface``, ``chain``, ``zero curve`` or ``forward curve``."""
    if fields.layout in (layouts.BLOOMBERG, layouts.LABELLED):
        return "surface"
    on_grid = fields.has("iv") and (fields.has("delta", "moneyness") or not fields.has("type"))
    if fields.has(*_PRICES) and (fields.has("expiry") or not on_grid):
        return "chain"
    if fields.has("call_iv", "put_iv") or (
        fields.has("iv", "bid_iv", *_PRICES) and fields.has_symbols
    ):
        return "chain"
    if not fields.has("iv", "strike", "delta", "moneyness", "type", "spot"):
        if fields.has("forward"):
            return "forward curve"
        if fields.has("rate"):
            return "zero curve"
    dated = fields.has("expiry") or fields.settings.expiry is not None
    listed = dated and not fields.has("days", "tau", "tenor", "delta", "moneyness")
    return "chain" if listed else "surface"


def parse_chain(fields: Fields, *, dated: bool) -> pd.DataFrame:
    """The columns of ``Quotes.chains``, ``dividends`` (the yield), ``time`` and ``habit``."""
    if not fields.has("strike") and not fields.has_symbols:
        fields.lacks("strike", "the strike")
    if not (fields.has(*_PRICES, "call_iv", "put_iv") or fields.has_iv):
        fields.lacks("price", "the option's price, or its bid and ask", " (or bid and ask)")
    fields, futures = _options_and_futures(fields)
    in_days = fields.has("days", "tau", "tenor") and not (
        fields.has("expiry") or fields.has_symbols
    )
    dates, names = fields.dates(needed=dated or not in_days), fields.underlyings(listed=True)
    days, spot = fields.days(dates), fields.spots(dates, names)
    if not fields.has("spot") and np.isnan(spot).all():
        fields.note("spot", "read as missing", "no spot column, and dataset.spot is not set")
    in_years = fields.has("tau") and not fields.has("expiry", "days")
    tau = fields.numbers("tau") if in_years else days / 365
    sides = _sides(fields, dates, names)
    in_coin = names.isin(_COINS) | np.asarray(fields.symbols["venue"] == "crypto")
    columns = {
        "expiry": (dates + np.round(days).astype("timedelta64[D]")).astype("datetime64[s]"),
        "tau": tau,
        "strike": _strikes(fields, sides[0]["price"]),
        "root": fields.roots(),
        "price_unit": fields.settings.price_scale or 1.0,
        "habit": pd.array([fields.layout.habit, "coin"], dtype="str").take(in_coin.astype(int)),
        **carry_columns(fields, tau, spot),
    }
    parts = [quote_frame(fields, dates, names, spot, columns | side) for side in sides]
    quotes = pd.concat(parts).sort_values("row", kind="stable") if len(parts) > 1 else parts[0]
    quotes = _without_adjusted(fields, quotes)
    if futures is not None:
        quotes = _with_futures(quotes, futures)
    if fields.columns.get("future", "") == fields.columns.get("spot"):
        quotes = _spots_as_forwards(fields, quotes)
    if fields.layout is layouts.FORWARD_CALLS:
        quotes["discount"] = 1.0
        if fields.has("side"):
            return _mid_rows(fields, quotes)
    return quotes


def _without_adjusted(fields: Fields, quotes: pd.DataFrame) -> pd.DataFrame:
    """An adjusted contract delivers something else, so its price says nothing of the smile."""
    numbered = [root for root in quotes["root"].unique() if root[-1:].isdigit()]
    pairs = quotes.loc[quotes["root"].isin(numbered), ["root", "underlying"]].drop_duplicates()
    for root, name in pairs.itertuples(index=False):
        if is_adjusted_root(root, name):
            adjusted = (quotes["root"] == root) & (quotes["underlying"] == name)
            if adjusted.all():
                raise Doubt(
                    f"{fields.table.name} has only options of the adjusted root {root}, which do "
                    f"not deliver what the standard ones on {name} do.",
                    fields.table.name,
                )
            detail = f"options of the adjusted root {root} are other contracts, and are left out"
            fields.warn("adjusted_root", "dropped", detail, int(adjusted.sum()))
            quotes = quotes[~adjusted]
    return quotes


def _options_and_futures(fields: Fields) -> tuple[Fields, Fields | None]:
    """Exchanges list futures, and sometimes the underlying, among the options."""
    if fields.has("type"):
        words = pd.Series(fields.table.labels(fields.columns["type"], spell=layouts.type_word))
        if words.isin(fields.settings.option_types).all():
            return fields, None
        kind = words.map(layouts.NOT_OPTIONS)
        if fields.has("strike") and (words == "").any():
            kind = kind.mask((words == "") & ~(fields.numbers("strike") > 0), "future")
    elif fields.has_symbols and not fields.has("strike"):
        symbols = fields.table.cells[fields.columns[fields.symbol_role]].astype("str")
        other = symbols.str.fullmatch(r"[A-Z_]+-(PERPETUAL|\d\d?[A-Z]{3}\d\d)")
        kind = other.map({True: "underlying"})
    else:
        return fields, None
    option, future = np.asarray(kind.isna()), np.asarray(kind == "future")
    if not option.any():
        raise Doubt(f"{fields.table.name} has no rows of options.", fields.table.name)
    if option.all():
        return fields, None
    options, futures = (replace(fields, table=fields.table.only(rows)) for rows in (option, future))
    expiries = futures.table.labels(fields.columns["expiry"]) if fields.has("expiry") else [""]
    if bool(future.any()) and fields.table.concluded("the expiries of futures", "" in expiries):
        future = np.zeros_like(future)
    fields.note(
        "not_options", "skipped", "rows that are not options", int((~option & ~future).sum())
    )
    detail = "futures give the forwards of the options that expire with them"
    fields.note("forward", "filled", detail, int(future.sum()))
    return options, futures if future.any() else None


def _with_futures(quotes: pd.DataFrame, futures: Fields) -> pd.DataFrame:
    dates = futures.dates()
    keys = {"date": dates.astype("datetime64[s]"), "underlying": futures.underlyings(listed=True)}
    keys |= {"tau": futures.days(dates) / 365, "time": futures.times()}
    price = _prices(futures, "")["price"] / (futures.settings.price_scale or 1.0)
    table = pd.DataFrame(keys).assign(forward=np.where(price > 0, price, np.nan))
    table = table.groupby(list(keys), dropna=False, as_index=False).forward.median()
    forward = quotes[list(keys)].merge(table, how="left", on=list(keys)).forward.to_numpy()
    return quotes.assign(forward=np.where(quotes.forward.isna(), forward, quotes.forward))


def _spots_as_forwards(fields: Fields, quotes: pd.DataFrame) -> pd.DataFrame:
    """Deribit's "underlying price" is each expiry's future, unless the user has replaced it."""
    spots = quotes.groupby(["date", "underlying", "time"], dropna=False).spot
    varies = (spots.transform("max") > 1.001 * spots.transform("min")) & quotes.forward.isna()
    detail = "the underlying's price differs by expiry, so it is the forward"
    fields.note("forward", "assumed", detail, int(varies.sum()))
    forward = np.where(varies, quotes.spot, quotes.forward)
    return quotes.assign(forward=forward, spot=np.where(varies, np.nan, quotes.spot))


def _strikes(fields: Fields, price: Floats) -> Floats:
    strike = fields.strikes(required=True)
    if fields.settings.strike_scale is not None and fields.has("strike"):
        return strike * fields.settings.strike_scale
    # OptionMetrics stores strikes in thousandths, which many users have divided out already.
    if fields.layout is layouts.OPTIONMETRICS_PRICES and not np.any(price > 0.003 * strike.max()):
        fields.note("unit", "divided by 1000", "OptionMetrics strikes are in thousandths")
        return strike / 1000
    if (
        fields.has_symbols
        and np.nanmedian(strike / fields.symbols["strike"].to_numpy()).round() == 1000
    ):
        fields.note("unit", "divided by 1000", "the symbols show that strikes are in thousandths")
        return strike / 1000
    return strike


def _sides(fields: Fields, dates: Any, names: Any) -> list[dict[str, Any]]:
    """``is_call, price, bid, ask, given_iv``: once, or twice for a call and a put on each row."""
    roles = ("price", "bid", "ask") if fields.has(*_PRICES) else ("iv",)
    sides = [s for s in ("call_", "put_") if fields.has(*(s + role for role in roles))]
    found = []
    for side in [""] if fields.has(*roles) or not sides else sides:
        untyped = roles == ("iv",) and not (fields.has("type") or fields.has_symbols)
        is_call = side == "call_" if side else untyped or fields.is_call()
        if roles == ("iv",):
            view = replace(fields, columns={"iv": fields.columns[f"{side}iv"]}) if side else fields
            quoted = dict.fromkeys(("price", "bid", "ask"), np.full(len(dates), np.nan))
            quoted["given_iv"] = units.volatilities(view, dates, names)
        else:
            quoted = _current(fields, _prices(fields, side), dates, names, side)
        found.append({"is_call": is_call, "given_iv": np.nan, **quoted})
    return found


def _prices(fields: Fields, side: str) -> dict[str, Floats]:
    if not fields.has(f"{side}price"):
        for role in (f"{side}bid", f"{side}ask"):
            if not fields.has(role):
                fields.lacks(role, f"the {role.replace('_', ' ')}")
    scale = fields.settings.price_scale or 1.0
    given = (fields.numbers(f"{side}{role}") for role in ("price", "bid", "ask"))
    price, bid, ask = (np.where(values >= _NO_PRICE, np.nan, values) * scale for values in given)
    bid, ask = np.maximum(bid, 0.0), np.maximum(ask, 0.0)  # brokers write -1 for no quote
    mid = (bid + ask) / 2
    if fields.layout.marked and keyword(fields.columns.get("price", "")) == "markprice":
        mid = np.where((bid <= price) & (price <= ask), price, mid)
    # A last price can be days old, so it stands in only where there is no market.
    price = np.where(((ask > 0) & ~np.isnan(bid)) | np.isnan(price), mid, price)
    return {"price": price, "bid": bid, "ask": ask}


def _current(
    fields: Fields, quoted: dict[str, Floats], dates: Any, names: Any, side: str
) -> dict[str, Floats]:
    """Last prices where a day has no market, as after hours, but only that day's trades."""
    price, bid, ask = quoted.values()
    of_side = f" of {side[:-1]}s" if side else ""
    unquoted = (ask == 0) & (bid == 0) & (price > 0)
    if unquoted.any():
        share = pd.Series(unquoted).where(price > 0).astype(float)
        closed = unquoted & (share.groupby([dates, names]).transform("mean").to_numpy() >= 0.8)
        detail = f"bids and asks{of_side} are zero, as after hours, so the last prices are used"
        fields.warn("no_market", "last price", detail, int(closed.sum()))
        bid, ask = np.where(closed, np.nan, bid), np.where(closed, np.nan, ask)
    by_last = np.isnan(bid + ask) & (price > 0)
    if fields.has("last_trade") and by_last.any():
        traded = fields.table.any_dates(fields.columns["last_trade"], bool(fields.layout.day_first))
        # For futures options the header may mean the expiry, which is never in the past.
        latest = pd.Series(traded).where(traded <= dates).groupby([dates, names]).transform("max")
        old = by_last & (traded < latest.to_numpy())
        detail = f"last prices{of_side} of earlier days are no quotes"
        fields.warn("old_trade", "dropped", detail, int(old.sum()))
        price = np.where(old, np.nan, price)
    return {"price": price, "bid": bid, "ask": ask}


def price_volatilities(chains: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Black's price for each quote that is given as a volatility."""
    rows = chains[chains.given_iv > 0]
    if rows.empty:
        return chains
    from nsde_risk.pricing.black import intrinsic, time_value  # loads numba

    forward, discount = rows.forward.fillna(rows.spot), rows.discount.fillna(1.0)
    if forward.isna().all():
        problem = "volatilities give no prices without a spot or a forward. Set dataset.spot."
        refuse(rows, problem, doubt=True)
    detail = "volatilities come without forwards or rates, so the forward is the spot"
    log.warn(rows[rows.forward.isna()], "carry", "set to zero", detail)
    m = np.log(rows.strike / forward)
    inner = np.where(rows.is_call, intrinsic(m), np.maximum(np.expm1(m), 0))
    price = discount * forward * (inner + time_value(m, rows.given_iv * np.sqrt(rows.tau)))
    filled = {"price": price, "forward": forward, "discount": discount}
    return chains.assign(**{name: chains[name].fillna(values) for name, values in filled.items()})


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
