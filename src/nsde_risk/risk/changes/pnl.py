"""The P&L of an earlier day's positions at today's marks, and what caused it.

Each contract is revalued in full as one thing after another becomes today's: the date, spot, its
volatility, the curves, and the exchange rate. What its mark did besides is unexplained.

Beside that stands what the earlier day's Greeks make of the same moves. With the relative move r of
spot, and Greeks in the units of ``sensitivities.greeks``, it is::

    theta * days + cash_delta * r + cash_gamma * 100 r ** 2 / 2 + vega * 100 * move of volatility.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.errors import NumericalError
from nsde_risk.io.books.previous import PreviousDay
from nsde_risk.io.books.reader import Book
from nsde_risk.io.contracts.listings import OptionStyle
from nsde_risk.market.day_market import DayMarket
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.books.exposure import Exposure, QuotedExposure
from nsde_risk.risk.books.result_parts import PNL_PARTS
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.listed.marks import Marks, mark
from nsde_risk.valuation.listed.terms import black_value

_MARKET_PARTS = ["time", "spot", "volatility", "curves"]
"""The steps by which a contract's own price is revalued, in their order."""
_CONTRACT_COLUMNS = ["underlying", "type", "expiry", "strike", "root", "currency"]
"""The columns by which a contract is recognised in another day's book."""


def position_pnl(
    previous: PreviousDay,
    exposures: Mapping[str, Exposure],
    paths: Mapping[str, SurfaceHistory],
    fx_today: Floats,
    own_prices: Floats,
) -> pd.DataFrame:
    """Return the earlier positions with their ``pnl``, its ``PNL_PARTS`` and the Greeks' view.

    Args:
        exposures: those of the n positions, on their own day.
        paths: by underlying, its days from that one to today.
        fx_today: (n,) what one unit of each position's currency is worth today.
        own_prices: (n,) today's prices that win over the market's; NaN where there is none.
    """
    positions = previous.book.positions
    moves = pd.concat([_price_moves(exposures[name], paths[name]) for name in exposures])
    moves = moves.sort_index()
    units = (positions["quantity"] * positions["multiplier"]).to_numpy()
    price_today = np.where(np.isnan(own_prices), moves["price_today"], own_prices)
    change = price_today - previous.price
    # A future is margined daily, so only its change is in a foreign currency.
    worth_today = np.where(positions["type"] == "future", change, price_today)

    parts = moves[_MARKET_PARTS].mul(units * previous.fx_rate, axis=0)
    parts["fx"] = units * worth_today * (fx_today - previous.fx_rate)
    pnl = units * change * previous.fx_rate + parts["fx"]
    parts["unexplained"] = pnl - parts.sum(axis=1)
    estimates = moves.filter(like="greeks_")
    amounts = pd.concat([pnl.rename("pnl"), parts[list(PNL_PARTS)], estimates], axis=1) + 0.0
    amounts["greeks_estimate"] = estimates.sum(axis=1)
    broken = positions[~np.isfinite(amounts).all(axis=1)]
    if len(broken):
        first = broken.iloc[0]
        raise NumericalError(
            f"The P&L since {previous.date} of the {first['underlying']} {first['type']} in "
            f"{first['file']}, row {first['row']} is not finite."
        )

    table = positions.drop(columns="book_price", errors="ignore").assign(
        stated_exercise=positions["exercise"],
        exercise=moves["exercise"],
        price=previous.price,
        fx_rate=previous.fx_rate,
        price_today=price_today,
    )
    return table.join(amounts)


def prices_in_book(earlier: Book, today: Book) -> Floats:
    """Return the (n,) price that today's book states for each earlier position, or NaN."""
    if "book_price" not in today.positions:
        return np.full(len(earlier.positions), np.nan)
    priced = today.positions.dropna(subset="book_price")
    prices = np.full(len(earlier.positions), np.nan)
    # Portfolios may mark one contract differently, so a position's own portfolio has the last word.
    for keys in (_CONTRACT_COLUMNS, [*_CONTRACT_COLUMNS, "portfolio"]):
        known = priced.drop_duplicates(keys)[[*keys, "book_price"]]
        matched = earlier.positions[keys].merge(known, how="left", on=keys)
        found = matched["book_price"].to_numpy()
        prices = np.where(np.isnan(found), prices, found)
    return prices


def _price_moves(exposure: Exposure, path: SurfaceHistory) -> pd.DataFrame:
    """Follow the positions on one underlying along ``path``, from their own day to today.

    Returns:
        A row for each position. ``price_today`` and the ``_MARKET_PARTS`` of its change are for
        one unit, in its own currency. ``greeks_*`` are for the whole position, converted.
    """
    holdings = exposure.holdings
    price_today = exposure.later_prices(path)
    contracts = holdings.contracts(path.dates[0])
    if not isinstance(exposure, QuotedExposure):  # the lattice's options are all European
        path = replace(path, markets=None, style=OptionStyle(), rolls=None)
        contracts = replace(contracts, american=None, lag=None)
    marks = mark(contracts, path.market(0), holdings.price)
    elapsed = float((path.dates[-1] - path.dates[0]).astype(int))
    spot_move = np.expm1(path.log_return(0, len(path) - 1))
    moves, vol_move = _revalue_in_steps(marks, path.market(0), path.market(-1), elapsed, spot_move)

    # One that expired before today was settled on its own day's spot, and knew nothing later.
    expired_earlier = (np.ceil(marks.days) < elapsed) & (marks.kind != Kind.UNDERLYING)
    moves.loc[expired_earlier, "spot"] = price_today - marks.price - moves["time"]
    moves.loc[expired_earlier, ["volatility", "curves"]] = 0.0
    moves["price_today"] = price_today

    greeks = exposure.marks()
    moves = moves.iloc[holdings.contract].set_axis(holdings.rows)
    moves["exercise"] = greeks["exercise"]
    moves["greeks_theta"] = greeks["theta"] * elapsed
    moves["greeks_delta"] = greeks["cash_delta"] * spot_move
    moves["greeks_gamma"] = greeks["cash_gamma"] * 100 * spot_move**2 / 2
    moves["greeks_vega"] = greeks["vega"] * 100 * vol_move[holdings.contract]
    return moves


def _revalue_in_steps(
    marks: Marks, start: DayMarket, end: DayMarket, elapsed: float, spot_move: float
) -> tuple[pd.DataFrame, Floats]:
    """Revalue C contracts from the market ``start`` to the market ``end``, one cause at a time.

    As in the Greeks, time passes on an unchanged surface, and each strike keeps its volatility as
    spot moves. Volatility then moves by as much as the day's smile has at that strike.

    Returns:
        The change of each price at each of the ``_MARKET_PARTS``, and the (C,) change of its
        volatility in the step for volatility.
    """
    left = marks.days_left(elapsed)
    is_live = marks.is_option & (left > 0)
    forward_days = np.maximum(left + marks.lag, 0.0)
    aged_forward, _ = start.aged(marks.days + marks.lag, forward_days)
    _, aged_discount = start.aged(marks.days, left)
    moved_forward = aged_forward * (1 + spot_move)
    end_forward = np.where(forward_days > 0, end.forward(forward_days), moved_forward)

    def log_moneyness(forward: Floats) -> Floats:
        return np.log(marks.strike[is_live] / forward[is_live])

    years_before = marks.days[is_live] / DAYS_PER_YEAR
    years_left = left[is_live] / DAYS_PER_YEAR
    rolled_down = start.smile.volatility(years_left, log_moneyness(aged_forward))[:, 0]
    rolled_down -= start.smile.volatility(years_before, marks.m[is_live])[:, 0]
    smile_move = end.volatility(left[is_live], log_moneyness(end_forward))
    smile_move -= start.volatility(marks.days[is_live], marks.m[is_live])
    aged_vol = marks.vol.copy()
    aged_vol[is_live] = np.maximum(marks.vol[is_live] + rolled_down, 0.0)
    end_vol = marks.vol.copy()
    end_vol[is_live] = np.maximum(marks.vol[is_live] + smile_move, 0.0)

    def price(market: DayMarket, forward: Floats, discount: Floats, vol: Floats) -> Floats:
        european = black_value(marks.kind, marks.strike, left, forward, discount, vol)
        # A premium counts the days of the terms from the day of the market that gives its curves.
        terms = marks if market is start else marks.with_days(left)
        premium = terms.american_premium(market, left, forward, discount, vol)
        return european + premium + marks.offset_with(left)

    prices = [
        marks.price,
        price(start, aged_forward, aged_discount, aged_vol),
        price(start, moved_forward, aged_discount, aged_vol),
        price(start, moved_forward, aged_discount, end_vol),
        price(end, end_forward, end.discount(left), end_vol),
    ]
    steps = pd.DataFrame(np.diff(prices, axis=0).T, columns=_MARKET_PARTS)
    return steps, end_vol - aged_vol
