"""The Cboe volatility index: from listed quotes, and as a strip of calls on the lattice."""

from dataclasses import dataclass

import numpy as np

from nsde_risk.errors import InputError
from nsde_risk.numerics.arrays import Bools, Floats
from nsde_risk.pricing.lattice import DAYS_PER_YEAR, Lattice

TARGET_TAU = 30 / DAYS_PER_YEAR
"""The years over which the index measures variance."""


@dataclass(frozen=True)
class Term:
    """One expiry's part in the index.

    Attributes:
        tau: the years to expiry.
        forward: the forward by put-call parity.
        variance: the annualised variance that its strip of options implies.
    """

    tau: float
    forward: float
    variance: float


def _strip_weights(strike: Floats, tau: float) -> Floats:
    """Return (n,) each option's weight in the variance strip, ``2 dK / (K^2 tau)``.

    dK is half the distance between a strike's two neighbours, or at an end the whole distance to
    its only one.
    """
    if len(strike) < 2 or not (strike[0] > 0 and (np.diff(strike) > 0).all() and tau > 0):
        raise InputError(
            "A variance strip needs two or more positive, increasing strikes and time to expiry."
        )
    return np.asarray(2 * np.gradient(strike) / (strike**2 * tau))


def cboe_term(strike: Floats, calls: Floats, puts: Floats, tau: float, rate: float) -> Term:
    """Return the forward and variance of one expiry, by the rules of Cboe's VIX white paper.

    Args:
        strike: (n,) increasing strikes.
        calls, puts: (n, 2) bids and asks.
        tau: the years to expiry.
        rate: the continuously compounded yearly rate of interest.
    """
    if not (calls.shape == puts.shape == (len(strike), 2) and np.isfinite([calls, puts]).all()):
        raise InputError("The VIX needs a finite bid and ask for the call and put at each strike.")
    growth = np.exp(rate * tau)
    call_bid = calls[:, 0]
    put_bid = puts[:, 0]
    # Mids, in money of the expiry.
    call = growth * calls.mean(axis=1)
    put = growth * puts.mean(axis=1)
    # Where nothing is bid, call and put can agree without being near the money.
    gap = np.where((call_bid > 0) & (put_bid > 0), np.abs(call - put), np.inf)
    if not np.isfinite(gap).any():
        raise InputError("The VIX needs a strike at which both the call and the put are bid.")
    nearest = np.argmin(gap)
    forward = float(strike[nearest] + call[nearest] - put[nearest])
    centre = int(np.searchsorted(strike, forward, side="right")) - 1
    if centre < 0:
        raise InputError(f"The VIX needs a strike at or below the forward, {forward:g}.")

    used_puts = _usable_outwards(put_bid[:centre][::-1])[::-1]
    used_calls = _usable_outwards(call_bid[centre + 1 :])
    used = np.concatenate([used_puts, [True], used_calls])
    price = np.where(strike < strike[centre], put, call)
    price[centre] = (call[centre] + put[centre]) / 2
    strip = _strip_weights(strike[used], tau) @ price[used]
    correction = (forward / strike[centre] - 1) ** 2 / tau
    return Term(tau, forward, variance=float(strip - correction))


def _usable_outwards(bids: Floats) -> Bools:
    """Say which options count, going out from the money: skip a zero bid, and stop at two."""
    is_zero = bids <= 0
    next_is_zero = np.append(is_zero[1:], False)
    has_stopped = np.logical_or.accumulate(is_zero & next_is_zero)
    return np.asarray(~is_zero & ~has_stopped)


def cboe_vix(near: Term, following: Term) -> float:
    """Return the 30-day index in percent, with total variance linear in time through two terms."""
    if not near.tau < following.tau:
        raise InputError("The near term of the VIX must expire before the next term.")
    share = (TARGET_TAU - near.tau) / (following.tau - near.tau)
    total = (1 - share) * near.tau * near.variance + share * following.tau * following.variance
    if not total >= 0:
        raise InputError("These two terms imply a negative 30-day variance.")
    return float(100 * np.sqrt(total / TARGET_TAU))


def vix_weights(k: Floats, tau: float) -> Floats:
    """Return (n,) the weights in the variance strip of normalised calls at rising ``k = K / F``.

    By put-call parity the annualised variance is ``weights @ c`` plus a constant.
    """
    return _strip_weights(np.asarray(k, dtype=float), tau)


def _strip_variance(k: Floats, tau: float, calls: Floats) -> Floats:
    """Return Cboe's annualised variance from (..., n) normalised calls at one expiry's strikes."""
    # Below the forward the strip holds puts, each a call less its intrinsic value. At the last such
    # strike it holds half of each.
    call_less_option = np.maximum(1 - k, 0.0)
    correction = 0.0
    if (k <= 1).any():
        centre = np.flatnonzero(k <= 1)[-1]
        call_less_option[centre] /= 2
        correction = (1 / k[centre] - 1) ** 2 / tau
    return np.asarray((calls - call_less_option) @ vix_weights(k, tau) - correction)


def vix_index(lattice: Lattice, prices: Floats) -> Floats:
    """Return (T,) a VIX-like index in percent, from (T, N) arbitrage-free normalised calls.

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
    for nodes, tau, is_this_term in zip(terms, expiries, np.eye(len(terms)), strict=True):
        share = np.interp(target, expiries, is_this_term)
        if share:
            total += share * tau * _strip_variance(lattice.k[nodes], tau, prices[..., nodes])
    # Only Cboe's second-order correction can take the variance of a flat-lying strip below zero.
    return np.asarray(100 * np.sqrt(np.maximum(total, 0.0) / target))
