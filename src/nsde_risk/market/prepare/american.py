"""Take early exercise out of American quotes, and out of the curves that parity implies."""

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.prepare.chain_days import STRIKE, has_market, priced_quotes, with_parity
from nsde_risk.market.prepare.day import date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.forwards import (
    EXPIRY,
    CurveMemory,
    complete_curves,
    day_curves,
    with_curves,
)
from nsde_risk.numerics.arrays import Floats

_LEAST_CLOSENESS = 0.35
"""A call and its put are near the money if the cheaper costs more than this share of the dearer.
That is within about 0.4 of a standard deviation."""
_LEAST_PAIRS = 3
"""So many of an expiry's pairs, the nearest, count as near the money in any case."""
_LEAST_RATE = -0.02
"""Lower implied rates are ignored. Calls that will be exercised before a dividend imply a far
lower rate, at which they would be exercised anyway, so such a rate would confirm itself."""
_ROUNDS = 8
"""The rounds are fixed, since a test of convergence would let later days change earlier ones."""
_FULL_ROUNDS = 2
"""So many last rounds price all quotes. Until the curves settle, only their pairs matter."""


def split_exercise(
    chain: pd.DataFrame, underlying: str, style: OptionStyle, memory: CurveMemory
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return one underlying's quotes at American prices and at European ones, with their curves.

    Parity holds for the European prices only, and they depend on the curves that it gives. So the
    two are found in turn. Each round has its own entry in ``memory``, which is updated.
    """
    unreported = Findings(underlying)
    chain = chain.reset_index(drop=True)
    quotes = priced_quotes(chain, unreported).query("days > 0").sort_values(EXPIRY)
    if quotes.empty:
        return chain, chain

    # Volatilities are quoted without early exercise, and so were priced without it.
    includes_premium = chain.given_iv.isna()
    premium = pd.Series(0.0, chain.index)
    is_near = _near_the_money(quotes)
    for rounds_left in reversed(range(_ROUNDS)):
        earlier = memory[f"{rounds_left} rounds left"]
        european = quotes.assign(price=quotes.price - premium * includes_premium)
        pairs = european.assign(price=european.price.where(is_near))
        implied = with_parity(pairs, earlier, _LEAST_RATE)
        table = complete_curves(implied, unreported, earlier)
        to_price = european if rounds_left < _FULL_ROUNDS else european[is_near]
        to_price = with_curves(to_price, table, unreported)
        premium[to_price.index] = _premiums(to_price, table, style)

    curves = quotes[EXPIRY].join(implied[["forward", "discount"]], on=EXPIRY)
    chain = chain.fillna(curves[["forward", "discount"]])
    american = chain.assign(price=chain.price + premium * ~includes_premium)
    european_prices = {}
    for name in ("price", "bid", "ask"):
        reduced = chain[name] - premium * includes_premium
        # A quote keeps its place in the filters, which ask whether it has a bid at all.
        european_prices[name] = reduced.where(reduced > 0, chain[name])
    return american, chain.assign(**european_prices)


def _near_the_money(quotes: pd.DataFrame) -> pd.Series:
    """Tell which quotes serve parity. An option about to be exercised would confirm any rate."""
    price = quotes.price.where(has_market(quotes))
    by_strike = [quotes[name] for name in STRIKE]
    by_expiry = [quotes[name] for name in EXPIRY]
    is_call = quotes.is_call.astype(bool)
    call = price.where(is_call).groupby(by_strike).transform("median")
    put = price.where(~is_call).groupby(by_strike).transform("median")
    closeness = np.minimum(call, put) / np.maximum(call, put)
    rank = closeness.groupby(by_expiry).rank(method="dense", ascending=False)
    return (closeness > _LEAST_CLOSENESS) | (rank <= _LEAST_PAIRS)


def _premiums(quotes: pd.DataFrame, table: pd.DataFrame, style: OptionStyle) -> Floats:
    """Return the (n,) early-exercise premiums of European quotes, sorted by date and expiry."""
    names = ("date", "spot", "days", "strike", "is_call", "price")
    dates, spot, days, strike, is_call, price = (quotes[name].to_numpy() for name in names)
    bid = quotes.bid.fillna(0.0).to_numpy()
    ask = quotes.ask.fillna(0.0).to_numpy()
    curves = day_curves(table)
    premiums = np.zeros(len(quotes))
    for rows in date_slices(dates):
        expiries, carry, rate = curves[dates[rows.start]]
        chain = DayChain(
            spot=spot[rows.start],
            days=expiries,
            carry=carry,
            rate=rate,
            expiry=np.searchsorted(expiries, days[rows]),
            strike=strike[rows],
            is_call=is_call[rows],
            price=price[rows],
            bid=bid[rows],
            ask=ask[rows],
            style=style,
        )
        premiums[rows] = chain.quoted_premiums(price[rows])
    return premiums
