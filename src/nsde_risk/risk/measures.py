"""Value-at-Risk and expected shortfall of equally likely scenarios. Losses are positive.

With ``M`` scenarios the tail at level ``alpha`` holds ``n = M (1 - alpha)`` of them. VaR is minus
the ``floor(n) + 1``-th smallest P&L. ES is minus the mean of the tail, in which that boundary
scenario has the weight ``n - floor(n)``. A P&L that is not finite raises ``NumericalError``.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from nsde_risk.errors import InputError, NumericalError
from nsde_risk.numerics.arrays import Floats
from nsde_risk.numerics.tails import tail_risk


def check_level(level: float) -> None:
    """Refuse a confidence level that is not a fraction of at least a half."""
    if not 0.5 <= level < 1:
        raise InputError(
            f"A confidence level is a fraction from 0.5 to below 1, such as 0.99; got {level:g}."
        )


def tail_size(count: int, level: float) -> float:
    """Count the scenarios in the tail, rounding so that 1,000 at 99% give exactly 10."""
    return round(count * (1 - level), 7)


def least_scenarios(level: float) -> int:
    """Return the fewest scenarios that put a whole one in the tail at this level."""
    return math.ceil(round(1 / (1 - level), 7))


def check_scenarios(count: int, level: float) -> None:
    """Refuse a scenario count that leaves less than one scenario in the tail."""
    check_level(level)
    if tail_size(count, level) < 1:
        raise InputError(
            f"The {100 * level:g}% level needs at least {least_scenarios(level):,} scenarios, and "
            f"there are {count:,}. Use more scenarios or a lower level."
        )


def value_at_risk(pnl: ArrayLike, level: float) -> Floats:
    """Return the VaR of each row of ``pnl``, (..., M) to (...).

    >>> float(value_at_risk([0, -1, -2, -3, -4], 0.75))
    3.0
    """
    return _tail_losses(pnl, level)[..., -1]


def expected_shortfall(pnl: ArrayLike, level: float) -> Floats:
    """Return the ES of each row of ``pnl``, (..., M) to (...).

    >>> float(expected_shortfall([0, -1, -2, -3, -4], 0.75))
    3.8
    """
    losses = _tail_losses(pnl, level)
    var = losses[..., -1]
    beyond_var = (losses - var[..., None]).sum(axis=-1)
    return np.asarray(var + beyond_var / tail_size(np.shape(pnl)[-1], level))


def tail_weights(pnl: Floats, level: float) -> Floats:
    """Return (M,) weights that sum to one, such that ``ES = -weights @ pnl``.

    The same weights on one position's P&L give its contribution to ES. Scenarios that tie at the
    boundary share its weight, so their order does not matter.
    """
    boundary = -value_at_risk(pnl, level)
    size = tail_size(len(pnl), level)
    is_worse = pnl < boundary
    is_tied = pnl == boundary
    weights = np.zeros(len(pnl))
    weights[is_worse] = 1.0
    weights[is_tied] = (size - is_worse.sum()) / is_tied.sum()
    return weights / size


def portfolio_risk(
    weights: csr_array, pnl: Floats, levels: Sequence[float]
) -> tuple[Floats, Floats]:
    """Return the VaR and ES of the portfolios ``weights @ pnl``, held long and short, in one pass.

    It equals the two functions above, and is quicker for the hundreds of portfolios of a backtest.

    Args:
        weights: (P, C) units of each contract in each portfolio.
        pnl: (C, M) P&L of one unit of each contract in each scenario.

    Returns:
        VaR and ES, each (L, P, 2): by level, portfolio, and then long or short.
    """
    if weights.shape[1] != len(pnl):
        raise InputError(f"Weights on {weights.shape[1]} contracts got the P&L of {len(pnl)}.")
    for level in levels:
        check_scenarios(pnl.shape[1], level)
    _check_finite(pnl)
    _check_finite(weights.data)
    tail_sizes = np.array([tail_size(pnl.shape[1], level) for level in levels])
    var, es = tail_risk(weights, pnl, tail_sizes)
    return var, es


def _tail_losses(pnl: ArrayLike, level: float) -> Floats:
    """Return the floor(n) + 1 largest losses of each row, of which the boundary's comes last."""
    pnl = np.asarray(pnl, dtype=float)
    check_scenarios(pnl.shape[-1], level)
    _check_finite(pnl)
    boundary = math.floor(tail_size(pnl.shape[-1], level))
    worst = np.partition(pnl, boundary, axis=-1)[..., : boundary + 1]
    return 0.0 - worst  # unlike a minus sign, this gives no negative zero


def _check_finite(values: Floats) -> None:
    if not np.isfinite(values.sum()):
        raise NumericalError("Some scenario P&L is not finite, so there is no VaR to report.")
