"""Each day's whole chain, on which contracts are marked, and the judgement of its quotes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.io.contracts.settlement import MORNING, settles_in_the_morning
from nsde_risk.market.day_chain import DayChain, PackedChain
from nsde_risk.market.judgement.faults import Fault, side_faults
from nsde_risk.market.prepare.chain_days import (
    STRIKE,
    grouped,
    has_market,
    medians,
    normalise_chains,
    of_main_root,
    priced_quotes,
)
from nsde_risk.market.prepare.day import date_slices
from nsde_risk.market.prepare.findings import Findings
from nsde_risk.market.prepare.forwards import EXPIRY, EarlierCurves
from nsde_risk.numerics.arrays import Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

Chains = dict[np.datetime64, DayChain | PackedChain]
"""One underlying's chains, by date."""

_CONTRACT = [*EXPIRY, "is_call", "strike"]
_AMOUNTS = ["spot", "forward", "discount", "price", "bid", "ask"]


def judged_chains(
    rows: pd.DataFrame, underlying: str, style: OptionStyle, earlier: EarlierCurves
) -> tuple[Chains, pd.Series]:
    """Return one underlying's chains by date, and the ``Fault`` of each of its ``rows``.

    Of a contract's repeated quotes the median stands, and its fault is that of them all. A day
    with no quote that gives a volatility has no chain.
    """
    faults = pd.Series(side_faults(rows.bid, rows.ask), rows.index)
    quotes = _listed_quotes(rows, underlying, earlier)
    if quotes.empty:
        return {}, faults

    contracts = medians(quotes, _CONTRACT, _AMOUNTS)
    columns = {name: contracts[name].to_numpy() for name in contracts}
    chains: Chains = {}
    contract_faults = np.full(len(contracts), Fault.NONE)
    for day_rows in date_slices(columns["date"]):
        day = {name: values[day_rows].copy() for name, values in columns.items()}
        has_time_left = day["days"][-1] > 0
        if not has_time_left:
            continue
        chain = _day_chain(day, style)
        # A copy is judged, so that the history holds the quotes and nothing derived from them.
        judged = replace(chain)
        contract_faults[day_rows] = judged.faults
        if judged.has_smile:
            chains[day["date"][0]] = chain.packed()

    contract_of_quote: Ints = grouped(quotes, _CONTRACT).number
    faults[quotes.index] = contract_faults[contract_of_quote]
    return chains, faults


def _listed_quotes(rows: pd.DataFrame, underlying: str, earlier: EarlierCurves) -> pd.DataFrame:
    """Return each contract's best quotes, with the curves that all of them imply.

    The best are those of the expiry's main root, and of these the ones with a market, if any has.
    """
    unreported = Findings(underlying)  # the lattice's preparation reports the same
    quotes = priced_quotes(_with_one_sided_priced(rows), unreported)
    # A contract is known by its expiry date, whatever hours a vendor adds to its time left.
    whole_days = (quotes.expiry - quotes.date).dt.days
    is_morning = settles_in_the_morning(quotes.root, quotes.expiry) & (whole_days > 0)
    quotes = quotes.assign(days=whole_days - MORNING * is_morning)
    quotes, _ = normalise_chains(quotes, unreported, earlier)
    if quotes.empty:
        return quotes

    quotes = quotes[of_main_root(quotes, grouped(quotes, STRIKE))]
    contracts = grouped(quotes, _CONTRACT)
    quote_has_market = has_market(quotes)
    contract_has_market = contracts.largest(quote_has_market)[contracts.number]
    quotes = quotes[quote_has_market | ~contract_has_market]
    return quotes.fillna({"bid": 0.0, "ask": 0.0})


def _with_one_sided_priced(rows: pd.DataFrame) -> pd.DataFrame:
    """Keep quotes with one side from being dropped as empty: that side still bounds the mark.

    Where such a quote has no price, its side stands in. An ask of zero beside a bid becomes a
    blank, since ``priced_quotes`` takes it for no quote at all.
    """
    keeps_price = has_market(rows) | (rows.price > 0)
    price = rows.price.where(keeps_price, np.fmax(rows.bid, rows.ask))
    is_bid_only = (rows.bid > 0) & (rows.ask <= 0)
    return rows.assign(price=price, ask=rows.ask.mask(is_bid_only))


def _day_chain(day: dict[str, np.ndarray], style: OptionStyle) -> DayChain:
    """Build a chain from the columns of one day's contracts, which are sorted as its rows are."""
    days, first, expiry = np.unique(day["days"], return_index=True, return_inverse=True)
    tau = np.where(days > 0, days, np.inf) / DAYS_PER_YEAR
    spot = float(day["spot"][0])
    return DayChain(
        spot=spot,
        days=days.astype(float),
        carry=np.log(day["forward"][first] / spot) / tau,
        rate=-np.log(day["discount"][first]) / tau,
        expiry=expiry,
        strike=day["strike"],
        is_call=day["is_call"].astype(bool),
        price=day["price"],
        bid=day["bid"],
        ask=day["ask"],
        style=style,
    )
