"""Warnings about positions whose marks or scenarios rest on a guess."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nsde_risk.io.contracts.settlement import MORNING, SettlementTime
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.judgement.faults import Fault
from nsde_risk.numerics.arrays import Bools
from nsde_risk.risk.books.exposure import Exposure, QuotedExposure
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.listed.marks import mark

_Doubts = dict[str, Bools]
"""The texts of warnings, each with the (C,) contracts that it is about. In a text, ``{}`` stands
for the count of their positions and the place of the first."""

_FAR_PRICE_FACTOR = 2.0
_FAR_PRICE_SHARE = 0.002
"""A book's price is suspect if the higher of it and the market's exceeds that factor times the
lower, plus this share of spot."""


def position_doubts(
    positions: pd.DataFrame, exposures: Iterable[Exposure], of_scenarios: bool = True
) -> dict[str, list[int]]:
    """Return a warning for each kind of doubt, with the indices of the positions that it is about.

    Args:
        of_scenarios: whether to doubt their scenarios too, and not only their marks.
    """
    rows_by_text: dict[str, list[int]] = {}
    for exposure in exposures:
        holdings = exposure.holdings
        for text, is_doubted in _contract_doubts(exposure, of_scenarios).items():
            rows = holdings.rows[is_doubted[holdings.contract]]
            rows_by_text.setdefault(text, []).extend(rows)

    warnings = {}
    for text, doubted_rows in rows_by_text.items():
        if doubted_rows:
            first = positions.iloc[min(doubted_rows)]
            where = f"the first in {first['file']}, row {first['row']}"
            count = f"{len(doubted_rows):,} of {len(positions):,} positions"
            warnings[text.replace("{}", f"{count}, {where}")] = doubted_rows
    return warnings


def _contract_doubts(exposure: Exposure, of_scenarios: bool) -> _Doubts:
    """Return every doubt that applies to this kind of exposure: about marks, and then scenarios."""
    if not isinstance(exposure, QuotedExposure):
        doubts = _lattice_doubts(exposure)
        return doubts | _delivery_doubts(exposure) if of_scenarios else doubts
    doubts = _smile_doubts(exposure) | _chain_doubts(exposure) | _book_price_doubts(exposure)
    if of_scenarios:
        doubts |= _delivery_doubts(exposure) | _history_doubts(exposure)
    return doubts


def _lattice_doubts(exposure: Exposure) -> _Doubts:
    """Doubt the options that the lattice does not reach, or takes for a simpler kind."""
    contracts = exposure.contracts
    style = exposure.history.style
    extrapolated = (
        "Far outside the lattice, so valued on extrapolated volatilities: {}. See the "
        "positions' column outside_lattice."
    )
    simplified = (
        "marks=lattice values American options, and those on futures, as European ones on the "
        "underlying: {}. Use marks=quotes."
    )
    return {
        extrapolated: exposure.outside(exposure.history.lattice).either,
        simplified: exposure.is_live & (contracts.is_american(style) | contracts.on_future(style)),
    }


def _smile_doubts(exposure: QuotedExposure) -> _Doubts:
    """Doubt the options that are marked on the smile, for a faulty quote or far from any."""
    marks = exposure.valuation.marks
    is_modelled = np.isin(marks.source, ["smile", "lattice"])
    is_far = exposure.outside(exposure.valuation.market.smile.lattice).either
    not_believed = (
        "Their quotes are not believed, so they are marked on the day's smile: {}. See the "
        "positions' column quote_fault."
    )
    extrapolated = (
        "Far outside the day's quotes, so valued on extrapolated volatilities: {}. Give a "
        "market that quotes them, or their prices with marks=book."
    )
    return {not_believed: marks.fault != Fault.NONE, extrapolated: is_modelled & is_far}


def _chain_doubts(exposure: QuotedExposure) -> _Doubts:
    """Doubt the options that two series of a chain list, and quotes that could not be judged."""
    marks = exposure.valuation.marks
    chain = exposure.valuation.market
    if not isinstance(chain, DayChain):
        return {}
    days_to_close = np.ceil(marks.days)
    in_afternoon_series = chain.find(days_to_close, marks.strike, marks.is_call) >= 0
    in_morning_series = chain.find(days_to_close - MORNING, marks.strike, marks.is_call) >= 0
    names_no_series = exposure.holdings.settles == SettlementTime.UNKNOWN
    ambiguous = (
        "Listed with both morning and afternoon settlement, and taken as the morning's: "
        "{}. Give the book a root column, or symbols such as SPXW."
    )
    unjudged = (
        "Marked on quotes that an earlier release saved without their bids and asks, so "
        "that bad ones cannot be told: {}. Give the day's quotes in market."
    )
    return {
        ambiguous: in_afternoon_series & in_morning_series & exposure.is_live & names_no_series,
        unjudged: (marks.source == "quote") & (not chain.is_judged),
    }


def _book_price_doubts(exposure: QuotedExposure) -> _Doubts:
    """Doubt the book's own prices, if they are used, where they are missing or far off."""
    if exposure.holdings.price is None:
        return {}
    marks = exposure.valuation.marks
    market = exposure.valuation.market
    market_price = mark(exposure.contracts, market).price
    lower, higher = np.sort([marks.price, market_price], axis=0)
    missing = "No price in the book, so marked on the market: {}."
    far_off = "Priced in the book far from the market; is the price for one unit? {}."
    return {
        missing: exposure.is_live & (marks.source != "book"),
        far_off: higher > _FAR_PRICE_FACTOR * lower + _FAR_PRICE_SHARE * market.spot,
    }


def _delivery_doubts(exposure: Exposure) -> _Doubts:
    """Doubt the options that expire within the horizon, and are only assumed to deliver shares."""
    contracts = exposure.contracts
    style = exposure.history.style
    is_known = contracts.is_american(style) | contracts.on_future(style)
    is_assumed = contracts.is_delivered(style) & ~is_known & (style.delivered is None)
    expiry = exposure.holdings.expiry
    expires_early = (expiry >= exposure.history.dates[-1]) & (expiry < exposure.scenario_set.end)
    text = (
        "They expire before the horizon ends, and are taken to deliver shares, as a stock's "
        "options do: {}. For an index, set dataset.delivered=false."
    )
    return {text: is_assumed & expires_early}


def _history_doubts(exposure: QuotedExposure) -> _Doubts:
    """Doubt the contracts with a risk of which the history has too little to replay."""
    marks = exposure.valuation.marks
    replay = exposure.scenario_set.replay
    name = exposure.history.underlying
    by_rule = (
        "The history has nothing near their expiry or strike, so their shocks are the "
        "lattice's nearest, scaled by a rule: {}. See the positions' column outside_history."
    )
    no_basis = (
        f"The history of {name} shows no moves of forwards against spot, so there is no basis "
        "risk in these futures: {}. Train on data with forwards."
    )
    no_noise = (
        f"The history of {name} has too few days of listed quotes to show the noise of their "
        "moves, so the risk of tight hedges is understated: {}. Train on chains, or give more "
        "days in market."
    )
    return {
        by_rule: exposure.outside_history().either,
        no_basis: (marks.kind == Kind.FUTURE) & (not replay.moves_forwards),
        no_noise: (marks.source == "quote") & (not replay.has_chains),
    }
