"""The Cboe volatility index: from listed quotes, and as a strip of calls on the lattice."""

from dataclasses import dataclass

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice

TARGET_TAU = 30 / DAYS_PER_YEAR


@dataclass(frozen=True)
class Term:
    """One expiry: years left, the forward by put-call parity, and the annualised variance."""

    tau: float
    forward: float
    variance: float


def _strip(strike: Floats, tau: float) -> Floats:
    """``2 dK / (K^2 tau)``, with dK half the distance between neighbours, or all at an end."""
    if len(strike) < 2 or not (strike[0] > 0 and (np.diff(strike) > 0).all() and tau > 0):
        raise InputError(
            "A variance strip needs two or more positive, increasing strikes and time to expiry."
        )
    return np.asarray(2 * np.gradient(strike) / (strike**2 * tau))


def cboe_term(strike: Floats, calls: Floats, puts: Floats, tau: float, rate: float) -> Term:
    """The variance of one expiry by the rules of Cboe's VIX white paper.

    Args:
        strike: (n,) increasing.
        calls, puts: (n, 2) bids and asks.
        rate: continuously compounded, a year.
    """
    if not (calls.shape == puts.shape == (len(strike), 2) and np.isfinite([calls, puts]).all()):
        raise InputError("The VIX needs a finite bid and ask for the call and put at each strike.")
    growth = np.exp(rate * tau)
    call, put = growth * calls.mean(axis=1), growth * puts.mean(axis=1)
    # Where nothing is bid, call and put can agree without being near the money.
    gap = np.where((calls[:, 0] > 0) & (puts[:, 0] > 0), np.abs(call - put), np.inf)
    if not np.isfinite(gap).any():
        raise InputError("The VIX needs a strike at which both the call and the put are bid.")
    nearest = np.argmin(gap)
    forward = float(strike[nearest] + call[nearest] - put[nearest])
    centre = int(np.searchsorted(strike, forward, side="right")) - 1
    if centre < 0:
        raise InputError(f"The VIX needs a strike at or below the forward, {forward:g}.")

    used = np.concatenate(
        [_with_bids(puts[:centre, 0][::-1])[::-1], [True], _with_bids(calls[centre + 1 :, 0])]
    )
    price = np.where(strike < strike[centre], put, call)
    price[centre] = (call[centre] + put[centre]) / 2
    variance = _strip(strike[used], tau) @ price[used] - (forward / strike[centre] - 1) ** 2 / tau
    return Term(tau, forward, float(variance))


def _with_bids(bids: Floats) -> Bools:
    """Going out from the money, skip a zero bid and stop at two in a row."""
    zero = bids <= 0
    stopped = np.logical_or.accumulate(zero & np.append(zero[1:], False))
    return np.asarray(~zero & ~stopped)


def cboe_vix(near: Term, following: Term) -> float:
    """The 30-day index in percent, with total variance linear in time through two terms."""
    if not near.tau < following.tau:
        raise InputError("The near term of the VIX must expire before the next term.")
    share = (TARGET_TAU - near.tau) / (following.tau - near.tau)
    total = (1 - share) * near.tau * near.variance + share * following.tau * following.variance
    if not total >= 0:
        raise InputError("These two terms imply a negative 30-day variance.")
    return float(100 * np.sqrt(total / TARGET_TAU))


def vix_weights(k: Floats, tau: float) -> Floats:
    """(n,) weights of the normalised calls at increasing ``k = K / F`` in the variance strip.

    By put-call parity the annualised variance is ``weights @ c`` plus a constant.
    """
    return _strip(np.asarray(k, dtype=float), tau)


def _variance(k: Floats, tau: float, calls: Floats) -> Floats:
    parity = np.maximum(1 - k, 0.0)
    correction = 0.0
    if (k <= 1).any():
        centre = np.flatnonzero(k <= 1)[-1]
        parity[centre] /= 2
        correction = (1 / k[centre] - 1) ** 2 / tau
    return np.asarray((calls - parity) @ vix_weights(k, tau) - correction)


def vix_index(lattice: Lattice, prices: Floats) -> Floats:
    """(T,) a VIX-like index in percent, from (T, N) arbitrage-free normalised calls.

    Total variance is interpolated to 30 days, or the nearest expiry is used if none lies on
    one side. The strip ends at the lattice's strikes, so the index is below the true variance
    swap rate, most of all when volatility is high.
    """
    terms = [nodes for nodes in lattice.slices if nodes.stop - nodes.start > 1]
    if not terms:
        raise InputError("A volatility index needs an expiry with two or more strikes.")
    expiries = np.array([lattice.tau[nodes.start] for nodes in terms])
    target = np.clip(TARGET_TAU, expiries[0], expiries[-1])
    total = np.zeros(prices.shape[:-1])
    for nodes, tau, unit in zip(terms, expiries, np.eye(len(terms)), strict=True):
        if share := np.interp(target, expiries, unit):
            total += share * tau * _variance(lattice.k[nodes], tau, prices[..., nodes])
    # Only Cboe's second-order correction can take the variance of a flat-lying strip below zero.
    return np.asarray(100 * np.sqrt(np.maximum(total, 0.0) / target))
