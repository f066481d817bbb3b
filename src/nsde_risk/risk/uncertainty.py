"""How far VaR and ES can be trusted, given how many different scenarios lie behind them."""

import math

import numpy as np
from scipy.special import betainc, betaincinv

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.measures import tail_size, value_at_risk


def origins(scenarios: Scenarios) -> Floats:
    """(M,) a label that scenarios share if they replay the same history."""
    given = scenarios.origins
    # Rounded, since a matrix product can give equal rows that differ in their last digits.
    return scenarios.log_return.round(8) if given is None else given.astype(float)


def independent_scenarios(labels: Floats, horizon: int) -> float:
    """How many independent draws scenarios with (underlyings, M) origins are worth, at least.

    Engines replay a finite pool of dates, so a repeated scenario adds nothing. Scenarios of
    several days overlap, so that one large move can show in ``horizon`` of them.
    """
    distinct = np.unique(labels, axis=1).shape[1]
    return max(distinct / horizon, 1.0)


def standard_errors(pnl: Floats, level: float, draws: float) -> tuple[float, float]:
    """The standard errors of the VaR and the ES of (M,) P&L that is worth ``draws`` draws.

    VaR's is Maritz and Jarrett's: the spread of the order statistics under the beta law of the
    quantile's rank. ES's is the asymptotic one, from the variance of the loss beyond VaR.
    """
    share, ordered = 1 - level, np.sort(pnl)
    ranks = np.linspace(0, 1, len(pnl) + 1)
    weights = np.maximum(np.diff(betainc((draws + 1) * share, (draws + 1) * level, ranks)), 0)
    var_error = math.sqrt(weights @ (ordered - weights @ ordered) ** 2)
    excess = np.maximum(-pnl - value_at_risk(pnl, level), 0)
    return var_error, float(excess.std() / share / math.sqrt(draws))


def breach_rate_interval(draws: int, level: float) -> tuple[float, float]:
    """A 90% interval for how often the VaR of so many independent draws is really breached.

    Whatever the law of P&L, the chance of falling below its k-th smallest of n is Beta(k, n+1-k).
    """
    rank = math.floor(tail_size(draws, level)) + 1
    low, high = betaincinv(rank, draws + 1 - rank, [0.05, 0.95])
    return float(low), float(high)
