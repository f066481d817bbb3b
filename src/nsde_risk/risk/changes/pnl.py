"""The P&L of an earlier day's positions at today's marks, and what caused it.

Each contract is revalued in full as one thing after another becomes today's: the date, spot, its
volatility, the curves, and the exchange rate. What its mark did besides is unexplained.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from nsde_risk.errors import NumericalError
from nsde_risk.io.books.previous import PreviousDay
from nsde_risk.io.books.reader import Book
from nsde_risk.io.contracts.listings import Style
from nsde_risk.market.day_market import DayMarket
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.risk.books.exposure import Exposure, QuotedExposure
from nsde_risk.risk.books.result import PNL_PARTS
from nsde_risk.valuation.contracts import Kind
from nsde_risk.valuation.listed.marks import Marks, black_value, mark

_MARKET_PARTS = ["time", "spot", "volatility", "curves"]
_CONTRACT = ["underlying", "type", "expiry", "strike", "root", "currency"]


def position_pnl(
    previous: PreviousDay,
    exposures: Mapping[str, Exposure],
    paths: Mapping[str, SurfaceHistory],
    fx_today: Floats,
    own_prices: Floats,
) -> pd.DataFrame:
    """The earlier positions with their ``pnl``, its ``PNL_PARTS``, and the Greeks' estimates.

    Args:
        exposures: of those n positions, on their own day.
        paths: by underlying, its days from that one to today.
        fx_today: (n,) the worth of each position's currency.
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
    for row in positions[~np.isfinite(amounts).all(axis=1)].head(1).itertuples():
        raise NumericalError(
            f"The P&L since {previous.date} of the {row.underlying} {row.type} in {row.file}, row "
            f"{row.row} is not finite."
        )
    marks = {"price": previous.price, "fx_rate": previous.fx_rate, "price_today": price_today}
    contracts = positions.drop(columns="book_price", errors="ignore")
    contracts = contracts.assign(stated_exercise=positions["exercise"], exercise=moves["exercise"])
    return contracts.assign(**marks).join(amounts)


def prices_in_book(earlier: Book, today: Book) -> Floats:
    """(n,) the own price that today's book gives each earlier position, or NaN."""
    if "book_price" not in today.positions:
        return np.full(len(earlier.positions), np.nan)
    priced = today.positions.dropna(subset="book_price")
    prices = np.full(len(earlier.positions), np.nan)
    # Portfolios may mark one contract differently, so a position's own portfolio has the last word.
    for keys in _CONTRACT, [*_CONTRACT, "portfolio"]:
        known = priced.drop_duplicates(keys)[[*keys, "book_price"]]
        found = earlier.positions[keys].merge(known, "left", keys)["book_price"].to_numpy()
        prices = np.where(np.isnan(found), prices, found)
    return prices


def _price_moves(exposure: Exposure, path: SurfaceHistory) -> pd.DataFrame:
    """By position: a unit's price today and its parts, and the whole position's estimates."""
    held = exposure.held
    price_today = exposure.later_prices(path)
    contracts = held.contracts(path.dates[0])
    if not isinstance(exposure, QuotedExposure):  # the lattice's options are all European
        path = replace(path, markets=None, style=Style(), rolls=None)
        contracts = replace(contracts, american=None, lag=None)
    marks = mark(contracts, path.market(0), held.price)
    elapsed = float((path.dates[-1] - path.dates[0]).astype(int))
    spot_move = np.expm1(path.log_return(0, len(path) - 1))
    moves, vol_move = _in_steps(marks, path.market(0), path.market(-1), elapsed, spot_move)

    # One that expired before today was settled on its own day's spot, and knew nothing later.
    has_gone = (np.ceil(marks.days) < elapsed) & (marks.kind != Kind.UNDERLYING)
    moves.loc[has_gone, "spot"] = price_today - marks.price - moves["time"]
    moves.loc[has_gone, ["volatility", "curves"]] = 0.0
    moves["price_today"] = price_today

    greeks = exposure.marks()
    moves = moves.iloc[held.contract].set_axis(held.rows)
    moves["exercise"] = greeks["exercise"]
    moves["greeks_theta"] = greeks["theta"] * elapsed
    moves["greeks_delta"] = greeks["cash_delta"] * spot_move
    moves["greeks_gamma"] = greeks["cash_gamma"] * 100 * spot_move**2 / 2
    moves["greeks_vega"] = greeks["vega"] * 100 * vol_move[held.contract]
    return moves


def _in_steps(
    marks: Marks, start: DayMarket, end: DayMarket, elapsed: float, spot_move: float
) -> tuple[pd.DataFrame, Floats]:
    """(C, 4) the change of each price at each step, and (C,) that of its volatility.

    As in the Greeks, time passes on an unchanged surface, and each strike keeps its volatility as
    spot moves. Volatility then moves by as much as the day's smile has at that strike.
    """
    left = marks.left(elapsed)
    is_live = marks.is_option & (left > 0)
    delivery = np.maximum(left + marks.lag, 0.0)
    aged_forward = start.aged(marks.days + marks.lag, delivery)[0]
    aged_discount = start.aged(marks.days, left)[1]
    moved_forward = aged_forward * (1 + spot_move)
    end_forward = np.where(delivery > 0, end.forward(delivery), moved_forward)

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

    # What the model does not explain of a mark is gone by the expiry, as in the scenarios.
    share_left = np.divide(left, marks.days, out=np.ones(len(marks)), where=marks.days > 0)
    early = is_live & marks.american

    def price(market: DayMarket, forward: Floats, discount: Floats, vol: Floats) -> Floats:
        value = black_value(marks.kind, marks.strike, left, forward, discount, vol)
        if early.any():
            terms = marks if market is start else marks.with_days(left)
            curves = (each[early, None] for each in (forward, discount, vol))
            value[early] += terms[early].premiums(market, left[early], *curves)[:, 0]
        return value + marks.offset * share_left

    prices = [
        marks.price,
        price(start, aged_forward, aged_discount, aged_vol),
        price(start, moved_forward, aged_discount, aged_vol),
        price(start, moved_forward, aged_discount, end_vol),
        price(end, end_forward, end.discount(left), end_vol),
    ]
    return pd.DataFrame(np.diff(prices, axis=0).T, columns=_MARKET_PARTS), end_vol - aged_vol
