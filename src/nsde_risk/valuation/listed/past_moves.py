"""What one past move did beyond the lattice: to forwards and rates, and to each quote.

The first day's contracts are priced on the later day's spot, lattice and curves, as one scenario.
What their later quotes had on top of those prices is their ``residuals``.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nsde_risk.errors import NumericalError
from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket, DaySurface
from nsde_risk.market.history import SurfaceHistory
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.valuation.contracts import Kind, contract_name
from nsde_risk.valuation.listed.marks import Marks, mark_terms
from nsde_risk.valuation.listed.outcomes import later_prices
from nsde_risk.valuation.listed.repricing import reprice
from nsde_risk.valuation.listed.residuals import LEAST_UNIT_VOL, QuoteResiduals, arrange_residuals
from nsde_risk.valuation.listed.terms import quoted_terms

_ROUNDING = 1e-12
"""A move of a curve's logarithm that is no larger than this is rounding error, and counts as 0."""


@dataclass(frozen=True, eq=False)
class PastMove:
    """What happened from one day to a later one, besides the move of the lattice.

    Attributes:
        scaled_return: the log return, over the mean volatility of the first day's lattice.
        days_left: (E,) from the later day to each expiry that outlived the move.
        curve_moves: (2, E) those expiries' changes of ln(F / S) and of ln D, beyond ageing.
        is_listed: whether it runs from one chain to another.
        residuals: those of the first day's quotes, or None if there is nothing but the lattice.
    """

    scaled_return: float
    days_left: Floats
    curve_moves: Floats
    is_listed: bool
    residuals: QuoteResiduals | None


def past_move(history: SurfaceHistory, day: int, later: int) -> PastMove:
    """Measure the move between two days of the history.

    Raises:
        NumericalError: some part of it is not finite. The message names the dates and the contract.
    """
    start = history.market(day)
    end = history.market(later)
    elapsed = float((history.dates[later] - history.dates[day]).astype(int))
    log_return = history.log_return(day, later)
    curve_moves = partial(_curve_moves, start, end, log_return)

    residuals = None
    marks = _quoted_options(start, end, nodes=len(history.lattice))
    if marks is not None:
        explained_change = reprice(
            marks,
            start,
            today=history.surface(day),
            moved=history.surface(later),
            log_return=np.array([log_return]),
            elapsed=elapsed,
            curves=curve_moves,
        )
        model_price = marks.price + explained_change[:, 0]
        residual = _unexplained(marks, model_price, history, day, later, elapsed) / start.spot
        _check_residuals(residual, marks, history, day, later)
        residuals = arrange_residuals(marks, start, residual, elapsed)

    is_listed = isinstance(start, DayChain) and isinstance(end, DayChain)
    # A surface's expiries stay as far away, so none of them runs out.
    days = start.days[start.days > elapsed] if is_listed else start.days + elapsed
    curves = np.array(curve_moves(days, days - elapsed))[:, :, 0]
    _check_curves(curves, days, history, day, later)
    scaled_return = log_return / max(float(history.vols[day].mean()), LEAST_UNIT_VOL)
    return PastMove(scaled_return, days - elapsed, curves, is_listed, residuals)


def lattice_moves(history: SurfaceHistory, days: Ints, later: Ints) -> list[PastMove]:
    """Return the ``past_move`` from each of ``days`` to the matching day of ``later``, at once.

    This short cut holds only where nothing but the lattice is known, and spot is not a future.
    """
    lattice = history.lattice
    carry_change = history.carry[later] - history.carry[days]
    rate_fall = history.rate[days] - history.rate[later]
    curve_moves = np.stack([carry_change, rate_fall], axis=1) * lattice.expiry_tau
    curve_moves[np.abs(curve_moves) <= _ROUNDING] = 0.0
    log_returns = np.log(history.spot[later] / history.spot[days])
    scaled_returns = log_returns / np.maximum(history.vols[days].mean(axis=1), LEAST_UNIT_VOL)
    days_left = lattice.days[lattice.starts[:-1]].astype(float)
    return [
        PastMove(scaled_return, days_left, curves, is_listed=False, residuals=None)
        for scaled_return, curves in zip(scaled_returns.tolist(), curve_moves, strict=True)
    ]


def _curve_moves(
    start: DayMarket, end: DayMarket, log_return: float, days: Floats, days_left: Floats
) -> tuple[Floats, Floats]:
    """Return the (E, 1) changes of ln(F / S) and of ln D, beyond what ageing alone gives.

    Args:
        days, days_left: (E,) to each expiry, from the start and from the end of the move.
    """
    aged_forward, aged_discount = start.aged(days, days_left)
    basis_growth = end.forward(days_left) / aged_forward / np.exp(log_return)
    discount_growth = end.discount(days_left) / aged_discount
    moves = np.log([basis_growth, discount_growth])[:, :, None]
    basis_moves, discount_moves = np.where(np.abs(moves) > _ROUNDING, moves, 0.0)
    return basis_moves, discount_moves


def _quoted_options(start: DayMarket, end: DayMarket, nodes: int) -> Marks | None:
    """Return the first day's options whose residuals can be measured, or None if there are none.

    Between two chains, those are all the live options. Between two surfaces, they are a call at
    each point, provided that the first has more points than the lattice has ``nodes``.
    """
    if isinstance(start, DayChain) and isinstance(end, DayChain):
        days = start.days[start.expiry]
        kind = np.where(start.is_call, Kind.CALL, Kind.PUT)
        terms = quoted_terms(kind, start.strike, days, start)
        return mark_terms(terms[days > 0], start)
    if isinstance(start, DaySurface) and isinstance(end, DaySurface):
        if len(start.vols) <= nodes or end.is_lattice:
            return None
        strike = np.exp(start.point_m) * start.forward(start.point_days)
        kind = np.full(len(strike), Kind.CALL)
        return mark_terms(quoted_terms(kind, strike, start.point_days, start), start)
    return None


def _unexplained(
    marks: Marks, model_price: Floats, history: SurfaceHistory, day: int, later: int, elapsed: float
) -> Floats:
    """Return each option's (n,) real later price less the model's, in index points.

    An option that expired on the way is compared with its payoff on its own last day instead.
    """
    outcome = later_prices(marks, history, day, later)
    payoff = marks.payoff(outcome.forward[:, None])[:, 0]
    has_expired = marks.days_left(elapsed) == 0
    return outcome.price - np.where(has_expired, payoff, model_price)


def _check_residuals(
    residual: Floats, marks: Marks, history: SurfaceHistory, day: int, later: int
) -> None:
    """Refuse residuals that are not all finite, naming the first option at fault."""
    broken = np.flatnonzero(~np.isfinite(residual))
    if len(broken):
        row = broken[0]
        option = contract_name(
            marks.kind[row], marks.strike[row], marks.days[row], history.dates[day]
        )
        move = _move_name(history, day, later)
        raise NumericalError(f"In {move}, the P&L of {option} is not finite.")


def _check_curves(
    curves: Floats, days: Floats, history: SurfaceHistory, day: int, later: int
) -> None:
    """Refuse (2, E) moves of curves that are not all finite, naming the first expiry at fault."""
    broken = np.flatnonzero(~np.isfinite(curves).all(axis=0))
    if len(broken):
        expiry = history.dates[day] + int(np.ceil(days[broken[0]]))
        move = _move_name(history, day, later)
        raise NumericalError(f"In {move}, the forward or the rate to {expiry} is not finite.")


def _move_name(history: SurfaceHistory, day: int, later: int) -> str:
    return f"{history.underlying}'s move from {history.dates[day]} to {history.dates[later]}"
