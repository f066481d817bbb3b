"""Take early exercise out of American quotes, and out of the curves that parity implies."""

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.listings import Style
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.prepare.chain_days import STRIKE, has_market, priced_quotes, with_parity
from nsde_risk.market.prepare.day import date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.forwards import (
    EXPIRY,
    Memory,
    complete_curves,
    day_curves,
    with_curves,
)

_CLOSE, _LEAST_PAIRS = 0.35, 3
"""The cheaper of a pair over the dearer, about 0.4 of a standard deviation from the money."""
_LEAST_RATE = -0.02
"""Calls that will be exercised before a dividend imply a far lower rate, at which they would be
exercised anyway. Such a rate would confirm itself."""
_ROUNDS = 8
"""Always as many, since a test of convergence would let later days change earlier ones."""


def split_exercise(
    chain: pd.DataFrame, underlying: str, style: Style, memory: Memory
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One underlying's chains at American prices and at European ones, both with their curves.

    Parity holds for the European prices only, and they depend on the curves that it gives. So the
    two are found in turn.
    """
    unreported, chain = Findings(underlying), chain.reset_index(drop=True)
    quotes = priced_quotes(chain, unreported).query("days > 0").sort_values(EXPIRY)
    # Volatilities are quoted without early exercise, and so were priced without it.
    included, premium = chain.given_iv.isna(), pd.Series(0.0, chain.index)
    if quotes.empty:
        return chain, chain
    near = _near_the_money(quotes)
    for later_rounds in reversed(range(_ROUNDS)):
        european = quotes.assign(price=quotes.price - premium * included)
        earlier = memory[f"{later_rounds} rounds left"]
        pairs = european.assign(price=european.price.where(near))
        implied = with_parity(pairs, earlier, _LEAST_RATE)
        table = complete_curves(implied, unreported, earlier)
        # Until the curves have settled, only the pairs behind them matter.
        known = with_curves(european[near | (later_rounds < 2)], table, unreported)
        premium[known.index] = _premiums(known, table, style)
    curves = quotes[EXPIRY].join(implied[["forward", "discount"]], on=EXPIRY)
    chain = chain.fillna(curves[["forward", "discount"]])
    less = {name: chain[name] - premium * included for name in ("price", "bid", "ask")}
    # A quote keeps its place in the filters, which ask whether it has a bid at all.
    less = {name: values.where(values > 0, chain[name]) for name, values in less.items()}
    return chain.assign(price=chain.price + premium * ~included), chain.assign(**less)


def _near_the_money(quotes: pd.DataFrame) -> pd.Series:
    """The pairs for parity. An option that is about to be exercised would confirm any rate."""
    firm = quotes.price.where(has_market(quotes))
    strike = [quotes[name] for name in STRIKE]
    call, put = (
        firm.where(quotes.is_call == side).groupby(strike).transform("median")
        for side in (True, False)
    )
    closeness = np.minimum(call, put) / np.maximum(call, put)
    place = closeness.groupby(strike[:-1]).rank(method="dense", ascending=False)
    return (closeness > _CLOSE) | (place <= _LEAST_PAIRS)


def _premiums(quotes: pd.DataFrame, table: pd.DataFrame, style: Style) -> np.ndarray:
    """(n,) for quotes at European prices, sorted by date and expiry."""
    names = ("date", "spot", "days", "strike", "is_call", "price")
    dates, spot, days, strike, is_call, price = (quotes[name].to_numpy() for name in names)
    bid, ask = (quotes[side].fillna(0.0).to_numpy() for side in ("bid", "ask"))
    curves, premiums = day_curves(table), np.zeros(len(quotes))
    for i in date_slices(dates):
        expiries, carry, rate = curves[dates[i.start]]
        listed = np.searchsorted(expiries, days[i]), strike[i], is_call[i]
        quoted = price[i], bid[i], ask[i]
        day = DayChain(spot[i.start], expiries, carry, rate, *listed, *quoted, style=style)
        premiums[i] = day.quoted_premiums(price[i])
    return premiums
