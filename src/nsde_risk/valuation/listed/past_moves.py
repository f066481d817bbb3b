"""What one past move did beyond the lattice: to forwards and rates, and to each quote.

A day's contracts are priced on the later day's lattice and curves, as one scenario. The gap is
what their later quotes had on top: the short end, the wings and the noise of closes.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from nsde_risk.errors import NumericalError
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import Kind, contract_name
from nsde_risk.valuation.listed.marks import Marks, Terms, black_value, later_prices, mark_terms
from nsde_risk.valuation.listed.repricing import reprice

_ROUNDING, _LEAST_VOL = 1e-12, 0.01
_NEIGHBOURS = 6.0
"""Strikes over which a gap is averaged to find its smooth part."""


@dataclass(frozen=True, eq=False)
class Gaps:
    """The gaps of n quotes, in runs: each of S expiries has its puts, then its calls.

    Attributes:
        left: (S,) days to expiry at the end of the move; zero if it expired on the way.
        sizes: (2 S,) quotes in each run.
        points: (n, 5) standardised moneyness; then, over spot, the gap's smooth part, the rest of
            it, and the quote's time value and scatter at the start.
        size: the typical absolute gap.
    """

    left: Floats
    sizes: Ints
    points: Floats
    size: float


@dataclass(frozen=True, eq=False)
class PastMove:
    """From one day to a later one.

    Attributes:
        shock: the log return, in units of the day's mean volatility.
        left: (E,) days to the expiries that outlived the move.
        curves: (2, E) their moves of ln(F / S) and of ln D, beyond what ageing gives.
        listed: whether it runs from one chain to another.
        gaps: None if the days have nothing but the lattice.
    """

    shock: float
    left: Floats
    curves: Floats
    listed: bool
    gaps: Gaps | None


def standardised(market: DayMarket, days: Floats, m: Floats) -> Floats:
    """ln(K / F) in at-the-money deviations of the option's own expiry."""
    tau, at = np.unique(np.maximum(days, 1e-9) / DAYS_PER_YEAR, return_inverse=True)
    atm = np.maximum(market.smile.volatility(tau, np.zeros(len(tau)))[:, 0], 0.01)
    return np.asarray(m / (atm * np.sqrt(tau))[at])


def scatter(marks: Marks, market: DayMarket) -> Floats:
    """(C,) the noise of each option's quote as a share of spot; zero where it has no quote."""
    if not isinstance(market, DayChain):
        return np.zeros(len(marks))
    row = market.find(marks.days, marks.strike, marks.kind == Kind.CALL)
    return np.where(row >= 0, market.scatter[row], 0.0) / market.spot


def past_move(history: SurfaceHistory, day: int, later: int) -> PastMove:
    """The move between two days of the history.

    Raises:
        NumericalError: some part of it is not finite. The message names the dates and the contract.
    """
    move_name = f"{history.underlying}'s move from {history.dates[day]} to {history.dates[later]}"
    start, end = history.market(day), history.market(later)
    elapsed = float((history.dates[later] - history.dates[day]).astype(int))
    log_return = history.log_return(day, later)
    listed = isinstance(start, DayChain) and isinstance(end, DayChain)
    # A surface's expiries stay as far away, so none of them runs out.
    days = start.days[start.days > elapsed] if listed else start.days + elapsed

    def curve_moves(days: Floats, left: Floats) -> tuple[Floats, Floats]:
        forward, discount = start.aged(days, left)
        basis = end.forward(left) / forward / np.exp(log_return)
        moves = np.log([basis, end.discount(left) / discount])[:, :, None]
        moves = np.where(np.abs(moves) > _ROUNDING, moves, 0.0)
        return moves[0], moves[1]

    gaps = None
    if (marks := _quoted(start, end, len(history.lattice))) is not None:
        outcome = later_prices(marks, history, day, later)
        today, moved = history.surface(day), history.surface(later)
        move = np.array([log_return])
        model = marks.price + reprice(marks, start, today, moved, move, elapsed, curve_moves)[:, 0]
        expired, one = marks.left(elapsed) == 0, np.ones(1)
        payoff = black_value(marks.kind, marks.strike, 0 * one, outcome.forward, one, one)
        gap = (outcome.price - np.where(expired, payoff, model)) / start.spot
        if len(broken := np.flatnonzero(~np.isfinite(gap))):
            row, date = broken[0], history.dates[day]
            contract = contract_name(marks.kind[row], marks.strike[row], marks.days[row], date)
            raise NumericalError(f"In {move_name}, the P&L of {contract} is not finite.")
        gaps = _sorted(marks, start, gap, elapsed)
    shock = log_return / max(float(history.vols[day].mean()), _LEAST_VOL)
    curves = np.array(curve_moves(days, days - elapsed))[:, :, 0]
    if len(broken := np.flatnonzero(~np.isfinite(curves).all(axis=0))):
        expiry = history.dates[day] + int(np.ceil(days[broken[0]]))
        raise NumericalError(f"In {move_name}, the forward or the rate to {expiry} is not finite.")
    return PastMove(shock, days - elapsed, curves, listed, gaps)


def lattice_moves(history: SurfaceHistory, days: Ints, later: Ints) -> list[PastMove]:
    """``past_move`` of many days at once, where only the lattice is known and spot is no future."""
    lattice = history.lattice
    rates = [history.carry[later] - history.carry[days], history.rate[days] - history.rate[later]]
    curves = np.stack(rates, axis=1) * lattice.expiry_tau
    curves[np.abs(curves) <= _ROUNDING] = 0.0
    shocks = np.log(history.spot[later] / history.spot[days])
    shocks /= np.maximum(history.vols[days].mean(axis=1), _LEAST_VOL)
    left = lattice.days[lattice.starts[:-1]].astype(float)
    return [PastMove(s, left, c, False, None) for s, c in zip(shocks.tolist(), curves, strict=True)]


def _quoted(start: DayMarket, end: DayMarket, nodes: int) -> Marks | None:
    """A day's listed options, or a call at each point of a surface that has more than ``nodes``."""
    if isinstance(start, DayChain) and isinstance(end, DayChain):
        days = start.days[start.expiry]
        kind, live = np.where(start.is_call, Kind.CALL, Kind.PUT), days > 0
        return mark_terms(Terms.listed(kind, start.strike, days, start)[live], start)
    if isinstance(start, DaySurface) and isinstance(end, DaySurface):
        if len(start.vols) <= nodes or end.is_lattice:
            return None
        strike = np.exp(start.point_m) * start.forward(start.point_days)
        calls = np.full(len(strike), Kind.CALL)
        return mark_terms(Terms.listed(calls, strike, start.point_days, start), start)
    return None


def _sorted(marks: Marks, market: DayMarket, gap: Floats, elapsed: float) -> Gaps:
    z, zero = standardised(market, marks.days, marks.m), np.zeros(1)
    payoff = black_value(marks.kind, marks.strike, zero, marks.forward, marks.discount, zero)
    value = np.maximum(marks.price - marks.offset - payoff, 0.0) / market.spot
    points = np.column_stack([z, gap, np.zeros(len(gap)), value, scatter(marks, market)])

    days, starts = np.unique(marks.days, return_index=True)
    runs = []
    for first, stop in pairwise([*starts.tolist(), len(marks)]):
        split = first + int((marks.kind[first:stop] == Kind.PUT).sum())
        puts, calls = points[first:split], points[split:stop]
        for run in (puts, calls) if isinstance(market, DayChain) else ():
            smooth = _smoother(len(run)) @ run[:, 1]
            run[:, 2], run[:, 1] = run[:, 1] - smooth, smooth
        # By parity, a side that is not quoted has the other's gaps.
        runs += [puts if len(puts) else calls, calls if len(calls) else puts]
    left = np.where(days - elapsed > 1e-9, days - elapsed, 0.0)
    sizes = np.array([len(run) for run in runs], np.int64)
    return Gaps(left, sizes, np.concatenate(runs), float(np.abs(gap).mean()))


@lru_cache(maxsize=512)
def _smoother(size: int) -> Floats:
    """(size, size) Gaussian averages over neighbouring strikes."""
    rank = np.arange(size)
    weights = np.exp(-0.5 * ((rank - rank[:, None]) / _NEIGHBOURS) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
