"""What marked contracts were really worth on a later day, by that day's quotes."""

from dataclasses import dataclass

import numpy as np

from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.market.judgement.faults import Fault
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.listed.marks import Marks, mark_terms
from nsde_risk.valuation.listed.terms import ContractTerms


@dataclass(frozen=True, eq=False)
class LaterPrices:
    """What became of C contracts by a later day, in index points.

    Attributes:
        price: (C,) the later quote. Without one, it is the price on that day's smile, or the
            payoff of a contract that has expired.
        unquoted: (C,) whether each is an option that is still alive, and has no believed quote.
        forward: (C,) the forward on the later day, or what an expired contract was settled against.
    """

    price: Floats
    unquoted: Bools
    forward: Floats


def later_prices(marks: Marks, history: SurfaceHistory, day: int, later: int) -> LaterPrices:
    """Follow contracts marked on ``day`` to day ``later``, or to their last close if sooner."""
    elapsed = (history.dates[day : later + 1] - history.dates[day]).astype(float)
    has_expired = (marks.days_left(elapsed[-1]) == 0) & (marks.kind != Kind.UNDERLYING)
    # Rounding up puts a morning expiry on the close of its own date.
    last_close = day + np.searchsorted(elapsed, np.ceil(marks.days), side="right") - 1
    closing_day = np.where(has_expired, last_close, day + len(elapsed) - 1)

    price = np.empty(len(marks))
    unquoted = np.empty(len(marks), bool)
    forward = np.empty(len(marks))
    for close in np.unique(closing_day).tolist():
        rows = closing_day == close
        outcome = _prices_at_close(marks[rows], ~has_expired[rows], history, day, close)
        price[rows] = outcome.price
        unquoted[rows] = outcome.unquoted
        forward[rows] = outcome.forward
    return LaterPrices(price, unquoted, forward)


def _prices_at_close(
    marks: Marks, is_alive: Bools, history: SurfaceHistory, day: int, close: int
) -> LaterPrices:
    """Price contracts marked on ``day`` on the market of day ``close``.

    Args:
        is_alive: (C,) whether each is still held. The others are settled on this close.
    """
    market = history.market(close)
    elapsed = float((history.dates[close] - history.dates[day]).astype(int))
    terms = marks.with_days(np.where(is_alive, marks.days_left(elapsed), 0.0))
    forward_days = terms.days + terms.lag
    forward = market.forward(np.maximum(forward_days, 0.0))
    if market.style.on_futures:
        # No quote shows a future once its options are gone, so it moves as the nearest does.
        with_nearest = marks.forward * np.exp(history.log_return(day, close))
        forward = np.where(forward_days > 0, forward, with_nearest)

    price = np.full(len(marks), np.nan)
    if isinstance(market, DayChain):
        # An expired contract has a last quote only if its own day is in the history.
        is_trading = is_alive | (marks.days == elapsed)
        may_be_quoted = marks.is_option & (marks.lag == 0) & is_trading
        price[may_be_quoted] = _believed_quotes(market, terms[may_be_quoted])
    unquoted = marks.is_option & is_alive & np.isnan(price)
    at_least_exercise = np.maximum(price, terms.exercise_value(market, forward))
    price = np.where(marks.american, at_least_exercise, price)

    has_other_style = is_alive & (marks.american != bool(market.style.american))
    needs_model = np.isnan(price) | has_other_style
    if needs_model.any():
        modelled = mark_terms(terms[needs_model], market, forward=forward[needs_model])
        price[needs_model] = modelled.price
    return LaterPrices(price, unquoted, forward)


def _believed_quotes(chain: DayChain, options: ContractTerms) -> Floats:
    """Return the chain's (C,) price of each option, or NaN where it has none that is believed."""
    row = chain.find(options.days, options.strike, options.is_call)
    is_believed = (row >= 0) & (chain.faults[row] == Fault.NONE)
    return np.where(is_believed, chain.price[row], np.nan)
