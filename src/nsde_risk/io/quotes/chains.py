"""From one table of any layout to listed quotes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nsde_risk.errors import InputError
from nsde_risk.io.contracts.names import is_adjusted_root
from nsde_risk.io.quotes import layouts
from nsde_risk.io.quotes.chain_prices import PRICE_ROLES, quoted_sides
from nsde_risk.io.quotes.common import carry_columns, quote_frame
from nsde_risk.io.quotes.expiries import days_to_expiry
from nsde_risk.io.quotes.fields import QuoteFields
from nsde_risk.io.quotes.futures import split_off_futures, spots_as_forwards, with_futures
from nsde_risk.io.quotes.underlyings import underlying_names

if TYPE_CHECKING:
    from nsde_risk.numerics.arrays import Floats

_COINS = ("BTC", "ETH")
_MOST_PRICE_OVER_THOUSANDTHS = 0.003
"""If strikes are in thousandths, no price is above this share of the highest: three times it."""


def kind_of(fields: QuoteFields) -> str:
    """Return what a table holds: ``surface``, ``chain``, ``zero curve`` or ``forward curve``."""
    if fields.layout in (layouts.BLOOMBERG, layouts.LABELLED):
        return "surface"
    on_grid = fields.has("iv") and (fields.has("delta", "moneyness") or not fields.has("type"))
    if fields.has(*PRICE_ROLES) and (fields.has("expiry") or not on_grid):
        return "chain"
    if fields.has("call_iv", "put_iv"):
        return "chain"
    if fields.has("iv", "bid_iv", *PRICE_ROLES) and fields.has_symbols:
        return "chain"
    if not fields.has("iv", "strike", "delta", "moneyness", "type", "spot"):
        if fields.has("forward"):
            return "forward curve"
        if fields.has("rate"):
            return "zero curve"
    has_expiry_dates = fields.has("expiry") or fields.settings.expiry is not None
    is_listed = has_expiry_dates and not fields.has("days", "tau", "tenor", "delta", "moneyness")
    return "chain" if is_listed else "surface"


def parse_chain(fields: QuoteFields, *, dated: bool) -> pd.DataFrame:
    """Return a table's quotes, with the columns of ``Quotes.chains`` and three more.

    These are ``dividends`` (the yield), ``time``, and the ``habit`` of ``QuoteLayout``.

    Args:
        dated: whether a date is needed even if the expiries are given in days or years.
    """
    if not fields.has("strike") and not fields.has_symbols:
        fields.lacks("strike", "the strike")
    if not (fields.has(*PRICE_ROLES, "call_iv", "put_iv") or fields.has_iv):
        fields.lacks("price", "the option's price, or its bid and ask", " (or bid and ask)")
    options, futures = split_off_futures(fields)
    quotes = _without_adjusted(options, _option_quotes(options, dated=dated))
    if futures is not None:
        quotes = with_futures(quotes, futures)
    if options.has("future") and options.columns["future"] == options.columns.get("spot"):
        quotes = spots_as_forwards(options, quotes)
    if options.layout is layouts.FORWARD_CALLS:
        quotes["discount"] = 1.0
        if options.has("side"):
            return _mid_rows(options, quotes)
    return quotes


def _option_quotes(fields: QuoteFields, *, dated: bool) -> pd.DataFrame:
    """Return a quote for each row, or two if it has both a call and a put."""
    has_durations = fields.has("days", "tau", "tenor")
    needs_date = dated or not has_durations or fields.has("expiry") or fields.has_symbols
    dates = fields.dates(needed=needs_date)
    names = underlying_names(fields, listed=True)
    days = days_to_expiry(fields, dates)
    spot = fields.spots(dates, names)
    if fields.format.has_spots is None:
        fields.format.has_spots = fields.has("spot") or not np.isnan(spot).all()
    if not fields.format.has_spots:
        fields.note("spot", "read as missing", "no spot column, and dataset.spot is not set")

    in_years = fields.has("tau") and not fields.has("expiry", "days")
    tau = fields.numbers("tau") if in_years else days / 365
    sides = quoted_sides(fields, dates, names)
    is_crypto = names.isin(_COINS) | np.asarray(fields.symbols["venue"] == "crypto")
    columns = {
        "expiry": (dates + np.round(days).astype("timedelta64[D]")).astype("datetime64[s]"),
        "tau": tau,
        "strike": _strikes(fields, sides[0]["price"]),
        "root": fields.roots(),
        "price_unit": fields.settings.price_scale or 1.0,
        "habit": pd.array([fields.layout.habit, "coin"], dtype="str").take(is_crypto.astype(int)),
        **carry_columns(fields, tau, spot),
    }
    parts = [quote_frame(fields, dates, names, spot, columns | side) for side in sides]
    return pd.concat(parts).sort_values("row", kind="stable") if len(parts) > 1 else parts[0]


def _strikes(fields: QuoteFields, price: Floats) -> Floats:
    """Return the strikes in points, by ``dataset.strike_scale`` or by the file's own evidence."""
    strike = fields.strikes(required=True)
    if fields.settings.strike_scale is not None and fields.has("strike"):
        return strike * fields.settings.strike_scale
    if fields.format.strike_note is None:
        fields.format.strike_note = _thousandths_note(fields, strike, price)
    if not fields.format.strike_note:
        return strike
    fields.note("unit", "divided by 1000", fields.format.strike_note)
    return strike / 1000


def _thousandths_note(fields: QuoteFields, strike: Floats, price: Floats) -> str:
    """Return why the strikes are taken to be in thousandths, or nothing if they are not."""
    # OptionMetrics stores strikes in thousandths, which many users have divided out already.
    is_optionmetrics = fields.layout is layouts.OPTIONMETRICS_PRICES
    if is_optionmetrics and not np.any(price > _MOST_PRICE_OVER_THOUSANDTHS * strike.max()):
        return "OptionMetrics strikes are in thousandths"
    if fields.has_symbols:
        ratio = np.nanmedian(strike / fields.symbols["strike"].to_numpy())
        if ratio.round() == 1000:
            return "the symbols show that strikes are in thousandths"
    return ""


def _without_adjusted(fields: QuoteFields, quotes: pd.DataFrame) -> pd.DataFrame:
    """Drop adjusted contracts, which deliver something else and so say nothing of the smile."""
    numbered = [root for root in quotes["root"].unique() if root[-1:].isdigit()]
    pairs = quotes.loc[quotes["root"].isin(numbered), ["root", "underlying"]].drop_duplicates()
    for root, name in pairs.itertuples(index=False):
        if not is_adjusted_root(root, name):
            continue
        is_adjusted = (quotes["root"] == root) & (quotes["underlying"] == name)
        if is_adjusted.all() and not fields.format.is_settled:
            raise InputError(
                f"{fields.table.name} has only options of the adjusted root {root}, which do "
                f"not deliver what the standard ones on {name} do."
            )
        detail = f"options of the adjusted root {root} are other contracts, and are left out"
        fields.warn("adjusted_root", "dropped", detail, int(is_adjusted.sum()))
        quotes = quotes[~is_adjusted]
    return quotes


def _mid_rows(fields: QuoteFields, quotes: pd.DataFrame) -> pd.DataFrame:
    """Return a quote for each mid row, with the bid and ask of the rows at the same strike."""
    words = {side: side for side in ("mid", "bid", "ask")}
    sides = fields.table.choices(fields.columns["side"], words)
    if not (sides == "mid").any() and not fields.format.is_settled:
        fields.refuse(sides != "mid", "side", "is not mid, and the file has no mid rows.")
    contract = ["date", "underlying", "tau", "strike"]
    mids = quotes[sides == "mid"].copy()
    for side in ("bid", "ask"):
        rows = quotes.loc[sides == side, [*contract, "price"]].drop_duplicates(contract)
        mids[side] = mids[contract].merge(rows, on=contract, how="left")["price"].to_numpy()
    matched = int(mids[["bid", "ask"]].notna().sum().sum())
    unused = len(quotes) - len(mids) - matched
    detail = "bid and ask rows at other strikes than the mid rows"
    fields.note("bid_ask", "ignored", detail, max(unused, 0))
    return mids
