"""The residuals of quotes: the part of a past move in price that the lattice does not explain.

A residual is the later quote, less the price that the later day's spot, lattice and curves give.
It holds the moves of the short end and of the wings, and the noise of closes. This module arranges
past residuals, and describes today's options in the same terms so that the two can be matched.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from nsde_risk.market.day_chain import DayChain
from nsde_risk.market.day_market import DayMarket
from nsde_risk.numerics.arrays import Floats, Ints
from nsde_risk.pricing.lattice import DAYS_PER_YEAR
from nsde_risk.valuation.contracts import DAY_ROUNDING, Kind
from nsde_risk.valuation.listed.marks import Marks
from nsde_risk.valuation.listed.replay_kernels import (
    MONEYNESS,
    QUOTE_COLUMNS,
    ROUGH,
    SCATTER,
    SMOOTH,
    TIME_VALUE,
    OptionFeatures,
    ResidualPool,
)

LEAST_UNIT_VOL = 0.01
"""A floor on a volatility that serves as the unit of a moneyness or of a return."""

_SMOOTHING_STRIKES = 6.0
"""The deviation, in strikes, of the Gaussian average that gives a residual's smooth part."""


@dataclass(frozen=True, eq=False)
class QuoteResiduals:
    """The residuals of n quotes over one past move.

    They lie in runs, each in order of strike: each of S expiries has its puts, and then its calls.

    Attributes:
        days_left: (S,) to each expiry at the end of the move, or zero if it expired on the way.
        run_lengths: (2 S,) the number of quotes in each run.
        quotes: (n, QUOTE_COLUMNS) with the columns that ``replay_kernels`` names.
        mean_size: the mean absolute residual, as a share of spot.
    """

    days_left: Floats
    run_lengths: Ints
    quotes: Floats
    mean_size: float


def arrange_residuals(
    marks: Marks, market: DayMarket, residual: Floats, elapsed: float
) -> QuoteResiduals:
    """Put one move's residuals into runs, and split a chain's into smooth and rough parts.

    Args:
        marks: the n options at the start of the move, by expiry, then type, then strike.
        market: the day on which the move starts.
        residual: (n,) as a share of that day's spot.
        elapsed: the calendar days that the move takes.
    """
    quotes = np.zeros((len(marks), QUOTE_COLUMNS))
    quotes[:, MONEYNESS] = standardised_moneyness(market, marks.days, marks.m)
    quotes[:, SMOOTH] = residual  # all of it, until it is split
    quotes[:, TIME_VALUE] = marks.time_value / market.spot
    quotes[:, SCATTER] = _scatter(marks, market)

    _, expiry_starts = np.unique(marks.days, return_index=True)
    runs = []
    for first, stop in pairwise([*expiry_starts.tolist(), len(marks)]):
        first_call = first + int((marks.kind[first:stop] == Kind.PUT).sum())
        puts = quotes[first:first_call]
        calls = quotes[first_call:stop]
        if isinstance(market, DayChain):
            _split_off_rough(puts)
            _split_off_rough(calls)
        # By parity, a side that is not quoted has the other's residuals.
        runs.append(puts if len(puts) else calls)
        runs.append(calls if len(calls) else puts)
    return QuoteResiduals(
        days_left=marks.days_left(elapsed)[expiry_starts],
        run_lengths=np.array([len(run) for run in runs], np.int64),
        quotes=np.concatenate(runs),
        mean_size=float(np.abs(residual).mean()),
    )


def pool_residuals(moves: Sequence[QuoteResiduals], size_ratio: Floats) -> ResidualPool:
    """Lay the residuals of W moves end to end, with the (W,) factors to today's size."""
    expiry_counts = [len(move.days_left) for move in moves]
    run_lengths = np.concatenate([move.run_lengths for move in moves])
    return ResidualPool(
        expiry_starts=np.append(0, np.cumsum(expiry_counts)),
        days_left=np.concatenate([move.days_left for move in moves]),
        run_starts=np.append(0, np.cumsum(run_lengths)),
        quotes=np.concatenate([move.quotes for move in moves]),
        size_ratio=size_ratio,
    )


def option_features(
    options: Marks, market: DayMarket, elapsed: float, with_scatter: bool
) -> OptionFeatures:
    """Describe today's options in the terms by which past quotes are matched and rescaled.

    Args:
        elapsed: calendar days to the horizon.
        with_scatter: whether a noisier quote should take larger rough residuals.
    """
    chain_moneyness = np.zeros(0)
    own_run = np.zeros((len(options), 2), np.int64)
    if isinstance(market, DayChain):
        chain_moneyness = standardised_moneyness(market, market.days[market.expiry], market.m)
        expiry = market.expiry_index(options.days)
        run = 2 * expiry + options.is_call
        own_run = np.column_stack([market.runs[run], market.runs[run + 1]])
        own_run[expiry < 0] = 0
    return OptionFeatures(
        is_call=options.is_call,
        moneyness=standardised_moneyness(market, options.days, options.m),
        time_value=options.time_value / market.spot,
        scatter=_scatter(options, market) if with_scatter else np.zeros(len(options)),
        days_left=options.days_left(elapsed),
        chain_moneyness=chain_moneyness,
        own_run=own_run,
    )


def standardised_moneyness(market: DayMarket, days: Floats, m: Floats) -> Floats:
    """Return ``m / (sigma sqrt(tau))``, for the at-the-money volatility sigma of each expiry.

    Args:
        days, m: (C,) the days to expiry, and ln(K / F).
    """
    tau, expiry = np.unique(np.maximum(days, DAY_ROUNDING) / DAYS_PER_YEAR, return_inverse=True)
    atm_vol = market.smile.volatility(tau, np.zeros(len(tau)))[:, 0]
    deviation = np.maximum(atm_vol, LEAST_UNIT_VOL) * np.sqrt(tau)
    return np.asarray(m / deviation[expiry])


def _scatter(options: Marks, market: DayMarket) -> Floats:
    """Return the (C,) noise of each option's quote as a share of spot, or zero if it has none."""
    if not isinstance(market, DayChain):
        return np.zeros(len(options))
    row = market.find(options.days, options.strike, options.is_call)
    return np.where(row >= 0, market.scatter[row], 0.0) / market.spot


def _split_off_rough(run: Floats) -> None:
    """Split the residuals in a run's ``SMOOTH`` column between that column and ``ROUGH``."""
    smooth = _smoothing_weights(len(run)) @ run[:, SMOOTH]
    run[:, ROUGH] = run[:, SMOOTH] - smooth
    run[:, SMOOTH] = smooth


@lru_cache(maxsize=512)
def _smoothing_weights(count: int) -> Floats:
    """Return the (count, count) matrix whose rows are Gaussian averages over nearby strikes."""
    rank = np.arange(count)
    weights = np.exp(-0.5 * ((rank - rank[:, None]) / _SMOOTHING_STRIKES) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
