"""The prices of listed options, from bids and asks, last trades or implied volatilities."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nsde_risk.io.quotes import units
from nsde_risk.io.quotes.checks.log import QualityLog, place
from nsde_risk.io.quotes.fields import QuoteFields, Texts
from nsde_risk.io.quotes.tallies import Tally
from nsde_risk.io.tables.text import keyword

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Dates, Floats

_AMOUNTS = ("price", "bid", "ask")
PRICE_ROLES = tuple(f"{prefix}{role}" for prefix in ("", "call_", "put_") for role in _AMOUNTS)
"""The roles of prices. They have a prefix where a row holds both a call and a put."""

_NO_PRICE = 9e18
"""Databento writes the largest 64-bit integer where there is no price."""
_CLOSED_SHARE = 0.8
"""If this share of a day's priced rows have a bid and an ask of zero, its market was closed."""


def quoted_sides(fields: QuoteFields, dates: Dates, names: Texts) -> list[dict[str, Any]]:
    """Return the columns ``is_call``, ``price``, ``bid``, ``ask`` and ``given_iv``.

    There is one set of them, or two if each row has a call and a put. Volatilities are read only
    from a table that has no prices.
    """
    has_prices = fields.has(*PRICE_ROLES)
    roles = _AMOUNTS if has_prices else ("iv",)
    prefixes = [side for side in ("call_", "put_") if fields.has(*(side + role for role in roles))]
    if fields.has(*roles) or not prefixes:
        prefixes = [""]

    sides = []
    for prefix in prefixes:
        is_call: Any
        if prefix:
            is_call = prefix == "call_"
        elif has_prices or fields.has("type") or fields.has_symbols:
            is_call = fields.is_call()
        else:
            is_call = True  # a call and a put have the same volatility
        if has_prices:
            amounts = _current_prices(fields, dates, names, prefix)
        else:
            view = units.with_iv_column(fields, fields.columns[f"{prefix}iv"]) if prefix else fields
            amounts = dict.fromkeys(_AMOUNTS, np.full(len(dates), np.nan))
            amounts["given_iv"] = units.volatilities(view, dates, names)
        sides.append({"is_call": is_call, "given_iv": np.nan, **amounts})
    return sides


def read_prices(fields: QuoteFields, prefix: str) -> dict[str, Floats]:
    """Return the ``price``, ``bid`` and ``ask`` under a prefix of roles. The mid is preferred."""
    if not fields.has(f"{prefix}price"):
        for role in (f"{prefix}bid", f"{prefix}ask"):
            if not fields.has(role):
                fields.lacks(role, f"the {role.replace('_', ' ')}")

    def amounts(role: str) -> Floats:
        values = fields.numbers(prefix + role)
        return np.where(values >= _NO_PRICE, np.nan, values) * (fields.settings.price_scale or 1.0)

    price = amounts("price")
    bid = np.maximum(amounts("bid"), 0.0)  # brokers write -1 for no quote
    ask = np.maximum(amounts("ask"), 0.0)
    mid = (bid + ask) / 2
    if fields.layout.marked and keyword(fields.columns.get("price", "")) == "markprice":
        mid = np.where((bid <= price) & (price <= ask), price, mid)
    # A last price can be days old, so it stands in only where there is no market.
    has_market = (ask > 0) & ~np.isnan(bid)
    return {"price": np.where(has_market | np.isnan(price), mid, price), "bid": bid, "ask": ask}


def _current_prices(
    fields: QuoteFields, dates: Dates, names: Texts, prefix: str
) -> dict[str, Floats]:
    """Return the prices. A day without a market takes last prices, but only of its own trades."""
    price, bid, ask = read_prices(fields, prefix).values()
    of_side = f" of {prefix.removesuffix('_')}s" if prefix else ""

    unquoted = (ask == 0) & (bid == 0) & (price > 0)
    if unquoted.any():
        of_priced = pd.Series(unquoted).where(price > 0).astype(float)
        share_of_day = of_priced.groupby([dates, names]).transform("mean").to_numpy()
        closed = unquoted & (share_of_day >= _CLOSED_SHARE)
        detail = f"bids and asks{of_side} are zero, as after hours, so the last prices are used"
        fields.warn("no_market", "last price", detail, int(closed.sum()))
        bid = np.where(closed, np.nan, bid)
        ask = np.where(closed, np.nan, ask)

    is_last_price = np.isnan(bid + ask) & (price > 0)
    if fields.has("last_trade") and is_last_price.any():
        traded = fields.table.any_dates(fields.columns["last_trade"], bool(fields.layout.day_first))
        # For futures options the header may mean the expiry, which is never in the past.
        past_trades = pd.Series(traded).where(traded <= dates)
        latest = past_trades.groupby([dates, names]).transform("max").to_numpy()
        is_old = is_last_price & (traded < latest)
        detail = f"last prices{of_side} of earlier days are no quotes"
        fields.warn("old_trade", "dropped", detail, int(is_old.sum()))
        price = np.where(is_old, np.nan, price)
    return {"price": price, "bid": bid, "ask": ask}


def price_volatilities(chains: pd.DataFrame, log: QualityLog) -> pd.DataFrame:
    """Fill in Black's price for each quote that is given as a volatility."""
    rows = chains[chains.given_iv > 0]
    if rows.empty:
        return chains
    from nsde_risk.pricing.black import intrinsic, time_value  # loads numba

    forward = rows.forward.fillna(rows.spot)
    discount = rows.discount.fillna(1.0)
    problem = "volatilities give no prices without a spot or a forward. Set dataset.spot."
    message = f"{place(rows)}: {problem}"
    tally = Tally(int(forward.isna().sum()), len(rows), most_share=1.0, message=message)
    log.tallies.add(("no spot",), tally)
    detail = "volatilities come without forwards or rates, so the forward is the spot"
    log.warn(rows[rows.forward.isna()], "carry", "set to zero", detail)

    moneyness = np.log(rows.strike / forward)
    payoff = np.where(rows.is_call, intrinsic(moneyness), np.maximum(np.expm1(moneyness), 0))
    total_vol = rows.given_iv * np.sqrt(rows.tau)
    price = discount * forward * (payoff + time_value(moneyness, total_vol))
    filled = {"price": price, "forward": forward, "discount": discount}
    return chains.assign(**{name: chains[name].fillna(values) for name, values in filled.items()})
