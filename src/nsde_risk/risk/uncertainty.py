"""How far VaR and ES can be trusted, given how many different scenarios lie behind them."""

import math

import numpy as np
from scipy.special import betainc, betaincinv

from nsde_risk.engines.protocols import Scenarios
from nsde_risk.numerics.arrays import Floats
from nsde_risk.risk.measures import tail_size, value_at_risk

_RETURN_DECIMALS = 8
"""Returns are compared to these, since a matrix product can give equal rows that differ a hair."""


def origin_labels(scenarios: Scenarios) -> Floats:
    """Return (M,) labels, which scenarios share if they replay the same history.

    They are the engine's ``origins``. If it gives none, they are the returns, or else the dates if
    several different returns have been made from one date.
    """
    if scenarios.origins is not None:
        return scenarios.origins.astype(float)
    returns = scenarios.log_return.round(_RETURN_DECIMALS)
    if scenarios.dates is None:
        return returns
    days = np.asarray(scenarios.dates, "datetime64[D]").astype(float)
    return days if len(np.unique(days)) < len(np.unique(returns)) else returns


def independent_scenarios(labels: Floats, horizon: int) -> float:
    """Return how many independent draws the scenarios are worth, at least.

    That is the number of distinct scenarios, over the horizon. Engines replay a finite pool of
    dates, so a repeated scenario adds nothing. Scenarios of several days overlap, so that one large
    move can show in ``horizon`` of them.

    Args:
        labels: (underlyings, M) the ``origin_labels`` of each underlying.
    """
    distinct = np.unique(labels, axis=1).shape[1]
    return max(distinct / horizon, 1.0)


def standard_errors(pnl: Floats, level: float, draws: float) -> tuple[float, float]:
    """Return the standard errors of the VaR and the ES of (M,) P&L that is worth n ``draws``.

    With p = 1 - level, VaR's is Maritz and Jarrett's: the deviation of the sample's quantile at a
    rank that is drawn from Beta((n + 1) p, (n + 1) (1 - p)). ES's is the asymptotic one,
    ``std(max(loss - VaR, 0)) / (p sqrt(n))``.
    """
    tail_share = 1 - level
    ordered = np.sort(pnl)
    ranks = np.linspace(0, 1, len(pnl) + 1)
    rank_distribution = betainc((draws + 1) * tail_share, (draws + 1) * level, ranks)
    weights = np.maximum(np.diff(rank_distribution), 0)
    mean_quantile = weights @ ordered
    var_error = math.sqrt(weights @ (ordered - mean_quantile) ** 2)

    loss_beyond_var = np.maximum(-pnl - value_at_risk(pnl, level), 0)
    es_error = float(loss_beyond_var.std() / tail_share / math.sqrt(draws))
    return var_error, es_error


def breach_rate_interval(draws: int, level: float) -> tuple[float, float]:
    """Return a 90% interval for how often the VaR of so many independent draws is breached.

    Whatever the law of P&L, the chance of falling below its k-th smallest of n is Beta(k, n+1-k).
    """
    rank = math.floor(tail_size(draws, level)) + 1
    low, high = betaincinv(rank, draws + 1 - rank, [0.05, 0.95])
    return float(low), float(high)
