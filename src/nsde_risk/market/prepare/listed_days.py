"""Each day's whole chain, on which contracts are marked, and the judgement of its quotes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.listings import Style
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
from nsde_risk.market.prepare.forwards import EXPIRY, Earlier
from nsde_risk.numerics.arrays import Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR

Chains = dict[np.datetime64, DayChain | PackedChain]

_CONTRACT = [*EXPIRY, "is_call", "strike"]
_AMOUNTS = ["spot", "forward", "discount", "price", "bid", "ask"]


def judged_chains(
    rows: pd.DataFrame, underlying: str, style: Style, earlier: Earlier
) -> tuple[Chains, pd.Series]:
    """One underlying's chains by date, and the ``Fault`` of each of its ``rows``.

    Of a contract's repeated quotes the median stands, and its fault is that of them all.
    """
    faults = pd.Series(side_faults(rows.bid, rows.ask), rows.index)
    quotes = _listed_quotes(rows, underlying, earlier)
    if quotes.empty:
        return {}, faults
    contracts = medians(quotes, _CONTRACT, _AMOUNTS)
    columns = {name: contracts[name].to_numpy() for name in contracts}
    chains, verdicts = Chains(), np.full(len(contracts), Fault.NONE)
    for own in date_slices(columns["date"]):
        day = {name: values[own].copy() for name, values in columns.items()}
        if day["days"][-1] > 0:
            chain = _day_chain(day, style)
            # A copy is judged, so that the history holds the quotes and nothing derived from them.
            judged = replace(chain)
            verdicts[own] = judged.faults
            if judged.has_smile:
                chains[day["date"][0]] = chain.packed()
    contract_of_quote: Ints = grouped(quotes, _CONTRACT).number
    faults[quotes.index] = verdicts[contract_of_quote]
    return chains, faults


def _listed_quotes(rows: pd.DataFrame, underlying: str, earlier: Earlier) -> pd.DataFrame:
    """Each contract's best quotes, with the curves that all of them imply."""
    unreported = Findings(underlying)  # the lattice's preparation reports the same
    # A quote with one side has no mid, but that side still bounds the contract's mark.
    one_side = np.fmax(rows.bid, rows.ask)
    price = rows.price.where(has_market(rows) | (rows.price > 0), one_side)
    ask = rows.ask.mask((rows.bid > 0) & (rows.ask <= 0))
    quotes = priced_quotes(rows.assign(price=price, ask=ask), unreported)
    # A contract is known by its expiry date, whatever hours a vendor adds to its time left.
    whole = (quotes.expiry - quotes.date).dt.days
    early = settles_in_the_morning(quotes.root, quotes.expiry) & (whole > 0)
    quotes = normalise_chains(quotes.assign(days=whole - MORNING * early), unreported, earlier)[0]
    if quotes.empty:
        return quotes
    quotes = quotes[of_main_root(quotes, grouped(quotes, STRIKE))]
    contracts, is_whole = grouped(quotes, _CONTRACT), has_market(quotes)
    quotes = quotes[is_whole == contracts.largest(is_whole)[contracts.number]]
    return quotes.fillna({"bid": 0.0, "ask": 0.0})


def _day_chain(day: dict[str, np.ndarray], style: Style) -> DayChain:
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
